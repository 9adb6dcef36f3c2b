//! The routes and rules that the settings call for, given the host as it is. Changes nothing.

mod site;
mod tenants;
mod uplinks;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use waypost_wire::{Eid, EidPrefix};

use super::netlink::Family;
use super::route::{EXPORT_METRIC, Foreign, MAIN_TABLE, Place, Target};
use super::rule::{Rule, Selector, Verdict};
use super::{Instance, Interface, Interfaces, Settings, Uplink};

/// Our rules in the order that a packet meets them, as offsets from the configured priority.
#[derive(Clone, Copy)]
enum Step {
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
const SHIELD_TABLE: u32 = 1;
const FIRST_UPLINK_TABLE: u32 = 2;
const SITE_TABLE: u32 = super::TABLES - 1;

#[derive(Debug, Default)]
pub struct Plan {
    pub routes: BTreeMap<Place, Target>,
    pub rules: Vec<Rule>,
    /// The database prefixes that follow an interface and are on it now.
    pub attached: Vec<EidPrefix>,
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub settings: &'a Settings,
    pub interfaces: &'a Interfaces,
}

impl Planner<'_> {
    /// Whether `plan` depends on the main table, which is worth not reading: it can be huge.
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

    pub fn plan(self, main: &[Foreign]) -> Plan {
        let mut plan = Plan {
            attached: self.attached(main),
            ..Plan::default()
        };
        let uplinks = self.interfaces.uplinks(&self.settings.rlocs);
        for instance in &self.settings.instances {
            match &instance.tenant {
                Some(tenant) => self.tenant(instance, tenant, main, &mut plan),
                None => {
                    self.shared_instance(instance, &uplinks, &mut plan);
                    self.refuse_unused(instance, &uplinks, main, &mut plan);
                }
            }
        }
        self.shield_tenants(main, &mut plan);
        if self.settings.rlocs.len() > 1 {
            self.route_by_source(&uplinks, main, &mut plan);
        }
        self.bypass(&uplinks, &mut plan);
        plan
    }

    /// The routes of a dynamic host that is here.
    pub fn host_routes(self, host: Eid) -> Vec<(Place, Target)> {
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
        let places = self.host_places(instance, host.address);
        places
            .map(|place| (place, Target::link(link.index)))
            .collect()
    }

    /// Decapsulated packets skip the table of `eid-space`, so the main table needs the route too.
    pub fn host_places(self, instance: &Instance, host: IpAddr) -> impl Iterator<Item = Place> {
        let main = instance.tenant.is_none().then_some(MAIN_TABLE);
        let tables = main.into_iter().chain([self.table_of(instance)]);
        tables.map(move |table| Place::new(table, host.into()))
    }

    pub fn export_route(self, prefix: EidPrefix) -> Option<(Place, Target)> {
        let instance = self.settings.instance(prefix.instance())?;
        let place = Place {
            table: instance.export_table?,
            destination: prefix.net(),
            metric: EXPORT_METRIC,
        };
        Some((
            place,
            Target::link(self.interfaces.by_name(&instance.device)?.index),
        ))
    }

    fn attached(self, main: &[Foreign]) -> Vec<EidPrefix> {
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

    /// The instance that shares the host's routing: its table diverts `eid-space`, and throws
    /// back to the main table whatever in there is near at hand.
    fn shared_instance(self, instance: &Instance, uplinks: &[Uplink], plan: &mut Plan) {
        let table = self.settings.table;
        let ranges = || self.ranges(instance);
        let subnets = self
            .shared_links()
            .flat_map(Interface::nets)
            .map(|net| net.trunc());
        // A subnet as wide as `eid-space` is an overlay's, not a reason to bypass it.
        let subnets = subnets.filter(|net| {
            !instance.eid_space.contains(net) && !ranges().any(|range| range.contains(net))
        });
        let underlay = uplinks
            .iter()
            .map(|uplink| uplink.address)
            .chain(self.settings.servers.iter().copied());
        let near = subnets
            .chain(underlay.map(IpNet::from))
            .chain(self.site_prefixes(instance, plan));
        let near = near.filter(|net| {
            instance
                .eid_space
                .iter()
                .copied()
                .chain(ranges())
                .any(|space| space.contains(net))
        });
        let throws = near.map(|net| (net, Target::Throw)).collect();
        self.fill_table(instance, throws, plan);

        for family in Family::BOTH {
            if plan.has_routes(table, family) {
                self.rule(
                    plan,
                    family,
                    Step::EidSpace,
                    Selector::All,
                    Verdict::Lookup(table),
                );
            }
        }
    }

    /// Lays `near` over `eid-space`, and over both the site's addresses that may be elsewhere.
    fn fill_table(self, instance: &Instance, near: Vec<(IpNet, Target)>, plan: &mut Plan) {
        let Some(device) = self.interfaces.by_name(&instance.device) else {
            return;
        };
        let here = self.site_prefixes(instance, plan);
        let tunnel = |net: IpNet| {
            let source = self.local_eid(instance, &here, Family::of(net.addr()));
            (
                net,
                Target::Link {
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
        plan.routes
            .extend(routes.map(|(net, target)| (Place::new(table, net), target)));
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

    fn bypass(self, uplinks: &[Uplink], plan: &mut Plan) {
        let mut selectors = vec![Selector::Mark(self.settings.table)];
        let shared = self
            .settings
            .instances
            .iter()
            .find(|instance| instance.tenant.is_none());
        selectors.extend(shared.map(|instance| Selector::ArrivedOn(instance.device.clone())));
        // Where `eid-space` takes in the underlay, this keeps the router reachable at its RLOCs.
        let in_eid_space = |address: &IpAddr| {
            shared
                .is_some_and(|instance| instance.eid_space.iter().any(|net| net.contains(address)))
        };
        let beyond = Verdict::Goto(self.settings.priority + Step::Beyond as u32);
        for family in Family::BOTH {
            if plan.rules.iter().all(|rule| rule.family != family) {
                continue;
            }
            let rlocs = uplinks.iter().map(|uplink| uplink.address);
            let rlocs =
                rlocs.filter(|address| Family::of(*address) == family && in_eid_space(address));
            for selector in selectors.iter().cloned().chain(rlocs.map(Selector::From)) {
                self.rule(plan, family, Step::Bypass, selector, beyond);
            }
            self.rule(plan, family, Step::Beyond, Selector::All, Verdict::Label);
        }
        // Added in this order, no rule ever diverts a packet that a missing one should have saved.
        let diverts = self.settings.priority + Step::EidSpace as u32;
        plan.rules.sort_by_key(|rule| rule.priority == diverts);
    }

    fn rule(
        self,
        plan: &mut Plan,
        family: Family,
        step: Step,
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
        if !plan.rules.contains(&rule) {
            plan.rules.push(rule);
        }
    }

    fn table_of(self, instance: &Instance) -> u32 {
        instance
            .tenant
            .as_ref()
            .map_or(self.settings.table, |tenant| tenant.table)
    }

    /// The instance's database prefixes that are here now.
    fn site_prefixes(self, instance: &Instance, plan: &Plan) -> Vec<IpNet> {
        let here = self.settings.database.iter().filter(|(prefix, link)| {
            prefix.instance() == instance.id && (link.is_none() || plan.attached.contains(prefix))
        });
        here.map(|(prefix, _)| prefix.net()).collect()
    }

    fn ranges(self, instance: &Instance) -> impl Iterator<Item = IpNet> {
        let ranges = self.settings.dynamic.iter().map(|(range, _)| range);
        ranges
            .filter(|range| range.instance() == instance.id)
            .map(|range| range.net())
    }

    /// The enabled interfaces that belong to no tenant.
    fn shared_links(&self) -> impl Iterator<Item = &Interface> {
        let links = self.interfaces.iter();
        links.filter(|link| link.enabled && self.settings.tenant_of(&link.name).is_none())
    }
}

impl Plan {
    fn has_routes(&self, table: u32, family: Family) -> bool {
        let mut places = self.routes.keys();
        places.any(|place| place.table == table && Family::of(place.destination.addr()) == family)
    }
}
