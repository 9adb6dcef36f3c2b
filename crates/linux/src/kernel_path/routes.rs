//! The routes that are in the kernel. Those that follow one locator-set share a nexthop group, so
//! a failover is one netlink message however many there are.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use waypost_map_cache::LocatorSet;
use waypost_wire::{Eid, EidPrefix, InstanceId};

use super::fib::{Fib, Tunnel};
use crate::netlink::Family;

/// Further destinations are served by the TUN path.
const MAX_ROUTES: usize = 16_384;
/// A route is removed when no packet has taken it for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Where a group sends packets.
#[derive(Clone, Debug, PartialEq)]
pub struct Nexthops {
    /// With their weights.
    pub tunnels: Vec<(Tunnel, u8)>,
    /// The largest inner packet that fits every one.
    pub mtu: u32,
}

/// The instance, the inner family, and the locator-set's address in memory.
type GroupKey = (InstanceId, Family, usize);

struct Group {
    id: u32,
    set: Arc<LocatorSet>,
    nexthops: Nexthops,
    routes: BTreeSet<EidPrefix>,
}

struct Route {
    group: GroupKey,
    used: Instant,
}

pub struct Routes {
    fib: Fib,
    /// No two overlap.
    routes: BTreeMap<EidPrefix, Route>,
    groups: BTreeMap<GroupKey, Group>,
    tunnels: BTreeMap<Tunnel, u32>,
}

impl Routes {
    pub fn new(fib: Fib) -> Self {
        Self {
            fib,
            routes: BTreeMap::new(),
            groups: BTreeMap::new(),
            tunnels: BTreeMap::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn is_full(&self) -> bool {
        self.routes.len() >= MAX_ROUTES
    }

    pub fn prefixes(&self) -> impl Iterator<Item = EidPrefix> {
        self.routes.keys().copied()
    }

    pub fn sets_in_use(&self) -> impl Iterator<Item = &Arc<LocatorSet>> {
        let used = self
            .groups
            .values()
            .filter(|group| !group.routes.is_empty());
        used.map(|group| &group.set)
    }

    /// The route around `prefix`, or those inside it.
    pub fn overlapping(&self, prefix: EidPrefix) -> impl Iterator<Item = EidPrefix> {
        let before = self.routes.range(..prefix).next_back();
        let around = before.filter(|(wider, _)| wider.covers(prefix));
        let inside = self.routes.range(prefix..=EidPrefix::host(prefix.last()));
        around.into_iter().chain(inside).map(|(&prefix, _)| prefix)
    }

    /// Adds a route, or redirects one. `nexthops` are those of `set`.
    pub fn set(
        &mut self,
        prefix: EidPrefix,
        set: &Arc<LocatorSet>,
        nexthops: Nexthops,
        now: Instant,
    ) -> io::Result<()> {
        let family = Family::of(prefix.net().addr());
        let key = (prefix.instance(), family, Arc::as_ptr(set).addr());
        if self
            .routes
            .get(&prefix)
            .is_some_and(|route| route.group == key)
        {
            return Ok(());
        }
        if !self.groups.contains_key(&key) {
            let members = self.members(&nexthops)?;
            let id = self.fib.add_group(&members)?;
            let (set, routes) = (Arc::clone(set), BTreeSet::new());
            self.groups.insert(
                key,
                Group {
                    id,
                    set,
                    nexthops,
                    routes,
                },
            );
        }
        let used = self.forget(prefix).unwrap_or(now);
        self.routes.insert(prefix, Route { group: key, used });
        let group = self.groups.get_mut(&key).expect("it was just made");
        group.routes.insert(prefix);
        self.fib.set_route(prefix, group.id, group.nexthops.mtu)
    }

    pub fn remove(&mut self, prefix: EidPrefix) -> io::Result<()> {
        self.forget(prefix);
        self.fib.remove_route(prefix)
    }

    /// Brings every group into line with `nexthops_of`. One that has none goes, with its routes.
    pub fn update_groups(
        &mut self,
        nexthops_of: impl Fn(InstanceId, Family, &LocatorSet) -> Option<Nexthops>,
    ) -> io::Result<()> {
        let changed = self.groups.iter().filter_map(|(&key, group)| {
            let wanted = nexthops_of(key.0, key.1, &group.set);
            (wanted.as_ref() != Some(&group.nexthops)).then_some((key, wanted))
        });
        for (key, wanted) in changed.collect::<Vec<_>>() {
            let mut group = self.groups.remove(&key).expect("it was just listed");
            let Some(wanted) = wanted else {
                group
                    .routes
                    .iter()
                    .for_each(|prefix| _ = self.routes.remove(prefix));
                self.fib.remove_nexthop(group.id)?;
                continue;
            };
            let members = self.members(&wanted)?;
            self.fib.replace_group(group.id, &members)?;
            for &prefix in group
                .routes
                .iter()
                .filter(|_| wanted.mtu != group.nexthops.mtu)
            {
                self.fib.set_route(prefix, group.id, wanted.mtu)?;
            }
            group.nexthops = wanted;
            self.groups.insert(key, group);
        }
        Ok(())
    }

    /// Removes the routes that have been idle, and the nexthops that nothing uses. Removing a
    /// nexthop is slow, which is why a move leaves its old one to this.
    pub fn note_usage(&mut self, sent_to: &[Eid], now: Instant) -> io::Result<()> {
        for &eid in sent_to {
            let around = self.routes.range_mut(..=EidPrefix::host(eid)).next_back();
            if let Some((_, route)) = around.filter(|(prefix, _)| prefix.contains(eid)) {
                route.used = now;
            }
        }
        let idle = self
            .routes
            .iter()
            .filter(|(_, route)| now - route.used >= IDLE_TIMEOUT);
        for prefix in idle.map(|(&prefix, _)| prefix).collect::<Vec<_>>() {
            self.remove(prefix)?;
        }
        for (_, group) in self
            .groups
            .extract_if(.., |_, group| group.routes.is_empty())
        {
            self.fib.remove_nexthop(group.id)?;
        }
        let members = self
            .groups
            .values()
            .flat_map(|group| &group.nexthops.tunnels);
        let used: BTreeSet<_> = members.map(|(tunnel, _)| tunnel).collect();
        for (_, id) in self
            .tunnels
            .extract_if(.., |tunnel, _| !used.contains(tunnel))
        {
            self.fib.remove_nexthop(id)?;
        }
        Ok(())
    }

    /// Returns when the route was last used.
    fn forget(&mut self, prefix: EidPrefix) -> Option<Instant> {
        let route = self.routes.remove(&prefix)?;
        self.groups.get_mut(&route.group)?.routes.remove(&prefix);
        Some(route.used)
    }

    fn members(&mut self, nexthops: &Nexthops) -> io::Result<Vec<(u32, u8)>> {
        let mut members = Vec::new();
        for &(tunnel, weight) in &nexthops.tunnels {
            let id = match self.tunnels.get(&tunnel) {
                Some(&id) => id,
                None => self.fib.add_tunnel(tunnel)?,
            };
            self.tunnels.insert(tunnel, id);
            members.push((id, weight));
        }
        Ok(members)
    }
}
