//! Interning of locator-sets and paths: a million prefixes behind a few sites share a few sets.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use waypost_wire::{Address, Locator, Rloc};

use crate::{LocatorSet, Path, RemoteLocator};

#[derive(Debug, Default)]
pub struct LocatorPool {
    sets: BTreeMap<Box<[Listed]>, Arc<LocatorSet>>,
    paths: BTreeMap<IpAddr, Arc<Path>>,
    /// This router's RLOCs, which give its place on an Explicit Locator Path.
    own: Vec<IpAddr>,
}

/// The fields of a locator that matter to unicast forwarding.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Listed {
    address: Address,
    priority: u8,
    weight: u8,
    routable: bool,
}

impl LocatorPool {
    /// The one set for these locators.
    pub fn set(&mut self, locators: &[Locator]) -> Arc<LocatorSet> {
        let listed = locators.iter().map(|locator| Listed {
            address: locator.address.clone(),
            priority: locator.priority,
            weight: locator.weight,
            routable: locator.reachable,
        });
        let set = self.sets.entry(listed.collect());
        Arc::clone(set.or_insert_with_key(|listed| new_set(listed, &self.own, &mut self.paths)))
    }

    /// Returns whether that changes this router's place on an Explicit Locator Path. The sets
    /// with such a path then have the wrong next hop, and their mappings must be learned again.
    pub fn set_own_rlocs(&mut self, own: Vec<IpAddr>) -> bool {
        let before = std::mem::replace(&mut self.own, own);
        let is_unchanged = |listed: &Listed| {
            let rloc = Rloc::from(&listed.address);
            rloc.next_hops(&before) == rloc.next_hops(&self.own)
        };
        let count = self.sets.len();
        self.sets
            .retain(|listed, _| listed.iter().all(is_unchanged));
        self.sets.len() < count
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

fn new_set(
    listed: &[Listed],
    own: &[IpAddr],
    paths: &mut BTreeMap<IpAddr, Arc<Path>>,
) -> Arc<LocatorSet> {
    let (mut usable, mut unusable) = (Vec::new(), Vec::new());
    for (locator, ordinal) in listed.iter().zip(0..=u8::MAX) {
        let rloc = Rloc::from(&locator.address);
        let next_hops = rloc.next_hops(own);
        usable.extend(next_hops.iter().map(|hop| {
            let path = paths.entry(hop.address);
            RemoteLocator {
                path: Arc::clone(path.or_insert_with(|| Arc::new(Path::new(hop.address)))),
                priority: locator.priority,
                weight: locator.weight,
                routable: locator.routable,
                may_probe: hop.may_probe,
                lcaf: (!matches!(rloc, Rloc::Ip(_))).then(|| Box::new(rloc.clone())),
                ordinal,
            }
        }));
        if next_hops.is_empty() {
            unusable.push(rloc);
        }
    }
    Arc::new(LocatorSet::new(usable.into(), unusable.into()))
}
