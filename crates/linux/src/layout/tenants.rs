//! Keeps each tenant's packets in its own table, with rules alone: not every kernel has VRFs.

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot, SHIELD_TABLE};
use crate::netlink::Family;
use crate::route::{MainRoute, RouteAction, RouteKey};
use crate::rule::{Selector, Verdict};
use crate::settings::{Instance, Tenant};

pub fn tenant(
    planner: Planner,
    instance: &Instance,
    tenant: &Tenant,
    main: &[MainRoute],
    layout: &mut Layout,
) {
    let here = planner.site_prefixes(instance, layout);
    let own = main
        .iter()
        .rev()
        .filter(|route| owner(planner, route) == Some(tenant));
    let near = own.filter(|route| {
        let net = &route.destination;
        !is_link_local(net) && (!instance.eid_space.contains(net) || here.contains(net))
    });
    planner.fill_table(
        instance,
        near.map(|route| (route.destination, route.target()))
            .collect(),
        layout,
    );

    // Both families, whatever the tenant uses: a stray packet must not find the main table.
    for family in Family::BOTH {
        let mut rule =
            |step, selector, verdict| planner.rule(layout, family, step, selector, verdict);
        let from_tunnel = || Selector::ArrivedOn(instance.device.clone());
        rule(
            RuleSlot::Tenant,
            from_tunnel(),
            Verdict::LookupOutsideTunnel(tenant.table),
        );
        rule(RuleSlot::TenantEnd, from_tunnel(), Verdict::Unreachable);
        for name in &tenant.interfaces {
            rule(
                RuleSlot::Tenant,
                Selector::ArrivedOn(name.clone()),
                Verdict::Lookup(tenant.table),
            );
            rule(
                RuleSlot::Tenant,
                Selector::BoundTo(name.clone()),
                Verdict::Lookup(tenant.table),
            );
            rule(
                RuleSlot::TenantEnd,
                Selector::ArrivedOn(name.clone()),
                Verdict::Unreachable,
            );
        }
    }
}

/// Makes the main table look, to everybody else, as though the tenants' routes were not in it.
pub fn shield_tenants(planner: Planner, main: &[MainRoute], layout: &mut Layout) {
    let table = planner.settings.table + SHIELD_TABLE;
    let shared: Vec<_> = main
        .iter()
        .rev()
        .filter(|route| owner(planner, route).is_none())
        .collect();
    for route in main
        .iter()
        .filter(|route| !is_link_local(&route.destination))
    {
        let Some(tenant) = owner(planner, route) else {
            continue;
        };
        let net = route.destination;
        let family = Family::of(net.addr());
        let around = shared
            .iter()
            .filter(|other| other.destination.contains(&net));
        let around = around.max_by_key(|other| other.destination.prefix_len());
        layout.routes.insert(
            RouteKey::new(table, net),
            around.map_or(RouteAction::Unreachable, |other| other.target()),
        );
        for inside in shared
            .iter()
            .filter(|other| net.contains(&other.destination))
        {
            layout
                .routes
                .insert(RouteKey::new(table, inside.destination), inside.target());
        }
        planner.rule(
            layout,
            family,
            RuleSlot::Shield,
            Selector::All,
            Verdict::Lookup(table),
        );

        if net.prefix_len() > 0
            && let Some(verdict) = local_verdict(planner, net, tenant, main)
        {
            planner.rule(
                layout,
                family,
                RuleSlot::ToTenant,
                Selector::LocalTo(net),
                verdict,
            );
        }
    }
}

/// The host's own packets, such as ICMP errors, do not say which tenant they are for. Where
/// two have the address they go to neither, and where the host has it too they are the host's.
fn local_verdict(
    planner: Planner,
    net: IpNet,
    tenant: &Tenant,
    main: &[MainRoute],
) -> Option<Verdict> {
    let overlaps =
        |other: &IpNet| other.prefix_len() > 0 && (other.contains(&net) || net.contains(other));
    let mut verdict = Verdict::Lookup(tenant.table);
    for rival in main.iter().filter(|route| overlaps(&route.destination)) {
        match owner(planner, rival) {
            None if rival.gateway.is_none() || net.contains(&rival.destination) => return None,
            Some(other) if other != tenant => verdict = Verdict::Unreachable,
            _ => {}
        }
    }
    Some(verdict)
}

fn owner<'a>(planner: Planner<'a>, route: &MainRoute) -> Option<&'a Tenant> {
    planner
        .settings
        .tenant_of(&planner.interfaces.by_index(route.interface)?.name)
}

fn is_link_local(net: &IpNet) -> bool {
    matches!(net, IpNet::V6(net) if net.addr().is_unicast_link_local())
}
