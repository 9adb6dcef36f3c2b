//! A holding is one answer's scope, with every entry inside it. It is refreshed, evicted and
//! expired as a whole, so a prefix is never left in the cache without its more-specifics.
//!
//! Holdings do not overlap, with two exceptions: anything may lie in a subscription's hole, and a
//! plain answer for one host may lie where a subscription has nothing to say yet. Each entry thus
//! has one source, and is never set back by a second one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use waypost_map_cache::{Moment, Origin};
use waypost_wire::{EidPrefix, Key, Nonce, Record};

use super::cache::Owner;
use crate::prefix_map::PrefixMap;
use crate::pubsub::MAX_STEP;
use crate::timers::{Alarm, Timers};

pub(super) struct Holding {
    pub tag: u64,
    pub source: Source,
    pub since: Moment,
    pub last_used: Moment,
    /// How often it was found in use, to tell an established flow from a scan.
    pub times_used: u32,
    /// The cache had no room for part of it.
    pub overflowed: bool,
    pub review_at: Moment,
    /// While its locators are all down: when to ask again, and the wait before that.
    pub recheck: (Moment, Duration),
    pub alarm: Alarm,
}

pub(super) enum Source {
    /// `instead` says why, if a subscription was wanted.
    Reply {
        expires: Moment,
        instead: Option<Failure>,
    },
    Subscription(Box<Stream>),
}

/// The Map-Notifies of one subscription.
pub(super) struct Stream {
    pub resolver: IpAddr,
    /// Where they come from.
    pub server: IpAddr,
    /// The PubSubKey, if it comes from a one-time key.
    pub key: Option<Key>,
    /// The last Map-Notify applied, to know its retransmission from a different message.
    pub nonce: Nonce,
    pub records: Vec<Record>,
    /// The last nonce used in either direction.
    pub latest: Nonce,
    pub heard_at: Moment,
    pub confirmed_at: Moment,
    pub transferring: bool,
    /// It took a transfer, which a refresh must not repeat.
    pub large: bool,
    /// Entries may be missing or left over. Only a statement of the whole scope that cannot be a
    /// mere publication ends the doubt; an answer to the request that it caused may not be one.
    pub in_doubt: bool,
    /// The record for the scope was withdrawn, after which other Map-Servers may go silent.
    pub withdrawn: bool,
    /// The Map-Server has said that it removed the subscription.
    pub removed: bool,
    /// The parts that it does not serve, each with the tag under which that was last said.
    pub holes: BTreeMap<EidPrefix, u64>,
    pub publications: u64,
}

/// Why there is no subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    PolicyDenied,
    Authentication,
    PlainReply,
    Unauthenticated,
    NoKey,
}

impl Failure {
    pub fn reason(self) -> &'static str {
        match self {
            Self::PolicyDenied => {
                "refused by policy: no [[subscriber]] admits these RLOCs, IDs and prefix, or the subscription is locked"
            }
            Self::Authentication => {
                "refused: the Map-Server has no key for this subscriber, or the one-time key was reused"
            }
            Self::PlainReply => {
                "answered with a Map-Reply: the Map-Server has no PubSub, is over a limit, or does not proxy for the site"
            }
            Self::Unauthenticated => "the Map-Server does not authenticate its Map-Notifies",
            Self::NoKey => "the Map-Resolver has no pubsub-key or lisp-sec-key",
        }
    }

    pub fn is_refusal(self) -> bool {
        matches!(self, Self::PolicyDenied | Self::Authentication)
    }
}

impl Holding {
    pub fn stream(&self) -> Option<&Stream> {
        match &self.source {
            Source::Subscription(stream) => Some(stream),
            Source::Reply { .. } => None,
        }
    }

    pub fn stream_mut(&mut self) -> Option<&mut Stream> {
        match &mut self.source {
            Source::Subscription(stream) => Some(stream),
            Source::Reply { .. } => None,
        }
    }

    pub fn owner(&self) -> Owner {
        let origin = if self.stream().is_some() {
            Origin::Subscription
        } else {
            Origin::Reply
        };
        Owner {
            origin,
            tag: self.tag,
        }
    }
}

impl Stream {
    pub fn new(resolver: IpAddr, nonce: Nonce, now: Moment) -> Self {
        Self {
            resolver,
            server: resolver,
            key: None,
            nonce,
            records: Vec::new(),
            latest: nonce,
            heard_at: now,
            confirmed_at: now,
            transferring: false,
            large: false,
            in_doubt: false,
            withdrawn: false,
            removed: false,
            holes: BTreeMap::new(),
            publications: 0,
        }
    }

    pub fn hole_around(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        let before = self.holes.range(..=prefix).rev().map(|(hole, _)| *hole);
        before.take(1).find(|hole| hole.covers(prefix))
    }
}

#[derive(Default)]
pub(super) struct Holdings {
    pub scopes: PrefixMap<Holding>,
    /// A Map-Notify does not name its subscription; its nonce does.
    by_nonce: BTreeSet<(Nonce, EidPrefix)>,
    pub timers: Timers<EidPrefix>,
    /// Where the search for a holding to evict goes on.
    pub hand: Option<EidPrefix>,
    tags: u64,
}

impl Holdings {
    pub fn subscriptions(&self) -> usize {
        self.by_nonce.len()
    }

    pub fn new_tag(&mut self) -> u64 {
        self.tags += 1;
        self.tags
    }

    pub fn stream(&self, scope: EidPrefix) -> Option<&Stream> {
        self.scopes.get(&scope)?.stream()
    }

    pub fn stream_mut(&mut self, scope: EidPrefix) -> Option<&mut Stream> {
        self.scopes.get_mut(&scope)?.stream_mut()
    }

    /// The most specific subscription that covers `prefix`.
    pub fn subscription_around(&self, prefix: EidPrefix) -> Option<(EidPrefix, &Stream)> {
        self.scopes
            .covering(prefix)
            .find_map(|(scope, holding)| Some((scope, holding.stream()?)))
    }

    /// The subscription that keeps `prefix` current.
    pub fn serving(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        let (scope, stream) = self.subscription_around(prefix)?;
        stream.hole_around(prefix).is_none().then_some(scope)
    }

    pub fn any_subscription(&self) -> Option<EidPrefix> {
        self.by_nonce.first().map(|(_, scope)| *scope)
    }

    pub fn subscribed_where(&self, picked: impl Fn(&Stream) -> bool) -> Vec<EidPrefix> {
        let scopes = self.by_nonce.iter().map(|(_, scope)| *scope);
        scopes
            .filter(|&scope| self.stream(scope).is_some_and(&picked))
            .collect()
    }

    /// The subscriptions that are at `nonce`, or a permitted step before it.
    pub fn reaching(&self, nonce: Nonce) -> impl Iterator<Item = EidPrefix> {
        let start = (
            nonce.plus(MAX_STEP.wrapping_neg()),
            crate::pubsub::everything(),
        );
        let wraps = start.0 > nonce;
        let from_start = self
            .by_nonce
            .range(start..)
            .chain(self.by_nonce.iter().take_while(move |_| wraps));
        (from_start.take_while(move |(last, _)| nonce.steps_after(*last) <= MAX_STEP))
            .map(|(_, scope)| *scope)
    }

    /// Adds a holding, or gives the one that is there a new source.
    pub fn hold(&mut self, scope: EidPrefix, source: Source, now: Moment) {
        let earlier = self.remove(scope);
        if let Source::Subscription(stream) = &source {
            self.by_nonce.insert((stream.nonce, scope));
        }
        let holding = Holding {
            tag: self.new_tag(),
            source,
            since: now,
            last_used: earlier.as_ref().map_or(now, |earlier| earlier.last_used),
            times_used: earlier.as_ref().map_or(0, |earlier| earlier.times_used),
            overflowed: false,
            review_at: now,
            recheck: earlier.map(|earlier| earlier.recheck).unwrap_or_default(),
            alarm: Alarm::default(),
        };
        self.scopes.insert(scope, holding);
    }

    pub fn remove(&mut self, scope: EidPrefix) -> Option<Holding> {
        let mut holding = self.scopes.remove(&scope)?;
        self.timers.cancel(scope, &mut holding.alarm);
        if let Some(stream) = holding.stream() {
            self.by_nonce.remove(&(stream.nonce, scope));
        }
        Some(holding)
    }

    /// Records the Map-Notify that a subscription has come to.
    pub fn advance(&mut self, scope: EidPrefix, nonce: Nonce, records: &[Record], now: Moment) {
        let Some(stream) = self.scopes.get_mut(&scope).and_then(Holding::stream_mut) else {
            return;
        };
        self.by_nonce.remove(&(stream.nonce, scope));
        self.by_nonce.insert((nonce, scope));
        if !crate::pubsub::follows(stream.latest, nonce) {
            stream.latest = nonce;
        }
        (stream.nonce, stream.heard_at) = (nonce, now);
        records.clone_into(&mut stream.records);
    }

    pub fn review_at(&mut self, scope: EidPrefix, at: Moment) {
        if let Some(holding) = self.scopes.get_mut(&scope) {
            holding.review_at = at;
            self.timers.wake_by(scope, &mut holding.alarm, at);
        }
    }
}
