//! Subscription requests: new ones and refreshes (RFC 9437 §5).

use std::collections::BTreeMap;
use std::time::Duration;

use waypost_wire::{Action, EidPrefix, MapNotify, Nonce, Record, XtrId};

use super::MapServer;
use super::answer::NOTIFY_OVERHEAD;
use super::notices::{Notice, Purpose};
use super::outbox::{Contents, Coverage};
use super::replay::Guard;
use super::request::{DENIED, Inquiry, Outcome};
use super::subscriptions::{Endpoint, Id, Origin, Subscription};
use crate::context::Context;
use crate::pubsub::{self, Held};
use crate::{Event, Reject};

/// Requests this close together are taken for misses that raced, when they share a scope.
const RACE: Duration = Duration::from_secs(5);

pub(super) const OTK_REUSED: Outcome = Outcome::Refused(Action::AuthFailure, Reject::OtkReused);

impl MapServer {
    pub(super) fn subscribe(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        endpoint: Endpoint,
        requested: EidPrefix,
        shortest: u8,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let (xtr_id, nonce) = (endpoint.identity.xtr_id, inquiry.request.nonce);
        let claim = Held::read(inquiry.request.source_eid.eid(), requested);
        let held = claim != Held::Nothing;
        if !self.is_new(inquiry, xtr_id, requested, cx)? {
            return Ok(OTK_REUSED);
        }
        let table = &self.subscriptions;
        let joined = self
            .joined_scope(xtr_id, requested, nonce)
            .filter(|_| !held);
        let carved_from = self.carved_from(xtr_id, requested);
        let known = held || !carved_from.is_empty() || table.find(xtr_id, requested).is_some();
        // RFC 9437 §3: PubSub needs a Map-Server that answers on the site's behalf.
        if !known && joined.is_none() && self.answering_etrs(requested, inquiry).is_some() {
            return Ok(Outcome::Plain);
        }
        let bytes = cx.message_size - NOTIFY_OVERHEAD;
        let scope = match joined {
            Some(scope) => scope,
            None if known => requested,
            None => self.database.scope(requested, shortest, bytes),
        };
        let existing = table.find(xtr_id, scope);
        if existing.is_some_and(|id| table.all[id].is_locked(&inquiry.credentials)) {
            return Ok(DENIED);
        }
        if let Err(reason) = self.take_turn(xtr_id, existing.is_none(), cx) {
            cx.reject(inquiry.from.remote.ip(), reason);
            return Ok(Outcome::Plain);
        }
        if inquiry.otk.is_none() {
            self.spend_unproven(xtr_id, requested, existing, cx);
        }
        if scope != requested {
            self.remember_request(xtr_id, requested, nonce, cx);
        }
        if let Some(id) = existing.filter(|_| scope != requested && !inquiry.fresh)
            && self.yields_to(id, requested, nonce, cx)
        {
            // Publications have used the nonce of this retry.
            if joined.is_some() {
                return Err(Reject::Replay);
            }
            let Some(records) = self.database.statement(scope, &[], bytes) else {
                return Ok(Outcome::Plain);
            };
            self.confirm_once(
                Purpose::Confirmation(xtr_id, requested),
                &endpoint,
                nonce,
                records,
                cx,
            );
            return Ok(Outcome::Done);
        }
        let follows = existing.filter(|_| scope == requested).is_some_and(|id| {
            let subscription = &self.subscriptions.all[id];
            claim != Held::InDoubt
                && (self.settings.single_nonce && held && !subscription.ending
                    || pubsub::follows(nonce, subscription.guard.last))
        });
        let id = self.accept(existing, scope, requested, endpoint, nonce, cx);
        (self.bindings).bind(xtr_id, inquiry.credentials.lisp_sec_keys(), cx);
        let in_grace = self.grace_ends.is_some();
        self.subscriptions.all[id].unsure |= existing.is_none() && held && in_grace;
        if self.settings.single_nonce {
            self.end_overlaps(id, cx);
        }
        self.confirm(id, held, follows, cx);
        for wider in self.carved_from(xtr_id, requested) {
            self.uncarve(wider, requested, cx);
        }
        Ok(Outcome::Done)
    }

    /// The replay check. False for a one-time key that was used before.
    pub(super) fn is_new(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        xtr_id: XtrId,
        prefix: EidPrefix,
        cx: &mut Context,
    ) -> Result<bool, Reject> {
        if inquiry.fresh {
            return Ok(true);
        }
        if let Some(otk) = &inquiry.otk {
            inquiry.fresh = self.memories.spend(otk, cx);
            return Ok(inquiry.fresh);
        }
        let (nonce, xtr) = (inquiry.request.nonce, self.subscriptions.xtr(xtr_id));
        if self
            .guard(xtr_id, prefix)
            .is_some_and(|guard| !guard.admits(nonce))
            || self
                .memories
                .is_spent(xtr_id, self.counted_under(prefix), nonce)
            || xtr.is_some_and(|xtr| xtr.requests.have_overtaken(nonce, cx.now))
        {
            return Err(Reject::Replay);
        }
        inquiry.fresh = self.settings.single_nonce;
        Ok(true)
    }

    /// Remembers the unproven requests that a new one overwrites. Their replay would bring back
    /// nonces that the xTR may have seen.
    pub(super) fn spend_unproven(
        &mut self,
        xtr_id: XtrId,
        requested: EidPrefix,
        existing: Option<Id>,
        cx: &mut Context,
    ) {
        let old = existing.map(|id| &self.subscriptions.all[id]);
        let of_scope = old
            .into_iter()
            .flat_map(|old| [(old.requested, old.guard), (old.scope, old.guard)]);
        let of_request = self
            .guard(xtr_id, requested)
            .map(|guard| (requested, guard));
        let unproven = of_scope
            .chain(of_request)
            .filter(|(_, guard)| !guard.is_proven());
        let spent: BTreeMap<(EidPrefix, Nonce), Guard> = unproven
            .map(|(prefix, guard)| ((self.counted_under(prefix), guard.last), guard))
            .collect();
        for ((prefix, _), guard) in spent {
            self.memories.spend_count(xtr_id, prefix, guard, cx);
        }
    }

    /// Sends a confirmation that no subscription stands behind.
    pub(super) fn confirm_once(
        &mut self,
        purpose: Purpose,
        endpoint: &Endpoint,
        nonce: Nonce,
        records: Vec<Record>,
        cx: &mut Context,
    ) {
        let notice = Notice {
            notify: MapNotify {
                nonce,
                records,
                identity: None,
            },
            key: endpoint.keys[0].clone(),
            mac_length: endpoint.mac_length,
            local: endpoint.source(),
            remote: endpoint.remote(),
        };
        self.notices
            .send(purpose, notice, self.settings.retransmit_interval, cx);
    }

    /// Whether the subscription keeps its nonce against a request for another prefix in its scope.
    ///
    /// Two misses in one prefix carry unrelated nonces. Both are confirmed and both ends keep the
    /// greater, which does not depend on the order in which anything arrives.
    fn yields_to(&self, id: Id, requested: EidPrefix, nonce: Nonce, cx: &Context) -> bool {
        let Subscription {
            guard,
            requested: earlier,
            requested_at,
            ..
        } = self.subscriptions.all[id];
        let raced = cx.now.since(requested_at) < RACE && earlier != requested;
        !nonce.is_after(guard.last) && (raced || !guard.admits(nonce))
    }

    /// Takes room in the tables and the pace for a confirmation (RFC 9437 §5 and §7.2).
    fn take_turn(&mut self, xtr_id: XtrId, new: bool, cx: &Context) -> Result<(), Reject> {
        let (settings, table) = (&self.settings, &self.subscriptions);
        let xtr = table.xtr(xtr_id);
        let of_xtr = xtr.map_or(0, |xtr| xtr.scopes.len());
        let full = table.all.len() >= settings.max_subscriptions
            || of_xtr >= settings.max_subscriptions_per_xtr;
        if new && full {
            return Err(Reject::SubscriptionsFull);
        }
        let paced = xtr.is_some_and(|xtr| xtr.pace.ready_at(settings.notify_rate_per_xtr) > cx.now);
        if paced || !self.pace.admit(cx.now, settings.notify_rate) {
            return Err(Reject::RateLimited);
        }
        Ok(())
    }

    /// Creates the subscription, or overwrites its ITR-RLOCs, key and nonce.
    fn accept(
        &mut self,
        existing: Option<Id>,
        scope: EidPrefix,
        requested: EidPrefix,
        endpoint: Endpoint,
        nonce: Nonce,
        cx: &mut Context,
    ) -> Id {
        let xtr_id = endpoint.identity.xtr_id;
        // Under a single nonce, the guard may already have taken this very request.
        let previous = self
            .guard(xtr_id, scope)
            .filter(|guard| guard.admits(nonce) || guard.first == nonce);
        let guard = Guard::after(previous, nonce);
        let id = match existing {
            Some(id) => {
                self.subscriptions.forget_flights(id, 0);
                self.subscriptions.all[id].endpoint = endpoint;
                id
            }
            None => {
                cx.event(Event::SubscriberAdded {
                    prefix: scope,
                    xtr_id,
                });
                self.subscriptions
                    .insert(Subscription::new(scope, endpoint, guard, cx.now))
            }
        };
        let subscription = &mut self.subscriptions.all[id];
        subscription.origin = Origin::Request;
        subscription.guard = guard;
        subscription.requested = requested;
        subscription.requested_at = cx.now;
        subscription.expires = cx.now + self.settings.temporary_ttl;
        subscription.ending = false;
        subscription.delivery = Default::default();
        if !subscription.unsure {
            subscription.negative = self.database.cover(scope).is_none();
        }
        let (xtr, expires) = (
            &mut self.subscriptions.xtrs[subscription.xtr],
            subscription.expires,
        );
        xtr.pace.spend(cx.now, self.settings.notify_rate_per_xtr);
        xtr.guard = self.settings.single_nonce.then_some(guard);
        if self.settings.single_nonce {
            xtr.requests.note(nonce, cx.now);
        }
        self.subscriptions.wake_by(id, expires);
        self.save(id, cx);
        id
    }

    /// Answers an accepted request with its own nonce.
    ///
    /// The answer is the whole scope, unless the xTR holds it already and it is large, or the
    /// server has just started and may not know all of it. Then it only lists the holes.
    fn confirm(&mut self, id: Id, held: bool, follows: bool, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        let Subscription {
            scope,
            carved,
            outbox,
            unsure,
            unswept,
            ..
        } = subscription;
        let (database, bytes) = (&self.database, cx.message_size - NOTIFY_OVERHEAD);
        let coverage = Coverage {
            database,
            scope: *scope,
            carved,
        };
        let large = || database.statement(*scope, carved, bytes).is_none();
        let goes_on = if *unsure {
            held || (follows && database.is_unregistered(*scope))
        } else {
            held && follows && !*unswept && large()
        };
        let nonce = subscription.guard.last;
        if goes_on {
            if !follows {
                outbox.start_transfer(true, coverage);
            }
            outbox.requeue();
            let holes = carved.iter().map(|&hole| database.referral(hole)).collect();
            return self.launch(id, nonce, holes, Contents::default(), cx);
        }
        *unsure = false;
        outbox.state(coverage, bytes);
        *unswept = !outbox.is_transferring();
        let (records, mut contents) = self.compose(id, cx);
        contents.is_confirmation = true;
        self.launch(id, nonce, records, contents, cx);
    }
}
