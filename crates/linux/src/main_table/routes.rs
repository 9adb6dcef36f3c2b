//! The routes that are kept, within their limits. No socket.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::interest::RouteGroup;
use crate::netlink::Family;
use crate::route::{ListedRoute, MAIN_TABLE, Route, RouteKey};

/// The most routes that are kept of one [`RouteGroup`].
pub const MAX_GROUP: usize = 4096;

#[derive(Default)]
pub struct MainRoutes {
    /// Under one key, in the kernel's order.
    routes: BTreeMap<RouteKey, Vec<(RouteGroup, ListedRoute)>>,
    sizes: BTreeMap<RouteGroup, usize>,
    /// The groups of which the kernel has more than are kept.
    incomplete: BTreeSet<RouteGroup>,
}

impl MainRoutes {
    /// By destination, and then in the order in which the kernel prefers them.
    pub fn iter(&self) -> impl Iterator<Item = &ListedRoute> {
        self.routes.values().flatten().map(|(_, listed)| listed)
    }

    /// The routes to `net`, followed by those to its more-specifics.
    pub fn within(&self, net: IpNet) -> impl Iterator<Item = &ListedRoute> {
        let first = RouteKey {
            metric: 0,
            ..RouteKey::new(MAIN_TABLE, net)
        };
        let inside = self
            .routes
            .range(first..)
            .take_while(move |(key, _)| net.contains(&key.destination));
        inside
            .flat_map(|(_, routes)| routes)
            .map(|(_, listed)| listed)
    }

    pub fn to(&self, net: IpNet) -> impl Iterator<Item = &ListedRoute> {
        self.within(net)
            .take_while(move |listed| listed.key.destination == net)
    }

    pub fn defaults(&self) -> impl Iterator<Item = &Route> {
        let everywhere = Family::BOTH.map(|family| IpNet::new_assert(family.unspecified(), 0));
        everywhere
            .into_iter()
            .flat_map(|net| self.to(net))
            .map(|listed| &listed.route)
    }

    /// Each destination once.
    pub fn destinations(&self) -> impl Iterator<Item = IpNet> {
        let mut last = None;
        self.routes
            .keys()
            .map(|key| key.destination)
            .filter(move |net| last.replace(*net) != Some(*net))
    }

    /// The interfaces that have more routes than are kept.
    pub fn incomplete(&self) -> BTreeSet<u32> {
        self.incomplete
            .iter()
            .map(|group| group.interface)
            .collect()
    }

    /// Whether an incomplete group has lost so many routes that it is worth reading the others.
    pub(super) fn has_room_again(&self) -> bool {
        self.incomplete.iter().any(|group| {
            self.sizes
                .get(group)
                .is_none_or(|size| *size < MAX_GROUP / 2)
        })
    }

    /// Returns whether anything changed.
    pub(super) fn add(&mut self, group: RouteGroup, listed: ListedRoute) -> bool {
        let size = self.sizes.entry(group).or_default();
        if *size == MAX_GROUP {
            return self.incomplete.insert(group);
        }
        let routes = self.routes.entry(listed.key).or_default();
        let is_new = routes.iter().all(|(_, known)| *known != listed);
        if is_new {
            *size += 1;
            routes.push((group, listed));
        }
        is_new
    }

    pub(super) fn get(&self, key: &RouteKey) -> &[(RouteGroup, ListedRoute)] {
        self.routes.get(key).map_or(&[], Vec::as_slice)
    }

    pub(super) fn remove(&mut self, key: &RouteKey) -> Vec<(RouteGroup, ListedRoute)> {
        let removed = self.routes.remove(key).unwrap_or_default();
        for (group, _) in &removed {
            if let Some(size) = self.sizes.get_mut(group) {
                *size -= 1;
            }
        }
        self.sizes.retain(|_, size| *size > 0);
        removed
    }

    /// Has `update` bring each route that uses a nexthop object up to date, or refuse it. Returns
    /// whether anything changed.
    pub(super) fn update_object_routes(
        &mut self,
        update: impl Fn(u32, &RouteKey, &mut Route) -> bool,
    ) -> bool {
        let users = self.iter().filter(|listed| listed.nexthop_object.is_some());
        let is_outdated = |listed: &&ListedRoute| {
            let mut route = listed.route.clone();
            listed
                .nexthop_object
                .is_some_and(|id| !update(id, &listed.key, &mut route))
                || route != listed.route
        };
        let keys: Vec<_> = users.filter(is_outdated).map(|listed| listed.key).collect();
        for key in &keys {
            for (group, mut listed) in self.remove(key) {
                if listed
                    .nexthop_object
                    .is_none_or(|id| update(id, key, &mut listed.route))
                {
                    self.add(group, listed);
                }
            }
        }
        !keys.is_empty()
    }
}
