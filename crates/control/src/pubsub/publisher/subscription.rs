//! One subscription at the Map-Server, as a state machine.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use waypost_time::Moment;
use waypost_wire::{
    Action, Algorithm, Auth, EidPrefix, Identity, Key, MacLength, MapNotify, Nonce, Record, SiteId,
    XtrId,
};

use super::delivery::{AwaitedAcks, Delivery, SubscriptionId, VerifiedAck};
use super::endpoint::Endpoint;
use super::nonce_sequence::NonceSequence;
use super::outbox::{Contents, Outbox, RecordKind};
use super::scope::{Mappings, Scope};
use crate::context::Received;
use crate::nonce_reservation::NonceReservation;
use crate::pubsub::Cached;
use crate::{Datagram, Reject, SubscriberRow};

/// How far ahead of use nonces are stored, so that a publication does not wait for the disk.
const NONCE_BLOCK: u64 = 1024;

/// What the Map-Server knows of the subscriber's map-cache. Changes are published in every state.
///
/// | From | Event | To |
/// |---|---|---|
/// | | A request, or the configuration, creates it | `Unconfirmed` |
/// | | It is restored, or first refreshed, during the restart grace | `Recovering` |
/// | `Recovering` | The grace ends | `Unconfirmed` |
/// | Any | The whole scope is sent in one Map-Notify | `Unconfirmed` |
/// | Any | A transfer of the whole scope starts | `Active` |
/// | `Unconfirmed` | A confirmation with the whole scope is acked | `Active` |
/// | `Unconfirmed`, `Active` | Its time is up, and nothing is registered in or around it | `Expiring` |
/// | `Expiring` | A request, or a change in the scope | The state before |
/// | `Expiring` | The withdrawal is acked | Removed |
/// | Any | It is unsubscribed, or no ITR-RLOC acks | Removed |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The server has just started, and the subscriber may have mappings whose sites have yet to
    /// register again. A refresh is not answered with the whole scope, which would remove them.
    Recovering,
    /// The subscriber may have mappings that are gone. It drops them only when a confirmation
    /// leaves them out, so its next refresh is answered with the whole scope.
    Unconfirmed,
    /// The subscriber has the scope, or a transfer is bringing it.
    Active,
    /// A temporary subscription has run out (RFC 9437 §5), and TTL 0 for its scope is on its way.
    Expiring { was_active: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Request,
    Configuration { locked: bool },
}

/// What the Map-Server must do for a subscription after an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Wait,
    Publish,
    Remove,
}

/// A requested subscription as the store holds it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Saved {
    requested: EidPrefix,
    site_id: SiteId,
    rlocs: Vec<IpAddr>,
    port: u16,
    local: Option<IpAddr>,
    /// A PubSubKey derived from a one-time key. Pre-shared ones come from the configuration.
    derived_key: Option<Vec<u8>>,
    /// It ends with the last nonce reserved, not the last used.
    sequence: NonceSequence,
    carved_out: Vec<EidPrefix>,
    negative: bool,
}

impl Saved {
    pub fn sequence(&self) -> NonceSequence {
        self.sequence
    }

    /// It lacks what the subscriber list gives: pre-shared keys and the entry's options.
    pub fn endpoint(&self, xtr_id: XtrId) -> Endpoint {
        let (site_id, secret) = (self.site_id, self.derived_key.as_ref());
        let derived = secret.map(|secret| Key::new(0, Algorithm::HmacSha256, secret));
        Endpoint {
            identity: Identity { xtr_id, site_id },
            rlocs: self.rlocs.clone(),
            port: self.port,
            both_ports: false,
            local: self.local,
            derived: derived.is_some(),
            keys: derived.into_iter().collect(),
            mac_length: MacLength::Full,
            lenient: false,
        }
    }
}

/// Its owner calls [`Self::publish`] when an event returns [`Next::Publish`] and the rate limits
/// allow, and looks at it again by [`Self::next_deadline`]. `bytes` is the room for records in a
/// Map-Notify.
pub(crate) struct Subscription {
    state: State,
    origin: Origin,
    scope: Extent,
    /// The prefix that the last request named, and when.
    request: (EidPrefix, Moment),
    /// Nothing covered the scope at that request, so the subscriber has a negative entry for it.
    negative: bool,
    sequence: NonceSequence,
    reservation: NonceReservation<NONCE_BLOCK>,
    outbox: Outbox,
    delivery: Delivery,
    /// When the rate limits let the next publication go, if one is waiting for them.
    publish_at: Option<Moment>,
    created: Moment,
    /// When it ends, if nothing is registered in or around its scope by then.
    expires: Moment,
}

/// The scope's prefix, and the parts of it that the subscriber has unsubscribed from.
struct Extent {
    prefix: EidPrefix,
    carved_out: Vec<EidPrefix>,
}

impl Extent {
    fn over<'a>(&'a self, mappings: &'a dyn Mappings) -> Scope<'a> {
        Scope {
            mappings,
            prefix: self.prefix,
            carved_out: &self.carved_out,
        }
    }
}

impl Subscription {
    pub fn new(
        id: SubscriptionId,
        scope: EidPrefix,
        origin: Origin,
        endpoint: Endpoint,
        sequence: NonceSequence,
        now: Moment,
        expires: Moment,
    ) -> Self {
        Self {
            state: State::Unconfirmed,
            origin,
            scope: Extent {
                prefix: scope,
                carved_out: Vec::new(),
            },
            request: (scope, now),
            negative: true,
            sequence,
            reservation: NonceReservation::up_to(sequence.last()),
            outbox: Outbox::default(),
            delivery: Delivery::new(id, endpoint),
            publish_at: None,
            created: now,
            expires,
        }
    }

    pub fn id(&self) -> SubscriptionId {
        self.delivery.id()
    }

    pub fn xtr_id(&self) -> XtrId {
        self.endpoint().identity.xtr_id
    }

    pub fn endpoint(&self) -> &Endpoint {
        self.delivery.endpoint()
    }

    pub fn origin(&self) -> Origin {
        self.origin
    }

    pub fn is_requested(&self) -> bool {
        self.origin == Origin::Request
    }

    pub fn scope(&self) -> EidPrefix {
        self.scope.prefix
    }

    pub fn carved_out(&self) -> &[EidPrefix] {
        &self.scope.carved_out
    }

    pub fn requested(&self) -> EidPrefix {
        self.request.0
    }

    pub fn requested_at(&self) -> Moment {
        self.request.1
    }

    pub fn sequence(&self) -> NonceSequence {
        self.sequence
    }

    #[cfg(test)]
    pub(super) fn state(&self) -> State {
        self.state
    }

    pub fn is_expiring(&self) -> bool {
        matches!(self.state, State::Expiring { .. })
    }

    /// Whether the whole scope can be sent without harm to a recovery or a transfer under way.
    pub fn can_resend_scope(&self) -> bool {
        self.state != State::Recovering && !self.outbox.is_transferring()
    }

    pub fn awaits_ack(&self) -> bool {
        self.delivery.retransmit_at().is_some()
    }

    pub fn next_deadline(&self) -> Moment {
        let sending = self
            .publish_at
            .into_iter()
            .chain(self.delivery.next_deadline());
        sending.fold(self.expires, Ord::min)
    }

    /// Overwrites the ITR-RLOCs, key and nonces with those of a request (RFC 9437 §5).
    /// [`Self::confirm`] answers it.
    pub fn renew(
        &mut self,
        request: (EidPrefix, Moment),
        endpoint: Endpoint,
        sequence: NonceSequence,
        expires: Moment,
        mappings: &dyn Mappings,
        acks: &mut AwaitedAcks,
    ) {
        self.cancel_delivery(acks);
        self.reconfigure(Origin::Request, endpoint);
        (self.request, self.sequence) = (request, sequence);
        self.extend_life(expires);
        if self.state != State::Recovering {
            self.negative = !self.scope.over(mappings).is_covered();
        }
    }

    /// Answers the request with its own nonce. `in_sequence` says that the subscriber has had
    /// every publication so far.
    ///
    /// The answer is the whole scope, unless that is large and the subscriber has it already, or
    /// the server is recovering. Then it lists only the prefixes that are carved out.
    pub fn confirm(
        &mut self,
        (cached, in_sequence): (Cached, bool),
        mappings: &dyn Mappings,
        bytes: usize,
        acks: &mut AwaitedAcks,
        now: Moment,
    ) -> Datagram {
        let (scope, nonce) = (self.scope.over(mappings), self.sequence.last());
        let is_refresh = cached != Cached::Nothing;
        let keeps_its_mappings = match self.state {
            State::Recovering => is_refresh || (in_sequence && scope.is_unregistered()),
            State::Active => is_refresh && in_sequence && scope.records(bytes).is_none(),
            State::Unconfirmed | State::Expiring { .. } => false,
        };
        if keeps_its_mappings {
            if !in_sequence {
                self.outbox.start_transfer(true, scope);
            }
            self.outbox.requeue();
            let records = self
                .scope
                .carved_out
                .iter()
                .map(|&p| scope.send_map_request(p));
            let message = (records.collect(), Contents::default());
            return self.delivery.send(nonce, message, false, acks, now);
        }
        self.state = State::Unconfirmed;
        self.resend_scope(mappings, bytes);
        let message = self.outbox.compose(self.scope.over(mappings), bytes);
        self.delivery.send(nonce, message, true, acks, now)
    }

    pub fn reconfigure(&mut self, origin: Origin, endpoint: Endpoint) {
        self.origin = origin;
        self.delivery.set_endpoint(endpoint);
    }

    /// The subscriber had this subscription before the server started.
    pub fn start_recovery(&mut self) {
        self.state = State::Recovering;
    }

    /// Sites have had their time to register, so what is missing now is withdrawn.
    pub fn end_recovery(&mut self, mappings: &dyn Mappings, bytes: usize) -> Next {
        if self.state != State::Recovering {
            return Next::Wait;
        }
        self.state = State::Unconfirmed;
        let scope = self.scope.over(mappings);
        if self.negative || self.outbox.is_transferring() || scope.records(bytes).is_none() {
            self.resend_scope(mappings, bytes);
            Next::Publish
        } else if scope.is_covered() {
            // What vanished from inside a small scope shows in the answer to the next refresh.
            Next::Wait
        } else {
            self.add_change(self.scope.prefix, RecordKind::Cover, mappings)
        }
    }

    /// The mapping of `prefix` changed, inside the scope or around it. `None` if it is excluded.
    pub fn mapping_changed(
        &mut self,
        prefix: EidPrefix,
        mappings: &dyn Mappings,
        expires: Moment,
    ) -> Option<Next> {
        let (prefix, kind) = match self.scope.prefix.covers(prefix) {
            true => (prefix, RecordKind::Registered),
            false => (self.scope.prefix, RecordKind::Cover),
        };
        if self.scope.over(mappings).excludes(prefix) {
            return None;
        }
        self.extend_life(expires);
        Some(self.add_change(prefix, kind, mappings))
    }

    /// Puts the whole scope in the outbox.
    pub fn resend_scope(&mut self, mappings: &dyn Mappings, bytes: usize) {
        self.outbox.add_scope(self.scope.over(mappings), bytes);
        self.set_active(self.outbox.is_transferring());
    }

    /// The subscriber unsubscribed from a part of the scope (RFC 9437 §5).
    pub fn carve_out(&mut self, prefix: EidPrefix, nonce: Nonce) {
        self.scope
            .carved_out
            .retain(|earlier| !prefix.covers(*earlier));
        self.scope.carved_out.push(prefix);
        self.outbox.remove_inside(prefix);
        // An xTR that took the next nonce of this subscription for its request has used it up.
        if crate::pubsub::follows(nonce, self.sequence.last()) {
            self.sequence = self.sequence.advanced_to(nonce);
        }
    }

    /// Serves again the carved-out prefixes that `wanted` picks.
    pub fn include(&mut self, wanted: impl Fn(EidPrefix) -> bool) {
        self.scope.carved_out.retain(|&prefix| !wanted(prefix));
    }

    /// Whether a publication may go now. `reserve` takes a turn from the rate limits and returns its
    /// time. It is called once for each publication, and changes merge while that waits.
    pub fn may_publish(&mut self, now: Moment, reserve: impl FnOnce() -> Moment) -> bool {
        let turn = || reserve().max(self.delivery.ready_at());
        *self.publish_at.get_or_insert_with(turn) <= now
    }

    /// Whether the last publication had no room for some changes. They need not wait for its ack.
    pub fn has_unsent_changes(&self) -> bool {
        self.outbox.has_unsent()
    }

    pub fn is_publication_due(&self, now: Moment) -> bool {
        self.publish_at.is_some_and(|at| at <= now)
    }

    /// Makes the next publication. `shared` is the xTR's single nonce sequence, if it has one.
    pub fn publish(
        &mut self,
        shared: Option<&mut NonceSequence>,
        mappings: &dyn Mappings,
        bytes: usize,
        acks: &mut AwaitedAcks,
        now: Moment,
    ) -> Datagram {
        let mut own = self.sequence;
        let sequence = shared.filter(|_| self.is_requested()).unwrap_or(&mut own);
        *sequence = sequence.advanced_to(sequence.last().plus(1));
        (self.sequence, self.publish_at) = (*sequence, None);
        let message = self.outbox.compose(self.scope.over(mappings), bytes);
        (self.delivery).send(self.sequence.last(), message, false, acks, now)
    }

    /// Whether an ack from `source` can be for this subscription, though nothing was sent there.
    ///
    /// Subscribers can share a key. Those that count from a small or configured nonce can share
    /// nonces too, so only their own ITR-RLOCs may answer for them.
    pub fn takes_ack_from(&self, source: IpAddr, nonce: Nonce) -> bool {
        let is_random = self.is_requested() && nonce.0 > u32::MAX.into();
        is_random || self.delivery.has_copied_to(source)
    }

    /// `None` if `ack` repeats none of this subscription's unacknowledged Map-Notifies.
    pub fn verify_ack(
        &self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
    ) -> Option<Result<VerifiedAck, Reject>> {
        self.delivery.verify_ack(from, ack, auth)
    }

    pub fn acknowledge(&mut self, ack: VerifiedAck, acks: &mut AwaitedAcks, now: Moment) -> Next {
        if let Some(sent) = self.delivery.acknowledge(ack, acks, now) {
            self.outbox.acknowledged(&sent.contents, self.scope.prefix);
            if sent.confirms_scope {
                self.set_active(true);
            }
        }
        if self.awaits_ack() {
            Next::Wait
        } else if self.outbox.has_more() {
            Next::Publish
        } else if self.is_expiring() {
            Next::Remove
        } else {
            Next::Wait
        }
    }

    /// Notes that `nonce` was authentically acked. Returns whether that has just proven the
    /// sequence. Under a single nonce, it may be the ack of an earlier request's sequence.
    pub fn prove(&mut self, nonce: Nonce) -> bool {
        let proves = !self.sequence.is_proven() && self.sequence.contains(nonce);
        if proves {
            self.sequence = self.sequence.proven();
        }
        proves
    }

    /// The retransmissions that are due. `None` once the subscriber is given up.
    pub fn retransmit(&mut self, acks: &mut AwaitedAcks, now: Moment) -> Option<Vec<Datagram>> {
        let datagrams = self.delivery.retransmit(acks, now);
        (datagrams.is_empty() || !self.is_requested() || !self.delivery.has_tried_every_rloc())
            .then_some(datagrams)
    }

    /// Starts to end a temporary subscription whose time is up. Any other lives until `expires`.
    pub fn check_expiry(&mut self, mappings: &dyn Mappings, now: Moment, expires: Moment) -> Next {
        if self.expires > now {
            return Next::Wait;
        }
        self.expires = expires;
        if self.state == State::Recovering || !self.is_temporary(mappings) {
            return Next::Wait;
        }
        if !self.is_expiring() {
            let was_active = self.state == State::Active;
            self.state = State::Expiring { was_active };
        }
        self.add_change(self.scope.prefix, RecordKind::Cover, mappings)
    }

    /// The Map-Notify that tells the subscriber that it was removed (RFC 9437 §5).
    pub fn removal_notice(&self) -> Datagram {
        let record = Record::negative(self.scope.prefix, Action::AuthFailure, 0);
        self.endpoint().notify(self.sequence.last(), vec![record])
    }

    pub fn cancel_delivery(&mut self, acks: &mut AwaitedAcks) {
        self.delivery.cancel(acks);
        self.publish_at = None;
    }

    /// Whether the nonces that the store covers are running out.
    pub fn needs_saving(&self) -> bool {
        self.reservation.is_running_out(self.sequence.last())
    }

    /// Reserves the next nonces, and returns what to store.
    pub fn save(&mut self) -> Saved {
        let reserved = self.reservation.renew(self.sequence.last());
        let endpoint = self.endpoint();
        Saved {
            requested: self.requested(),
            site_id: endpoint.identity.site_id,
            rlocs: endpoint.rlocs.clone(),
            port: endpoint.port,
            local: endpoint.local,
            derived_key: (endpoint.derived).then(|| endpoint.keys[0].expose_secret().to_vec()),
            sequence: self.sequence.advanced_to(reserved),
            carved_out: self.scope.carved_out.clone(),
            negative: self.negative,
        }
    }

    /// Completes a new subscription that was made from `saved`'s endpoint and sequence.
    pub fn restore(&mut self, saved: Saved) {
        (self.request.0, self.negative) = (saved.requested, saved.negative);
        self.scope.carved_out = saved.carved_out;
        self.start_recovery();
    }

    pub fn row(&self, mappings: &dyn Mappings, now: Moment) -> SubscriberRow {
        let state = if self.delivery.is_retransmitting() {
            "unacknowledged"
        } else if self.outbox.is_transferring() {
            "transferring"
        } else {
            "active"
        };
        let origin = match self.origin {
            Origin::Request => "request",
            Origin::Configuration { locked: false } => "configuration",
            Origin::Configuration { locked: true } => "locked",
        };
        SubscriberRow {
            xtr_id: self.xtr_id(),
            prefix: self.scope.prefix.net(),
            instance_id: self.scope.prefix.instance().0,
            rlocs: self.endpoint().rlocs.clone(),
            state: state.to_owned(),
            origin: origin.to_owned(),
            uptime_seconds: now.since(self.created).as_secs(),
            expires_seconds: (self.is_temporary(mappings))
                .then(|| self.expires.since(now).as_secs()),
            carved_out: self
                .scope
                .carved_out
                .iter()
                .map(|prefix| prefix.net())
                .collect(),
        }
    }

    fn is_temporary(&self, mappings: &dyn Mappings) -> bool {
        self.is_requested() && self.scope.over(mappings).is_unregistered()
    }

    fn add_change(&mut self, prefix: EidPrefix, kind: RecordKind, mappings: &dyn Mappings) -> Next {
        match self
            .outbox
            .add_change(prefix, kind, self.scope.over(mappings))
        {
            true => Next::Publish,
            false => Next::Wait,
        }
    }

    fn extend_life(&mut self, expires: Moment) {
        self.expires = expires;
        self.state = match self.state {
            State::Expiring { was_active: true } => State::Active,
            State::Expiring { was_active: false } => State::Unconfirmed,
            state => state,
        };
    }

    fn set_active(&mut self, active: bool) {
        self.state = match self.state {
            State::Recovering => State::Recovering,
            State::Expiring { .. } => State::Expiring { was_active: active },
            _ if active => State::Active,
            _ => State::Unconfirmed,
        };
    }
}
