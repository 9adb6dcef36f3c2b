//! A table that forgets its oldest entry when it is full.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Deref;

pub(crate) struct Recent<K, V, const LIMIT: usize> {
    entries: BTreeMap<K, V>,
    order: VecDeque<K>,
}

impl<K, V, const LIMIT: usize> Default for Recent<K, V, LIMIT> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            order: VecDeque::new(),
        }
    }
}

impl<K: Copy + Ord, V, const LIMIT: usize> Recent<K, V, LIMIT> {
    /// Returns the value that was forgotten to make room.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        if self.entries.insert(key, value).is_none() {
            self.order.push_back(key);
        }
        if self.order.len() <= LIMIT {
            return None;
        }
        self.entries.remove(&self.order.pop_front()?)
    }
}

impl<K, V, const LIMIT: usize> Deref for Recent<K, V, LIMIT> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}
