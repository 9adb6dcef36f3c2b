//! Sending a subscription's Map-Notifies until they are acked (RFC 9301 §5.7, RFC 9437 §6).

use std::collections::{BTreeSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{Auth, CONTROL_PORT, EidPrefix, MapNotify, Nonce, Record};

use super::endpoint::{Endpoint, control_port_copy};
use super::outbox::Contents;
use super::round_trips::{EarlyTimer, RoundTrips};
use crate::context::Received;
use crate::{Datagram, Reject};

/// How often a Map-Notify is sent again to one address (RFC 9301 §5.7).
pub(crate) const RETRANSMISSIONS: u32 = 6;
/// The ack of an older Map-Notify than this many is ignored. Newer ones repeat its contents.
const MAX_UNACKNOWLEDGED: usize = 128;
/// This many Map-Notifies go without waiting for an ack. Each further unacknowledged one lengthens
/// the pause before the next by `PAUSE_STEP`, and changes merge meanwhile. So acks find their
/// Map-Notifies on a path of up to a second, and a dead subscriber gets 45 a second at most.
const WINDOW: usize = 16;
const PAUSE_STEP: Duration = Duration::from_micros(200);
/// How many subscriptions are tried for an ack that comes from an unexpected address.
const MAX_ACK_CANDIDATES: usize = 64;

/// How long to wait for an ack after this many retransmissions: three intervals, three doubled
/// ones (RFC 9301 §5.7), and a last one for the answer.
pub(crate) fn ack_timeout(interval: Duration, retransmissions: u32) -> Duration {
    match retransmissions {
        3..RETRANSMISSIONS => interval.saturating_mul(1 << (retransmissions - 2)),
        _ => interval,
    }
}

/// An ack repeats its Map-Notify's records. The first tells apart two that have the same nonce.
pub(crate) fn first_prefix(records: &[Record]) -> Option<EidPrefix> {
    records.first()?.prefix.eid_prefix()
}

/// Names a subscription for as long as it exists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SubscriptionId(pub usize);

/// The unacknowledged Map-Notifies of all subscriptions. An ack names neither its xTR nor its
/// subscription, so they are found by nonce and destination.
#[derive(Default)]
pub(crate) struct AwaitedAcks {
    index: BTreeSet<(Nonce, SocketAddr, SubscriptionId)>,
    retransmit_interval: Duration,
    round_trips: RoundTrips,
}

impl AwaitedAcks {
    pub fn configure(&mut self, retransmit_interval: Duration) {
        self.retransmit_interval = retransmit_interval;
    }

    pub fn round_trips(&mut self) -> &mut RoundTrips {
        &mut self.round_trips
    }

    /// The subscriptions that sent `nonce`, each with whether it went to `remote`. Those that sent
    /// it there come first, then those that sent it to another port of that address.
    pub fn candidates(
        &self,
        nonce: Nonce,
        remote: SocketAddr,
    ) -> impl Iterator<Item = (SubscriptionId, bool)> {
        let from = move |start: SocketAddr| {
            let sent = self.index.range((nonce, start, SubscriptionId(0))..);
            sent.take_while(move |(sent, ..)| *sent == nonce)
        };
        let exact = from(remote).take_while(move |(_, to, _)| *to == remote);
        let near =
            from((remote.ip(), 0).into()).take_while(move |(_, to, _)| to.ip() == remote.ip());
        let anywhere = from((Ipv4Addr::UNSPECIFIED, 0).into());
        let elsewhere = (near.take(MAX_ACK_CANDIDATES)).chain(anywhere.take(MAX_ACK_CANDIDATES));
        (exact.map(|&(.., id)| (id, true))).chain(elsewhere.map(|&(.., id)| (id, false)))
    }
}

/// A Map-Notify that awaits its ack.
pub(super) struct Sent {
    nonce: Nonce,
    remote: SocketAddr,
    first_prefix: Option<EidPrefix>,
    at: Moment,
    retransmitted_at: Option<Moment>,
    pub contents: Contents,
    /// It answers a request with the whole scope.
    pub confirms_scope: bool,
}

/// An authentic Map-Notify-Ack.
pub(crate) struct VerifiedAck {
    /// The place of its Map-Notify among the unacknowledged ones.
    index: usize,
    port: u16,
}

pub(super) struct Delivery {
    id: SubscriptionId,
    endpoint: Endpoint,
    /// Oldest first.
    unacknowledged: VecDeque<Sent>,
    /// Only the newest Map-Notify is retransmitted.
    newest: MapNotify,
    /// By the RFC's timers, which alone decide when a subscriber is given up.
    retransmit_at: Option<Moment>,
    early: EarlyTimer,
    /// Retransmissions to the ITR-RLOC in use, since the last ack.
    retransmissions: u32,
    /// ITR-RLOCs that have had all their retransmissions, since the last ack.
    rlocs_tried: usize,
}

impl Delivery {
    pub fn new(id: SubscriptionId, endpoint: Endpoint) -> Self {
        Self {
            id,
            endpoint,
            unacknowledged: VecDeque::new(),
            newest: MapNotify::default(),
            retransmit_at: None,
            early: EarlyTimer::default(),
            retransmissions: 0,
            rlocs_tried: 0,
        }
    }

    pub fn id(&self) -> SubscriptionId {
        self.id
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn set_endpoint(&mut self, endpoint: Endpoint) {
        self.endpoint = endpoint;
    }

    /// `None` when everything is acked.
    pub fn retransmit_at(&self) -> Option<Moment> {
        self.retransmit_at
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.retransmit_at.into_iter().chain(self.early.at()).min()
    }

    /// The earliest time for a new Map-Notify.
    pub fn ready_at(&self) -> Moment {
        let beyond = self.unacknowledged.len().saturating_sub(WINDOW) as u32;
        (self.unacknowledged.back()).map_or(Moment::default(), |sent| sent.at + PAUSE_STEP * beyond)
    }

    pub fn is_retransmitting(&self) -> bool {
        self.retransmissions > 0 || self.rlocs_tried > 0
    }

    /// Whether a copy may have reached `address`, on another port or as another ITR-RLOC.
    pub fn has_copied_to(&self, address: std::net::IpAddr) -> bool {
        (self.is_retransmitting() || self.endpoint.both_ports)
            && self.endpoint.rlocs.contains(&address)
    }

    pub fn has_tried_every_rloc(&self) -> bool {
        self.rlocs_tried >= self.endpoint.rlocs.len()
    }

    pub fn send(
        &mut self,
        nonce: Nonce,
        (records, contents): (Vec<Record>, Contents),
        confirms_scope: bool,
        acks: &mut AwaitedAcks,
        now: Moment,
    ) -> Datagram {
        let remote = self.endpoint.remote();
        self.unacknowledged.push_back(Sent {
            nonce,
            remote,
            first_prefix: first_prefix(&records),
            at: now,
            retransmitted_at: None,
            contents,
            confirms_scope,
        });
        acks.index.insert((nonce, remote, self.id));
        self.keep_newest(MAX_UNACKNOWLEDGED, acks);
        // A running timer is left alone, or constant change would keep a dead subscriber for ever.
        (self.retransmit_at).get_or_insert(now + acks.retransmit_interval);
        // This one repeats what is unacknowledged, so the wait for an early retransmission restarts.
        if !self.is_retransmitting() {
            self.early.start(remote.ip(), &acks.round_trips, now);
        }
        (self.newest.nonce, self.newest.records) = (nonce, records);
        self.endpoint.sign(&self.newest)
    }

    /// Sends the newest Map-Notify again, if a timer is due.
    pub fn retransmit(&mut self, acks: &mut AwaitedAcks, now: Moment) -> Vec<Datagram> {
        let early = (self.early).fire(self.endpoint.rlocs[0], &mut acks.round_trips, now);
        if self.retransmit_at.is_some_and(|at| at <= now) {
            self.count_retransmission(acks.retransmit_interval, now);
        } else if !early {
            return Vec::new();
        }
        if let Some(sent) = self.unacknowledged.back_mut() {
            sent.retransmitted_at = Some(now);
        }
        let datagram = self.endpoint.sign(&self.newest);
        // An early retransmission is often needless, and must not disturb another program's port.
        let copy = control_port_copy(&datagram)
            .filter(|_| self.endpoint.both_ports || self.is_retransmitting());
        [datagram].into_iter().chain(copy).collect()
    }

    /// Moves on to the next ITR-RLOC when this one has had its share.
    fn count_retransmission(&mut self, interval: Duration, now: Moment) {
        if self.retransmissions < RETRANSMISSIONS {
            self.retransmissions += 1;
        } else {
            self.retransmissions = 0;
            self.rlocs_tried += 1;
            self.endpoint.rlocs.rotate_left(1);
        }
        self.retransmit_at = Some(now + ack_timeout(interval, self.retransmissions));
    }

    /// `None` if `ack` repeats none of the unacknowledged Map-Notifies.
    pub fn verify_ack(
        &self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
    ) -> Option<Result<VerifiedAck, Reject>> {
        let index = self.unacknowledged.iter().position(|sent| {
            sent.nonce == ack.nonce
                && (ack.records.is_empty() || first_prefix(&ack.records) == sent.first_prefix)
        })?;
        let excused = self.endpoint.lenient && auth.is_unauthenticated();
        let authentic = excused || from.signed_by(auth, &self.endpoint.keys).is_some();
        let port = from.remote.port();
        Some(
            authentic
                .then_some(VerifiedAck { index, port })
                .ok_or(Reject::AuthFailure),
        )
    }

    /// Takes the Map-Notify that was acked, and stops waiting for older ones.
    pub fn acknowledge(
        &mut self,
        ack: VerifiedAck,
        acks: &mut AwaitedAcks,
        now: Moment,
    ) -> Option<Sent> {
        let sent = (0..=ack.index)
            .filter_map(|_| self.pop_oldest(acks))
            .last()?;
        // An ack from 4342 shows that the xTR listens there. One from the port that it asked from
        // shows nothing, since it may send everything from that socket.
        let had_copy = self.endpoint.both_ports || self.is_retransmitting();
        if had_copy && ack.port == CONTROL_PORT && !self.endpoint.lenient {
            (self.endpoint.port, self.endpoint.both_ports) = (CONTROL_PORT, false);
        }
        let (peer, round_trips) = (self.endpoint.rlocs[0], &mut acks.round_trips);
        match sent.retransmitted_at {
            Some(at) => {
                round_trips.acknowledged_after_retransmission(peer, sent.nonce, now.since(at))
            }
            None => round_trips.acknowledged(peer, sent.nonce, Some(now.since(sent.at))),
        }
        self.early = EarlyTimer::default();
        if !self.unacknowledged.is_empty() {
            self.early.start(peer, &acks.round_trips, now);
        }
        (self.retransmissions, self.rlocs_tried) = (0, 0);
        self.retransmit_at =
            (!self.unacknowledged.is_empty()).then(|| now + acks.retransmit_interval);
        Some(sent)
    }

    /// Stops waiting for any ack.
    pub fn cancel(&mut self, acks: &mut AwaitedAcks) {
        self.keep_newest(0, acks);
        (self.retransmit_at, self.retransmissions, self.rlocs_tried) = (None, 0, 0);
        self.early = EarlyTimer::default();
    }

    fn keep_newest(&mut self, count: usize, acks: &mut AwaitedAcks) {
        while self.unacknowledged.len() > count {
            self.pop_oldest(acks);
        }
    }

    fn pop_oldest(&mut self, acks: &mut AwaitedAcks) -> Option<Sent> {
        let sent = self.unacknowledged.pop_front()?;
        acks.index.remove(&(sent.nonce, sent.remote, self.id));
        Some(sent)
    }
}
