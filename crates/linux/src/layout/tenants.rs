//! Keeps each tenant's packets in its own table, with rules alone: not every kernel has VRFs.

use std::collections::BTreeMap;
use std::iter::successors;

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot, WITHOUT_TENANTS_TABLE};
use crate::main_table::MainRoutes;
use crate::netlink::Family;
use crate::route::{ListedRoute, Route};
use crate::rule::{Selector, Verdict};
use crate::settings::{Instance, Tenant};

/// The table of the tenant that each interface belongs to.
type Owners = BTreeMap<u32, u32>;

pub fn add_tenants(planner: Planner, main: &MainRoutes, layout: &mut Layout) {
    let mut owners = planner.tenant_links();
    // The kernel takes no route through a link that is disabled.
    owners.retain(|index, _| planner.is_enabled(*index));
    let mut destinations = BTreeMap::<u32, Vec<IpNet>>::new();
    for listed in main.iter() {
        for table in tables_of(&owners, listed) {
            destinations
                .entry(table)
                .or_default()
                .push(listed.key.destination);
        }
    }
    for instance in &planner.settings.instances {
        let Some(tenant) = &instance.tenant else {
            continue;
        };
        let mut own = destinations.remove(&tenant.table).unwrap_or_default();
        own.dedup();
        fill_table(planner, instance, tenant, &own, &owners, main, layout);
        confine(planner, instance, tenant, layout);
        for net in own {
            hide(planner, net, &owners, main, layout);
            if let Some(verdict) = local_verdict(net, tenant, &owners, main) {
                planner.rule(
                    layout,
                    Family::of(net.addr()),
                    RuleSlot::ToTenant,
                    Selector::LocalTo(net),
                    verdict,
                );
            }
        }
    }
}

/// The tenant's `eid-space`, and copies of the main table's routes through its interfaces.
fn fill_table(
    planner: Planner,
    instance: &Instance,
    tenant: &Tenant,
    own: &[IpNet],
    owners: &Owners,
    main: &MainRoutes,
    layout: &mut Layout,
) {
    let here = planner.site_prefixes(instance, layout);
    let tunnelled = planner.route_into_tunnel(instance, layout);
    let is_own = |index| owners.get(&index) == Some(&tenant.table);
    let is_near = |net: &&IpNet| {
        !tunnelled.contains(net) && (!instance.eid_space.contains(net) || here.contains(net))
    };
    for &net in own.iter().filter(is_near) {
        let routes = main
            .to(net)
            .filter_map(|listed| Some((listed.key, listed.route.through(is_own)?)));
        layout.copy_routes(tenant.table, net, routes);
    }
}

/// Both families, whatever the tenant uses: a stray packet must not find the main table.
fn confine(planner: Planner, instance: &Instance, tenant: &Tenant, layout: &mut Layout) {
    for family in Family::BOTH {
        let mut rule =
            |slot, selector, verdict| planner.rule(layout, family, slot, selector, verdict);
        let from_tunnel = || Selector::ArrivedOn(instance.device.clone());
        rule(
            RuleSlot::Tenant,
            from_tunnel(),
            Verdict::LookupOutsideTunnel(tenant.table),
        );
        rule(RuleSlot::TenantEnd, from_tunnel(), Verdict::Unreachable);
        for name in &tenant.interfaces {
            let (arrived, own) = (
                || Selector::ArrivedOn(name.clone()),
                Verdict::Lookup(tenant.table),
            );
            rule(RuleSlot::Tenant, arrived(), own);
            rule(RuleSlot::Tenant, Selector::BoundTo(name.clone()), own);
            rule(RuleSlot::TenantEnd, arrived(), Verdict::Unreachable);
        }
    }
}

/// Makes the main table look, to everybody else, as though a tenant's route were not in it.
fn hide(planner: Planner, net: IpNet, owners: &Owners, main: &MainRoutes, layout: &mut Layout) {
    let table = planner.settings.table + WITHOUT_TENANTS_TABLE;
    let is_shared = |index| !owners.contains_key(&index) && planner.is_enabled(index);
    let shared = |listed: &ListedRoute| match listed.route.hops.is_empty() {
        true => Some((listed.key, listed.route.clone())),
        false => Some((listed.key, listed.route.through(is_shared)?)),
    };
    let mut around = successors(Some(net), IpNet::supernet);
    match around.find(|around| main.to(*around).any(|listed| shared(listed).is_some())) {
        Some(around) => layout.copy_routes(table, net, main.to(around).filter_map(shared)),
        None => layout.set_route(table, net, Route::unreachable()),
    }
    for inside in main.within(net).map(|listed| listed.key.destination) {
        if main
            .to(inside)
            .all(|listed| tables_of(owners, listed).next().is_none())
        {
            layout.set_route(table, inside, Route::throw());
        }
    }
    planner.rule(
        layout,
        Family::of(net.addr()),
        RuleSlot::HideTenantRoutes,
        Selector::All,
        Verdict::Lookup(table),
    );
}

/// The host's own packets, such as ICMP errors, do not say which tenant they are for. If two
/// tenants have the address they go to neither. If the host's own routing has it, that applies.
fn local_verdict(
    net: IpNet,
    tenant: &Tenant,
    owners: &Owners,
    main: &MainRoutes,
) -> Option<Verdict> {
    let around =
        successors(net.supernet(), IpNet::supernet).filter(|around| around.prefix_len() > 0);
    let mut verdict = (net.prefix_len() > 0).then_some(Verdict::Lookup(tenant.table))?;
    for rival in around
        .flat_map(|around| main.to(around))
        .chain(main.within(net))
    {
        for hop in &rival.route.hops {
            match owners.get(&hop.interface) {
                None if !hop.has_gateway || net.contains(&rival.key.destination) => return None,
                Some(&other) if other != tenant.table => verdict = Verdict::Unreachable,
                _ => {}
            }
        }
    }
    Some(verdict)
}

fn tables_of(owners: &Owners, listed: &ListedRoute) -> impl Iterator<Item = u32> {
    listed
        .route
        .hops
        .iter()
        .filter_map(|hop| owners.get(&hop.interface).copied())
}
