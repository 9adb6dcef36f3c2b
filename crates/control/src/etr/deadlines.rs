//! At most one deadline for each key.

use std::collections::{BTreeMap, BTreeSet};

use waypost_map_cache::Moment;

pub(super) struct Deadlines<K> {
    by_key: BTreeMap<K, Moment>,
    by_time: BTreeSet<(Moment, K)>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self {
            by_key: BTreeMap::new(),
            by_time: BTreeSet::new(),
        }
    }
}

impl<K: Copy + Ord> Deadlines<K> {
    pub fn set(&mut self, key: K, at: Moment) {
        self.cancel(key);
        self.by_key.insert(key, at);
        self.by_time.insert((at, key));
    }

    pub fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.by_time.first().map(|&(at, _)| at)
    }

    /// Takes the key that has been due for longest.
    pub fn pop_due(&mut self, now: Moment) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(key);
        Some(key)
    }
}
