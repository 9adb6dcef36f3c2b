//! The Info-Requests from one RLOC to one server or relay. They show where that peer sees us,
//! keep the NAT's state for it alive, and show when it is gone.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::Rng;
use waypost_time::Moment;
use waypost_wire::{Info, Nonce};

use crate::Counter;
use crate::context::Context;

/// Requests in a row that may be lost before the peer counts as silent.
const TRIES: u32 = 6;
/// The wait for an answer is twice the round trip, and at least this.
const SHORTEST_RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct InfoExchange {
    /// Retries repeat it, so that a slow answer still counts.
    nonce: Nonce,
    /// Requests since the last answer.
    unanswered: u32,
    first_sent: Moment,
    /// `None` makes a request due at once.
    last_sent: Option<Moment>,
    /// The request that is under way may have left before the network changed.
    ask_again: bool,
    round_trip: Duration,
    /// The retries of the last request that may still be answered, and how long its answer took.
    retries: (u32, Duration),
    public: Option<SocketAddr>,
}

impl InfoExchange {
    /// Where the peer saw us when it last answered.
    pub fn public(&self) -> Option<SocketAddr> {
        self.public
    }

    pub fn is_silent(&self) -> bool {
        self.unanswered > TRIES
    }

    pub fn is_answering(&self) -> bool {
        self.public.is_some() && !self.is_silent()
    }

    /// When to send next, if requests are wanted every `interval`.
    fn due(&self, interval: Duration) -> Moment {
        let retry = (2 * self.round_trip).max(SHORTEST_RETRY);
        let wait = match self.unanswered {
            0 => interval,
            1..=TRIES => retry,
            more => (retry * (1 << (more - TRIES).min(16))).min(interval.max(retry)),
        };
        self.last_sent.map_or(Moment::default(), |at| at + wait)
    }

    /// Returns the nonce for the request that is being sent.
    fn send(&mut self, cx: &mut Context) -> Nonce {
        if self.unanswered == 0 || self.is_silent() {
            (self.nonce, self.first_sent) = (Nonce(cx.rng.random()), cx.now);
            self.retries.0 = 0;
        }
        self.unanswered = self.unanswered.saturating_add(1);
        self.last_sent = Some(cx.now);
        self.nonce
    }

    pub fn awaits(&self, nonce: Nonce) -> bool {
        (self.unanswered > 0 || self.retries.0 > 0) && nonce == self.nonce
    }

    pub fn answered(&mut self, public: SocketAddr, now: Moment) -> InfoAnswer {
        let took = now.since(self.first_sent);
        match self.unanswered {
            // So nothing was lost, and the first answer was to the first request.
            0 => {
                (self.retries.0, self.round_trip) =
                    (self.retries.0.saturating_sub(1), self.retries.1);
                return InfoAnswer::Repeated;
            }
            1 => self.round_trip = took,
            sent => self.retries = (sent.min(TRIES) - 1, took),
        }
        let disturbed = self.is_silent() || self.public.is_some_and(|before| before != public);
        (self.unanswered, self.public) = (0, Some(public));
        if std::mem::take(&mut self.ask_again) {
            self.last_sent = None;
        }
        if disturbed {
            InfoAnswer::Disturbed
        } else {
            InfoAnswer::Unchanged
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum InfoAnswer {
    Unchanged,
    /// The NAT may have lost its state since the answer before.
    Disturbed,
    /// It is for a retry of a request that has been answered, and says nothing new.
    Repeated,
}

/// One of our RLOCs, and a server or a relay.
pub(super) type Pair = (IpAddr, IpAddr);

#[derive(Default)]
pub(super) struct InfoExchanges(BTreeMap<Pair, InfoExchange>);

impl InfoExchanges {
    /// Keeps one from each of `rlocs` to each of `peers` in its family, and no others.
    pub fn keep(&mut self, rlocs: impl Iterator<Item = IpAddr>, peers: &[IpAddr]) {
        let mut before = std::mem::take(&mut self.0);
        for rloc in rlocs {
            for &peer in peers.iter().filter(|peer| peer.is_ipv4() == rloc.is_ipv4()) {
                let kept = before.remove(&(rloc, peer)).unwrap_or_default();
                self.0.entry((rloc, peer)).or_insert(kept);
            }
        }
    }

    pub fn get(&self, pair: Pair) -> Option<&InfoExchange> {
        self.0.get(&pair)
    }

    pub fn get_mut(&mut self, pair: Pair) -> Option<&mut InfoExchange> {
        self.0.get_mut(&pair)
    }

    /// Each peer that `rloc` asks.
    pub fn of(&self, rloc: IpAddr) -> impl Iterator<Item = (IpAddr, &InfoExchange)> + Clone {
        let all = self.0.iter();
        all.filter_map(move |(&(local, peer), keepalive)| {
            (local == rloc).then_some((peer, keepalive))
        })
    }

    /// Makes the requests from the `wanted` RLOCs due at once.
    pub fn ask_now(&mut self, wanted: impl Fn(IpAddr) -> bool) {
        for (_, keepalive) in self.0.iter_mut().filter(|((rloc, _), _)| wanted(*rloc)) {
            keepalive.last_sent = None;
        }
    }

    /// Has every peer asked again, with one request under way at a time.
    pub fn network_changed(&mut self) {
        for keepalive in self.0.values_mut() {
            match keepalive.unanswered {
                1..=TRIES => keepalive.ask_again = true,
                _ => keepalive.last_sent = None,
            }
        }
    }

    /// Whether `rloc` gets no answer from anywhere.
    pub fn is_silent(&self, rloc: IpAddr) -> bool {
        self.of(rloc).all(|(_, keepalive)| keepalive.is_silent())
    }

    /// `send` gets each request that is due, and how many have gone unanswered before it. Returns
    /// when the next is due.
    pub fn send_due(
        &mut self,
        interval: impl Fn(Pair, &InfoExchange) -> Duration,
        mut send: impl FnMut(Pair, Info, u32, &mut Context),
        cx: &mut Context,
    ) -> Option<Moment> {
        let dues = self.0.iter_mut().map(|(&pair, keepalive)| {
            let interval = interval(pair, keepalive);
            if keepalive.due(interval) <= cx.now {
                let unanswered = keepalive.unanswered;
                let request = Info {
                    nonce: keepalive.send(cx),
                    ..Info::default()
                };
                cx.counters.count(Counter::InfoRequestsSent);
                send(pair, request, unanswered, cx);
            }
            keepalive.due(interval)
        });
        dues.min()
    }
}
