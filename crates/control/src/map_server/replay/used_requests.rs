//! Requests that must not be accepted twice, and that no current nonce sequence would refuse.

use waypost_wire::{EidPrefix, Nonce, Otk, XtrId};

use super::stored_map::StoredMap;
use crate::context::Context;
use crate::pubsub::publisher::NonceSequence;
use crate::stored::{Stored, Tag};
use crate::{RestoreError, pubsub};

const MAX_ONE_TIME_KEYS: usize = 1 << 20;
const MAX_REQUESTS: usize = 1 << 16;
/// How many overwritten sequences a request is compared with. One can lie inside another.
const MAX_NESTED_SEQUENCES: usize = 16;

pub(crate) struct UsedRequests {
    one_time_keys: StoredMap<[u8; 16], ()>,
    resets: StoredMap<(XtrId, EidPrefix, Nonce), ()>,
    /// Sequences that a request overwrote before they were proven. The key ends with the last
    /// nonce, and the value is the first.
    overwritten: StoredMap<(XtrId, EidPrefix, Nonce), Nonce>,
}

impl UsedRequests {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        Ok(Self {
            one_time_keys: StoredMap::restore(Tag::OneTimeKey, MAX_ONE_TIME_KEYS, stored)?,
            resets: StoredMap::restore(Tag::UsedReset, MAX_REQUESTS, stored)?,
            overwritten: StoredMap::restore(Tag::OverwrittenSequence, MAX_REQUESTS, stored)?,
        })
    }

    /// Uses up a one-time key. False if that was done before (RFC 9437 §7.1).
    pub fn use_otk(&mut self, otk: &Otk, cx: &mut Context) -> bool {
        let fingerprint = otk.fingerprint();
        let unused = self.one_time_keys.get(&fingerprint).is_none();
        if unused {
            self.one_time_keys.set(fingerprint, (), cx);
        }
        unused
    }

    pub fn has_reset(&self, xtr_id: XtrId, nonce: Nonce) -> bool {
        self.resets
            .get(&(xtr_id, pubsub::everything(), nonce))
            .is_some()
    }

    pub fn add_reset(&mut self, xtr_id: XtrId, nonce: Nonce, cx: &mut Context) {
        self.resets
            .set((xtr_id, pubsub::everything(), nonce), (), cx);
    }

    pub fn add_overwritten(
        &mut self,
        xtr_id: XtrId,
        prefix: EidPrefix,
        old: NonceSequence,
        cx: &mut Context,
    ) {
        self.overwritten
            .set((xtr_id, prefix, old.last()), old.first(), cx);
    }

    /// Whether an overwritten sequence had used `nonce`. Lower nonces are not refused, or one forged
    /// request would shut out an xTR that only ever adds one.
    pub fn was_overwritten(&self, xtr_id: XtrId, prefix: EidPrefix, nonce: Nonce) -> bool {
        let ending_later = (xtr_id, prefix, nonce)..=(xtr_id, prefix, Nonce(u64::MAX));
        (self
            .overwritten
            .range(ending_later)
            .take(MAX_NESTED_SEQUENCES))
        .any(|(&(.., last), first)| {
            NonceSequence::after(None, first)
                .advanced_to(last)
                .contains(nonce)
        })
    }
}
