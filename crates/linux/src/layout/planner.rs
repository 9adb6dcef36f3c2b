//! What the parts of a layout share: the slots of its rules, its tables, and views of the host.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use waypost_wire::{Eid, EidPrefix};

use crate::interfaces::{Interface, Interfaces};
use crate::main_table::MainRoutes;
use crate::netlink::Family;
use crate::route::{EXPORT_METRIC, MAIN_TABLE, Route, RouteKey};
use crate::rule::{Rule, Selector, Verdict};
use crate::settings::{HostSettings, Instance};

/// Our rules in the order that a packet meets them.
#[derive(Clone, Copy)]
pub enum RuleSlot {
    /// A tenant's packets try the kernel path's routes.
    TenantKernelPath,
    /// A tenant's packets use its table,
    Tenant,
    /// and no other.
    TenantEnd,
    /// With too many routes to copy, an RLOC's packets take any route but the default one.
    BeforeUplink,
    /// Each RLOC leaves by its own uplink.
    Uplink,
    /// What comes from the tunnel or from our sockets skips to `AfterEidSpace`, so nothing loops.
    Bypass,
    /// The host's own packets for a tenant's subnet.
    ToTenant,
    /// The site's packets try the kernel path's routes.
    KernelPath,
    EidSpace,
    /// Where `Bypass` skips to.
    AfterEidSpace,
    /// Hides the tenants' routes, which the kernel also keeps in the main table.
    HideTenantRoutes,
    /// What comes from the tunnel takes any route of the main table but the default one,
    Routed,
    /// and is otherwise refused if it is for the site.
    RefuseForSite,
}

/// Offsets from the configured table, which itself holds `eid-space`.
pub const WITHOUT_TENANTS_TABLE: u32 = 1;
pub const FIRST_UPLINK_TABLE: u32 = 2;
pub const SITE_TABLE: u32 = crate::settings::TABLES - 1;

/// Only copies have several routes under one key.
pub type Routes = BTreeMap<RouteKey, Vec<Route>>;

#[derive(Debug, Default)]
pub struct Layout {
    pub routes: Routes,
    pub rules: Vec<Rule>,
    /// The database prefixes that follow an interface and are on it now.
    pub attached: Vec<EidPrefix>,
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub settings: &'a HostSettings,
    pub interfaces: &'a Interfaces,
}

impl<'a> Planner<'a> {
    pub fn new(settings: &'a HostSettings, interfaces: &'a Interfaces) -> Self {
        Self {
            settings,
            interfaces,
        }
    }

    /// The routes of a dynamic host that is here.
    pub fn host_routes(self, host: Eid) -> Vec<(RouteKey, Route)> {
        let ranges = self
            .settings
            .dynamic
            .iter()
            .filter(|(range, _)| range.contains(host));
        let range = ranges.max_by_key(|(range, _)| range.length());
        let link = range.and_then(|(_, name)| self.interfaces.by_name(name));
        let Some(link) = link.filter(|link| link.enabled) else {
            return Vec::new();
        };
        self.host_route_keys(host)
            .map(|key| (key, Route::link(link.index)))
            .collect()
    }

    /// Decapsulated packets skip the table of `eid-space`, so the main table needs the route too.
    pub fn host_route_keys(self, host: Eid) -> impl Iterator<Item = RouteKey> {
        let tables = self.settings.instance(host.instance).map(|instance| {
            [
                instance.tenant.is_none().then_some(MAIN_TABLE),
                Some(self.table_of(instance)),
            ]
        });
        tables
            .into_iter()
            .flatten()
            .flatten()
            .map(move |table| RouteKey::new(table, host.address.into()))
    }

    pub fn export_route(self, prefix: EidPrefix) -> Option<(RouteKey, Route)> {
        let instance = self.settings.instance(prefix.instance())?;
        let key = RouteKey {
            metric: EXPORT_METRIC,
            ..RouteKey::new(instance.export_table?, prefix.net())
        };
        Some((
            key,
            Route::link(self.interfaces.by_name(&instance.device)?.index),
        ))
    }

    pub(super) fn attached(self, main: &MainRoutes) -> Vec<EidPrefix> {
        let is_on = |net: IpNet, link: &Interface| {
            link.nets().any(|ours| net.contains(&ours.addr()))
                || main
                    .within(net)
                    .any(|listed| listed.route.uses(|used| used == link.index))
        };
        let following = self.settings.database.iter().filter_map(|(prefix, name)| {
            let link = self.interfaces.by_name(name.as_ref()?)?;
            (link.up && is_on(prefix.net(), link)).then_some(*prefix)
        });
        following.collect()
    }

    /// Routes `eid-space` into the instance's device, and the site's own addresses that may be
    /// elsewhere. Returns the latter, which no connected subnet may take back.
    pub(super) fn route_into_tunnel(self, instance: &Instance, layout: &mut Layout) -> Vec<IpNet> {
        let here = self.site_prefixes(instance, layout);
        let database = self
            .settings
            .database
            .iter()
            .filter(|(prefix, _)| prefix.instance() == instance.id);
        let absent = database
            .map(|(prefix, _)| prefix.net())
            .filter(|net| !here.contains(net));
        let elsewhere: Vec<_> = absent.chain(self.ranges(instance)).collect();
        if let Some(device) = self.interfaces.by_name(&instance.device) {
            for &net in instance.eid_space.iter().chain(&elsewhere) {
                let source = self.local_eid(instance, &here, Family::of(net.addr()));
                layout.set_route(
                    self.table_of(instance),
                    net,
                    Route {
                        source,
                        ..Route::link(device.index)
                    },
                );
            }
        }
        elsewhere
    }

    /// The source for the router's own packets into the tunnel; on a mobile node, its EID.
    fn local_eid(self, instance: &Instance, here: &[IpNet], family: Family) -> Option<IpAddr> {
        let links: Vec<_> = match &instance.tenant {
            Some(tenant) => tenant
                .interfaces
                .iter()
                .filter_map(|name| self.interfaces.by_name(name))
                .collect(),
            None => self.shared_links().collect(),
        };
        links
            .into_iter()
            .filter(|link| link.enabled)
            .flat_map(Interface::nets)
            .map(|net| net.addr())
            .find(|address| {
                Family::of(*address) == family
                && here.iter().any(|net| net.contains(address))
                // The gateway address of a dynamic range is the same at every site.
                && !self.ranges(instance).any(|range| range.contains(address))
            })
    }

    pub(super) fn rule(
        self,
        layout: &mut Layout,
        family: Family,
        slot: RuleSlot,
        selector: Selector,
        verdict: Verdict,
    ) {
        let priority = self.priority(slot);
        layout.rules.push(Rule {
            family,
            priority,
            selector,
            from: None,
            tunnel_id: None,
            verdict,
        });
    }

    /// A rule for the packets from one address.
    pub(super) fn rule_from(
        self,
        layout: &mut Layout,
        from: IpAddr,
        slot: RuleSlot,
        selector: Selector,
        verdict: Verdict,
    ) {
        let (family, priority, from) = (Family::of(from), self.priority(slot), Some(from.into()));
        layout.rules.push(Rule {
            family,
            priority,
            selector,
            from,
            tunnel_id: None,
            verdict,
        });
    }

    /// Two slots may share a priority if no packet matches a rule of both.
    pub(super) fn priority(self, slot: RuleSlot) -> u32 {
        let first = self.settings.priority;
        match slot {
            RuleSlot::TenantKernelPath => first - 1,
            RuleSlot::Tenant => first,
            RuleSlot::TenantEnd | RuleSlot::BeforeUplink => first + 1,
            RuleSlot::Uplink => first + 2,
            RuleSlot::Bypass => first + 3,
            RuleSlot::ToTenant | RuleSlot::KernelPath => first + 4,
            RuleSlot::EidSpace => first + 5,
            RuleSlot::AfterEidSpace => first + 6,
            RuleSlot::HideTenantRoutes => first + 7,
            RuleSlot::Routed => first + 8,
            RuleSlot::RefuseForSite => first + 9,
        }
    }

    /// Each destination of each instance's table, and whether it leads into the instance's device.
    pub fn instance_routes(self, layout: &Layout) -> Vec<(EidPrefix, bool)> {
        let devices: BTreeMap<_, _> = self
            .interfaces
            .iter()
            .map(|link| (&link.name, link.index))
            .collect();
        let instances = self.settings.instances.iter();
        let by_table: BTreeMap<_, _> = instances
            .map(|instance| (self.table_of(instance), instance))
            .collect();
        let entry = |(key, routes): (&RouteKey, &Vec<Route>)| {
            let instance = by_table.get(&key.table)?;
            let tunnelled = routes
                .first()?
                .uses(|used| devices.get(&instance.device) == Some(&used));
            Some((EidPrefix::new(instance.id, key.destination), tunnelled))
        };
        let mut routes: Vec<_> = layout.routes.iter().filter_map(entry).collect();
        routes.dedup();
        // The rules for `ToTenant` and `KernelPath` share a priority. A kernel route that covered a
        // tenant's subnet would take the host's own packets for it into another instance.
        if let Some(shared) = self.settings.shared_instance() {
            for subnet in layout.tenant_subnets() {
                let subnet = EidPrefix::new(shared.id, subnet);
                routes.retain(|&(prefix, _)| !subnet.covers(prefix));
                routes.push((subnet, false));
            }
        }
        routes
    }

    /// The index of each interface that belongs to a tenant, with the tenant's table.
    pub(super) fn tenant_links(self) -> BTreeMap<u32, u32> {
        let names = self
            .settings
            .tenants()
            .flat_map(|tenant| tenant.interfaces.iter().map(|name| (name, tenant.table)));
        let tables: BTreeMap<_, _> = names.collect();
        self.interfaces
            .iter()
            .filter_map(|link| Some((link.index, *tables.get(&link.name)?)))
            .collect()
    }

    pub(super) fn is_enabled(self, index: u32) -> bool {
        self.interfaces
            .by_index(index)
            .is_some_and(|link| link.enabled)
    }

    fn table_of(self, instance: &Instance) -> u32 {
        instance
            .tenant
            .as_ref()
            .map_or(self.settings.table, |tenant| tenant.table)
    }

    /// The instance's database prefixes that are here now.
    pub(super) fn site_prefixes(self, instance: &Instance, layout: &Layout) -> Vec<IpNet> {
        let here = self.settings.database.iter().filter(|(prefix, link)| {
            prefix.instance() == instance.id && (link.is_none() || layout.attached.contains(prefix))
        });
        here.map(|(prefix, _)| prefix.net()).collect()
    }

    pub(super) fn ranges(self, instance: &Instance) -> impl Iterator<Item = IpNet> {
        let ranges = self.settings.dynamic.iter().map(|(range, _)| range);
        ranges
            .filter(|range| range.instance() == instance.id)
            .map(|range| range.net())
    }

    /// The enabled interfaces that belong to no tenant and no VRF.
    pub(super) fn shared_links(self) -> impl Iterator<Item = &'a Interface> {
        let tenants = self.tenant_links();
        self.interfaces.iter().filter(move |link| {
            link.enabled && link.vrf.is_none() && !tenants.contains_key(&link.index)
        })
    }
}

impl Layout {
    /// Makes this the table's only route to `net`.
    pub(super) fn set_route(&mut self, table: u32, net: IpNet, route: Route) {
        self.routes.insert(RouteKey::new(table, net), vec![route]);
    }

    /// Has a table route `net` by these routes of the main table, which come in the kernel's order.
    pub(super) fn copy_routes(
        &mut self,
        table: u32,
        net: IpNet,
        routes: impl Iterator<Item = (RouteKey, Route)>,
    ) {
        let mut routes: Vec<_> = routes.collect();
        if !routes.is_empty() {
            self.routes.remove(&RouteKey::new(table, net));
        }
        // RFC 4191 §2.1: the preference is a signed number of two bits.
        routes.sort_by_key(|(key, route)| (*key, -((route.preference << 6) as i8 >> 6)));
        let mut copies = Routes::new();
        for (key, route) in routes {
            let mut key = RouteKey {
                table,
                destination: net,
                ..key
            };
            // IPv6 would merge two routes of one metric into a multipath route, whereas the
            // originals, as from two routers' advertisements, are used one after the other.
            while net.addr().is_ipv6() && copies.contains_key(&key) && key.metric < u32::MAX {
                key.metric += 1;
            }
            copies.entry(key).or_default().push(route);
        }
        self.routes.extend(copies);
    }

    /// The subnets for which the host's own packets have a `ToTenant` rule.
    pub(super) fn tenant_subnets(&self) -> impl Iterator<Item = IpNet> {
        self.rules.iter().filter_map(|rule| match rule.selector {
            Selector::LocalTo(net) => Some(net),
            _ => None,
        })
    }

    pub(super) fn has_routes(&self, table: u32, family: Family) -> bool {
        let mut keys = self.routes.keys();
        keys.any(|key| key.table == table && Family::of(key.destination.addr()) == family)
    }
}
