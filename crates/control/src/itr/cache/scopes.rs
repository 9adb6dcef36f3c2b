//! A cached scope is the prefix that one Map-Reply or one subscription answers for, with every entry
//! inside it. It is refreshed, evicted and expired as a whole, so a prefix is never left in the
//! map-cache without its more-specifics.
//!
//! Scopes do not overlap, with two exceptions: any scope may lie in a subscription's excluded
//! prefix, and a Map-Reply for one host may lie where a subscription has no entry yet. So each entry
//! has one source, and a second source never sets it back.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::ops::Deref;
use std::time::Duration;

use waypost_map_cache::Origin;
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{Eid, EidPrefix, Nonce};

use super::entries::Owner;
use crate::itr::failure::Failure;
use crate::prefix_map::PrefixMap;
use crate::pubsub::subscriber::Subscription;
use crate::pubsub::{self, MAX_STEP};

/// The waits between requests for a mapping whose locators are all down.
const FIRST_RECHECK: Duration = Duration::from_secs(1);
const LONGEST_RECHECK: Duration = Duration::from_secs(30);

pub(in crate::itr) enum Source {
    /// With the reason why there is no subscription, if one was wanted.
    Reply {
        expires: Moment,
        failure: Option<Failure>,
        origin: Origin,
    },
    Subscription(Box<Subscription>),
}

pub(in crate::itr) struct CachedScope {
    source: Source,
    generation: u64,
    since: Moment,
    /// The map-cache had no room for part of it.
    overflowed: bool,
    traffic: Traffic,
    /// When to refresh, renew or expire it.
    review_at: Moment,
    alarm: Alarm,
}

/// What packets have done with a scope. It is kept when the scope gets a new source.
#[derive(Default)]
struct Traffic {
    last_used: Moment,
    /// How often the scope was found in use, which tells an established flow from a scan.
    times_used: u32,
    /// While all locators are down: when to ask again, and the wait that ends then.
    recheck_at: Moment,
    recheck_wait: Duration,
}

impl CachedScope {
    pub fn source(&self) -> &Source {
        &self.source
    }

    pub fn subscription(&self) -> Option<&Subscription> {
        match &self.source {
            Source::Subscription(subscription) => Some(subscription),
            Source::Reply { .. } => None,
        }
    }

    pub fn is_reply(&self) -> bool {
        self.subscription().is_none()
    }

    pub fn owner(&self) -> Owner {
        let origin = match self.source {
            Source::Reply { origin, .. } => origin,
            Source::Subscription(_) => Origin::Subscription,
        };
        Owner {
            origin,
            generation: self.generation,
        }
    }

    pub fn age(&self, now: Moment) -> Duration {
        now.since(self.since)
    }

    pub fn idle_time(&self, now: Moment) -> Duration {
        now.since(self.traffic.last_used)
    }

    /// The scope with the lowest rank is evicted first.
    pub fn eviction_rank(&self) -> impl Ord + use<> {
        (
            self.traffic.last_used,
            self.traffic.times_used,
            Reverse(self.since),
        )
    }

    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    pub fn set_overflowed(&mut self) {
        self.overflowed = true;
    }

    pub fn note_miss(&mut self, now: Moment) {
        self.traffic.last_used = now;
    }

    pub fn note_use(&mut self, now: Moment) {
        self.traffic.last_used = now;
        self.traffic.times_used = self.traffic.times_used.saturating_add(1);
    }

    pub fn expire_by(&mut self, limit: Moment) {
        if let Source::Reply { expires, .. } = &mut self.source {
            *expires = limit.min(*expires);
        }
    }

    /// Notes a packet that found every locator down, and returns whether to ask again now.
    pub fn note_no_locator(&mut self, now: Moment) -> bool {
        let Traffic {
            recheck_at,
            recheck_wait: wait,
            ..
        } = &mut self.traffic;
        if now < *recheck_at {
            return false;
        }
        let new_outage = wait.is_zero() || now.since(*recheck_at) > LONGEST_RECHECK;
        *wait = match new_outage {
            true => FIRST_RECHECK,
            false => (*wait * 2).min(LONGEST_RECHECK),
        };
        *recheck_at = now + *wait;
        true
    }
}

/// The cached scopes. They can be read as a [`PrefixMap`].
#[derive(Default)]
pub(in crate::itr) struct Scopes {
    by_prefix: PrefixMap<CachedScope>,
    /// The subscriptions, by the nonce of their last Map-Notify.
    by_nonce: BTreeSet<(Nonce, EidPrefix)>,
    reviews: Timers<EidPrefix>,
    last_generation: u64,
}

impl Deref for Scopes {
    type Target = PrefixMap<CachedScope>;

    fn deref(&self) -> &Self::Target {
        &self.by_prefix
    }
}

impl Scopes {
    pub fn subscription(&self, scope: EidPrefix) -> Option<&Subscription> {
        self.get(&scope)?.subscription()
    }

    pub fn subscriptions(&self) -> impl Iterator<Item = (EidPrefix, &Subscription)> {
        (self.by_nonce.iter()).filter_map(|&(_, scope)| Some((scope, self.subscription(scope)?)))
    }

    pub fn subscribed_where(&self, picked: impl Fn(&Subscription) -> bool) -> Vec<EidPrefix> {
        let picked = self.subscriptions().filter(|(_, one)| picked(one));
        picked.map(|(scope, _)| scope).collect()
    }

    pub fn subscription_count(&self) -> usize {
        self.by_nonce.len()
    }

    /// The most specific subscription that covers `prefix`.
    pub fn subscription_around(&self, prefix: EidPrefix) -> Option<(EidPrefix, &Subscription)> {
        (self.covering(prefix)).find_map(|(scope, cached)| Some((scope, cached.subscription()?)))
    }

    /// The subscription that keeps `prefix` current: it covers the prefix and does not exclude it.
    pub fn serving(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        let (scope, subscription) = self.subscription_around(prefix)?;
        subscription
            .exclusion_around(prefix)
            .is_none()
            .then_some(scope)
    }

    /// The most specific scope of either source that covers `prefix`.
    pub fn nearest(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        self.covering(prefix).next().map(|(scope, _)| scope)
    }

    /// The most specific scope from a Map-Reply that is wider than `prefix`.
    pub fn reply_around(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        let mut around = self.covering(prefix);
        Some(
            around
                .find(|(wider, cached)| *wider != prefix && cached.is_reply())?
                .0,
        )
    }

    /// The prefix to ask about when the mapping of `eid` may be out of date, if one is cached.
    pub fn prefix_to_verify(&self, eid: Eid) -> Option<EidPrefix> {
        let host = EidPrefix::host(eid);
        match self.nearest(host)? == host {
            true => Some(host),
            false => self.serving(host).or(Some(host)),
        }
    }

    /// The subscriptions whose last Map-Notify had `nonce`, or one that `nonce` follows.
    pub fn in_sequence_with(&self, nonce: Nonce) -> impl Iterator<Item = EidPrefix> {
        let start = (nonce.plus(MAX_STEP.wrapping_neg()), pubsub::everything());
        let wraps = start.0 > nonce;
        let wrapped = self.by_nonce.iter().take_while(move |_| wraps);
        (self.by_nonce.range(start..).chain(wrapped))
            .take_while(move |(last, _)| nonce.steps_after(*last) <= MAX_STEP)
            .map(|(_, scope)| *scope)
    }

    pub fn get_mut(&mut self, scope: EidPrefix) -> Option<&mut CachedScope> {
        self.by_prefix.get_mut(&scope)
    }

    /// Changes the subscription to `scope`, if there is one, and keeps the index by nonce current.
    pub fn update<T>(
        &mut self,
        scope: EidPrefix,
        change: impl FnOnce(&mut Subscription) -> T,
    ) -> Option<T> {
        let Source::Subscription(subscription) = &mut self.by_prefix.get_mut(&scope)?.source else {
            return None;
        };
        let before = subscription.received_nonce();
        let result = change(subscription);
        if subscription.received_nonce() != before {
            self.by_nonce.remove(&(before, scope));
            self.by_nonce.insert((subscription.received_nonce(), scope));
        }
        Some(result)
    }

    /// Adds a scope, or gives the one that is there a new source.
    pub fn insert(&mut self, scope: EidPrefix, source: Source, now: Moment) {
        let unused = Traffic {
            last_used: now,
            ..Traffic::default()
        };
        let traffic = self.remove(scope).map_or(unused, |earlier| earlier.traffic);
        if let Source::Subscription(subscription) = &source {
            self.by_nonce.insert((subscription.received_nonce(), scope));
        }
        self.last_generation += 1;
        let cached = CachedScope {
            source,
            generation: self.last_generation,
            since: now,
            overflowed: false,
            traffic,
            review_at: now,
            alarm: Alarm::default(),
        };
        self.by_prefix.insert(scope, cached);
    }

    pub fn remove(&mut self, scope: EidPrefix) -> Option<CachedScope> {
        let mut cached = self.by_prefix.remove(&scope)?;
        self.reviews.cancel(scope, &mut cached.alarm);
        if let Some(subscription) = cached.subscription() {
            self.by_nonce
                .remove(&(subscription.received_nonce(), scope));
        }
        Some(cached)
    }

    /// From now on, the scope's entries are stale until they are stored again.
    pub fn start_generation(&mut self, scope: EidPrefix) {
        self.last_generation += 1;
        if let Some(cached) = self.by_prefix.get_mut(&scope) {
            (cached.generation, cached.overflowed) = (self.last_generation, false);
        }
    }

    pub fn review_at(&mut self, scope: EidPrefix, at: Moment) {
        if let Some(cached) = self.by_prefix.get_mut(&scope) {
            cached.review_at = at;
            self.reviews.wake_by(scope, &mut cached.alarm, at);
        }
    }

    pub fn next_review(&self) -> Option<Moment> {
        self.reviews.next()
    }

    pub fn take_due_reviews(&mut self, now: Moment) -> Vec<EidPrefix> {
        let mut woken = self.reviews.due(now);
        woken.retain(|&scope| {
            self.by_prefix.get_mut(&scope).is_some_and(|cached| {
                self.reviews.cancel(scope, &mut cached.alarm);
                if cached.review_at > now {
                    self.reviews.set(scope, &mut cached.alarm, cached.review_at);
                }
                cached.review_at <= now
            })
        });
        woken
    }
}
