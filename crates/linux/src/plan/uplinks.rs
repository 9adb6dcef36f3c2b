//! Sends each source RLOC out by its own uplink.

use super::{FIRST_UPLINK_TABLE, Plan, Planner, Step};
use crate::netlink::Family;
use crate::route::{Foreign, Place, Target};
use crate::rule::{Selector, Verdict};
use crate::{Interface, Uplink};

impl Planner<'_> {
    /// A table for each uplink, with the main table's routes through it, whatever their metric.
    pub(super) fn route_by_source(self, uplinks: &[Uplink], main: &[Foreign], plan: &mut Plan) {
        let mut links: Vec<u32> = uplinks.iter().map(|uplink| uplink.interface).collect();
        links.sort_unstable();
        links.dedup();
        for (table, &link) in (self.settings.table + FIRST_UPLINK_TABLE..).zip(&links) {
            let inside = self
                .shared_links()
                .filter(|other| !links.contains(&other.index));
            for net in inside.flat_map(Interface::nets) {
                plan.routes.insert(Place::new(table, net), Target::Throw);
            }
            for route in main.iter().rev().filter(|route| route.interface == link) {
                plan.routes
                    .insert(Place::new(table, route.destination), route.target());
            }
            for uplink in uplinks.iter().filter(|uplink| uplink.interface == link) {
                let from = Selector::From(uplink.address);
                self.rule(
                    plan,
                    Family::of(uplink.address),
                    Step::Uplink,
                    from,
                    Verdict::Lookup(table),
                );
            }
        }
    }
}
