//! The trie of one address family.
//!
//! A subtree with few prefixes is one sorted bucket, so a lookup ends in a single run of cache
//! lines however sparse the addresses are. A bucket that overflows becomes a branch at the first
//! stride in which its prefixes differ. Entries hold their whole keys, so a lookup skips shared
//! bits unread and compares only at the end.

use std::sync::Arc;

use super::bucket::{Bucket, Entry};
use super::key::{Bits, Key, STRIDE};
use super::prefetch::{prefetch, prefetch_slice};

/// The most lookups that are made together.
pub const LOOKUP_BURST: usize = 32;

const FAN_OUT: usize = 1 << STRIDE;
const MAX_LEAF: usize = 16;
/// A branch this small becomes a leaf again. The gap keeps one flapping prefix from converting
/// a node back and forth.
const MERGE_AT: usize = MAX_LEAF * 3 / 4;

#[derive(Clone)]
pub(super) enum Node<B, V> {
    Leaf(Bucket<B, V>),
    /// The depth is `branch.scope.length`, repeated here to save a lookup one cache line a level.
    Branch(u8, Arc<Branch<B, V>>),
}

/// Holds more than `MERGE_AT` prefixes, and never just one child and nothing of its own.
pub(super) struct Branch<B, V> {
    /// Covers everything below. Its length is a multiple of `STRIDE`.
    scope: Key<B>,
    len: usize,
    /// The prefixes too short to belong to one child.
    own: Bucket<B, V>,
    children: [Node<B, V>; FAN_OUT],
}

impl<B: Bits, V: Clone> Node<B, V> {
    pub const EMPTY: Self = Self::Leaf(Bucket::EMPTY);

    pub fn len(&self) -> usize {
        match self {
            Self::Leaf(bucket) => bucket.entries().len(),
            Self::Branch(_, branch) => branch.len,
        }
    }

    /// The longest prefix that covers `key`, which may be `key` itself.
    #[inline]
    pub fn longest_cover(&self, key: Key<B>) -> Option<&Entry<B, V>> {
        let mut node = self;
        loop {
            match node {
                Self::Branch(depth, branch) => node = &branch.children[key.bits.slot(*depth)],
                Self::Leaf(bucket) => {
                    return bucket
                        .longest_cover(key)
                        .or_else(|| self.longest_cover_in_branches(key));
                }
            }
        }
    }

    fn longest_cover_in_branches(&self, key: Key<B>) -> Option<&Entry<B, V>> {
        let Self::Branch(depth, branch) = self else {
            return None;
        };
        branch.children[key.bits.slot(*depth)]
            .longest_cover_in_branches(key)
            .or_else(|| branch.own.longest_cover(key))
    }

    /// The entries in order, from the first at or after `bound`.
    pub fn entries_from(&self, bound: Key<B>) -> impl Iterator<Item = &Entry<B, V>> {
        let runs = std::iter::successors(Some(self.first_run(bound)), |run| {
            Some(self.first_run(run.last()?.key().successor()))
        });
        runs.flatten()
    }

    /// Some consecutive entries that start with the first at or after `bound`, if there is one.
    fn first_run(&self, bound: Key<B>) -> &[Entry<B, V>] {
        let (depth, branch) = match self {
            Self::Leaf(bucket) => return bucket.tail(bound),
            Self::Branch(depth, branch) => (*depth, branch),
        };
        let start = match Key::new(bound.bits, depth).cmp(&branch.scope) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => bound.bits.slot(depth),
            std::cmp::Ordering::Greater => return &[],
        };
        // One of the branch's own prefixes comes just before the first child that it covers.
        let own = branch.own.tail(bound).first();
        let end = own.map_or(FAN_OUT, |entry| entry.key().bits.slot(depth));
        let mut runs = branch.children[start..end]
            .iter()
            .map(|child| child.first_run(bound));
        runs.find(|run| !run.is_empty())
            .or(own.map(std::slice::from_ref))
            .unwrap_or_default()
    }

    pub fn insert(&mut self, entry: Entry<B, V>) -> Option<V> {
        match self {
            Self::Leaf(bucket) => {
                let replaced = bucket.insert(entry);
                if bucket.entries().len() > MAX_LEAF {
                    *self = Branch::split(bucket.entries()).into();
                }
                replaced
            }
            Self::Branch(_, branch) if branch.scope.covers(entry.key()) => {
                Arc::make_mut(branch).insert(entry)
            }
            Self::Branch(_, branch) => {
                let scope = branch.scope;
                let mut parent = Branch::around(scope, scope.common_length(entry.key()));
                parent.len = branch.len;
                parent.children[scope.bits.slot(parent.scope.length)] =
                    std::mem::replace(self, Self::EMPTY);
                parent.insert(entry);
                *self = parent.into();
                None
            }
        }
    }

    /// The caller has checked that `key` is present, or a shared path would be copied in vain.
    pub fn remove(&mut self, key: Key<B>) -> Option<V> {
        let branch = match self {
            Self::Leaf(bucket) => return bucket.remove(key),
            Self::Branch(_, branch) => Arc::make_mut(branch),
        };
        let removed = match branch.child_for(key) {
            Some(child) => child.remove(key),
            None => branch.own.remove(key),
        }?;
        branch.len -= 1;
        let (len, scope) = (branch.len, branch.scope);
        if len <= MERGE_AT {
            let entries: Vec<_> = self.entries_from(scope).cloned().collect();
            *self = Self::Leaf(Bucket::new(entries.into_iter()));
        } else if let Some(only) = branch.children.iter().find(|child| child.len() == len) {
            *self = only.clone();
        }
        Some(removed)
    }
}

/// Lookups that go down the trie together, one level at a time. Each asks for its next node to be
/// loaded, and reads it only after all the others have had their turn.
pub(super) struct Walks<'a, B, V> {
    walks: [Option<Walk<'a, B, V>>; LOOKUP_BURST],
    len: usize,
}

struct Walk<'a, B, V> {
    /// Where in the burst its result goes.
    place: usize,
    address: B,
    root: &'a Node<B, V>,
    node: &'a Node<B, V>,
}

impl<'a, B: Bits, V: Clone> Walks<'a, B, V> {
    #[inline]
    pub fn new() -> Self {
        Self {
            walks: [const { None }; LOOKUP_BURST],
            len: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, place: usize, root: &'a Node<B, V>, address: B) {
        self.walks[self.len] = Some(Walk {
            place,
            address,
            root,
            node: root,
        });
        self.len += 1;
    }

    #[inline]
    pub fn finish(&mut self, found: &mut [Option<&'a V>; LOOKUP_BURST]) {
        let walks = &mut self.walks[..self.len];
        // The walks that have not reached a leaf are the first `count` of these.
        let (mut descending, mut count): ([usize; LOOKUP_BURST], _) =
            (std::array::from_fn(|index| index), walks.len());
        while count > 0 {
            for at in 0..std::mem::take(&mut count) {
                let index = descending[at];
                let Some(walk) = &mut walks[index] else {
                    continue;
                };
                match walk.node {
                    Node::Branch(depth, branch) => {
                        walk.node = &branch.children[walk.address.slot(*depth)];
                        prefetch(walk.node);
                        descending[count] = index;
                        count += 1;
                    }
                    Node::Leaf(bucket) => prefetch_slice(bucket.entries(), MAX_LEAF),
                }
            }
        }
        for walk in walks.iter().flatten() {
            let key = Key {
                bits: walk.address,
                length: B::WIDTH,
            };
            let in_leaf = match walk.node {
                Node::Leaf(bucket) => bucket.longest_cover(key),
                Node::Branch(..) => None,
            };
            let entry = in_leaf.or_else(|| walk.root.longest_cover_in_branches(key));
            found[walk.place] = entry.map(|entry| &entry.value);
        }
    }
}

impl<B: Bits, V: Clone> Branch<B, V> {
    /// An empty branch, as deep as it can be while covering the first `length` bits of `key`.
    fn around(key: Key<B>, length: u8) -> Self {
        Self {
            scope: Key::new(key.bits, length - length % STRIDE),
            len: 0,
            own: Bucket::EMPTY,
            children: [Node::EMPTY; FAN_OUT],
        }
    }

    fn split(sorted: &[Entry<B, V>]) -> Self {
        // What covers the first and the last covers all between.
        let (first, last) = (sorted[0].key(), sorted[sorted.len() - 1].key());
        let mut branch = Self::around(first, first.common_length(last));
        for entry in sorted {
            branch.insert(entry.clone());
        }
        branch
    }

    fn insert(&mut self, entry: Entry<B, V>) -> Option<V> {
        let replaced = match self.child_for(entry.key()) {
            Some(child) => child.insert(entry),
            None => self.own.insert(entry),
        };
        self.len += usize::from(replaced.is_none());
        replaced
    }

    /// `None` if the key belongs in `own`.
    fn child_for(&mut self, key: Key<B>) -> Option<&mut Node<B, V>> {
        let depth = self.scope.length;
        (key.length >= depth + STRIDE).then(|| &mut self.children[key.bits.slot(depth)])
    }
}

impl<B: Bits, V: Clone> Clone for Branch<B, V> {
    fn clone(&self) -> Self {
        // Atomic increments would miss the cache one after another. Plain reads miss together.
        let counts = self.children.iter().map(|child| match child {
            Node::Leaf(bucket) => bucket.sharers(),
            Node::Branch(_, branch) => Arc::strong_count(branch),
        });
        std::hint::black_box(counts.sum::<usize>());
        Self {
            own: self.own.clone(),
            children: self.children.clone(),
            ..*self
        }
    }
}

impl<B: Bits, V> From<Branch<B, V>> for Node<B, V> {
    fn from(branch: Branch<B, V>) -> Self {
        Self::Branch(branch.scope.length, Arc::new(branch))
    }
}
