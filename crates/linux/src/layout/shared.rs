//! The instance that shares the host's routing, and the rules that keep its packets from looping.

use std::net::IpAddr;

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot};
use crate::interfaces::{Interface, Uplink};
use crate::netlink::Family;
use crate::route::Route;
use crate::rule::{Selector, Verdict};
use crate::settings::Instance;

/// The instance that shares the host's routing: its table diverts `eid-space`, and throws
/// back to the main table the subnets, RLOCs, servers and site prefixes that lie inside it.
pub fn shared_instance(
    planner: Planner,
    instance: &Instance,
    uplinks: &[Uplink],
    layout: &mut Layout,
) {
    let table = planner.settings.table;
    let ranges = || planner.ranges(instance);
    let subnets = planner.shared_links().flat_map(Interface::subnets);
    // A subnet as wide as `eid-space` is an overlay's, not a reason to bypass it.
    let subnets = subnets.filter(|net| {
        !instance.eid_space.contains(net) && !ranges().any(|range| range.contains(net))
    });
    let underlay = uplinks
        .iter()
        .map(|uplink| uplink.address)
        .chain(planner.settings.servers.iter().copied());
    let near = subnets
        .chain(underlay.map(IpNet::from))
        .chain(planner.site_prefixes(instance, layout));
    let near = near.filter(|net| {
        instance
            .eid_space
            .iter()
            .copied()
            .chain(ranges())
            .any(|space| space.contains(net))
    });
    let tunnelled = planner.route_into_tunnel(instance, layout);
    for net in near.filter(|net| !tunnelled.contains(net)) {
        layout.set_route(table, net, Route::throw());
    }

    for family in Family::BOTH {
        if layout.has_routes(table, family) {
            planner.rule(
                layout,
                family,
                RuleSlot::EidSpace,
                Selector::All,
                Verdict::Lookup(table),
            );
        }
    }
}

/// Lets our own packets, and those that come out of the tunnel, skip the rule for `eid-space`.
pub fn bypass(planner: Planner, uplinks: &[Uplink], layout: &mut Layout) {
    let mut selectors = vec![Selector::Mark(planner.settings.table)];
    let shared = planner.settings.shared_instance();
    selectors.extend(shared.map(|instance| Selector::ArrivedOn(instance.device.clone())));
    // Where `eid-space` takes in the underlay, this keeps the router reachable at its RLOCs.
    let in_eid_space = |address: &IpAddr| {
        shared.is_some_and(|instance| instance.eid_space.iter().any(|net| net.contains(address)))
    };
    let skip = Verdict::Goto(planner.priority(RuleSlot::AfterEidSpace));
    for family in Family::BOTH {
        if layout.rules.iter().all(|rule| rule.family != family) {
            continue;
        }
        let rlocs = uplinks.iter().map(|uplink| uplink.address);
        let rlocs = rlocs.filter(|address| Family::of(*address) == family && in_eid_space(address));
        for rloc in rlocs {
            planner.rule_from(layout, rloc, RuleSlot::Bypass, Selector::All, skip);
        }
        for selector in selectors.iter().cloned() {
            planner.rule(layout, family, RuleSlot::Bypass, selector, skip);
        }
        planner.rule(
            layout,
            family,
            RuleSlot::AfterEidSpace,
            Selector::All,
            Verdict::Label,
        );
    }
}
