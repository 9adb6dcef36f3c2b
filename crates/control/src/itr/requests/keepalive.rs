//! Whether a Map-Resolver is alive. RFC 9437 has no keepalive, so a dead Map-Server looks like one
//! with nothing to publish.
//!
//! A request for a real prefix cannot find out quickly, since RFC 9301 §5.3 allows only one a
//! second. So an ITR that has another Map-Resolver to turn to sends keepalives: plain Map-Requests,
//! each for another address that no host has.

use std::time::Duration;

use waypost_time::{Moment, RoundTrip};

/// The silence after which a keepalive is sent.
const INTERVAL: Duration = Duration::from_millis(2500);
/// At start this many keepalives follow one another. One sample alone gives a long timeout, and the
/// first often includes the wait for ARP.
const FIRST_SAMPLES: u32 = 6;
/// The least time that the last retransmission is given.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// The longest wait between keepalives to a Map-Resolver that answers none.
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// It has never answered two keepalives in a row. It may ignore them, or answer once in 3 s as
    /// RFC 9301 §5.4 recommends, so its silence means nothing.
    Unknown,
    Alive {
        heard_at: Moment,
    },
    /// The keepalive that was sent at `since` is being retransmitted.
    Checking {
        since: Moment,
        last_try: bool,
    },
    Dead {
        since: Moment,
    },
}

pub(super) struct Keepalive {
    state: State,
    round_trip: RoundTrip,
    samples: u32,
    awaiting: bool,
    /// Keepalives sent in this state.
    sent: u32,
    next: Moment,
}

impl Keepalive {
    pub fn new(now: Moment) -> Self {
        Self {
            state: State::Unknown,
            round_trip: RoundTrip::default(),
            samples: 0,
            awaiting: false,
            sent: 0,
            next: now,
        }
    }

    pub fn next_deadline(&self) -> Moment {
        self.next
    }

    /// Each retransmission leaves by the next uplink.
    pub fn retransmissions(&self) -> u32 {
        self.sent.saturating_sub(1)
    }

    pub fn answered(&mut self, round_trip: Duration, now: Moment) {
        self.round_trip.sample(round_trip);
        (self.samples, self.awaiting) = (self.samples.saturating_add(1), false);
        self.heard(now);
        if self.samples < FIRST_SAMPLES {
            self.next = now;
        }
    }

    /// Any other answer or publication shows that it is alive too.
    pub fn heard(&mut self, now: Moment) {
        if self.samples >= 2 {
            (self.state, self.sent, self.next) =
                (State::Alive { heard_at: now }, 0, now + INTERVAL);
        }
    }

    /// Starts again with a keepalive now. Silence towards the ITR's earlier RLOCs no longer counts.
    pub fn restart(&mut self, now: Moment) {
        if let State::Checking { since, .. } = self.state {
            self.state = State::Alive { heard_at: since };
        }
        (self.sent, self.next) = (0, now);
    }

    /// Brings the next keepalive forward, unless the Map-Resolver has just been heard. Returns when
    /// it becomes a suspect, if that is still open.
    pub fn check(&mut self, now: Moment) -> Option<Moment> {
        let timeout = self.round_trip.early_wait(0)?;
        match self.state {
            State::Alive { heard_at } if now.since(heard_at) > timeout => {
                self.next = now;
                Some(now + 2 * timeout)
            }
            State::Checking { since, .. } => Some(since + 2 * timeout).filter(|&at| at > now),
            _ => None,
        }
    }

    /// Whether two keepalives have had time for an answer, and got none.
    pub fn is_suspect(&self, now: Moment) -> bool {
        match (self.state, self.round_trip.timeout()) {
            (State::Checking { since, .. }, Some(timeout)) => now >= since + 2 * timeout,
            (state, _) => matches!(state, State::Dead { .. }),
        }
    }

    /// For a dead Map-Resolver, when the first unanswered keepalive was sent.
    pub fn dead_since(&self) -> Option<Moment> {
        match self.state {
            State::Dead { since } => Some(since),
            _ => None,
        }
    }

    /// Returns whether to send a keepalive now.
    pub fn poll(&mut self, now: Moment) -> bool {
        if self.next > now {
            return false;
        }
        let since = match self.state {
            State::Alive { .. } => now,
            State::Checking {
                since,
                last_try: false,
            } => since,
            State::Checking {
                since,
                last_try: true,
            } => {
                (self.state, self.sent, self.next) = (State::Dead { since }, 0, now + INTERVAL);
                return false;
            }
            State::Unknown | State::Dead { .. } => {
                if std::mem::replace(&mut self.awaiting, true) && self.state == State::Unknown {
                    self.samples = 0;
                }
                self.next = now + LONGEST_INTERVAL.min(INTERVAL * (1 << self.sent.min(4)));
                self.sent = self.sent.saturating_add(1);
                return true;
            }
        };
        let early = self.round_trip.early_wait(self.sent);
        let late = self.round_trip.timeout().unwrap_or_default().max(LAST_WAIT);
        self.sent += 1;
        // A distant Map-Resolver gets few early retransmissions or none, but still three tries.
        self.state = State::Checking {
            since,
            last_try: early.is_none() && self.sent >= 3,
        };
        self.next = now + early.unwrap_or(late);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Moment {
        Moment::from_origin(Duration::from_millis(milliseconds))
    }

    fn sent_in_a_minute(keepalive: &mut Keepalive) -> Vec<u64> {
        (0..60_000).filter(|&now| keepalive.poll(at(now))).collect()
    }

    #[test]
    fn a_resolver_that_stops_answering_is_found_dead_and_then_asked_ever_less() {
        let mut keepalive = Keepalive::new(at(0));
        // The first answer is slow, and does not count for long.
        for round_trip in [70, 20, 20, 20, 20, 20] {
            assert!(keepalive.poll(at(0)));
            keepalive.answered(Duration::from_millis(round_trip), at(0));
        }
        let sent = sent_in_a_minute(&mut keepalive);
        assert_eq!(
            sent,
            [
                2500, 2533, 2599, 2730, 2992, 6492, 8992, 13_992, 23_992, 43_992
            ]
        );
        assert_eq!(keepalive.dead_since(), Some(at(2500)));
        keepalive.heard(at(60_000));
        assert!(!keepalive.is_suspect(at(60_000)));
    }

    #[test]
    fn a_resolver_that_answers_once_in_three_seconds_is_never_suspected() {
        let (mut keepalive, mut allowed_at, mut sent) = (Keepalive::new(at(0)), 0, 0);
        for now in 0..300_000 {
            if keepalive.poll(at(now)) {
                sent += 1;
                if now >= allowed_at {
                    allowed_at = now + 3000;
                    keepalive.answered(Duration::from_millis(20), at(now));
                }
            }
            assert!(!keepalive.is_suspect(at(now)));
        }
        assert!(sent < 30, "{sent}");
    }

    #[test]
    fn a_resolver_that_ignores_keepalives_is_never_suspected() {
        let mut keepalive = Keepalive::new(at(0));
        keepalive.heard(at(0));
        assert_eq!(
            sent_in_a_minute(&mut keepalive),
            [0, 2500, 7500, 17_500, 37_500]
        );
        assert!(!keepalive.is_suspect(at(60_000)));
    }
}
