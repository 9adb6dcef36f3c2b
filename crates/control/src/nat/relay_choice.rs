//! Which relay a router behind a NAT uses, and whether it still has the binding (§5.1.1).
//!
//! Each RLOC behind a NAT sends Info-Requests from the data port to every relay on offer. One
//! relay is in use at a time, by one RLOC. The others stand by.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::Info;

use super::detection::{Uplink, Verdict};
use super::keepalive::{InfoAnswer, InfoExchange, InfoExchanges, Pair};
use crate::context::Context;
use crate::nat_findings::to_relay;
use crate::{Counter, Event, Reject};

/// How long a relay has to pass a Map-Notify back. One that does not has lost its Map-Server, has
/// the wrong key, or is full.
const NOTIFY_WAIT: Duration = Duration::from_secs(3);
/// For this long such a relay is used only if there is no other, and no public uplink.
const AVOID_FOR: Duration = Duration::from_secs(300);
/// An answer lists one relay at most. Padding for a second makes up for its longer header.
const PADDED_RELAYS: usize = 2;

#[derive(Default)]
pub(super) struct RelayChoice {
    keepalives: InfoExchanges,
    in_use: Option<Pair>,
    /// The relay has passed a Map-Notify back, and has not since denied having a binding.
    bound: bool,
    needs_registers: bool,
    /// With a relay that answers no Info-Request, Map-Registers are the keepalive.
    refresh_at: Option<Moment>,
    notify_deadline: Option<Moment>,
    /// It has passed. Whether the relay is at fault depends on whether a Map-Server answers us.
    notify_overdue: bool,
    /// When each was last found to be at fault.
    failed_at: BTreeMap<Pair, Moment>,
    /// The number that each relay drew when it started, which it sends in place of a TTL.
    start_numbers: BTreeMap<Pair, u32>,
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

    pub fn answered(&mut self, pair: Pair, reply: Info, now: Moment) -> Result<InfoAnswer, Reject> {
        let keepalive = self
            .keepalives
            .get_mut(pair)
            .filter(|sent| sent.awaits(reply.nonce));
        let (keepalive, seen) = keepalive.zip(reply.answer).ok_or(Reject::Unsolicited)?;
        let answer = keepalive.answered(seen.public, now);
        if self.in_use == Some(pair) && answer != InfoAnswer::Repeated {
            // A relay lists itself if it has a binding to where the request came from. After its
            // restart, that may be just one prefix that has been registered since.
            let bound = !seen.relays.is_empty();
            let restarted = self
                .start_numbers
                .get(&pair)
                .is_some_and(|&it| it != reply.ttl_minutes);
            self.needs_registers |=
                answer == InfoAnswer::Disturbed || restarted || (self.bound && !bound);
            self.bound = bound;
        }
        self.start_numbers.insert(pair, reply.ttl_minutes);
        Ok(answer)
    }

    /// A Map-Register has gone to the relay in use. Once there is a binding, it may be a retry for
    /// a dead Map-Server, so the others get time to answer their next refresh.
    pub fn register_sent(&mut self, register_interval: Duration, now: Moment) {
        let extra = if self.bound {
            register_interval
        } else {
            Duration::ZERO
        };
        let deadline = now + NOTIFY_WAIT + extra;
        self.notify_deadline = Some(self.notify_deadline.map_or(deadline, |at| at.min(deadline)));
    }

    /// Returns the RLOC that should ask the Map-Servers, if a Map-Notify has just become overdue.
    pub fn check_notify_deadline(&mut self, now: Moment) -> Option<IpAddr> {
        self.notify_deadline.take_if(|at| *at <= now)?;
        self.notify_overdue = true;
        // A relay that answers Info-Requests says itself whether it has the binding.
        self.bound &= self.public().is_some();
        self.in_use.map(|(rloc, _)| rloc)
    }

    /// A Map-Server has answered an Info-Request that did not go through the relay.
    pub fn map_server_answered(&mut self, answer: InfoAnswer, now: Moment) {
        match answer {
            InfoAnswer::Unchanged if std::mem::take(&mut self.notify_overdue) => {
                self.failed_at.extend(self.in_use.map(|pair| (pair, now)));
            }
            // It was away itself, so the relay gets another chance.
            InfoAnswer::Disturbed => {
                self.needs_registers |= self.notify_overdue || self.notify_deadline.is_some();
                (self.notify_deadline, self.notify_overdue) = (None, false);
            }
            _ => {}
        }
    }

    pub fn is_silent(&self, rloc: IpAddr) -> bool {
        self.keepalives.is_silent(rloc)
    }

    pub fn notify_deadline(&self) -> Option<Moment> {
        self.notify_deadline
    }

    pub fn network_changed(&mut self) {
        self.keepalives.network_changed();
    }

    pub fn registered_through(&mut self, relay: IpAddr) {
        if let Some(pair) = self.in_use.filter(|&(_, in_use)| in_use == relay) {
            self.failed_at.remove(&pair);
            (self.bound, self.notify_deadline, self.notify_overdue) = (true, None, false);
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
        let is_known = |pair: &Pair| self.keepalives.get(*pair).is_some();
        self.start_numbers.retain(|pair, _| is_known(pair));
        self.failed_at
            .retain(|pair, at| is_known(pair) && cx.now.since(*at) < AVOID_FOR);
        let best = self.best(uplinks);
        if best != self.in_use {
            (self.in_use, self.bound, self.notify_overdue) = (best, false, false);
            (self.notify_deadline, self.refresh_at) = (None, None);
            cx.counters.count(Counter::RelayChanges);
            let relay = best.map(|(_, relay)| relay);
            cx.event(Event::RelayChanged { relay });
        }
        if best.is_none() || self.public().is_some() {
            self.refresh_at = None;
        } else if self.refresh_at.is_none_or(|at| at <= cx.now) {
            self.needs_registers = true;
            self.refresh_at = Some(cx.now + refresh_interval);
            self.register_sent(Duration::ZERO, cx.now);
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
        next.into_iter().chain(self.refresh_at).min()
    }

    fn current(&self) -> Option<&InfoExchange> {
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
        let answering = candidates.clone().filter(|(pair, keepalive, _)| {
            keepalive.is_answering() && !self.failed_at.contains_key(pair)
        });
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
        // Those that have failed take turns.
        let may_work = (candidates.clone())
            .filter(|(_, it, _)| it.is_answering() || (it.is_silent() && it.public().is_none()))
            .map(|(pair, ..)| pair);
        may_work
            .min_by_key(|pair| (self.failed_at.get(pair), Some(*pair) != self.in_use))
            .or_else(|| {
                candidates
                    .map(|(pair, ..)| pair)
                    .find(|&pair| Some(pair) == self.in_use)
            })
    }
}
