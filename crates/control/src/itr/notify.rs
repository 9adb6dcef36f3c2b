//! Map-Notifies: finding the request or subscription that one belongs to, and checking its MAC and
//! nonce (RFC 9437 §5 and §6). Nothing changes until both pass.

use std::net::IpAddr;

use waypost_wire::{Action, Auth, EidPrefix, Key, MapNotify, Nonce};

use super::Itr;
use super::holding::Stream;
use super::queries::Kind;
use crate::context::{Context, Received};
use crate::{Counter, Event, Reject, pubsub};

/// A received Map-Notify.
#[derive(Clone, Copy)]
pub(super) struct Notification<'a> {
    pub from: Received<'a>,
    pub notify: &'a MapNotify,
    pub auth: Auth,
}

/// How a Map-Notify was authenticated: by a key, or by a setting that waives it.
pub(super) enum Proof {
    Key(Key),
    Waived,
}

impl Notification<'_> {
    pub fn prefixes(&self) -> impl Iterator<Item = EidPrefix> {
        self.notify
            .records
            .iter()
            .filter_map(|record| record.prefix.eid_prefix())
    }

    pub fn acknowledge(&self, proof: &Proof, cx: &mut Context) {
        let bytes = match proof {
            Proof::Key(key) => self.notify.encode_ack(key, self.auth.mac_length()),
            Proof::Waived => self.notify.encode_unauthenticated_ack(),
        };
        cx.send(Some(self.from.local), self.from.remote, bytes);
    }

    /// Whether it could be about `scope`.
    pub(super) fn concerns(&self, scope: EidPrefix) -> bool {
        self.notify.records.is_empty() || self.prefixes().any(|prefix| prefix.overlaps(scope))
    }

    pub(super) fn is_within(&self, scope: EidPrefix) -> bool {
        self.prefixes().all(|prefix| scope.covers(prefix))
    }

    /// RFC 9437 §5: no locators and ACT 5 say that the subscription was removed.
    fn is_removal(&self) -> bool {
        matches!(&self.notify.records[..], [record]
            if record.locators.is_empty() && record.action == Action::AuthFailure)
    }
}

impl Itr {
    pub fn notify(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let message = Notification { from, notify, auth };
        let attempt = (self.attempts.get(notify.nonce, cx.now))
            .filter(|attempt| attempt.kind != Kind::Plain && !message.is_removal())
            .filter(|attempt| self.may_answer(message, attempt))
            .cloned();
        let mut repeated = None;
        if let Some(attempt) = attempt {
            let derived = attempt.otk.as_ref().map(|otk| otk.pubsub_key(notify.nonce));
            match self.authenticate(message, attempt.resolver, derived.as_ref()) {
                Some(proof) if attempt.answered => repeated = Some((attempt, proof)),
                Some(proof) if self.answer(message, &attempt, derived, &proof, cx) => return Ok(()),
                Some(_) => {}
                None if attempt.answered => {}
                None => self.note_unverified(message, &attempt, cx),
            }
        }
        if let Some((scope, proof)) = self.subscription_of(message) {
            return self.publication(message, scope, &proof, cx);
        }
        match repeated {
            // Its subscription has gone, or never was; the sender only needs its ack.
            Some((attempt, proof)) if matches!(attempt.kind, Kind::Reset | Kind::Unsubscribe) => {
                self.end_confirmed(message, &attempt, &proof, cx);
                Ok(())
            }
            _ => self.stray(message, cx),
        }
    }

    fn authenticate(
        &self,
        message: Notification<'_>,
        resolver: IpAddr,
        derived: Option<&Key>,
    ) -> Option<Proof> {
        let settings = self.settings.resolver(resolver)?;
        let keys = derived.map_or(&settings.pubsub_keys[..], std::slice::from_ref);
        let waived = settings.accept_unauthenticated
            && message.auth.is_unauthenticated()
            && message.from.remote.ip() == resolver;
        let key = message.from.signed_by(message.auth, keys);
        key.cloned()
            .map(Proof::Key)
            .or(waived.then_some(Proof::Waived))
    }

    /// The subscription whose key and nonce the message fits.
    pub(super) fn subscription_of(&self, message: Notification<'_>) -> Option<(EidPrefix, Proof)> {
        let nonce = message.notify.nonce;
        let signed = |scope: EidPrefix| {
            let stream = self
                .holdings
                .stream(scope)
                .filter(|_| message.concerns(scope))?;
            Some((
                scope,
                self.authenticate(message, stream.resolver, stream.key.as_ref())?,
            ))
        };
        if self.policy().nonce_names_subscription() {
            return self.holdings.reaching(nonce).find_map(signed);
        }
        let last = self.nonces.single?;
        let in_turn = pubsub::follows(nonce, last);
        let scope = match message.prefixes().next() {
            Some(first) if message.is_removal() => first,
            Some(first) => self.holdings.subscription_around(first)?.0,
            None => self.holdings.any_subscription()?,
        };
        let own = self.holdings.stream(scope)?.nonce;
        let removal = message.is_removal() && nonce.is_after(own);
        // With anything wider in it, it belongs to a subscription that only the Map-Server knows.
        signed(scope).filter(|_| message.is_within(scope) && (in_turn || nonce == own || removal))
    }

    fn publication(
        &mut self,
        message: Notification<'_>,
        scope: EidPrefix,
        proof: &Proof,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (MapNotify { nonce, records, .. }, from) = (message.notify, message.from.remote.ip());
        let stream = self.holdings.stream_mut(scope).ok_or(Reject::Unsolicited)?;
        let Stream {
            nonce: last,
            resolver,
            ..
        } = *stream;
        if message.is_removal() {
            if std::mem::replace(&mut stream.removed, true) {
                return Err(Reject::Replay);
            }
            self.holdings.advance(scope, *nonce, &[], cx.now);
            let reason = "removed by the Map-Server; subscribing again";
            cx.event(Event::SubscriptionFailed {
                prefix: scope,
                from,
                reason,
            });
            self.ask(scope, Kind::Refresh, cx);
            return Ok(());
        }
        if *nonce == last && stream.records == *records {
            // The ack was lost.
            message.acknowledge(proof, cx);
            return Ok(());
        }
        if *nonce == last && matches!(proof, Proof::Key(_)) {
            // Two messages under one nonce: the Map-Server has lost its state in between.
            self.ask(scope, Kind::Resync, cx);
            return Err(Reject::Replay);
        }
        stream.publications += 1;
        let skipped = self.note_publication(*nonce, last, cx);
        self.holdings.advance(scope, *nonce, records, cx.now);
        self.resolvers.heard(resolver, cx.now);
        self.apply(scope, records, cx);
        message.acknowledge(proof, cx);
        cx.counters.count(Counter::PublicationsApplied);
        cx.event(Event::PublicationApplied {
            prefix: scope,
            from,
            records: records.len(),
        });
        // Our own Map-Server repeats what a lost publication said. Others may not.
        if skipped
            && self
                .holdings
                .stream(scope)
                .is_some_and(|stream| !stream.transferring)
        {
            self.ask(scope, Kind::Refresh, cx);
        }
        Ok(())
    }

    /// Returns whether nonces were skipped.
    fn note_publication(&mut self, nonce: Nonce, last: Nonce, cx: &mut Context) -> bool {
        self.nonces.note(nonce, cx);
        let last = match &mut self.nonces.single {
            Some(single) => std::mem::replace(single, nonce),
            None => last,
        };
        nonce.steps_after(last) > 1
    }

    /// A Map-Notify that fits no request and no subscription.
    fn stray(&mut self, message: Notification<'_>, cx: &mut Context) -> Result<(), Reject> {
        let around = message
            .prefixes()
            .find_map(|prefix| self.holdings.subscription_around(prefix));
        let Some((scope, stream)) = around.filter(|_| self.accepting(message).is_none()) else {
            return self.unsolicited(message, cx);
        };
        if self
            .authenticate(message, stream.resolver, stream.key.as_ref())
            .is_none()
        {
            return Err(Reject::AuthFailure);
        }
        // It is a replay, or the Map-Server counts from a request that overtook ours. Asking tells.
        let behind = stream.nonce.steps_after(message.notify.nonce) <= pubsub::MAX_STEP;
        if !behind && message.from.remote.ip() == stream.server && !stream.transferring {
            self.ask(scope, Kind::Refresh, cx);
        }
        Err(Reject::Replay)
    }
}
