//! An ordered table of prefixes, for the control plane's own bookkeeping.
//!
//! Unlike the map-cache's trie it can be changed in place, resumed from a key and walked
//! backwards, which visits every prefix before those that cover it.

use std::collections::BTreeMap;
use std::ops::{Bound, Deref};

use waypost_wire::EidPrefix;

pub(crate) struct PrefixMap<V> {
    entries: BTreeMap<EidPrefix, V>,
    /// How many entries have each length, so that a longest match skips the unused ones.
    lengths: [u32; 129],
}

impl<V> Default for PrefixMap<V> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            lengths: [0; 129],
        }
    }
}

impl<V> Deref for PrefixMap<V> {
    type Target = BTreeMap<EidPrefix, V>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}

impl<V> PrefixMap<V> {
    pub fn insert(&mut self, prefix: EidPrefix, value: V) {
        if self.entries.insert(prefix, value).is_none() {
            self.lengths[usize::from(prefix.length())] += 1;
        }
    }

    pub fn remove(&mut self, prefix: &EidPrefix) -> Option<V> {
        let value = self.entries.remove(prefix)?;
        self.lengths[usize::from(prefix.length())] -= 1;
        Some(value)
    }

    pub fn get_mut(&mut self, prefix: &EidPrefix) -> Option<&mut V> {
        self.entries.get_mut(prefix)
    }

    pub fn get_or_default(&mut self, prefix: EidPrefix) -> &mut V
    where
        V: Default,
    {
        self.entries.entry(prefix).or_insert_with(|| {
            self.lengths[usize::from(prefix.length())] += 1;
            V::default()
        })
    }

    /// The entries that cover `prefix`, itself included, longest first.
    pub fn covering(&self, prefix: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        let lengths = (0..=prefix.length()).rev();
        (lengths.filter(|&length| self.lengths[usize::from(length)] > 0))
            .map(move |length| prefix.widened(length))
            .filter_map(|wider| Some((wider, self.entries.get(&wider)?)))
    }

    /// The entries that `prefix` covers, itself included.
    pub fn within(&self, prefix: EidPrefix) -> impl DoubleEndedIterator<Item = (EidPrefix, &V)> {
        self.between(
            Bound::Included(prefix),
            Bound::Included(EidPrefix::host(prefix.last())),
        )
    }

    /// The entries more specific than `prefix`.
    pub fn inside(&self, prefix: EidPrefix) -> impl DoubleEndedIterator<Item = (EidPrefix, &V)> {
        self.between(
            Bound::Excluded(prefix),
            Bound::Included(EidPrefix::host(prefix.last())),
        )
    }

    /// The entries after `prefix`, or all of them.
    pub fn after(&self, prefix: Option<EidPrefix>) -> impl Iterator<Item = (EidPrefix, &V)> {
        self.between(
            prefix.map_or(Bound::Unbounded, Bound::Excluded),
            Bound::Unbounded,
        )
    }

    pub fn has_inside(&self, prefix: EidPrefix) -> bool {
        self.inside(prefix).next().is_some()
    }

    pub fn between(
        &self,
        start: Bound<EidPrefix>,
        end: Bound<EidPrefix>,
    ) -> impl DoubleEndedIterator<Item = (EidPrefix, &V)> {
        self.entries
            .range((start, end))
            .map(|(prefix, value)| (*prefix, value))
    }
}

/// The widest prefix around `prefix`, no shorter than `shortest`, that is not `occupied`; or
/// `prefix` itself. Whatever covers an occupied prefix must be occupied too.
pub(crate) fn widest_clear(
    prefix: EidPrefix,
    shortest: u8,
    occupied: impl Fn(EidPrefix) -> bool,
) -> EidPrefix {
    let (mut low, mut high) = (shortest, prefix.length());
    while low < high {
        let middle = low.midpoint(high);
        if occupied(prefix.widened(middle)) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    prefix.widened(high)
}
