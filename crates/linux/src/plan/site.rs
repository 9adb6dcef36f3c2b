//! Refuses packets for the site's unused addresses, which the default route would take back to a
//! PITR, and so round and round.

use super::{Plan, Planner, SITE_TABLE, Step};
use crate::netlink::Family;
use crate::route::{Foreign, MAIN_TABLE, Place, Target};
use crate::rule::{Selector, Verdict};
use crate::{Instance, Interface, Uplink};

impl Planner<'_> {
    pub(super) fn refuse_unused(
        self,
        instance: &Instance,
        uplinks: &[Uplink],
        main: &[Foreign],
        plan: &mut Plan,
    ) {
        let is_uplink = |index| uplinks.iter().any(|uplink| uplink.interface == index);
        let is_inside = |link: &Interface| {
            !link.loopback && !is_uplink(link.index) && link.nets().next().is_some()
        };
        // A router with one arm reaches its site by the uplink too.
        if !self.interfaces.iter().any(is_inside) {
            return;
        }
        let table = self.settings.table + SITE_TABLE;
        let site = self.site_prefixes(instance, plan);
        for family in Family::BOTH {
            let default = main.iter().find(|route| route.is_default(family));
            if !default.is_some_and(|route| is_uplink(route.interface)) {
                continue;
            }
            let own = site
                .iter()
                .filter(|net| Family::of(net.addr()) == family && net.prefix_len() > 0);
            plan.routes
                .extend(own.map(|net| (Place::new(table, *net), Target::Unreachable)));
            if plan.has_routes(table, family) {
                let from_tunnel = || Selector::ArrivedOn(instance.device.clone());
                self.rule(
                    plan,
                    family,
                    Step::Routed,
                    from_tunnel(),
                    Verdict::LookupExceptDefault(MAIN_TABLE),
                );
                self.rule(
                    plan,
                    family,
                    Step::Unused,
                    from_tunnel(),
                    Verdict::Lookup(table),
                );
            }
        }
    }
}
