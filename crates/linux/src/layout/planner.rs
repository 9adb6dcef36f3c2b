//! What the parts of a layout share: the slots of its rules, its tables, and views of the host.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use waypost_wire::{Eid, EidPrefix};

use crate::interfaces::{Interface, Interfaces};
use crate::netlink::Family;
use crate::route::{EXPORT_METRIC, MAIN_TABLE, MainRoute, RouteAction, RouteKey};
use crate::rule::{Rule, Selector, Verdict};
use crate::settings::{HostSettings, Instance};

/// Our rules in the order that a packet meets them, as offsets from the configured priority.
#[derive(Clone, Copy)]
pub enum RuleSlot {
    /// A tenant's packets use its table,
    Tenant,
    /// and no other.
    TenantEnd,
    /// Each RLOC leaves by its own uplink.
    Uplink,
    /// What comes from the tunnel or from our sockets skips to `Beyond`, so nothing loops.
    Bypass,
    /// The host's own packets for a tenant's subnet.
    ToTenant,
    EidSpace,
    Beyond,
    /// Hides the tenants' routes, which the kernel also keeps in the main table.
    Shield,
    /// What comes from the tunnel takes any route of the main table but the default one,
    Routed,
    /// and is otherwise refused if it is for the site.
    Unused,
}

/// Offsets from the configured table, which itself holds `eid-space`.
pub const SHIELD_TABLE: u32 = 1;
pub const FIRST_UPLINK_TABLE: u32 = 2;
pub const SITE_TABLE: u32 = crate::settings::TABLES - 1;

#[derive(Debug, Default)]
pub struct Layout {
    pub routes: BTreeMap<RouteKey, RouteAction>,
    pub rules: Vec<Rule>,
    /// The database prefixes that follow an interface and are on it now.
    pub attached: Vec<EidPrefix>,
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub settings: &'a HostSettings,
    pub interfaces: &'a Interfaces,
}

impl Planner<'_> {
    /// Whether `layout` depends on the main table, which is worth not reading: it can be huge.
    pub fn needs_main_table(self) -> bool {
        self.follows_every_route() || !self.settings.database.is_empty()
    }

    /// Otherwise only the default routes matter.
    pub fn follows_every_route(self) -> bool {
        self.settings.rlocs.len() > 1
            || self.settings.tenants().next().is_some()
            || self
                .settings
                .database
                .iter()
                .any(|(_, link)| link.is_some())
    }

    /// The routes of a dynamic host that is here.
    pub fn host_routes(self, host: Eid) -> Vec<(RouteKey, RouteAction)> {
        let ranges = self
            .settings
            .dynamic
            .iter()
            .filter(|(range, _)| range.contains(host));
        let range = ranges.max_by_key(|(range, _)| range.length());
        let link = range.and_then(|(_, name)| self.interfaces.by_name(name));
        let instance = self.settings.instance(host.instance);
        let (Some(link), Some(instance)) = (link.filter(|link| link.enabled), instance) else {
            return Vec::new();
        };
        let keys = self.host_route_keys(instance, host.address);
        keys.map(|key| (key, RouteAction::link(link.index)))
            .collect()
    }

    /// Decapsulated packets skip the table of `eid-space`, so the main table needs the route too.
    pub fn host_route_keys(
        self,
        instance: &Instance,
        host: IpAddr,
    ) -> impl Iterator<Item = RouteKey> {
        let main = instance.tenant.is_none().then_some(MAIN_TABLE);
        let tables = main.into_iter().chain([self.table_of(instance)]);
        tables.map(move |table| RouteKey::new(table, host.into()))
    }

    pub fn export_route(self, prefix: EidPrefix) -> Option<(RouteKey, RouteAction)> {
        let instance = self.settings.instance(prefix.instance())?;
        let key = RouteKey {
            table: instance.export_table?,
            destination: prefix.net(),
            metric: EXPORT_METRIC,
        };
        Some((
            key,
            RouteAction::link(self.interfaces.by_name(&instance.device)?.index),
        ))
    }

    pub(super) fn attached(self, main: &[MainRoute]) -> Vec<EidPrefix> {
        let is_on = |net: IpNet, link: &Interface| {
            link.nets().any(|ours| net.contains(&ours.addr()))
                || main
                    .iter()
                    .any(|route| route.interface == link.index && net.contains(&route.destination))
        };
        let following = self.settings.database.iter().filter_map(|(prefix, name)| {
            let link = self.interfaces.by_name(name.as_ref()?)?;
            (link.up && is_on(prefix.net(), link)).then_some(*prefix)
        });
        following.collect()
    }

    /// Lays `near` over `eid-space`, and over both the site's addresses that may be elsewhere.
    pub(super) fn fill_table(
        self,
        instance: &Instance,
        near: Vec<(IpNet, RouteAction)>,
        layout: &mut Layout,
    ) {
        let Some(device) = self.interfaces.by_name(&instance.device) else {
            return;
        };
        let here = self.site_prefixes(instance, layout);
        let tunnel = |net: IpNet| {
            let source = self.local_eid(instance, &here, Family::of(net.addr()));
            (
                net,
                RouteAction::Link {
                    interface: device.index,
                    gateway: None,
                    source,
                },
            )
        };
        let database = self.settings.database.iter().map(|(prefix, _)| prefix);
        let absent = database
            .filter(|prefix| prefix.instance() == instance.id && !here.contains(&prefix.net()));
        let elsewhere = absent
            .map(|prefix| prefix.net())
            .chain(self.ranges(instance));
        let routes = instance
            .eid_space
            .iter()
            .copied()
            .map(tunnel)
            .chain(near)
            .chain(elsewhere.map(tunnel));
        let table = self.table_of(instance);
        layout
            .routes
            .extend(routes.map(|(net, target)| (RouteKey::new(table, net), target)));
    }

    /// The source for the router's own packets into the tunnel; on a mobile node, its EID.
    fn local_eid(self, instance: &Instance, here: &[IpNet], family: Family) -> Option<IpAddr> {
        let links = self.interfaces.iter();
        let links = links.filter(|link| {
            link.enabled && self.settings.tenant_of(&link.name) == instance.tenant.as_ref()
        });
        links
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
        step: RuleSlot,
        selector: Selector,
        verdict: Verdict,
    ) {
        let priority = self.settings.priority + step as u32;
        let rule = Rule {
            family,
            priority,
            selector,
            verdict,
        };
        if !layout.rules.contains(&rule) {
            layout.rules.push(rule);
        }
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

    /// The enabled interfaces that belong to no tenant.
    pub(super) fn shared_links(&self) -> impl Iterator<Item = &Interface> {
        let links = self.interfaces.iter();
        links.filter(|link| link.enabled && self.settings.tenant_of(&link.name).is_none())
    }
}

impl Layout {
    pub(super) fn has_routes(&self, table: u32, family: Family) -> bool {
        let mut keys = self.routes.keys();
        keys.any(|key| key.table == table && Family::of(key.destination.addr()) == family)
    }
}
