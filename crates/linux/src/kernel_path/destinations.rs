//! Which prefixes a kernel route can serve. It makes no system call.
//!
//! A route is for a *block*: a prefix with no mapping, local EID or route of the host strictly
//! inside it. The TUN path treats all of a block's addresses alike, so one route can say what it
//! would have decided. Blocks never overlap, so removing a route hands its packets to the TUN
//! path, and never to a wider route.

use std::sync::Arc;

use waypost_map_cache::{LocatorSet, PrefixTrie, Presence, Snapshot};
use waypost_wire::{Eid, EidPrefix, InstanceId};

/// What the TUN path drops as not unicast, and the kernel might forward.
const UNROUTABLE: [&str; 7] = [
    "0.0.0.0/32",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "224.0.0.0/3",
    "::/127",
    "fe80::/10",
    "ff00::/8",
];

#[derive(Default)]
pub struct Destinations {
    pub snapshot: Snapshot,
    /// The routes of each instance's own table, and whether each leads to the TUN device.
    host_routes: PrefixTrie<bool>,
    /// The same, as they were given.
    listed: Vec<(EidPrefix, bool)>,
}

impl Destinations {
    /// Returns whether they have changed.
    pub fn set_host_routes(&mut self, routes: Vec<(EidPrefix, bool)>) -> bool {
        if routes == self.listed {
            return false;
        }
        self.host_routes = routes.iter().copied().collect();
        let mut instances: Vec<InstanceId> =
            routes.iter().map(|(prefix, _)| prefix.instance()).collect();
        instances.dedup();
        for instance in instances {
            for net in UNROUTABLE.iter().filter_map(|text| text.parse().ok()) {
                self.host_routes
                    .insert(EidPrefix::new(instance, net), false);
            }
        }
        self.listed = routes;
        true
    }

    /// The widest block around `eid` that lies inside everything that matches it.
    pub fn block_around(&self, eid: Eid) -> EidPrefix {
        let Snapshot {
            mappings, local, ..
        } = &self.snapshot;
        let host = EidPrefix::host(eid);
        let matches = [
            mappings
                .longest_match(eid)
                .map(|(prefix, _)| prefix.length()),
            local.longest_match(eid).map(|(prefix, _)| prefix.length()),
            self.host_routes
                .longest_match(eid)
                .map(|(prefix, _)| prefix.length()),
        ];
        let shortest = matches.into_iter().flatten().max().unwrap_or(0);
        let mut candidates = (shortest..host.length()).map(|length| host.widened(length));
        candidates
            .find(|&prefix| self.is_block(prefix))
            .unwrap_or(host)
    }

    /// The locators to which the TUN path sends the site's packets for all of `prefix`, if the
    /// map-cache names them.
    pub fn locators(&self, prefix: EidPrefix) -> Option<&Arc<LocatorSet>> {
        let Snapshot {
            mappings, local, ..
        } = &self.snapshot;
        let (_, &leads_to_tun) = self.host_routes.covering(prefix).next()?;
        let local = local.covering(prefix).next();
        let is_here = local.is_some_and(|(_, local)| local.presence == Presence::Here);
        let (_, mapping) = mappings.covering(prefix).next()?;
        (mapping.locator_set()).filter(|_| leads_to_tun && !is_here && self.is_block(prefix))
    }

    /// The prefix of the mapping that a block follows.
    pub fn mapping_of(&self, block: EidPrefix) -> Option<EidPrefix> {
        let (prefix, _) = self.snapshot.mappings.covering(block).next()?;
        Some(prefix)
    }

    fn is_block(&self, prefix: EidPrefix) -> bool {
        fn has_inside<V: Clone>(trie: &PrefixTrie<V>, prefix: EidPrefix) -> bool {
            trie.within(prefix).any(|(inside, _)| inside != prefix)
        }
        !(has_inside(&self.snapshot.mappings, prefix)
            || has_inside(&self.snapshot.local, prefix)
            || has_inside(&self.host_routes, prefix))
    }
}
