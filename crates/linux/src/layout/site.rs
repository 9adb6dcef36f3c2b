//! Refuses packets for the site's unused addresses, which the default route would take back to a
//! PITR, and so into a loop.

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot, SITE_TABLE};
use crate::interfaces::{Interface, Uplink};
use crate::main_table::MainRoutes;
use crate::netlink::Family;
use crate::route::{MAIN_TABLE, Route};
use crate::rule::{Selector, Verdict};
use crate::settings::Instance;

pub fn refuse_unused(
    planner: Planner,
    instance: &Instance,
    uplinks: &[Uplink],
    main: &MainRoutes,
    layout: &mut Layout,
) {
    let is_uplink = |index| uplinks.iter().any(|uplink| uplink.interface == index);
    let is_inside =
        |link: &Interface| !link.loopback && !is_uplink(link.index) && link.nets().next().is_some();
    // A router with one arm reaches its site by the uplink too.
    if !planner.interfaces.iter().any(is_inside) {
        return;
    }
    let table = planner.settings.table + SITE_TABLE;
    let site = planner.site_prefixes(instance, layout);
    for family in Family::BOTH {
        let everywhere = IpNet::new_assert(family.unspecified(), 0);
        if !main
            .to(everywhere)
            .next()
            .is_some_and(|default| default.route.uses(is_uplink))
        {
            continue;
        }
        let own = site
            .iter()
            .filter(|net| Family::of(net.addr()) == family && net.prefix_len() > 0);
        own.for_each(|net| layout.set_route(table, *net, Route::unreachable()));
        if layout.has_routes(table, family) {
            let from_tunnel = || Selector::ArrivedOn(instance.device.clone());
            planner.rule(
                layout,
                family,
                RuleSlot::Routed,
                from_tunnel(),
                Verdict::LookupExceptDefault(MAIN_TABLE),
            );
            planner.rule(
                layout,
                family,
                RuleSlot::RefuseForSite,
                from_tunnel(),
                Verdict::Lookup(table),
            );
        }
    }
}
