//! The instance that shares the host's routing, and the rules that keep its packets from looping.

use std::net::IpAddr;

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot};
use crate::interfaces::{Interface, Uplink};
use crate::netlink::Family;
use crate::route::RouteAction;
use crate::rule::{Selector, Verdict};
use crate::settings::Instance;

/// The instance that shares the host's routing: its table diverts `eid-space`, and throws
/// back to the main table whatever in there is near at hand.
pub fn shared_instance(
    planner: Planner,
    instance: &Instance,
    uplinks: &[Uplink],
    layout: &mut Layout,
) {
    let table = planner.settings.table;
    let ranges = || planner.ranges(instance);
    let subnets = planner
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
    let throws = near.map(|net| (net, RouteAction::Throw)).collect();
    planner.fill_table(instance, throws, layout);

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

pub fn bypass(planner: Planner, uplinks: &[Uplink], layout: &mut Layout) {
    let mut selectors = vec![Selector::Mark(planner.settings.table)];
    let shared = planner
        .settings
        .instances
        .iter()
        .find(|instance| instance.tenant.is_none());
    selectors.extend(shared.map(|instance| Selector::ArrivedOn(instance.device.clone())));
    // Where `eid-space` takes in the underlay, this keeps the router reachable at its RLOCs.
    let in_eid_space = |address: &IpAddr| {
        shared.is_some_and(|instance| instance.eid_space.iter().any(|net| net.contains(address)))
    };
    let beyond = Verdict::Goto(planner.settings.priority + RuleSlot::Beyond as u32);
    for family in Family::BOTH {
        if layout.rules.iter().all(|rule| rule.family != family) {
            continue;
        }
        let rlocs = uplinks.iter().map(|uplink| uplink.address);
        let rlocs = rlocs.filter(|address| Family::of(*address) == family && in_eid_space(address));
        for selector in selectors.iter().cloned().chain(rlocs.map(Selector::From)) {
            planner.rule(layout, family, RuleSlot::Bypass, selector, beyond);
        }
        planner.rule(
            layout,
            family,
            RuleSlot::Beyond,
            Selector::All,
            Verdict::Label,
        );
    }
    // Added in this order, no rule ever diverts a packet that a missing one should have saved.
    let diverts = planner.settings.priority + RuleSlot::EidSpace as u32;
    layout.rules.sort_by_key(|rule| rule.priority == diverts);
}
