//! Rules that repeat the IPv6 `throw` routes of the table for `eid-space`.
//!
//! In recent kernels, such as Linux 7.3, nftables' IPv6 `fib` expression takes a `throw` route for
//! no route at all. A reverse-path filter, which firewalld has by default, would then drop all that
//! the site's own hosts send. These rules take its lookups past the table. Such a rule exists only
//! where all of our routes would throw the packet back anyway.

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot};
use crate::netlink::Family;
use crate::route::Route;
use crate::rule::{Selector, Verdict};
use crate::settings::Instance;

/// The kernel tries rules one by one.
const MAX_RULES: usize = 32;

/// Call it when the table's routes and the tenants' rules are in the layout.
pub fn repeat_throw_routes(planner: Planner, instance: &Instance, layout: &mut Layout) {
    let (mut thrown, mut routed) = (Vec::new(), Vec::new());
    for (key, routes) in &layout.routes {
        if key.table == planner.settings.table && key.destination.addr().is_ipv6() {
            match routes[..] == [Route::throw()] {
                true => thrown.push(key.destination),
                false => routed.push(key.destination),
            }
        }
    }
    // A dynamic host's route comes and goes outside the layout, and a tenant's subnet has a later rule.
    let to_tenants = layout.tenant_subnets();
    let reserved: Vec<IpNet> = planner.ranges(instance).chain(to_tenants).collect();
    thrown.retain(|net| {
        !routed.iter().any(|inside| net.contains(inside))
            && !(reserved.iter()).any(|other| net.contains(other) || other.contains(net))
    });

    let mut thrown = IpNet::aggregate(&thrown);
    // A rule for all addresses would have no selector, and so skip the later rules for every packet.
    thrown.retain(|net| net.prefix_len() > 0);
    thrown.sort_by_key(IpNet::prefix_len);
    let skip = Verdict::Goto(planner.priority(RuleSlot::AfterEidSpace));
    for net in thrown.into_iter().take(MAX_RULES) {
        planner.rule(
            layout,
            Family::V6,
            RuleSlot::Bypass,
            Selector::To(net),
            skip,
        );
    }
}
