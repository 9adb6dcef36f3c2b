//! Sends each source RLOC out by its own uplink.

use super::planner::{FIRST_UPLINK_TABLE, Layout, Planner, RuleSlot};
use crate::interfaces::{Interface, Uplink};
use crate::netlink::Family;
use crate::route::{MainRoute, RouteAction, RouteKey};
use crate::rule::{Selector, Verdict};

/// A table for each uplink, with the main table's routes through it, whatever their metric.
pub fn route_by_source(
    planner: Planner,
    uplinks: &[Uplink],
    main: &[MainRoute],
    layout: &mut Layout,
) {
    let mut links: Vec<u32> = uplinks.iter().map(|uplink| uplink.interface).collect();
    links.sort_unstable();
    links.dedup();
    for (table, &link) in (planner.settings.table + FIRST_UPLINK_TABLE..).zip(&links) {
        let inside = planner
            .shared_links()
            .filter(|other| !links.contains(&other.index));
        for net in inside.flat_map(Interface::nets) {
            layout
                .routes
                .insert(RouteKey::new(table, net), RouteAction::Throw);
        }
        for route in main.iter().rev().filter(|route| route.interface == link) {
            layout
                .routes
                .insert(RouteKey::new(table, route.destination), route.target());
        }
        for uplink in uplinks.iter().filter(|uplink| uplink.interface == link) {
            let from = Selector::From(uplink.address);
            planner.rule(
                layout,
                Family::of(uplink.address),
                RuleSlot::Uplink,
                from,
                Verdict::Lookup(table),
            );
        }
    }
}
