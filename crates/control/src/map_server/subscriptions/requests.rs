//! Requests to subscribe, to unsubscribe and to reset (RFC 9437 §5): whether each is a replay, and
//! which of the xTR's subscriptions it concerns.

use std::collections::BTreeMap;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{Auth, EidPrefix, MapNotify, Nonce, Record, XtrId};

use super::configured::ConfiguredSubscriptions;
use super::publisher::{Publisher, room};
use crate::context::{Context, Received};
use crate::map_server::access::Sender;
use crate::map_server::database::ServedMappings;
use crate::map_server::key_binding::{Credentials, KeySet};
use crate::map_server::notices::{Notice, Notices};
use crate::map_server::replay::UsedRequests;
use crate::map_server::replies::Replies;
use crate::map_server::request::{Outcome, Request};
use crate::pubsub::publisher::{
    Origin, RoundTrips, Scope, Subscription, SubscriptionId, first_prefix, withdrawal,
};
use crate::pubsub::{self, Cached};
use crate::stored::Stored;
use crate::{MapServerSettings, Reject, RestoreError};

/// Requests for one scope that come this close together may have been reordered on the way.
const CONCURRENT: Duration = Duration::from_secs(5);
/// The most prefixes carved out of one subscription.
const MAX_CARVED_OUT: usize = 16;

const OTK_REUSED: Outcome = Outcome::Refused(Reject::OtkReused);

/// What a confirmation without a subscription answers.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Confirmed {
    /// A reset. It is carried out only when the confirmation is acked, which authenticates it.
    Reset(XtrId, Nonce, Credentials),
    /// Any other request. The confirmation is not retransmitted, since the xTR asks again.
    Request(XtrId, EidPrefix),
}

pub(crate) struct SubscriptionRequests {
    used: UsedRequests,
    confirmations: Notices<Confirmed>,
}

impl SubscriptionRequests {
    pub fn restore(settings: &MapServerSettings, stored: &Stored) -> Result<Self, RestoreError> {
        Ok(Self {
            used: UsedRequests::restore(stored)?,
            confirmations: Notices::new(settings),
        })
    }

    pub fn configure(&mut self, settings: &MapServerSettings) {
        self.confirmations.configure(settings);
    }

    /// Uses up the one-time key of any request, a plain one too. Only a request whose key is new may
    /// change a subscription (RFC 9437 §7.1).
    pub fn use_otk(&mut self, request: &Request<'_>, cx: &mut Context) {
        if let Some(otk) = &request.otk {
            request.found_new.set(self.used.use_otk(otk, cx));
        }
    }

    /// Subscribes to a scope around `requested` that is no shorter than `shortest`. `None` means
    /// that the request is to be answered as a plain one.
    pub fn subscribe(
        &mut self,
        request: &Request<'_>,
        sender: Sender,
        (requested, shortest): (EidPrefix, u8),
        publisher: &mut Publisher,
        database: &ServedMappings,
        cx: &mut Context,
    ) -> Result<Option<Outcome>, Reject> {
        let (xtr_id, nonce) = (sender.endpoint.identity.xtr_id, request.message.nonce);
        if !self.check_replay(request, xtr_id, requested, publisher, cx.now)? {
            return Ok(Some(OTK_REUSED));
        }
        let cached = Cached::read(request.message.source_eid.eid(), requested);
        let (is_refresh, table, policy) = (
            cached != Cached::Nothing,
            publisher.table(),
            publisher.policy(),
        );
        let joined = joined_scope(publisher, xtr_id, requested, nonce).filter(|_| !is_refresh);
        let names_its_scope = is_refresh
            || table.find(xtr_id, requested).is_some()
            || table
                .around(xtr_id, requested)
                .any(|wider| has_carved_out(wider, requested));
        let scope = match joined {
            Some(scope) => scope,
            None if names_its_scope => requested,
            // RFC 9437 §3: PubSub needs a Map-Server that answers on the site's behalf.
            None if request.ecm.is_some() && database.answering_etrs(requested).is_some() => {
                return Ok(None);
            }
            None => database.scope_for(requested, shortest, room(cx)),
        };
        let existing = table.find(xtr_id, scope);
        if existing.is_some_and(|existing| is_locked(existing, &sender)) {
            return Ok(Some(Outcome::DENIED));
        }
        let keeps_its_nonce = scope != requested
            && !request.found_new.get()
            && existing.is_some_and(|existing| outranks(existing, requested, nonce, cx.now));
        // A single nonce cannot show whether this subscription has missed a publication.
        let in_sequence = scope == requested
            && cached != Cached::NeedsResync
            && existing.is_some_and(|existing| {
                pubsub::follows(nonce, existing.sequence().last())
                    || (is_refresh && !policy.nonce_names_subscription() && !existing.is_expiring())
            });
        let existing = existing.map(Subscription::id);
        if let Err(reason) = publisher.admit(xtr_id, existing.is_none(), cx.now) {
            cx.reject(request.from.remote.ip(), reason);
            return Ok(None);
        }
        self.remember_overwritten(request, xtr_id, requested, existing, publisher, cx);
        if scope != requested {
            publisher.remember_request(xtr_id, requested, nonce, cx);
        }
        if keeps_its_nonce {
            // This is a retry whose nonce the publications since the first try have used.
            if joined.is_some() {
                return Err(Reject::Replay);
            }
            return Ok(Scope::whole(database, scope)
                .records(room(cx))
                .map(|records| {
                    self.confirm(
                        Confirmed::Request(xtr_id, requested),
                        &sender,
                        nonce,
                        records,
                        publisher.round_trips(),
                        cx,
                    );
                    Outcome::Done
                }));
        }
        let id = publisher.accept(sender, (requested, scope), nonce, cached, database, cx);
        if !policy.subscriptions_nest() {
            remove_overlapping(publisher, xtr_id, scope, cx);
            if scope != requested {
                publisher.edit(id, |s| s.include(|carved| carved.overlaps(requested)), cx);
            }
        }
        publisher.confirm(id, (cached, in_sequence), database, cx);
        // RFC 9437 §5: subscribing to a carved-out prefix returns it to the wider subscription.
        let wider = publisher.table().around(xtr_id, requested);
        for id in ids(wider.filter(|wider| wider.carved_out().contains(&requested))) {
            publisher.edit(id, |s| s.include(|carved| carved == requested), cx);
            publisher.resend_scope(id, database, cx);
        }
        Ok(Some(Outcome::Done))
    }

    /// Ends the subscription to `prefix`, or carves `prefix` out of those around it. After
    /// [`Outcome::Done`], [`Self::confirm_unsubscription`] answers the request.
    pub fn unsubscribe(
        &mut self,
        request: &Request<'_>,
        sender: &Sender,
        prefix: EidPrefix,
        publisher: &mut Publisher,
        configured: &mut ConfiguredSubscriptions,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let (xtr_id, nonce) = (sender.endpoint.identity.xtr_id, request.message.nonce);
        if !self.check_replay(request, xtr_id, prefix, publisher, cx.now)? {
            return Ok(OTK_REUSED);
        }
        let table = publisher.table();
        // An xTR may name a subscription by what it asked for, rather than by the answer.
        let named = (table.find(xtr_id, prefix)).or_else(|| {
            table
                .around(xtr_id, prefix)
                .find(|wider| wider.requested() == prefix)
        });
        let wider: Vec<&Subscription> = (table.around(xtr_id, prefix))
            .filter(|wider| named.is_none() && !has_carved_out(wider, prefix))
            .collect();
        if named.iter().chain(&wider).any(|s| is_locked(s, sender))
            || wider.iter().any(|s| s.carved_out().len() >= MAX_CARVED_OUT)
        {
            return Ok(Outcome::DENIED);
        }
        if let Some(named) = named {
            configured.unsubscribed(xtr_id, named.scope());
        }
        let (named, wider) = (named.map(Subscription::id), ids(wider));
        self.remember_overwritten(request, xtr_id, prefix, named, publisher, cx);
        if let Some(id) = named {
            publisher.remove(id, "unsubscribed", cx);
        }
        for id in wider {
            publisher.edit(id, |subscription| subscription.carve_out(prefix, nonce), cx);
        }
        publisher.remember_request(xtr_id, prefix, nonce, cx);
        Ok(Outcome::Done)
    }

    pub fn confirm_unsubscription(
        &mut self,
        request: &Request<'_>,
        sender: &Sender,
        prefix: EidPrefix,
        round_trips: &RoundTrips,
        cx: &mut Context,
    ) {
        let confirmed = Confirmed::Request(sender.endpoint.identity.xtr_id, prefix);
        self.confirm(
            confirmed,
            sender,
            request.message.nonce,
            vec![withdrawal(prefix)],
            round_trips,
            cx,
        );
    }

    /// An xTR that has just started asks that its earlier subscriptions be dropped. It may have
    /// lost its nonces, so the request only has to be one that was not seen before.
    pub fn reset(
        &mut self,
        request: &Request<'_>,
        sender: Sender,
        publisher: &mut Publisher,
        replies: &mut Replies,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let (xtr_id, nonce) = (sender.endpoint.identity.xtr_id, request.message.nonce);
        let everything = pubsub::everything();
        if request.otk.is_some() && !request.found_new.get() {
            return Ok(OTK_REUSED);
        }
        if self.used.has_reset(xtr_id, nonce) {
            return Err(Reject::Replay);
        }
        replies.admit(sender.endpoint.rlocs[0], cx)?;
        self.used.add_reset(xtr_id, nonce, cx);
        // The next nonce of a subscription to that very prefix ends only that subscription.
        let named = publisher.table().find(xtr_id, everything);
        match named.filter(|named| pubsub::follows(nonce, named.sequence().last())) {
            Some(named) if is_locked(named, &sender) => return Ok(Outcome::DENIED),
            Some(named) => {
                publisher.remove(named.id(), "unsubscribed", cx);
                publisher.remember_request(xtr_id, everything, nonce, cx);
                self.confirm_unsubscription(
                    request,
                    &sender,
                    everything,
                    publisher.round_trips(),
                    cx,
                );
            }
            None => {
                let confirmed = Confirmed::Reset(xtr_id, nonce, sender.credentials.clone());
                self.confirm(
                    confirmed,
                    &sender,
                    nonce,
                    vec![withdrawal(everything)],
                    publisher.round_trips(),
                    cx,
                );
            }
        }
        Ok(Outcome::Done)
    }

    /// `None` unless `ack` answers one of the confirmations that no subscription sent.
    pub fn ack(
        &mut self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
        publisher: &mut Publisher,
        cx: &mut Context,
    ) -> Option<Result<(), Reject>> {
        if let Confirmed::Reset(xtr_id, nonce, credentials) =
            self.confirmations
                .ack(from, ack, auth, publisher.round_trips(), cx.now)?
        {
            // Another entry's key may have authenticated the xTR-ID since the request.
            if !publisher.bindings().admits(xtr_id, &credentials, cx.now) {
                return Some(Err(Reject::PolicyDenied));
            }
            publisher.reset(xtr_id, nonce, cx);
        }
        Some(Ok(()))
    }

    pub fn timeout(&mut self, round_trips: &mut RoundTrips, cx: &mut Context) {
        self.confirmations.timeout(round_trips, cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.confirmations.next_deadline()
    }

    /// An error for a replayed nonce, which gets no answer, and false for a reused one-time key.
    fn check_replay(
        &self,
        request: &Request<'_>,
        xtr_id: XtrId,
        prefix: EidPrefix,
        publisher: &Publisher,
        now: Moment,
    ) -> Result<bool, Reject> {
        if request.found_new.get() || request.otk.is_some() {
            return Ok(request.found_new.get());
        }
        let nonce = request.message.nonce;
        if publisher.is_replay(xtr_id, prefix, nonce, now)
            || (self.used).was_overwritten(xtr_id, sequence_name(publisher, prefix), nonce)
        {
            return Err(Reject::Replay);
        }
        (request.found_new).set(!publisher.policy().nonce_names_subscription());
        Ok(true)
    }

    /// Remembers the unproven sequences that a request overwrites. A replay of their requests would
    /// bring back nonces that the xTR may have seen. LISP-SEC has its one-time keys for that.
    fn remember_overwritten(
        &mut self,
        request: &Request<'_>,
        xtr_id: XtrId,
        requested: EidPrefix,
        existing: Option<SubscriptionId>,
        publisher: &Publisher,
        cx: &mut Context,
    ) {
        let existing = existing
            .and_then(|id| publisher.table().get(id))
            .into_iter();
        let unproven: BTreeMap<_, _> = existing
            .flat_map(|old| {
                [
                    (old.requested(), old.sequence()),
                    (old.scope(), old.sequence()),
                ]
            })
            .chain(
                publisher
                    .sequence(xtr_id, requested)
                    .map(|sequence| (requested, sequence)),
            )
            .filter(|(_, sequence)| request.otk.is_none() && !sequence.is_proven())
            .map(|(prefix, sequence)| {
                (
                    (sequence_name(publisher, prefix), sequence.last()),
                    sequence,
                )
            })
            .collect();
        for ((prefix, _), sequence) in unproven {
            self.used.add_overwritten(xtr_id, prefix, sequence, cx);
        }
    }

    fn confirm(
        &mut self,
        confirmed: Confirmed,
        sender: &Sender,
        nonce: Nonce,
        records: Vec<Record>,
        round_trips: &RoundTrips,
        cx: &mut Context,
    ) {
        let notice = Notice {
            nonce,
            both_ports: sender.endpoint.both_ports,
            first_prefix: first_prefix(&records),
            datagram: sender.endpoint.notify(nonce, records),
            key: sender.endpoint.keys[0].clone(),
            retransmit: matches!(confirmed, Confirmed::Reset(..)),
        };
        self.confirmations.send(confirmed, notice, round_trips, cx);
    }
}

/// The prefix under which overwritten sequences for `prefix` are stored.
fn sequence_name(publisher: &Publisher, prefix: EidPrefix) -> EidPrefix {
    (publisher.policy().sequence_prefix(prefix)).unwrap_or_else(pubsub::everything)
}

/// The wider subscription that a request renews, instead of starting one of its own.
///
/// Two subscriptions that overlap must not have neighbouring nonces, or the xTR could not tell
/// their Map-Notifies apart. A retry has such a nonce, and under a single nonce every request has.
fn joined_scope(
    publisher: &Publisher,
    xtr_id: XtrId,
    requested: EidPrefix,
    nonce: Nonce,
) -> Option<EidPrefix> {
    let is_retried = |s: &Subscription| {
        s.requested() == requested && pubsub::follows(nonce, s.sequence().first())
    };
    (publisher.table().around(xtr_id, requested))
        .find(|s| s.is_requested() && (!publisher.policy().subscriptions_nest() || is_retried(s)))
        .map(Subscription::scope)
}

fn remove_overlapping(
    publisher: &mut Publisher,
    xtr_id: XtrId,
    scope: EidPrefix,
    cx: &mut Context,
) {
    let table = publisher.table();
    let overlapping = table
        .around(xtr_id, scope)
        .chain(table.inside(xtr_id, scope));
    for id in ids(overlapping.filter(|other| other.is_requested())) {
        publisher.remove(id, "replaced by one that overlaps it", cx);
    }
}

/// Whether a subscription keeps its nonce against a request for another prefix in its scope.
///
/// Two misses in one prefix carry unrelated nonces. Both are confirmed and both ends keep the
/// greater, which does not depend on the order in which anything arrives.
fn outranks(subscription: &Subscription, requested: EidPrefix, nonce: Nonce, now: Moment) -> bool {
    let concurrent = now.since(subscription.requested_at()) < CONCURRENT
        && subscription.requested() != requested;
    let sequence = subscription.sequence();
    !nonce.is_after(sequence.last()) && (concurrent || !sequence.admits(nonce))
}

/// Whether the configuration keeps `sender` from changing or ending the subscription.
fn is_locked(subscription: &Subscription, sender: &Sender) -> bool {
    let keys = || KeySet::pubsub(&subscription.endpoint().keys);
    match subscription.origin() {
        Origin::Request => false,
        Origin::Configuration { locked } => locked || !sender.credentials.may_act_for(&keys()),
    }
}

fn has_carved_out(subscription: &Subscription, prefix: EidPrefix) -> bool {
    subscription
        .carved_out()
        .iter()
        .any(|carved| carved.covers(prefix))
}

fn ids<'a>(subscriptions: impl IntoIterator<Item = &'a Subscription>) -> Vec<SubscriptionId> {
    subscriptions.into_iter().map(Subscription::id).collect()
}
