//! A map whose entries are also in the store.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::context::Context;
use crate::stored::{Stored, Table, Tag};
use crate::{Counter, RestoreError};

/// When it is full, it forgets the entry that was written longest ago.
pub(crate) struct StoredMap<K, V> {
    /// Each value is stored with the number of the write that set it.
    table: Table<K, (u64, V)>,
    entries: BTreeMap<K, (u64, V)>,
    by_write: BTreeMap<u64, K>,
    limit: usize,
}

impl<K, V> StoredMap<K, V>
where
    K: Clone + Ord + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
{
    pub fn restore(tag: Tag, limit: usize, stored: &Stored) -> Result<Self, RestoreError> {
        let table = Table::new(tag);
        let entries: BTreeMap<K, (u64, V)> = table.read(stored)?.into_iter().collect();
        let writes = entries
            .iter()
            .map(|(key, (write, _))| (*write, key.clone()));
        Ok(Self {
            table,
            by_write: writes.collect(),
            entries,
            limit,
        })
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.entries.get(key).map(|(_, value)| value.clone())
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (&K, V)> {
        self.entries
            .range(keys)
            .map(|(key, (_, value))| (key, value.clone()))
    }

    pub fn set(&mut self, key: K, value: V, cx: &mut Context) {
        let write = (self.by_write.last_key_value()).map_or(0, |(last, _)| last.saturating_add(1));
        let entry = (write, value);
        cx.store(self.table, &key, &entry);
        if let Some((earlier, _)) = self.entries.insert(key.clone(), entry) {
            self.by_write.remove(&earlier);
        }
        self.by_write.insert(write, key);
        if self.entries.len() > self.limit
            && let Some((_, oldest)) = self.by_write.pop_first()
        {
            cx.counters.count(Counter::NoncesForgotten);
            self.remove(&oldest, cx);
        }
    }

    pub fn remove(&mut self, key: &K, cx: &mut Context) {
        if let Some((write, _)) = self.entries.remove(key) {
            self.by_write.remove(&write);
            cx.unstore(self.table, key);
        }
    }
}
