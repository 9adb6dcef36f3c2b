//! Retransmitting a Map-Notify by the measured round trip, before the timers of RFC 9301 §5.7.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use waypost_time::{Moment, RoundTrip, TokenBucket};
use waypost_wire::Nonce;

use crate::recent::Recent;

/// A peer that finds no room displaces another, which has only the RFC's timers until its next ack.
const MAX_PEERS: usize = 1 << 16;
/// Early retransmissions a second, to one address and to all. Beyond these they are left out.
const RATE_PER_PEER: u32 = 200;
const RATE: u32 = 5_000;
/// How many Map-Notifies that were sent more than once are remembered after their first ack.
const MAX_REPEATED: usize = 4096;

#[derive(Default)]
struct Peer {
    round_trip: RoundTrip,
    rate: TokenBucket,
}

/// The round trip to each address that has authentically acked a Map-Notify.
#[derive(Default)]
pub(crate) struct RoundTrips {
    rfc_timers: bool,
    peers: BTreeMap<IpAddr, Peer>,
    rate: TokenBucket,
    /// The nonces for which a second ack may come.
    repeated: Recent<Nonce, (), MAX_REPEATED>,
}

impl RoundTrips {
    pub fn set_rfc_timers(&mut self, rfc_timers: bool) {
        self.rfc_timers = rfc_timers;
    }

    /// `elapsed` is `None` if the Map-Notify was retransmitted, so the ack cannot be timed.
    pub fn acknowledged(&mut self, peer: IpAddr, nonce: Nonce, elapsed: Option<Duration>) {
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&peer) {
            self.peers.pop_first();
        }
        let round_trip = &mut self.peers.entry(peer).or_default().round_trip;
        if let Some(elapsed) = elapsed {
            return round_trip.sample(elapsed);
        }
        round_trip.answered_untimed();
        self.expect_second_ack(nonce);
    }

    /// The ack came `elapsed` after the Map-Notify's last retransmission.
    pub fn acknowledged_after_retransmission(
        &mut self,
        peer: IpAddr,
        nonce: Nonce,
        elapsed: Duration,
    ) {
        if let Some(peer) = self.peers.get_mut(&peer) {
            peer.round_trip.answered_after_retransmission(elapsed);
        }
        self.expect_second_ack(nonce);
    }

    /// The Map-Notify with `nonce` was sent more than once.
    pub fn expect_second_ack(&mut self, nonce: Nonce) {
        self.repeated.insert(nonce, ());
    }

    /// Whether an ack that nothing awaits is just the answer to a needless retransmission.
    pub fn was_repeated(&self, nonce: Nonce) -> bool {
        self.repeated.contains_key(&nonce)
    }

    fn wait(&self, peer: IpAddr, sent: u32) -> Option<Duration> {
        let peer = self.peers.get(&peer).filter(|_| !self.rfc_timers)?;
        peer.round_trip.early_wait(sent)
    }
}

/// The early retransmissions to one peer since its last ack. Each wait is twice the one before.
#[derive(Default)]
pub(crate) struct EarlyTimer {
    at: Option<Moment>,
    sent: u32,
}

impl EarlyTimer {
    pub fn at(&self) -> Option<Moment> {
        self.at
    }

    pub fn start(&mut self, peer: IpAddr, round_trips: &RoundTrips, now: Moment) {
        self.at = round_trips.wait(peer, self.sent).map(|wait| now + wait);
    }

    /// Whether to retransmit now. If the timer is due, it is set for the next time.
    pub fn fire(&mut self, peer: IpAddr, round_trips: &mut RoundTrips, now: Moment) -> bool {
        // The peer may have been found silent by another timer meanwhile.
        if self.at.take_if(|at| *at <= now).is_none() || round_trips.wait(peer, self.sent).is_none()
        {
            return false;
        }
        self.sent += 1;
        self.start(peer, round_trips, now);
        round_trips.peers.get_mut(&peer).is_some_and(|peer| {
            if self.at.is_none() {
                peer.round_trip.unanswered();
            }
            peer.rate.admit(now, RATE_PER_PEER) && round_trips.rate.admit(now, RATE)
        })
    }
}
