//! Keeps each tenant's packets in its own table, with rules alone: not every kernel has VRFs.

use ipnet::IpNet;

use super::{Plan, Planner, SHIELD_TABLE, Step};
use crate::netlink::Family;
use crate::route::{Foreign, Place, Target};
use crate::rule::{Selector, Verdict};
use crate::{Instance, Tenant};

impl<'a> Planner<'a> {
    pub(super) fn tenant(
        self,
        instance: &Instance,
        tenant: &Tenant,
        main: &[Foreign],
        plan: &mut Plan,
    ) {
        let here = self.site_prefixes(instance, plan);
        let own = main
            .iter()
            .rev()
            .filter(|route| self.owner(route) == Some(tenant));
        let near = own.filter(|route| {
            let net = &route.destination;
            !is_link_local(net) && (!instance.eid_space.contains(net) || here.contains(net))
        });
        self.fill_table(
            instance,
            near.map(|route| (route.destination, route.target()))
                .collect(),
            plan,
        );

        // Both families, whatever the tenant uses: a stray packet must not find the main table.
        for family in Family::BOTH {
            let mut rule =
                |step, selector, verdict| self.rule(plan, family, step, selector, verdict);
            let from_tunnel = || Selector::ArrivedOn(instance.device.clone());
            rule(
                Step::Tenant,
                from_tunnel(),
                Verdict::LookupOutsideTunnel(tenant.table),
            );
            rule(Step::TenantEnd, from_tunnel(), Verdict::Unreachable);
            for name in &tenant.interfaces {
                rule(
                    Step::Tenant,
                    Selector::ArrivedOn(name.clone()),
                    Verdict::Lookup(tenant.table),
                );
                rule(
                    Step::Tenant,
                    Selector::BoundTo(name.clone()),
                    Verdict::Lookup(tenant.table),
                );
                rule(
                    Step::TenantEnd,
                    Selector::ArrivedOn(name.clone()),
                    Verdict::Unreachable,
                );
            }
        }
    }

    /// Makes the main table look, to everybody else, as though the tenants' routes were not in it.
    pub(super) fn shield_tenants(self, main: &[Foreign], plan: &mut Plan) {
        let table = self.settings.table + SHIELD_TABLE;
        let shared: Vec<_> = main
            .iter()
            .rev()
            .filter(|route| self.owner(route).is_none())
            .collect();
        for route in main
            .iter()
            .filter(|route| !is_link_local(&route.destination))
        {
            let Some(tenant) = self.owner(route) else {
                continue;
            };
            let net = route.destination;
            let family = Family::of(net.addr());
            let around = shared
                .iter()
                .filter(|other| other.destination.contains(&net));
            let around = around.max_by_key(|other| other.destination.prefix_len());
            plan.routes.insert(
                Place::new(table, net),
                around.map_or(Target::Unreachable, |other| other.target()),
            );
            for inside in shared
                .iter()
                .filter(|other| net.contains(&other.destination))
            {
                plan.routes
                    .insert(Place::new(table, inside.destination), inside.target());
            }
            self.rule(
                plan,
                family,
                Step::Shield,
                Selector::All,
                Verdict::Lookup(table),
            );

            if net.prefix_len() > 0
                && let Some(verdict) = self.local_verdict(net, tenant, main)
            {
                self.rule(
                    plan,
                    family,
                    Step::ToTenant,
                    Selector::LocalTo(net),
                    verdict,
                );
            }
        }
    }

    /// The host's own packets, such as ICMP errors, do not say which tenant they are for. Where
    /// two have the address they go to neither, and where the host has it too they are the host's.
    fn local_verdict(self, net: IpNet, tenant: &Tenant, main: &[Foreign]) -> Option<Verdict> {
        let overlaps =
            |other: &IpNet| other.prefix_len() > 0 && (other.contains(&net) || net.contains(other));
        let mut verdict = Verdict::Lookup(tenant.table);
        for rival in main.iter().filter(|route| overlaps(&route.destination)) {
            match self.owner(rival) {
                None if rival.gateway.is_none() || net.contains(&rival.destination) => return None,
                Some(other) if other != tenant => verdict = Verdict::Unreachable,
                _ => {}
            }
        }
        Some(verdict)
    }

    fn owner(self, route: &Foreign) -> Option<&'a Tenant> {
        self.settings
            .tenant_of(&self.interfaces.by_index(route.interface)?.name)
    }
}

fn is_link_local(net: &IpNet) -> bool {
    matches!(net, IpNet::V6(net) if net.addr().is_unicast_link_local())
}
