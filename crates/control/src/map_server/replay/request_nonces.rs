//! The nonce sequences that no one subscription holds: those of ended subscriptions, of requests
//! that were answered with a wider scope, and each xTR's single nonce (RFC 9437 §5).

use std::collections::{BTreeMap, VecDeque};

use waypost_time::Moment;
use waypost_wire::{EidPrefix, Nonce, XtrId};

use super::stored_map::StoredMap;
use crate::RestoreError;
use crate::context::Context;
use crate::pubsub::publisher::NonceSequence;
use crate::pubsub::{NoncePolicy, REQUEST_LIFETIME};
use crate::stored::{Stored, Tag};

const MAX_SEQUENCES: usize = 1 << 20;
/// How many of an xTR's latest requests are kept under a single nonce.
const LATEST_REQUESTS: usize = 8;
/// An ITR's nonces advance this far in some 500 requests. Only a forger who has seen one of them
/// can come this close.
const NEAR: u64 = 1 << 40;

pub(crate) struct RequestNonces {
    policy: &'static dyn NoncePolicy,
    /// By xTR and prefix, or by xTR alone for a single nonce.
    remembered: StoredMap<(XtrId, Option<EidPrefix>), NonceSequence>,
    /// The single nonces of the xTRs that have subscriptions.
    shared: BTreeMap<XtrId, SharedSequence>,
}

#[derive(Default)]
struct SharedSequence {
    sequence: Option<NonceSequence>,
    /// The nonces of the latest requests, proven or not, and when they came.
    latest_requests: VecDeque<(Nonce, Moment)>,
}

impl RequestNonces {
    pub fn restore(
        policy: &'static dyn NoncePolicy,
        stored: &Stored,
    ) -> Result<Self, RestoreError> {
        Ok(Self {
            policy,
            remembered: StoredMap::restore(Tag::RequestNonce, MAX_SEQUENCES, stored)?,
            shared: BTreeMap::new(),
        })
    }

    pub fn configure(&mut self, policy: &'static dyn NoncePolicy) {
        self.policy = policy;
    }

    /// The sequence that a request for `prefix` must follow. `own` is that of the xTR's
    /// subscription to exactly that prefix.
    pub fn current(
        &self,
        xtr_id: XtrId,
        prefix: EidPrefix,
        own: Option<NonceSequence>,
    ) -> Option<NonceSequence> {
        let key = self.policy.sequence_prefix(prefix);
        let live = match key {
            Some(_) => own,
            None => self.shared.get(&xtr_id).and_then(|shared| shared.sequence),
        };
        live.or_else(|| self.remembered.get(&(xtr_id, key)))
    }

    pub fn shared_mut(&mut self, xtr_id: XtrId) -> Option<&mut NonceSequence> {
        self.shared.get_mut(&xtr_id)?.sequence.as_mut()
    }

    /// Whether a request that was sent later has been accepted under the xTR's single nonce.
    ///
    /// The earlier one must not set the sequence back. The xTR may still get the answer to the later
    /// one, and would then take the publications that followed that answer for the newer ones.
    pub fn is_overtaken(&self, xtr_id: XtrId, nonce: Nonce, now: Moment) -> bool {
        let mut latest = self
            .shared
            .get(&xtr_id)
            .into_iter()
            .flat_map(|s| &s.latest_requests);
        latest
            .any(|&(later, at)| later.steps_after(nonce) < NEAR && now.since(at) < REQUEST_LIFETIME)
    }

    /// A subscription now follows `sequence`, by a request at that time or from the store.
    pub fn subscribed(
        &mut self,
        xtr_id: XtrId,
        sequence: NonceSequence,
        requested_at: Option<Moment>,
    ) {
        if self.policy.nonce_names_subscription() {
            return self.forget_shared(xtr_id);
        }
        let shared = self.shared.entry(xtr_id).or_default();
        shared.sequence = Some(sequence);
        if let Some(now) = requested_at {
            let latest = &mut shared.latest_requests;
            latest.retain(|(known, _)| *known != sequence.first());
            latest.truncate(LATEST_REQUESTS - 1);
            latest.push_front((sequence.first(), now));
        }
    }

    pub fn remember(
        &mut self,
        xtr_id: XtrId,
        prefix: EidPrefix,
        sequence: NonceSequence,
        cx: &mut Context,
    ) {
        let key = (xtr_id, self.policy.sequence_prefix(prefix));
        self.remembered.set(key, sequence, cx);
    }

    /// The xTR's last subscription has ended.
    pub fn forget_shared(&mut self, xtr_id: XtrId) {
        self.shared.remove(&xtr_id);
    }

    /// Forgets the xTR's sequences that `unwanted` picks.
    pub fn forget(
        &mut self,
        xtr_id: XtrId,
        unwanted: impl Fn(NonceSequence) -> bool,
        cx: &mut Context,
    ) {
        let of_xtr =
            (self.remembered.range((xtr_id, None)..)).take_while(|(key, _)| key.0 == xtr_id);
        let keys: Vec<_> = of_xtr
            .filter_map(|(key, s)| unwanted(s).then_some(*key))
            .collect();
        for key in keys {
            self.remembered.remove(&key, cx);
        }
        if let Some(shared) = self.shared.get_mut(&xtr_id) {
            shared.sequence.take_if(|sequence| unwanted(*sequence));
        }
    }
}
