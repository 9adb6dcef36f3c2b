//! A few entries in one sorted allocation.

use std::sync::Arc;

use super::key::{Bits, Key};

/// The key's fields lie beside the value, where they share padding with it.
#[derive(Clone)]
pub(super) struct Entry<B, V> {
    bits: B,
    length: u8,
    pub value: V,
}

impl<B: Bits, V> Entry<B, V> {
    pub fn new(Key { bits, length }: Key<B>, value: V) -> Self {
        Self {
            bits,
            length,
            value,
        }
    }

    #[inline]
    pub fn key(&self) -> Key<B> {
        Key {
            bits: self.bits,
            length: self.length,
        }
    }
}

/// `None` when empty, since a shared empty slice would be a contended reference count.
#[derive(Clone)]
pub(super) struct Bucket<B, V>(Option<Arc<[Entry<B, V>]>>);

impl<B: Bits, V: Clone> Bucket<B, V> {
    pub const EMPTY: Self = Self(None);

    pub fn new(sorted: impl ExactSizeIterator<Item = Entry<B, V>>) -> Self {
        Self((sorted.len() > 0).then(|| sorted.collect()))
    }

    #[inline]
    pub fn entries(&self) -> &[Entry<B, V>] {
        self.0.as_deref().unwrap_or_default()
    }

    pub fn sharers(&self) -> usize {
        self.0.as_ref().map_or(0, Arc::strong_count)
    }

    /// The entries at or after `bound`.
    pub fn tail(&self, bound: Key<B>) -> &[Entry<B, V>] {
        let (Ok(index) | Err(index)) = self.search(bound);
        &self.entries()[index..]
    }

    #[inline]
    pub fn longest_cover(&self, key: Key<B>) -> Option<&Entry<B, V>> {
        // Counting, unlike a binary search, has no branch to mispredict and fetches all the
        // cache lines at once.
        let entries = self.entries();
        let candidates = entries
            .iter()
            .filter(|entry| entry.bits <= key.bits)
            .count();
        entries[..candidates]
            .iter()
            .rfind(|entry| entry.key().covers(key))
    }

    pub fn insert(&mut self, entry: Entry<B, V>) -> Option<V> {
        match self.search(entry.key()) {
            Ok(index) => {
                let entries = Arc::make_mut(self.0.as_mut()?);
                Some(std::mem::replace(&mut entries[index], entry).value)
            }
            Err(index) => {
                let (before, after) = self.entries().split_at(index);
                let entries = before
                    .iter()
                    .cloned()
                    .chain([entry])
                    .chain(after.iter().cloned());
                self.0 = Some(entries.collect());
                None
            }
        }
    }

    pub fn remove(&mut self, key: Key<B>) -> Option<V> {
        let index = self.search(key).ok()?;
        let entries = self.0.take()?;
        let others = entries[..index].iter().chain(&entries[index + 1..]);
        self.0 = (entries.len() > 1).then(|| others.cloned().collect());
        Some(entries[index].value.clone())
    }

    fn search(&self, key: Key<B>) -> Result<usize, usize> {
        self.entries().binary_search_by_key(&key, Entry::key)
    }
}
