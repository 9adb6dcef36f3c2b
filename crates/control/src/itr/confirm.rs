//! Map-Notifies that answer a request: confirmations of a subscription, or of its end.

use super::Itr;
use super::attempts::Attempt;
use super::notify::{Notification, Proof};
use super::queries::Kind;
use crate::context::Context;
use crate::{Event, pubsub};
use waypost_wire::Key;

impl Itr {
    /// Requests and publications share a counter, so a publication that crossed the request can
    /// have its nonce.
    pub(super) fn may_answer(&self, message: Notification<'_>, attempt: &Attempt) -> bool {
        let asked = attempt.prefix;
        let is_publication = || self.subscription_of(message).is_some();
        let is_wanted = || (message.prefixes()).any(|p| self.holdings.serving(p).is_some());
        match attempt.kind {
            Kind::Reset => true,
            _ if !message.concerns(asked) => false,
            // Its answer is acked without being applied, so that must have nothing that is wanted.
            Kind::Unsubscribe if self.settings.single_nonce && is_wanted() => false,
            Kind::Unsubscribe => message.is_within(asked) || !is_publication(),
            _ if !self.settings.single_nonce => true,
            _ if attempt.held => message.is_within(asked),
            _ => self.subscription_of(message).is_none_or(|(scope, _)| {
                message
                    .prefixes()
                    .any(|prefix| prefix.covers(asked) && prefix.covers(scope))
            }),
        }
    }

    /// Keeps the reason for `show`, and gives up on a Map-Server that signs nothing.
    pub(super) fn note_unverified(
        &mut self,
        message: Notification<'_>,
        attempt: &Attempt,
        cx: &Context,
    ) {
        if let Some(query) = self.queries.prefixes.get_mut(&attempt.prefix) {
            query.unverified = true;
        }
        let from_resolver = message.from.remote.ip() == attempt.resolver;
        let has_signed = self.holdings.subscriptions() > 0 && attempt.kind != Kind::Subscribe;
        if message.auth.is_unauthenticated() && from_resolver && !has_signed {
            self.resolvers.heard(attempt.resolver, cx.now);
            self.resolvers
                .found_unauthenticated(attempt.resolver, cx.now);
        }
    }

    /// Takes the answer to a request. False if its subscription has already gone past it.
    pub(super) fn answer(
        &mut self,
        message: Notification<'_>,
        attempt: &Attempt,
        derived: Option<Key>,
        proof: &Proof,
        cx: &mut Context,
    ) -> bool {
        let nonce = message.notify.nonce;
        self.resolvers.heard(attempt.resolver, cx.now);
        if matches!(attempt.kind, Kind::Reset | Kind::Unsubscribe) {
            // The Map-Server has dropped the request as a replay, so it must go again.
            let crossed = message
                .notify
                .records
                .iter()
                .any(|record| !record.locators.is_empty());
            if crossed && attempt.kind == Kind::Unsubscribe {
                message.acknowledge(proof, cx);
                return true;
            }
            self.attempts.answered(nonce);
            self.end_confirmed(message, attempt, proof, cx);
            if attempt.kind == Kind::Unsubscribe {
                cx.event(Event::Unsubscribed {
                    prefix: attempt.prefix,
                });
            }
            return true;
        }
        self.attempts.answered(nonce);
        let covering = message
            .prefixes()
            .filter(|prefix| prefix.covers(attempt.prefix));
        let widest = covering
            .min_by_key(|prefix| prefix.length())
            .filter(|_| !attempt.held);
        let scope = widest.unwrap_or(attempt.prefix);
        if let Some(stream) = self.holdings.stream(scope) {
            if stream.nonce.steps_after(nonce) <= pubsub::MAX_STEP {
                return false;
            }
            // Two requests were under way at once, and the Map-Server may have taken them in either order.
            let settled_at = match self.settings.single_nonce || attempt.retried {
                true => stream.heard_at,
                false => stream.confirmed_at,
            };
            let in_order = attempt.sent_at >= settled_at
                || (derived.is_none() && pubsub::follows(nonce, stream.nonce));
            let harmless = nonce.is_after(stream.nonce) && stream.records == message.notify.records;
            if !in_order && !harmless {
                self.ask(scope, Kind::Resync, cx);
                return true;
            }
        }
        if self.settings.single_nonce {
            if self.nonces.single.is_some_and(|last| !nonce.is_after(last)) {
                // Overtaken by a message that may be about the same prefixes. The retry does better.
                return false;
            }
            self.nonces.single = Some(nonce);
        }
        message.acknowledge(proof, cx);
        self.finish_query(attempt.prefix, cx);
        self.confirmed(message, attempt, scope, derived, cx);
        let round_trip_us = cx.now.since(attempt.sent_at).as_micros() as u64;
        let from = message.from.remote.ip();
        cx.event(Event::Answered {
            prefix: scope,
            from,
            round_trip_us,
            subscribed: true,
        });
        true
    }

    pub(super) fn end_confirmed(
        &mut self,
        message: Notification<'_>,
        attempt: &Attempt,
        proof: &Proof,
        cx: &mut Context,
    ) {
        if attempt.kind == Kind::Reset {
            self.resolvers.reset_answered(attempt.resolver);
        } else if self.queries.kind(attempt.prefix) == Some(Kind::Unsubscribe) {
            self.finish_query(attempt.prefix, cx);
        }
        // For this one prefix, an ack would authorize a reset.
        if attempt.kind == Kind::Reset || attempt.prefix != pubsub::everything() {
            message.acknowledge(proof, cx);
        }
    }
}
