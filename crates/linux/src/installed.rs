//! The routes and rules that we have put into the kernel, and the changes that keep them right.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::{io, mem};

use waypost_wire::{Eid, EidPrefix};

use crate::layout::{Layout, Planner, Routes};
use crate::netlink::{Netlink, PROTOCOL};
use crate::route::{self, EXPORT_METRIC, ListedRoute, MAIN_TABLE, Route, RouteKey};
use crate::rule::{self, ListedRule, Rule};

/// Dropping it removes every route and rule that carries our protocol.
pub struct InstalledRouting {
    netlink: Netlink,
    routes: Routes,
    rules: Vec<Rule>,
    /// Dynamic hosts and exported prefixes come and go one by one, so no layout lists them.
    hosts: BTreeSet<Eid>,
    exports: BTreeSet<EidPrefix>,
    /// The tables that have had a route of ours. Until the first repair, any table may have.
    tables: Option<BTreeSet<u32>>,
}

impl InstalledRouting {
    pub fn new(netlink: Netlink) -> Self {
        Self {
            netlink,
            routes: Routes::new(),
            rules: Vec::new(),
            hosts: BTreeSet::new(),
            exports: BTreeSet::new(),
            tables: None,
        }
    }

    pub fn netlink(&mut self) -> &mut Netlink {
        &mut self.netlink
    }

    pub fn uses_table(&self, table: u32) -> bool {
        self.tables
            .as_ref()
            .is_none_or(|tables| tables.contains(&table))
    }

    pub fn set_host(&mut self, planner: Planner, host: Eid, here: bool) {
        if here {
            self.hosts.insert(host);
            for (key, route) in planner.host_routes(host) {
                self.replace(key, 1, &[route]);
            }
            return;
        }
        self.hosts.remove(&host);
        for key in planner.host_route_keys(host) {
            // A range of one address has a route with the same key.
            let beneath = self.routes.get(&key).cloned().unwrap_or_default();
            self.replace(key, 1, &beneath);
        }
    }

    pub fn set_export(&mut self, planner: Planner, prefix: EidPrefix, wanted: bool) {
        let changed = if wanted {
            self.exports.insert(prefix)
        } else {
            self.exports.remove(&prefix)
        };
        if let Some((key, route)) = planner.export_route(prefix).filter(|_| changed) {
            self.replace(key, 1, wanted.then_some(route).as_slice());
        }
    }

    /// The kernel's table follows at the next repair.
    pub fn replace_exports(&mut self, exports: BTreeSet<EidPrefix>) {
        self.exports = exports;
    }

    /// Writes what differs from the last layout. It adds before it removes, so that packets find
    /// a way throughout.
    pub fn update(&mut self, layout: Layout) -> io::Result<()> {
        let mut present = mem::take(&mut self.routes);
        self.routes = self.add_routes(layout.routes, &mut present);
        let rules = if layout.rules == self.rules {
            Ok(())
        } else {
            self.set_rules(layout.rules)
        };
        self.remove_routes(present);
        rules
    }

    /// Like `update`, but against what the kernel has: it drops some routes without a word, and
    /// network managers delete others. `arrived` names hosts whose routes are newer than this call.
    pub fn repair(
        &mut self,
        planner: Planner,
        layout: Layout,
        arrived: impl FnOnce() -> Vec<Eid>,
    ) -> io::Result<()> {
        let (mut present, exported) = self.read_back(planner, &layout)?;
        let hosts = self
            .hosts
            .iter()
            .flat_map(|host| planner.host_routes(*host));
        let hosts: Routes = hosts.map(|(key, route)| (key, vec![route])).collect();
        let (beneath, wanted): (Routes, Routes) = layout
            .routes
            .into_iter()
            .partition(|(key, _)| hosts.contains_key(key));
        self.routes = self.add_routes(wanted, &mut present);
        self.routes.extend(beneath);
        self.add_routes(hosts, &mut present);
        let rules = self.set_rules(layout.rules);
        for (key, route) in self
            .exports
            .difference(&exported)
            .filter_map(|prefix| planner.export_route(*prefix))
        {
            present.remove(&key);
            report(route::set(&mut self.netlink, key, &route), key.destination);
        }
        for key in arrived()
            .into_iter()
            .flat_map(|host| planner.host_route_keys(host))
        {
            present.remove(&key);
        }
        self.remove_routes(present);
        rules
    }

    /// The exported prefixes whose routes are right, and all our other routes.
    fn read_back(
        &mut self,
        planner: Planner,
        layout: &Layout,
    ) -> io::Result<(Routes, BTreeSet<EidPrefix>)> {
        let instances = planner.settings.instances.iter();
        let exporters: BTreeMap<_, _> = instances
            .filter_map(|instance| Some((instance.export_table?, instance.id)))
            .collect();
        let mut tables = self.tables.clone().unwrap_or_default();
        tables.extend(
            layout
                .routes
                .keys()
                .map(|key| key.table)
                .chain(exporters.keys().copied()),
        );
        tables.extend((!planner.settings.dynamic.is_empty()).then_some(MAIN_TABLE));

        let (mut present, mut exported) = (Routes::new(), BTreeSet::new());
        let mut note = |ListedRoute { key, route, .. }| {
            let exporter = exporters
                .get(&key.table)
                .filter(|_| key.metric == EXPORT_METRIC);
            let prefix = exporter.map(|id| EidPrefix::new(*id, key.destination));
            let is_right = |prefix: &EidPrefix| {
                self.exports.contains(prefix)
                    && planner
                        .export_route(*prefix)
                        .is_some_and(|(_, wanted)| wanted == route)
            };
            match prefix.filter(is_right) {
                Some(prefix) => _ = exported.insert(prefix),
                None => present.entry(key).or_default().push(route),
            }
        };
        self.netlink.wait_for_changes_under_way()?;
        if self.tables.is_none() {
            route::list(&mut self.netlink, None, Some(PROTOCOL), &mut note)?;
        } else {
            for &table in &tables {
                route::list(&mut self.netlink, Some(table), Some(PROTOCOL), &mut note)?;
            }
        }
        self.tables = Some(tables);
        Ok((present, exported))
    }

    /// Takes the wanted keys out of `present`, and returns the routes that the kernel now has.
    fn add_routes(&mut self, mut wanted: Routes, present: &mut Routes) -> Routes {
        wanted.retain(|key, routes| {
            let old = present.remove(key).unwrap_or_default();
            if old != *routes && !self.replace(*key, old.len(), routes) {
                // What is under the key is unknown, so the next layout writes or removes it again.
                *routes = vec![Route::default(); routes.len()];
            }
            true
        });
        if let Some(tables) = &mut self.tables {
            tables.extend(wanted.keys().map(|key| key.table));
        }
        wanted
    }

    fn remove_routes(&mut self, stale: Routes) {
        for (key, routes) in stale {
            self.replace(key, routes.len(), &[]);
        }
    }

    /// Puts `routes` in the place of the `old` ones under a key. Returns whether that worked.
    fn replace(&mut self, key: RouteKey, old: usize, routes: &[Route]) -> bool {
        let netlink = &mut self.netlink;
        let surplus = old.saturating_sub(routes.len().min(1));
        let result = (0..surplus)
            .try_for_each(|_| route::remove(netlink, key))
            .and_then(|()| {
                routes
                    .iter()
                    .take(1)
                    .try_for_each(|first| route::set(netlink, key, first))
            })
            .and_then(|()| {
                routes
                    .iter()
                    .skip(1)
                    .try_for_each(|next| route::append(netlink, key, next))
            });
        let worked = result.is_ok();
        report(result, key.destination);
        worked
    }

    fn set_rules(&mut self, wanted: Vec<Rule>) -> io::Result<()> {
        self.rules.clear();
        let listed = rule::list(&mut self.netlink)?.into_iter();
        let mut stale: BTreeSet<_> = listed.filter(ListedRule::is_ours).collect();
        for rule in &wanted {
            if !rule.listed().is_some_and(|listed| stale.remove(&listed)) {
                rule::add(&mut self.netlink, rule)?;
            }
        }
        // From the last, so that the rule for `eid-space` never outlives its exceptions. Those
        // need the label that they go to, so it is the very last.
        let mut stale = Vec::from_iter(stale);
        stale.sort_by_key(|rule| (rule.is_label(), Reverse(rule.priority())));
        for rule in &stale {
            report(rule::remove(&mut self.netlink, rule), "a routing rule");
        }
        self.rules = wanted;
        Ok(())
    }
}

impl Drop for InstalledRouting {
    fn drop(&mut self) {
        report(self.set_rules(Vec::new()), "the routing rules");
        let mut keys = Vec::new();
        let listed = route::list(&mut self.netlink, None, Some(PROTOCOL), |listed| {
            keys.push(listed.key)
        });
        report(listed, "the routes");
        for key in keys {
            self.replace(key, 1, &[]);
        }
    }
}

pub fn report(result: io::Result<()>, subject: impl std::fmt::Display) {
    let Err(error) = result else {
        return;
    };
    // An interface went while we worked, and its notification will bring another pass.
    if !matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV)) {
        tracing::warn!(%subject, %error, "the kernel refused a change to its routing");
    }
}
