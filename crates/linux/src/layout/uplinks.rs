//! Sends each source RLOC out by its own uplink, in a table for each uplink.
//!
//! Where the main table has routes through the uplink, the table has exact copies of them. Where
//! the main table leads anywhere but to an uplink, the table throws the packet back to it.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::{IpNet, Ipv6Net};

use super::planner::{FIRST_UPLINK_TABLE, Layout, Planner, RuleSlot};
use crate::interfaces::Uplink;
use crate::main_table::MainRoutes;
use crate::netlink::Family;
use crate::route::{MAIN_TABLE, Route};
use crate::rule::{Selector, Verdict};

const LINK_LOCAL: IpNet = IpNet::V6(Ipv6Net::new_assert(
    std::net::Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0),
    10,
));

pub fn route_by_source(
    planner: Planner,
    uplinks: &[Uplink],
    main: &MainRoutes,
    layout: &mut Layout,
) {
    // An uplink without a carrier counts too, since its routes stay in the main table.
    let mut tables = BTreeMap::new();
    for (table, rloc) in
        (planner.settings.table + FIRST_UPLINK_TABLE..).zip(&planner.settings.rlocs)
    {
        if let Some(link) = planner.interfaces.of_rloc(&rloc.source) {
            tables.entry(link.index).or_insert(table);
        }
    }
    if tables.len() < 2 {
        return;
    }
    let is_uplink = |index| tables.contains_key(&index);
    let incomplete = main.incomplete();
    let tenant_links = planner.tenant_links();
    for (&link, &table) in &tables {
        let rlocs = || {
            uplinks
                .iter()
                .filter(move |uplink| uplink.interface == link)
                .map(|uplink| uplink.address)
        };
        let families: BTreeSet<_> = rlocs().map(Family::of).collect();
        // With more routes than can be copied, the main table itself answers for all but the
        // default. That is wrong if it is full of another uplink's routes, or has tenants' routes.
        let main_decides = !incomplete.is_empty()
            && incomplete
                .iter()
                .all(|&other| other == link || !is_uplink(other))
            && tenant_links.is_empty();
        let wanted = |net: &IpNet| {
            families.contains(&Family::of(net.addr())) && (!main_decides || net.prefix_len() == 0)
        };
        let ranges = planner
            .settings
            .dynamic
            .iter()
            .map(|(range, _)| range.net());
        for net in ranges
            .chain([LINK_LOCAL])
            .filter(|net| tenant_links.is_empty() && wanted(net))
        {
            layout.set_route(table, net, Route::throw());
        }
        for net in main.destinations().filter(wanted) {
            let routes = || {
                main.to(net)
                    .filter(|listed| !listed.route.uses(|used| tenant_links.contains_key(&used)))
            };
            let leads_inside = routes()
                .next()
                .is_some_and(|best| !best.route.uses(is_uplink));
            if leads_inside && net.prefix_len() > 0 {
                layout.set_route(table, net, Route::throw());
            } else {
                let own = routes().filter_map(|listed| {
                    Some((listed.key, listed.route.through(|used| used == link)?))
                });
                layout.copy_routes(table, net, own);
            }
        }
        for address in rlocs() {
            let mut rule = |slot, selector, verdict| {
                planner.rule_from(layout, address, slot, selector, verdict)
            };
            if main_decides {
                rule(
                    RuleSlot::BeforeUplink,
                    Selector::ArrivedOn("lo".into()),
                    Verdict::LookupExceptDefault(MAIN_TABLE),
                );
            }
            rule(RuleSlot::Uplink, Selector::All, Verdict::Lookup(table));
        }
    }
}
