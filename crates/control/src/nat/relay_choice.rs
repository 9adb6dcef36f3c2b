//! Which relay a router behind a NAT uses, and whether it still has the binding (§5.1.1).
//!
//! Each RLOC behind a NAT sends Info-Requests from the data port to every relay on offer. One
//! relay is in use at a time, by one RLOC. The others stand by.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::Info;

use super::detection::{Uplink, Verdict};
use super::keepalive::{Keepalive, Keepalives, Pair};
use crate::context::Context;
use crate::nat_findings::to_relay;
use crate::{Counter, Event, Reject};

/// How long a relay that answers no Info-Request has to pass a Map-Notify back.
const NOTIFY_WAIT: Duration = Duration::from_secs(3);
/// An answer lists one relay at most. Padding for a second makes up for its longer header.
const PADDED_RELAYS: usize = 2;

#[derive(Default)]
pub(super) struct RelayChoice {
    keepalives: Keepalives,
    in_use: Option<Pair>,
    /// The relay has passed a Map-Notify back, and has not since denied having a binding.
    bound: bool,
    needs_registers: bool,
    /// With a relay that answers no Info-Request, Map-Registers are the keepalive.
    refresh_at: Option<Moment>,
    notify_deadline: Option<Moment>,
    /// Each time that such a relay passes nothing back, the next is tried.
    missed_notifies: usize,
}

impl RelayChoice {
    pub fn in_use(&self) -> Option<Pair> {
        self.in_use
    }

    /// Where the relay in use sees our data port.
    pub fn public(&self) -> Option<SocketAddr> {
        self.current()?.public()
    }

    pub fn is_bound(&self) -> bool {
        self.bound && (self.current()).is_some_and(|it| it.is_answering() || it.public().is_none())
    }

    pub fn knows(&self, pair: Pair) -> bool {
        self.keepalives.get(pair).is_some()
    }

    /// Whether the ETR has to send its Map-Registers again.
    pub fn take_needs_registers(&mut self) -> bool {
        std::mem::take(&mut self.needs_registers)
    }

    /// Returns whether the NAT may have lost its state.
    pub fn answered(&mut self, pair: Pair, reply: Info, now: Moment) -> Result<bool, Reject> {
        let keepalive = self
            .keepalives
            .get_mut(pair)
            .filter(|sent| sent.awaits(reply.nonce));
        let (keepalive, answer) = keepalive.zip(reply.answer).ok_or(Reject::Unsolicited)?;
        let disturbed = keepalive.answered(answer.public, now);
        if self.in_use == Some(pair) {
            // A relay lists itself if it has a binding to where the request came from.
            let bound = !answer.relays.is_empty();
            self.needs_registers |= disturbed || (self.bound && !bound);
            self.bound = bound;
        }
        Ok(disturbed)
    }

    pub fn registered_through(&mut self, relay: IpAddr) {
        if self.in_use.is_some_and(|(_, in_use)| in_use == relay) {
            (self.bound, self.notify_deadline) = (true, None);
        }
    }

    pub fn ask_now(&mut self, rloc: IpAddr) {
        self.keepalives.ask_now(|local| local == rloc);
    }

    pub fn choose(
        &mut self,
        uplinks: &[Uplink],
        offered: &[IpAddr],
        refresh_interval: Duration,
        cx: &mut Context,
    ) {
        // A new RLOC asks the relays before it is known to need one, which saves a round trip.
        let asking = (uplinks.iter())
            .filter(|it| matches!(it.verdict, Verdict::Checking | Verdict::BehindNat));
        self.keepalives
            .keep(asking.map(|uplink| uplink.rloc.address), offered);
        if self.notify_deadline.take_if(|at| *at <= cx.now).is_some() {
            (self.missed_notifies, self.bound) = (self.missed_notifies + 1, false);
        }
        let best = self.best(uplinks);
        if best != self.in_use {
            (self.in_use, self.bound) = (best, false);
            (self.notify_deadline, self.refresh_at) = (None, None);
            cx.counters.count(Counter::RelayChanges);
            let relay = best.map(|(_, relay)| relay);
            cx.event(Event::RelayChanged { relay });
        }
        if best.is_none() || self.public().is_some() {
            (self.notify_deadline, self.refresh_at) = (None, None);
        } else if self.refresh_at.is_none_or(|at| at <= cx.now) {
            self.needs_registers = true;
            self.refresh_at = Some(cx.now + refresh_interval);
            self.notify_deadline.get_or_insert(cx.now + NOTIFY_WAIT);
        }
    }

    /// The relay in use is asked every `interval`, and any other every `standby`. Returns the
    /// next deadline.
    pub fn send_due(
        &mut self,
        interval: Duration,
        standby: Duration,
        cx: &mut Context,
    ) -> Option<Moment> {
        let next = self.keepalives.send_due(
            |pair, keepalive| match self.in_use == Some(pair) && keepalive.public().is_some() {
                true => interval,
                false => standby,
            },
            |(rloc, relay), request, _, cx| {
                let payload = request.encode_request(None, relay, PADDED_RELAYS);
                cx.send_output(to_relay(rloc, relay, relay, payload));
            },
            cx,
        );
        [next, self.refresh_at, self.notify_deadline]
            .into_iter()
            .flatten()
            .min()
    }

    fn current(&self) -> Option<&Keepalive> {
        self.keepalives.get(self.in_use?)
    }

    /// The first relay to answer is the nearest, and is kept for as long as it answers.
    fn best(&self, uplinks: &[Uplink]) -> Option<Pair> {
        let behind_nat = uplinks
            .iter()
            .filter(|uplink| uplink.verdict == Verdict::BehindNat);
        let candidates = behind_nat.flat_map(|Uplink { rloc, .. }| {
            let asked = self.keepalives.of(rloc.address);
            asked.map(|(relay, keepalive)| ((rloc.address, relay), keepalive, rloc.priority))
        });
        let answering = candidates
            .clone()
            .filter(|(_, keepalive, _)| keepalive.is_answering());
        let best =
            answering.min_by_key(|&(pair, _, priority)| (priority, Some(pair) != self.in_use));
        // Map-Registers go through the relay, so a dead one would silence a public RLOC too.
        if best.is_some()
            || uplinks
                .iter()
                .any(|uplink| uplink.verdict == Verdict::Public)
        {
            return best.map(|(pair, ..)| pair);
        }
        // The draft does not ask a relay to answer Info-Requests, so one that never has may work.
        let never_answered: Vec<_> = (candidates.clone())
            .filter(|(_, keepalive, _)| keepalive.is_silent() && keepalive.public().is_none())
            .collect();
        match self.missed_notifies.checked_rem(never_answered.len()) {
            Some(turn) => Some(never_answered[turn].0),
            None => candidates
                .map(|(pair, ..)| pair)
                .find(|&pair| Some(pair) == self.in_use),
        }
    }
}
