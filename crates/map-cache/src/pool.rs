//! Interning of locator-sets and paths: a million prefixes behind a few sites share a few sets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use waypost_wire::Locator;

use crate::{LocatorSet, Path, RemoteLocator};

#[derive(Debug, Default)]
pub struct LocatorPool {
    sets: BTreeMap<Box<[Listed]>, Arc<LocatorSet>>,
    paths: BTreeMap<IpAddr, Arc<Path>>,
}

/// The fields of a locator that matter to unicast forwarding.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Listed {
    address: IpAddr,
    priority: u8,
    weight: u8,
    routable: bool,
    ordinal: u8,
}

impl LocatorPool {
    /// The one set for these locators. Locators that are not IP addresses are skipped.
    pub fn set(&mut self, locators: &[Locator]) -> Arc<LocatorSet> {
        let listed = locators
            .iter()
            .zip(0..=u8::MAX)
            .filter_map(|(locator, ordinal)| {
                Some(Listed {
                    address: locator.address.ip()?,
                    priority: locator.priority,
                    weight: locator.weight,
                    routable: locator.reachable,
                    ordinal,
                })
            });
        let set = self
            .sets
            .entry(listed.collect())
            .or_insert_with_key(|listed| {
                let locators = listed.iter().map(|locator| {
                    let path = self
                        .paths
                        .entry(locator.address)
                        .or_insert_with(|| Arc::new(Path::new(locator.address)));
                    RemoteLocator {
                        path: Arc::clone(path),
                        priority: locator.priority,
                        weight: locator.weight,
                        routable: locator.routable,
                        ordinal: locator.ordinal,
                    }
                });
                Arc::new(LocatorSet::new(locators.collect()))
            });
        Arc::clone(set)
    }

    /// In address order.
    pub fn paths(&self) -> impl Iterator<Item = &Arc<Path>> {
        self.paths.values()
    }

    pub fn path(&self, address: IpAddr) -> Option<&Arc<Path>> {
        self.paths.get(&address)
    }

    /// Drops the sets and paths that nothing else refers to. It visits them all, so it belongs
    /// on a timer and not after every change.
    pub fn prune(&mut self) {
        self.sets.retain(|_, set| Arc::strong_count(set) > 1);
        self.paths.retain(|_, path| Arc::strong_count(path) > 1);
    }
}
