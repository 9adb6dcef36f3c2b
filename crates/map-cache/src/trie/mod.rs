//! A persistent longest-prefix-match table over instance IDs and both address families.

mod bucket;
mod key;
mod node;
mod prefetch;

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use waypost_wire::{Eid, EidPrefix, InstanceId};

use bucket::Entry;
use key::{Bits, Key};
pub use node::LOOKUP_BURST;
use node::{Node, Walks};
pub use prefetch::prefetch;

/// A map from EID-prefixes whose clones share their structure.
///
/// Cloning is constant time. A change copies one path of a shared trie, and none of an unshared
/// one. Either way it clones a few neighbouring values, so `V` should be cheap to clone.
#[derive(Clone)]
pub struct PrefixTrie<V> {
    /// Sorted by ID, and none is empty.
    instances: Arc<Vec<Instance<V>>>,
}

#[derive(Clone)]
struct Instance<V> {
    id: InstanceId,
    ipv4: Node<u32, V>,
    ipv6: Node<u128, V>,
}

/// Evaluates `$body` with the root and the key of an address's family, whose types differ.
macro_rules! in_family {
    ($instance:expr, $address:expr, $length:expr, |$root:pat_param, $key:ident| $body:expr) => {
        match ($instance, $address) {
            (Instance { ipv4: $root, .. }, IpAddr::V4(address)) => {
                let $key = Key {
                    bits: address.to_bits(),
                    length: $length.min(u32::WIDTH),
                };
                $body
            }
            (Instance { ipv6: $root, .. }, IpAddr::V6(address)) => {
                let $key = Key {
                    bits: address.to_bits(),
                    length: $length,
                };
                $body
            }
        }
    };
}

impl<V: Clone> PrefixTrie<V> {
    pub fn len(&self) -> usize {
        self.instances.iter().map(Instance::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.instances.is_empty()
    }

    #[inline]
    pub fn longest_match(&self, eid: Eid) -> Option<(EidPrefix, &V)> {
        self.longest_cover(eid, u128::WIDTH)
    }

    /// The value of `longest_match`, for the packet path, which has no use for the prefix.
    #[inline]
    pub fn lookup(&self, eid: Eid) -> Option<&V> {
        in_family!(
            self.instance(eid.instance)?,
            eid.address,
            u128::WIDTH,
            |root, key| Some(&root.longest_cover(key)?.value)
        )
    }

    /// `lookup` for each of the first `LOOKUP_BURST` EIDs, in their order. In a table too large
    /// for the CPU's cache, they wait for memory together and not one after another.
    #[inline]
    pub fn lookup_burst(&self, eids: impl Iterator<Item = Eid>) -> [Option<&V>; LOOKUP_BURST] {
        let (mut ipv4, mut ipv6) = (Walks::new(), Walks::new());
        for (place, eid) in (0..LOOKUP_BURST).zip(eids) {
            match (self.instance(eid.instance), eid.address) {
                (Some(roots), IpAddr::V4(address)) => {
                    ipv4.add(place, &roots.ipv4, address.to_bits())
                }
                (Some(roots), IpAddr::V6(address)) => {
                    ipv6.add(place, &roots.ipv6, address.to_bits())
                }
                (None, _) => {}
            }
        }
        let mut found = [None; LOOKUP_BURST];
        ipv4.finish(&mut found);
        ipv6.finish(&mut found);
        found
    }

    pub fn get(&self, prefix: EidPrefix) -> Option<&V> {
        let (found, value) = self.longest_cover(prefix.first(), prefix.length())?;
        (found == prefix).then_some(value)
    }

    /// The entries that cover `prefix`, itself included, longest first.
    pub fn covering(&self, prefix: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        let mut next_length = Some(prefix.length());
        std::iter::from_fn(move || {
            let length = next_length.take()?;
            let (found, value) = self.longest_cover(prefix.widened(length).first(), length)?;
            next_length = found.length().checked_sub(1);
            Some((found, value))
        })
    }

    /// The entries inside `prefix`, itself included, in order.
    pub fn within(&self, prefix: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        self.iter_from(prefix)
            .take_while(move |(found, _)| prefix.covers(*found))
    }

    /// Every entry, in `EidPrefix` order.
    pub fn iter(&self) -> impl Iterator<Item = (EidPrefix, &V)> {
        self.iter_from(EidPrefix::new(InstanceId(0), IpNet::default()))
    }

    /// The entries at or after `start`, in order, to resume a long walk.
    pub fn iter_from(&self, start: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        let (Ok(index) | Err(index)) = self.position(start.instance());
        self.instances[index..]
            .iter()
            .flat_map(move |instance| instance.iter_from(start))
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, prefix: EidPrefix, value: V) -> Option<V> {
        let id = prefix.instance();
        let position = self.position(id);
        let instances = Arc::make_mut(&mut self.instances);
        let index = position.unwrap_or_else(|index| {
            instances.insert(
                index,
                Instance {
                    id,
                    ipv4: Node::EMPTY,
                    ipv6: Node::EMPTY,
                },
            );
            index
        });
        in_family!(
            &mut instances[index],
            prefix.first().address,
            prefix.length(),
            |root, key| root.insert(Entry::new(key, value))
        )
    }

    pub fn remove(&mut self, prefix: EidPrefix) -> Option<V> {
        self.get(prefix)?;
        let index = self.position(prefix.instance()).ok()?;
        let instances = Arc::make_mut(&mut self.instances);
        let removed = in_family!(
            &mut instances[index],
            prefix.first().address,
            prefix.length(),
            |root, key| root.remove(key)
        );
        if instances[index].len() == 0 {
            instances.remove(index);
        }
        removed
    }

    #[inline]
    fn longest_cover(&self, first: Eid, length: u8) -> Option<(EidPrefix, &V)> {
        in_family!(
            self.instance(first.instance)?,
            first.address,
            length,
            |root, key| Some(item(first.instance, root.longest_cover(key)?))
        )
    }

    #[inline]
    fn instance(&self, id: InstanceId) -> Option<&Instance<V>> {
        self.instances.get(self.position(id).ok()?)
    }

    #[inline]
    fn position(&self, id: InstanceId) -> Result<usize, usize> {
        self.instances
            .binary_search_by_key(&id, |instance| instance.id)
    }
}

impl<V: Clone> Instance<V> {
    fn len(&self) -> usize {
        self.ipv4.len() + self.ipv6.len()
    }

    fn iter_from(&self, start: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        let (ipv4, ipv6) = match start.first().address {
            _ if start.instance() != self.id => (Some(Key::FIRST), Key::FIRST),
            IpAddr::V4(address) => (
                Some(Key::new(address.to_bits(), start.length())),
                Key::FIRST,
            ),
            IpAddr::V6(address) => (None, Key::new(address.to_bits(), start.length())),
        };
        let ipv4 = ipv4
            .into_iter()
            .flat_map(|bound| self.ipv4.entries_from(bound));
        let ipv6 = [ipv6]
            .into_iter()
            .flat_map(|bound| self.ipv6.entries_from(bound));
        ipv4.map(|entry| item(self.id, entry))
            .chain(ipv6.map(|entry| item(self.id, entry)))
    }
}

#[inline]
fn item<B: Bits, V>(instance: InstanceId, entry: &Entry<B, V>) -> (EidPrefix, &V) {
    let key = entry.key();
    let net = IpNet::new_assert(key.bits.address(), key.length);
    (EidPrefix::new(instance, net), &entry.value)
}

impl<V> Default for PrefixTrie<V> {
    fn default() -> Self {
        Self {
            instances: Arc::default(),
        }
    }
}

impl<V: Clone> FromIterator<(EidPrefix, V)> for PrefixTrie<V> {
    fn from_iter<I: IntoIterator<Item = (EidPrefix, V)>>(entries: I) -> Self {
        let mut trie = Self::default();
        for (prefix, value) in entries {
            trie.insert(prefix, value);
        }
        trie
    }
}

impl<V: Clone + fmt::Debug> fmt::Debug for PrefixTrie<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self.iter()).finish()
    }
}
