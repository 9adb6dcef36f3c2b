//! What the Map-Server remembers, across restarts, in order to know a replay.

use std::collections::{BTreeMap, VecDeque};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use waypost_map_cache::Moment;
use waypost_wire::{EidPrefix, Key, Nonce, Otk, XtrId};

use super::registry::Registrant;
use crate::context::Context;
use crate::pubsub::REQUEST_LIFETIME;
use crate::stored::{Stored, Table, Tag};
use crate::{Counter, RestoreError};

const MAX_REGISTRANTS: usize = 1 << 18;
const MAX_GUARDS: usize = 1 << 20;
const MAX_ONE_TIME_KEYS: usize = 1 << 20;
const MAX_SPENT_REQUESTS: usize = 1 << 16;
/// How many overwritten counts a request is compared with. One can lie inside another.
const MAX_NESTED_COUNTS: usize = 16;

/// The nonces that a subscription has used.
///
/// A pre-shared PubSubKey does not authenticate requests, so a request's nonce binds nobody until
/// an ack proves that the key's holder sent it. A forged request with a huge nonce is never
/// proven, and does not shut the real xTR out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Guard {
    proven: Option<Nonce>,
    /// The last request's.
    pub first: Nonce,
    /// The last in either direction.
    pub last: Nonce,
}

impl Guard {
    /// How many earlier tries of an unproven request are refused with it.
    const RETRIES: u64 = 64;

    /// The guard after a request with `nonce` was accepted.
    pub fn after(previous: Option<Self>, nonce: Nonce) -> Self {
        let proven = previous.and_then(|previous| {
            if previous.is_proven() {
                Some(previous.last)
            } else {
                previous.proven
            }
        });
        Self {
            proven,
            first: nonce,
            last: nonce,
        }
    }

    pub fn admits(&self, nonce: Nonce) -> bool {
        self.proven.is_none_or(|proven| nonce.is_after(proven)) && !self.spans(nonce)
    }

    pub fn spans(&self, nonce: Nonce) -> bool {
        let start = self.first.plus(Self::RETRIES.wrapping_neg());
        nonce.steps_after(start) <= self.last.steps_after(start)
    }

    pub fn is_proven(&self) -> bool {
        self.proven.is_some_and(|proven| {
            proven.steps_after(self.first) <= self.last.steps_after(self.first)
        })
    }

    pub fn prove(&mut self) {
        self.proven = Some(self.last);
    }
}

/// The requests from which an xTR's single nonce has lately counted, proven or not.
///
/// An earlier request that arrives after them must not take the count back. The xTR may yet get
/// their answers, and would then take the publications that followed those for the newer ones.
#[derive(Default)]
pub(super) struct LatestRequests(VecDeque<(Nonce, Moment)>);

impl LatestRequests {
    const KEPT: usize = 8;
    /// Some 500 requests. Only a forger who has seen a nonce can come this close to it.
    const NEAR: u64 = 1 << 40;

    pub fn note(&mut self, nonce: Nonce, now: Moment) {
        self.0.retain(|(known, _)| *known != nonce);
        self.0.truncate(Self::KEPT - 1);
        self.0.push_front((nonce, now));
    }

    pub fn have_overtaken(&self, nonce: Nonce, now: Moment) -> bool {
        self.0.iter().any(|&(later, at)| {
            later.steps_after(nonce) < Self::NEAR && now.since(at) < REQUEST_LIFETIME
        })
    }
}

/// A stored table that forgets the entry written longest ago when it is full.
pub(super) struct Memory<K, V> {
    table: Table<K, (u64, V)>,
    entries: BTreeMap<K, (u64, V)>,
    by_age: BTreeMap<u64, K>,
    limit: usize,
}

impl<K, V> Memory<K, V>
where
    K: Clone + Ord + Serialize + DeserializeOwned,
    V: Copy + Serialize + DeserializeOwned,
{
    fn restore(tag: Tag, limit: usize, stored: &Stored) -> Result<Self, RestoreError> {
        let table = Table::new(tag);
        let entries: BTreeMap<K, (u64, V)> = table.read(stored)?.into_iter().collect();
        let by_age = entries
            .iter()
            .map(|(key, (age, _))| (*age, key.clone()))
            .collect();
        Ok(Self {
            table,
            entries,
            by_age,
            limit,
        })
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.entries.get(key).map(|(_, value)| *value)
    }

    pub fn set(&mut self, key: K, value: V, cx: &mut Context) {
        let age = self
            .by_age
            .last_key_value()
            .map_or(0, |(age, _)| age.saturating_add(1));
        cx.store(self.table, &key, &(age, value));
        if let Some((earlier, _)) = self.entries.insert(key.clone(), (age, value)) {
            self.by_age.remove(&earlier);
        }
        self.by_age.insert(age, key);
        if self.entries.len() > self.limit
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            cx.counters.count(Counter::NoncesForgotten);
            self.remove(&oldest, cx);
        }
    }

    pub fn remove(&mut self, key: &K, cx: &mut Context) {
        if let Some((age, _)) = self.entries.remove(key) {
            self.by_age.remove(&age);
            cx.unstore(self.table, key);
        }
    }
}

/// An xTR and a prefix; no prefix when the xTR has a single nonce.
pub(super) type GuardKey = (XtrId, Option<EidPrefix>);

/// RFC 9301 §5.6 keeps a nonce per xTR-ID and key. The key stands here as a digest, which follows
/// it when a site is renamed or shares it with another.
type RegisterKey = (Option<XtrId>, Option<std::net::IpAddr>, [u8; 8]);

pub(super) struct Memories {
    registers: Memory<RegisterKey, Nonce>,
    /// For requests that have no subscription of their own, or no longer.
    pub guards: Memory<GuardKey, Guard>,
    one_time_keys: Memory<[u8; 16], ()>,
    pub resets: Memory<(XtrId, EidPrefix, Nonce), ()>,
    /// Counts that were overwritten before they were proven: the last nonce, and the first.
    spent: Memory<(XtrId, EidPrefix, Nonce), Nonce>,
}

impl Memories {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        Ok(Self {
            registers: Memory::restore(Tag::RegisterNonce, MAX_REGISTRANTS, stored)?,
            guards: Memory::restore(Tag::RequestNonce, MAX_GUARDS, stored)?,
            one_time_keys: Memory::restore(Tag::OneTimeKey, MAX_ONE_TIME_KEYS, stored)?,
            resets: Memory::restore(Tag::SpentReset, MAX_SPENT_REQUESTS, stored)?,
            spent: Memory::restore(Tag::SpentCount, MAX_SPENT_REQUESTS, stored)?,
        })
    }

    pub fn last_register(&self, registrant: &Registrant, key: &Key) -> Option<Nonce> {
        self.registers.get(&register_key(registrant, key))
    }

    pub fn remember_register(&mut self, by: &Registrant, key: &Key, last: Nonce, cx: &mut Context) {
        self.registers.set(register_key(by, key), last, cx);
    }

    /// Uses up a one-time key. False if that was done before (RFC 9437 §7.1).
    pub fn spend(&mut self, otk: &Otk, cx: &mut Context) -> bool {
        let unused = self.one_time_keys.get(&otk.fingerprint()).is_none();
        if unused {
            self.one_time_keys.set(otk.fingerprint(), (), cx);
        }
        unused
    }

    pub fn spend_count(&mut self, xtr_id: XtrId, prefix: EidPrefix, old: Guard, cx: &mut Context) {
        self.spent.set((xtr_id, prefix, old.last), old.first, cx);
    }

    /// Whether an overwritten count had used `nonce`. Nothing wider is refused, or one forged
    /// request would shut out an xTR that only ever adds one.
    pub fn is_spent(&self, xtr_id: XtrId, prefix: EidPrefix, nonce: Nonce) -> bool {
        let ending_later = (xtr_id, prefix, nonce)..=(xtr_id, prefix, Nonce(u64::MAX));
        let mut counts = self
            .spent
            .entries
            .range(ending_later)
            .take(MAX_NESTED_COUNTS);
        counts.any(|(&(.., last), &(_, first))| {
            let proven = None;
            Guard {
                proven,
                first,
                last,
            }
            .spans(nonce)
        })
    }

    pub fn guards_of(&self, xtr_id: XtrId) -> Vec<(GuardKey, Guard)> {
        let entries = self.guards.entries.range((xtr_id, None)..);
        (entries.take_while(|((xtr, _), _)| *xtr == xtr_id))
            .map(|(key, (_, guard))| (*key, *guard))
            .collect()
    }
}

fn register_key(registrant: &Registrant, key: &Key) -> RegisterKey {
    use sha2::{Digest, Sha256};

    let mut digest = Sha256::new_with_prefix(b"register nonce").chain_update(key.expose_secret());
    let (xtr_id, address) = match registrant {
        Registrant::Xtr(identity) => {
            digest.update(identity.site_id.0.to_be_bytes());
            (Some(identity.xtr_id), None)
        }
        Registrant::Site(name, address) => {
            digest.update(name.as_bytes());
            (None, *address)
        }
    };
    let digest = digest.finalize();
    (xtr_id, address, std::array::from_fn(|index| digest[index]))
}
