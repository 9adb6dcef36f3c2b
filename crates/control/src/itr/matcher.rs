//! Finds the request or subscription that a Map-Notify belongs to, which the message does not name,
//! and checks its MAC (RFC 9437 §5 and §6).

use std::net::IpAddr;
use std::sync::Arc;

use waypost_wire::{EidPrefix, Key, Nonce};

use super::cache::Scopes;
use super::notification::{Notification, Proof};
use super::requests::SentRequest;
use super::task::Kind;
use crate::ItrSettings;
use crate::pubsub::subscriber::{Confirmation, Order, Subscription};
use crate::pubsub::{self, Cached};

#[derive(Default)]
pub(super) struct NotifyMatcher {
    settings: Arc<ItrSettings>,
    /// The last nonce received, if all subscriptions share one sequence.
    shared_nonce: Option<Nonce>,
}

impl NotifyMatcher {
    pub fn configure(&mut self, settings: Arc<ItrSettings>) {
        self.settings = settings;
    }

    pub fn authenticate(
        &self,
        message: Notification<'_>,
        resolver: IpAddr,
        derived: Option<&Key>,
    ) -> Option<Proof> {
        let settings = self.settings.resolver(resolver)?;
        let keys = derived.map_or(&settings.pubsub_keys[..], std::slice::from_ref);
        let waived = settings.accept_unauthenticated
            && message.auth.is_unauthenticated()
            && message.sender() == resolver;
        let key = message.from.signed_by(message.auth, keys).cloned();
        key.map(Proof::Key).or(waived.then_some(Proof::Waived))
    }

    /// Whether a message with the nonce of `request` can be its answer. Requests and publications
    /// draw from one sequence, so a publication that crossed the request can have that nonce too.
    pub fn may_answer(
        &self,
        message: Notification<'_>,
        request: &SentRequest,
        scopes: &Scopes,
    ) -> bool {
        let asked = request.prefix;
        let shared = self.shares_sequence();
        let subscription = || self.subscription_of(message, scopes);
        let is_subscribed = |prefix| scopes.serving(prefix).is_some();
        match request.kind {
            _ if message.is_removal() => false,
            Kind::Plain | Kind::Keepalive => false,
            Kind::Reset => true,
            _ if !message.concerns(asked) => false,
            // The answer to an unsubscription is acknowledged but not applied. A publication that
            // was mistaken for it would be lost.
            Kind::Unsubscribe if shared && message.prefixes().any(is_subscribed) => false,
            Kind::Unsubscribe => message.is_within(asked) || subscription().is_none(),
            _ if !shared => true,
            _ if request.cached != Cached::Nothing => message.is_within(asked),
            _ => subscription().is_none_or(|(scope, _)| {
                (message.prefixes()).any(|prefix| prefix.covers(asked) && prefix.covers(scope))
            }),
        }
    }

    /// The subscription whose key and nonce the message fits.
    pub fn subscription_of(
        &self,
        message: Notification<'_>,
        scopes: &Scopes,
    ) -> Option<(EidPrefix, Proof)> {
        let nonce = message.notify.nonce;
        let signed = |scope: EidPrefix| {
            let subscription = scopes
                .subscription(scope)
                .filter(|_| message.concerns(scope))?;
            let proof =
                self.authenticate(message, subscription.resolver(), subscription.derived_key());
            Some((scope, proof?))
        };
        if !self.shares_sequence() {
            return scopes.in_sequence_with(nonce).find_map(signed);
        }
        let is_next = pubsub::follows(nonce, self.shared_nonce?);
        let scope = match message.prefixes().next() {
            Some(first) if message.is_removal() => first,
            Some(first) => scopes.subscription_around(first)?.0,
            None => scopes.subscriptions().next()?.0,
        };
        let last = scopes.subscription(scope)?.received_nonce();
        let in_sequence =
            is_next || nonce == last || (message.is_removal() && nonce.is_after(last));
        // A record outside the scope belongs to a wider subscription that only the Map-Server has.
        signed(scope).filter(|_| in_sequence && message.is_within(scope))
    }

    /// Compares a confirmation with what has come before it, and notes the nonce of a newer one.
    pub fn admit_confirmation(
        &mut self,
        confirmation: &Confirmation<'_>,
        request: &SentRequest,
        existing: Option<&Subscription>,
    ) -> Order {
        let (nonce, shared) = (confirmation.notify.nonce, self.shares_sequence());
        let order = existing.map_or(Order::Newer, |subscription| {
            subscription.order_of(confirmation, shared || request.is_retry)
        });
        if order == Order::Newer && shared {
            // A later message may have been about the same prefixes. The request is sent again.
            if self.shared_nonce.is_some_and(|last| !nonce.is_after(last)) {
                return Order::Older;
            }
            self.shared_nonce = Some(nonce);
        }
        order
    }

    /// Notes a publication that came after `previous` in its subscription. Returns whether any
    /// nonce was skipped.
    pub fn note_publication(&mut self, nonce: Nonce, previous: Nonce) -> bool {
        let shared = self.shared_nonce.as_mut();
        let last = shared.map_or(previous, |last| std::mem::replace(last, nonce));
        nonce.steps_after(last) > 1
    }

    fn shares_sequence(&self) -> bool {
        !self.settings.nonce_policy().nonce_names_subscription()
    }
}
