//! Running every subscription: publishing changes, taking acks and serving timers (RFC 9437 §6).

use std::collections::BTreeSet;
use std::sync::Arc;

use waypost_time::Moment;
use waypost_wire::{
    Auth, CONTROL_PORT, EidPrefix, Identity, MacLength, MapNotify, Nonce, SiteId, XtrId,
};

use super::pace::Pace;
use super::store::SubscriptionStore;
use super::table::SubscriptionTable;
use crate::context::{Context, Received};
use crate::map_server::access::{Access, Sender};
use crate::map_server::database::ServedMappings;
use crate::map_server::key_binding::KeyBindings;
use crate::map_server::replay::RequestNonces;
use crate::pubsub::publisher::{
    AwaitedAcks, Endpoint, Mappings, NOTIFY_OVERHEAD, Next, NonceSequence, Origin, RoundTrips,
    Subscription, SubscriptionId, control_port_copy,
};
use crate::pubsub::{Cached, NoncePolicy, nonce_policy};
use crate::stored::Stored;
use crate::{
    ConfiguredSubscription, Counter, Datagram, Event, MapServerSettings, Reject, RestoreError,
};

/// An ITR's nonces ascend, so a sequence that starts less than this after a reset's nonce was
/// started after the reset.
const SINCE_RESET: u64 = 1 << 52;

/// A method that is given the ID of a subscription that has ended does nothing.
pub(crate) struct Publisher {
    settings: Arc<MapServerSettings>,
    policy: &'static dyn NoncePolicy,
    table: SubscriptionTable,
    store: SubscriptionStore,
    acks: AwaitedAcks,
    pace: Pace,
    nonces: RequestNonces,
    bindings: KeyBindings,
    /// Under a single nonce: the subscriptions that may be waiting for an ack.
    awaiting_ack: BTreeSet<(XtrId, SubscriptionId)>,
    /// Until then, a prefix may be missing only because its site has yet to register again.
    grace_ends: Option<Moment>,
}

impl Publisher {
    pub fn restore(
        settings: &Arc<MapServerSettings>,
        access: &Access,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let (store, subscriptions) = SubscriptionStore::restore(stored)?;
        let policy = nonce_policy(settings.single_nonce);
        let mut publisher = Self {
            settings: settings.clone(),
            policy,
            table: SubscriptionTable::default(),
            store,
            acks: AwaitedAcks::default(),
            pace: Pace::default(),
            nonces: RequestNonces::restore(policy, stored)?,
            bindings: KeyBindings::restore(stored, cx.now)?,
            awaiting_ack: BTreeSet::new(),
            grace_ends: Some(cx.now + settings.restart_grace),
        };
        publisher.acks.configure(settings.retransmit_interval);
        let mut refused = Vec::new();
        for ((xtr_id, scope), saved) in subscriptions {
            let (endpoint, sequence) = (saved.endpoint(xtr_id), saved.sequence());
            let Some(endpoint) = access.recheck(endpoint, scope, &mut publisher.bindings, cx)
            else {
                publisher.store.remove_requested((xtr_id, scope), cx);
                publisher.nonces.remember(xtr_id, scope, sequence, cx);
                refused.push(xtr_id);
                continue;
            };
            // A single nonce resumes from the furthest that any of the xTR's subscriptions reserved.
            let further =
                (publisher.sequence(xtr_id, scope)).filter(|s| s.last().is_after(sequence.last()));
            (publisher.nonces).subscribed(xtr_id, further.unwrap_or(sequence), None);
            let id = publisher.insert(scope, Origin::Request, endpoint, sequence, cx.now);
            if let Some(subscription) = publisher.table.get_mut(id) {
                subscription.restore(saved);
            }
        }
        for xtr_id in refused {
            publisher.forget_idle_xtr(xtr_id, cx);
        }
        Ok(publisher)
    }

    /// Subscribers on the new list get its keys, and the rest are dismissed.
    pub fn reconfigure(
        &mut self,
        settings: &Arc<MapServerSettings>,
        access: &Access,
        cx: &mut Context,
    ) {
        (self.settings, self.policy) = (settings.clone(), nonce_policy(settings.single_nonce));
        self.nonces.configure(self.policy);
        self.acks.configure(settings.retransmit_interval);
        for id in self.table.ids(Subscription::is_requested) {
            let Some(subscription) = self.table.get_mut(id) else {
                continue;
            };
            let (endpoint, scope) = (subscription.endpoint().clone(), subscription.scope());
            match access.recheck(endpoint, scope, &mut self.bindings, cx) {
                Some(endpoint) => subscription.reconfigure(Origin::Request, endpoint),
                None => self.dismiss(id, "no longer permitted", cx),
            }
        }
    }

    pub fn policy(&self) -> &'static dyn NoncePolicy {
        self.policy
    }

    pub fn table(&self) -> &SubscriptionTable {
        &self.table
    }

    pub fn round_trips(&mut self) -> &mut RoundTrips {
        self.acks.round_trips()
    }

    pub fn bindings(&self) -> &KeyBindings {
        &self.bindings
    }

    /// The nonce sequence that a request from this xTR about this prefix must follow.
    pub fn sequence(&self, xtr_id: XtrId, prefix: EidPrefix) -> Option<NonceSequence> {
        let own = self.table.find(xtr_id, prefix).filter(|s| s.is_requested());
        self.nonces
            .current(xtr_id, prefix, own.map(Subscription::sequence))
    }

    pub fn is_replay(&self, xtr_id: XtrId, prefix: EidPrefix, nonce: Nonce, now: Moment) -> bool {
        self.sequence(xtr_id, prefix)
            .is_some_and(|sequence| !sequence.admits(nonce))
            || self.nonces.is_overtaken(xtr_id, nonce, now)
    }

    /// Remembers the nonce of a request that has no subscription of its own.
    pub fn remember_request(
        &mut self,
        xtr_id: XtrId,
        prefix: EidPrefix,
        nonce: Nonce,
        cx: &mut Context,
    ) {
        let sequence = NonceSequence::after(self.sequence(xtr_id, prefix), nonce);
        self.nonces.remember(xtr_id, prefix, sequence, cx);
        if self.nonces.shared_mut(xtr_id).is_some() {
            self.nonces.subscribed(xtr_id, sequence, Some(cx.now));
        }
    }

    /// Checks the limits on subscriptions and on Map-Notifies, for a request to subscribe.
    pub fn admit(&mut self, xtr_id: XtrId, is_new: bool, now: Moment) -> Result<(), Reject> {
        let full = self.table.len() >= self.settings.max_subscriptions
            || self.table.count(xtr_id) >= self.settings.max_subscriptions_per_xtr;
        if is_new && full {
            return Err(Reject::SubscriptionsFull);
        }
        let admitted = self.pace.admit(xtr_id, &self.settings, now);
        admitted.then_some(()).ok_or(Reject::RateLimited)
    }

    /// Creates the subscription to `scope` or renews it, for a request for `requested`.
    pub fn accept(
        &mut self,
        sender: Sender,
        (requested, scope): (EidPrefix, EidPrefix),
        nonce: Nonce,
        cached: Cached,
        database: &ServedMappings,
        cx: &mut Context,
    ) -> SubscriptionId {
        let (endpoint, now) = (sender.endpoint, cx.now);
        let (xtr_id, expires) = (endpoint.identity.xtr_id, self.expiry(now));
        // A single nonce may already have been moved on to this very request.
        let previous =
            (self.sequence(xtr_id, scope)).filter(|s| s.admits(nonce) || s.first() == nonce);
        let sequence = NonceSequence::after(previous, nonce);
        let existing = self.table.find(xtr_id, scope).map(Subscription::id);
        let id = existing.unwrap_or_else(|| {
            let prefix = scope;
            cx.event(Event::SubscriberAdded { prefix, xtr_id });
            self.insert(scope, Origin::Request, endpoint.clone(), sequence, now)
        });
        self.pace.spend(xtr_id, &self.settings, now);
        self.nonces.subscribed(xtr_id, sequence, Some(now));
        (self.bindings).bind(xtr_id, sender.credentials.lisp_sec_keys(), cx);
        if let Some(subscription) = self.table.get_mut(id) {
            subscription.renew(
                (requested, now),
                endpoint,
                sequence,
                expires,
                database,
                &mut self.acks,
            );
            if existing.is_none() && cached != Cached::Nothing && self.grace_ends.is_some() {
                subscription.start_recovery();
            }
            self.store.save(subscription, cx);
        }
        id
    }

    /// Answers the request that [`Self::accept`] took. See [`Subscription::confirm`].
    pub fn confirm(
        &mut self,
        id: SubscriptionId,
        request: (Cached, bool),
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        if let Some(subscription) = self.table.get_mut(id) {
            let datagram =
                subscription.confirm(request, database, room(cx), &mut self.acks, cx.now);
            self.send(id, datagram, cx);
        }
    }

    pub fn add_configured(
        &mut self,
        wanted: &ConfiguredSubscription,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        let &ConfiguredSubscription {
            prefix,
            xtr_id,
            locked,
            ..
        } = wanted;
        let site_id = SiteId(0);
        let endpoint = Endpoint {
            identity: Identity { xtr_id, site_id },
            rlocs: wanted.rlocs.clone(),
            port: CONTROL_PORT,
            both_ports: false,
            local: None,
            keys: wanted.pubsub_keys.clone(),
            derived: false,
            mac_length: MacLength::Full,
            lenient: false,
        };
        let (origin, resumed) = (Origin::Configuration { locked }, self.store.resumed(wanted));
        if let Some(id) = self.table.find(xtr_id, prefix).map(Subscription::id)
            && let Some(existing) = self.table.get_mut(id)
        {
            match existing.origin() {
                // The xTR has taken it over with a request, as it may.
                Origin::Request if !locked => return,
                Origin::Configuration { .. } if resumed.is_some() => {
                    return existing.reconfigure(origin, endpoint);
                }
                _ => self.dismiss(id, "replaced by the configuration", cx),
            }
        }
        let last = resumed.unwrap_or(wanted.initial_nonce);
        self.store.start_configured(wanted, last);
        let id = self.insert(
            prefix,
            origin,
            endpoint,
            NonceSequence::after(None, last),
            cx.now,
        );
        cx.event(Event::SubscriberAdded { prefix, xtr_id });
        match self.table.get_mut(id) {
            Some(new) if resumed.is_some() && self.grace_ends.is_some() => new.start_recovery(),
            _ => self.resend_scope(id, database, cx),
        }
    }

    /// Changes what is carved out of a subscription, and stores the result.
    pub fn edit(
        &mut self,
        id: SubscriptionId,
        change: impl FnOnce(&mut Subscription),
        cx: &mut Context,
    ) {
        if let Some(subscription) = self.table.get_mut(id) {
            change(subscription);
            self.store.save(subscription, cx);
        }
    }

    pub fn resend_scope(
        &mut self,
        id: SubscriptionId,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        if let Some(subscription) = self.table.get_mut(id) {
            subscription.resend_scope(database, room(cx));
            self.publish(id, database, cx);
        }
    }

    /// Ends a subscription. Its last nonce outlives it (RFC 9437 §5).
    pub fn remove(&mut self, id: SubscriptionId, reason: &'static str, cx: &mut Context) {
        let Some(mut subscription) = self.table.remove(id) else {
            return;
        };
        subscription.cancel_delivery(&mut self.acks);
        let (xtr_id, prefix) = (subscription.xtr_id(), subscription.scope());
        if subscription.is_requested() {
            self.store.remove_requested((xtr_id, prefix), cx);
            if let Some(sequence) =
                self.nonces
                    .current(xtr_id, prefix, Some(subscription.sequence()))
            {
                self.nonces.remember(xtr_id, prefix, sequence, cx);
            }
        }
        self.awaiting_ack.remove(&(xtr_id, id));
        self.forget_idle_xtr(xtr_id, cx);
        cx.event(Event::SubscriberRemoved {
            prefix,
            xtr_id,
            reason,
        });
    }

    /// Ends a subscription that the subscriber did not ask to end, and tells it once.
    pub fn dismiss(&mut self, id: SubscriptionId, reason: &'static str, cx: &mut Context) {
        if let Some(notice) = self.table.get(id).map(Subscription::removal_notice) {
            self.send(id, notice, cx);
        }
        self.remove(id, reason, cx);
    }

    /// Drops what an xTR had before the reset that it sent with `nonce`.
    pub fn reset(&mut self, xtr_id: XtrId, nonce: Nonce, cx: &mut Context) {
        let is_stale = |sequence: NonceSequence| sequence.first().steps_after(nonce) >= SINCE_RESET;
        let stale =
            (self.table.of_xtr(xtr_id)).filter(|s| s.is_requested() && is_stale(s.sequence()));
        for id in stale.map(Subscription::id).collect::<Vec<_>>() {
            self.remove(id, "the xTR restarted", cx);
        }
        // Sequences behind the xTR's nonces still stop replays. Those ahead would stop the xTR.
        (self.nonces).forget(
            xtr_id,
            |sequence| is_stale(sequence) && !sequence.admits(nonce),
            cx,
        );
    }

    /// Notes a change for everyone whom it concerns. [`Self::publish_changes`] sends it.
    pub fn mapping_changed(
        &mut self,
        prefix: EidPrefix,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        let subscribers = self
            .table
            .mapping_changed(prefix, database, self.expiry(cx.now));
        let locators = database
            .registered(prefix)
            .into_iter()
            .flat_map(|record| record.locators);
        cx.event(Event::MappingChanged {
            prefix,
            locators: locators
                .filter_map(|locator| waypost_wire::Rloc::from(&locator.address).etr())
                .collect(),
            subscribers,
        });
    }

    pub fn publish_changes(&mut self, database: &ServedMappings, cx: &mut Context) {
        for id in self.table.take_changed() {
            self.publish(id, database, cx);
        }
    }

    pub fn ack(
        &mut self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
        database: &ServedMappings,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let mut reason = Reject::Unsolicited;
        let mut candidates = self.acks.candidates(ack.nonce, from.remote);
        let found = candidates.find_map(|(id, sent_there)| {
            let subscription = self.table.get(id)?;
            (sent_there || subscription.takes_ack_from(from.remote.ip(), ack.nonce))
                .then_some(())?;
            let verdict = subscription.verify_ack(from, ack, auth)?;
            Some((id, verdict.inspect_err(|failure| reason = *failure).ok()?))
        });
        drop(candidates);
        let (id, acked) = found.ok_or(reason)?;
        let subscription = self.table.get_mut(id).ok_or(reason)?;
        if subscription.endpoint().both_ports {
            self.acks.round_trips().expect_second_ack(ack.nonce);
        }
        let next = subscription.acknowledge(acked, &mut self.acks, cx.now);
        let (xtr_id, endpoint) = (subscription.xtr_id(), subscription.endpoint());
        if !endpoint.derived {
            self.bindings.acknowledged(xtr_id, &endpoint.keys, cx);
        }
        if let Some(shared) = self
            .nonces
            .shared_mut(xtr_id)
            .filter(|s| s.contains(ack.nonce))
        {
            *shared = shared.proven();
        }
        if subscription.prove(ack.nonce) {
            let requested = subscription.requested();
            if requested != subscription.scope() && self.policy.nonce_names_subscription() {
                let request = NonceSequence::after(None, subscription.sequence().first());
                self.nonces
                    .remember(xtr_id, requested, request.proven(), cx);
            }
            self.store.save(subscription, cx);
        }
        self.republish_overtaken(xtr_id, ack.nonce, database, cx);
        self.follow(id, next, database, cx);
        Ok(())
    }

    pub fn timeout(&mut self, database: &ServedMappings, cx: &mut Context) {
        if self.grace_ends.take_if(|ends| *ends <= cx.now).is_some() {
            for id in self.table.ids(|_| true) {
                let next = self
                    .table
                    .get_mut(id)
                    .map(|s| s.end_recovery(database, room(cx)));
                self.follow(id, next.unwrap_or(Next::Wait), database, cx);
            }
        }
        for id in self.table.take_due(cx.now) {
            if self
                .table
                .get(id)
                .is_some_and(|s| s.is_publication_due(cx.now))
            {
                self.publish(id, database, cx);
            }
            let expires = self.expiry(cx.now);
            let Some(subscription) = self.table.get_mut(id) else {
                continue;
            };
            let Some(datagrams) = subscription.retransmit(&mut self.acks, cx.now) else {
                self.dismiss(id, "no acknowledgement", cx);
                continue;
            };
            if !datagrams.is_empty() {
                cx.counters.count(Counter::Retransmissions);
            }
            for Datagram {
                local,
                remote,
                bytes,
            } in datagrams
            {
                cx.send(local, remote, bytes);
            }
            let next = subscription.check_expiry(database, cx.now, expires);
            self.follow(id, next, database, cx);
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.table
            .next_deadline()
            .into_iter()
            .chain(self.grace_ends)
            .min()
    }

    fn expiry(&self, now: Moment) -> Moment {
        now + self.settings.temporary_ttl
    }

    fn insert(
        &mut self,
        scope: EidPrefix,
        origin: Origin,
        endpoint: Endpoint,
        sequence: NonceSequence,
        now: Moment,
    ) -> SubscriptionId {
        let expires = self.expiry(now);
        (self.table)
            .insert(|id| Subscription::new(id, scope, origin, endpoint, sequence, now, expires))
    }

    fn follow(
        &mut self,
        id: SubscriptionId,
        next: Next,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        match next {
            Next::Wait => self.table.schedule(id),
            Next::Publish => self.publish(id, database, cx),
            Next::Remove => self.remove(id, "expired", cx),
        }
    }

    /// Sends the subscription's changes now, or when the rate limits allow.
    fn publish(&mut self, id: SubscriptionId, database: &ServedMappings, cx: &mut Context) {
        while self.publish_one(id, database, cx) {}
    }

    /// Returns whether another Map-Notify should follow at once.
    fn publish_one(
        &mut self,
        id: SubscriptionId,
        database: &ServedMappings,
        cx: &mut Context,
    ) -> bool {
        let Some(subscription) = self.table.get_mut(id) else {
            return false;
        };
        let (xtr_id, now) = (subscription.xtr_id(), cx.now);
        if !subscription.may_publish(now, || self.pace.reserve(xtr_id, &self.settings, now)) {
            self.table.schedule(id);
            return false;
        }
        let shared = self.nonces.shared_mut(xtr_id);
        let datagram = subscription.publish(shared, database, room(cx), &mut self.acks, now);
        if subscription.needs_saving() {
            self.store.save(subscription, cx);
        }
        let has_more = subscription.has_unsent_changes();
        cx.counters.count(Counter::PublicationsSent);
        self.send(id, datagram, cx);
        has_more
    }

    fn send(&mut self, id: SubscriptionId, datagram: Datagram, cx: &mut Context) {
        let both_ports = self.table.get(id).is_some_and(|s| s.endpoint().both_ports);
        let copy = control_port_copy(&datagram).filter(|_| both_ports);
        for Datagram {
            local,
            remote,
            bytes,
        } in [datagram].into_iter().chain(copy)
        {
            cx.send(local, remote, bytes);
        }
        if !self.policy.nonce_names_subscription() {
            (self.awaiting_ack).extend(self.table.get(id).map(|s| (s.xtr_id(), id)));
        }
        self.table.schedule(id);
    }

    /// Under a single nonce, an xTR that has acked `nonce` takes every earlier one for a replay. So
    /// its other subscriptions must send what is unacknowledged again, with new nonces.
    fn republish_overtaken(
        &mut self,
        xtr_id: XtrId,
        nonce: Nonce,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        let of_xtr = (xtr_id, SubscriptionId(0))..=(xtr_id, SubscriptionId(usize::MAX));
        let ids: Vec<_> = self.awaiting_ack.range(of_xtr).map(|(_, id)| *id).collect();
        for id in ids {
            match self.table.get(id).filter(|s| s.awaits_ack()) {
                None => _ = self.awaiting_ack.remove(&(xtr_id, id)),
                Some(s) if nonce.is_after(s.sequence().last()) => self.publish(id, database, cx),
                Some(_) => {}
            }
        }
    }

    /// Drops what is kept for an xTR only while it has subscriptions, if it has none.
    fn forget_idle_xtr(&mut self, xtr_id: XtrId, cx: &mut Context) {
        if self.table.count(xtr_id) == 0 {
            self.pace.forget(xtr_id);
            self.nonces.forget_shared(xtr_id);
            self.bindings.release(xtr_id, cx);
        }
    }
}

/// The bytes for records in a Map-Notify.
pub(super) fn room(cx: &Context) -> usize {
    cx.message_size - NOTIFY_OVERHEAD
}
