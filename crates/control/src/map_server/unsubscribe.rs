//! The ends of subscriptions: removal, carving out, and clearing an xTR's stale state.

use waypost_wire::{EidPrefix, Nonce, XtrId};

use super::MapServer;
use super::answer::withdrawal;
use super::notices::Purpose;
use super::replay::Guard;
use super::request::{DENIED, Inquiry, Outcome};
use super::subscribe::OTK_REUSED;
use super::subscriptions::{Endpoint, Id, Origin};
use crate::context::Context;
use crate::{Event, Reject, pubsub};

/// The most prefixes carved out of one subscription.
const MAX_CARVED: usize = 16;
/// An ITR's nonces ascend, so a subscription this little ahead of its reset was made after it.
const SINCE_RESET: u64 = 1 << 52;

impl MapServer {
    pub(super) fn unsubscribe(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        endpoint: Endpoint,
        prefix: EidPrefix,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let (xtr_id, nonce) = (endpoint.identity.xtr_id, inquiry.request.nonce);
        if !self.is_new(inquiry, xtr_id, prefix, cx)? {
            return Ok(OTK_REUSED);
        }
        let table = &self.subscriptions;
        let mut wider = table.around(xtr_id, prefix);
        // An xTR may name a subscription by what it asked for, rather than by the answer.
        let named = (table.find(xtr_id, prefix)).or_else(|| {
            wider
                .iter()
                .copied()
                .find(|&id| table.all[id].requested == prefix)
        });
        if named.is_some() {
            wider.clear();
        }
        wider.retain(|&id| !table.all[id].carved.iter().any(|hole| hole.covers(prefix)));
        if named
            .iter()
            .chain(&wider)
            .any(|&id| table.all[id].is_locked(&inquiry.credentials))
        {
            return Ok(DENIED);
        }
        if wider
            .iter()
            .any(|&id| table.all[id].carved.len() >= MAX_CARVED)
        {
            return Ok(DENIED);
        }
        if inquiry.otk.is_none() {
            self.spend_unproven(xtr_id, prefix, named, cx);
        }
        if let Some(id) = named {
            self.configured
                .end(xtr_id, self.subscriptions.all[id].scope);
            self.remove_subscription(id, "unsubscribed", cx);
        }
        for id in wider {
            self.carve(id, prefix, nonce, cx);
        }
        self.remember_request(xtr_id, prefix, nonce, cx);
        self.admit_reply(endpoint.rlocs[0], cx)?;
        let purpose = Purpose::Confirmation(xtr_id, prefix);
        self.confirm_once(purpose, &endpoint, nonce, vec![withdrawal(prefix)], cx);
        Ok(Outcome::Done)
    }

    /// An xTR that has just started asks that its stale state be dropped. It may have lost its
    /// nonces, so the request only has to be one not seen before; its ack is what authorizes it.
    pub(super) fn request_reset(
        &mut self,
        inquiry: &Inquiry<'_>,
        endpoint: Endpoint,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let (xtr_id, nonce) = (endpoint.identity.xtr_id, inquiry.request.nonce);
        let everything = pubsub::everything();
        if inquiry
            .otk
            .as_ref()
            .is_some_and(|otk| !self.memories.spend(otk, cx))
        {
            return Ok(OTK_REUSED);
        }
        if self
            .memories
            .resets
            .get(&(xtr_id, everything, nonce))
            .is_some()
        {
            return Err(Reject::Replay);
        }
        self.admit_reply(endpoint.rlocs[0], cx)?;
        self.memories
            .resets
            .set((xtr_id, everything, nonce), (), cx);
        let mut purpose = Purpose::Reset(xtr_id, nonce, inquiry.credentials.clone());
        // The next nonce of a subscription to that very prefix ends only that subscription.
        if let Some(id) = self.subscriptions.find(xtr_id, everything)
            && pubsub::follows(nonce, self.subscriptions.all[id].guard.last)
        {
            if self.subscriptions.all[id].is_locked(&inquiry.credentials) {
                return Ok(DENIED);
            }
            self.remove_subscription(id, "unsubscribed", cx);
            self.remember_request(xtr_id, everything, nonce, cx);
            purpose = Purpose::Confirmation(xtr_id, everything);
        }
        self.confirm_once(purpose, &endpoint, nonce, vec![withdrawal(everything)], cx);
        Ok(Outcome::Done)
    }

    pub(super) fn reset(&mut self, xtr_id: XtrId, nonce: Nonce, cx: &mut Context) {
        let stale = |first: Nonce| first.steps_after(nonce) >= SINCE_RESET;
        let table = &self.subscriptions;
        let ids = table
            .xtr(xtr_id)
            .into_iter()
            .flat_map(|xtr| xtr.scopes.values().copied());
        let ids: Vec<Id> = ids
            .filter(|&id| {
                table.all[id].origin == Origin::Request && stale(table.all[id].guard.first)
            })
            .collect();
        for id in ids {
            self.remove_subscription(id, "the xTR restarted", cx);
        }
        // Nonces behind the xTR's go on stopping replays. Those ahead would only stop the xTR.
        let is_ahead = |guard: &Guard| stale(guard.first) && !guard.admits(nonce);
        for (key, guard) in self.memories.guards_of(xtr_id) {
            if is_ahead(&guard) {
                self.memories.guards.remove(&key, cx);
            }
        }
        // A configured subscription keeps the xTR, and so its single nonce.
        if let Some(xtr) = self.subscriptions.xtr_mut(xtr_id) {
            xtr.guard.take_if(|guard| is_ahead(guard));
        }
    }

    /// The last nonce outlives the subscription (RFC 9437 §5).
    pub(super) fn remove_subscription(&mut self, id: Id, reason: &'static str, cx: &mut Context) {
        let (xtr_id, scope) = (
            self.subscriptions.all[id].xtr_id(),
            self.subscriptions.all[id].scope,
        );
        let guard = self.guard(xtr_id, scope);
        if self.subscriptions.remove(id).origin == Origin::Request {
            self.forget_saved(xtr_id, scope, cx);
            if let Some(guard) = guard {
                self.memories
                    .guards
                    .set(self.guard_key(xtr_id, scope), guard, cx);
            }
        }
        if self.subscriptions.xtr(xtr_id).is_none() {
            self.bindings.release(xtr_id, cx);
        }
        cx.event(Event::SubscriberRemoved {
            prefix: scope,
            xtr_id,
            reason,
        });
    }

    fn carve(&mut self, id: Id, hole: EidPrefix, nonce: Nonce, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        subscription.carved.retain(|earlier| !hole.covers(*earlier));
        subscription.carved.push(hole);
        subscription.outbox.carve(hole);
        // An xTR that counted on from the wider subscription's nonce has used this one up.
        if pubsub::follows(nonce, subscription.guard.last) {
            subscription.guard.last = nonce;
        }
        self.save(id, cx);
    }
}
