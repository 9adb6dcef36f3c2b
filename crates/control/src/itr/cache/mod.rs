//! The map-cache, and what decides how long its entries stay: their scope, the operator's standing
//! subscriptions, use, and room.
//!
//! It sends no Map-Request itself. What it needs from the mapping system it queues as [`Task`]s.

mod entries;
mod scopes;
mod standing;
mod unsolicited;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use waypost_map_cache::{Mapping, Origin};
use waypost_time::Moment;
use waypost_wire::{EidPrefix, Record};

use self::entries::Entries;
pub(super) use self::scopes::{CachedScope, Scopes, Source};
pub(super) use self::standing::Reason;
use self::standing::Standing;
use self::unsolicited::Unsolicited;
pub(super) use self::unsolicited::configured_for;
use super::failure::Failure;
use super::notification::Notification;
use super::task::{Kind, Retransmit, Task, Unsubscription};
use crate::context::Context;
use crate::pubsub::subscriber::Subscription;
use crate::stored::Stored;
use crate::{Counter, Event, ItrSettings, Reject, RestoreError};

/// The most cached scopes. Each may be a subscription, with state at a Map-Server.
const MAX_SCOPES: usize = 100_000;
/// How many scopes are compared to choose one to evict.
const EVICTION_SAMPLE: usize = 16;
/// How long before it expires a Map-Reply that is in use is renewed.
const RENEWAL_LEAD: Duration = Duration::from_secs(5);

pub(super) struct MapCache {
    settings: Arc<ItrSettings>,
    entries: Entries,
    scopes: Scopes,
    standing: Standing,
    /// When to ask again for the standing subscriptions that are not served.
    retry_standing_at: Option<Moment>,
    unsolicited: Unsolicited,
    /// Where the last search for a scope to evict ended.
    eviction_cursor: Option<EidPrefix>,
    tasks: VecDeque<Task>,
}

impl MapCache {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        Ok(Self {
            settings: Arc::default(),
            entries: Entries::default(),
            scopes: Scopes::default(),
            standing: Standing::default(),
            retry_standing_at: None,
            unsolicited: Unsolicited::restore(stored)?,
            eviction_cursor: None,
            tasks: VecDeque::new(),
        })
    }

    pub fn configure(&mut self, settings: Arc<ItrSettings>, cx: &mut Context) {
        self.settings = settings;
        for prefix in self.entries.set_static(&self.settings.static_mappings, cx) {
            self.clear(Some(prefix), cx);
        }
        for prefix in self.standing.configure(&self.settings.subscribe) {
            // A subscription that packets use stays, like one that was made on a miss.
            if let Some(scope) = self.scopes.serving(prefix)
                && !self.standing.needs(scope)
                && !self.entries.take_used(scope)
            {
                self.give_up(scope, cx);
            }
        }
        self.request_standing(cx.now);
        while self.entries.learned() > self.settings.cache_limit && self.evict(None, cx) {}
    }

    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    pub fn scopes(&self) -> &Scopes {
        &self.scopes
    }

    pub fn scopes_mut(&mut self) -> &mut Scopes {
        &mut self.scopes
    }

    pub fn standing(&self) -> &Standing {
        &self.standing
    }

    pub fn push_task(&mut self, task: Task) {
        self.tasks.push_back(task);
    }

    pub fn next_task(&mut self) -> Option<Task> {
        self.tasks.pop_front()
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.scopes.next_review(),
            self.retry_standing_at,
            self.unsolicited.next_expiry(),
            self.entries.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        for scope in self.scopes.take_due_reviews(cx.now) {
            match self.scopes.get(&scope).map(CachedScope::source) {
                Some(Source::Subscription(_)) => self.review_subscription(scope, cx),
                Some(Source::Reply { expires, .. }) if *expires > cx.now => {
                    if self.note_use(scope, cx.now) || self.standing.needs(scope) {
                        self.push_task(Task::Renew(scope));
                    }
                    self.schedule_renewal(scope, cx.now);
                }
                _ => self.remove_scope(scope, cx),
            }
        }
        if self.retry_standing_at.is_some_and(|at| at <= cx.now) {
            self.request_standing(cx.now);
        }
        self.unsolicited.expire(&mut self.entries, cx);
        self.entries.prune(cx);
    }

    /// The kind of request that suits what is cached around `prefix`. `None` during its transfer,
    /// which a request would start again.
    pub fn request_kind(&self, prefix: EidPrefix, after_miss: bool) -> Option<Kind> {
        Some(match self.scopes.subscription_around(prefix) {
            None => Kind::Subscribe,
            Some((scope, _)) if after_miss && self.is_disposable(scope) => Kind::Subscribe,
            Some((scope, own)) if scope == prefix && own.is_transferring() => return None,
            Some((scope, _)) if scope == prefix => Kind::Refresh,
            Some((_, wider)) => match wider.exclusion_around(prefix) {
                Some(excluded) if !self.standing.is_carved_out(excluded) => Kind::Subscribe,
                _ => Kind::Plain,
            },
        })
    }

    /// Whether every entry of `scope` has been withdrawn, and no standing subscription needs it.
    pub fn is_disposable(&self, scope: EidPrefix) -> bool {
        !self.standing.needs(scope) && self.entries.learned_within(scope).next().is_none()
    }

    /// Starts a subscription in place of the Map-Replies around it and the scopes inside it. False
    /// if a wider subscription leaves no room for it.
    pub fn add_subscription(
        &mut self,
        scope: EidPrefix,
        subscription: Subscription,
        cx: &mut Context,
    ) -> bool {
        if let Some(wider) = self.conflicting_subscription(scope) {
            if !self.is_disposable(wider) {
                return false;
            }
            self.end_subscription(wider, Retransmit::Never);
            self.remove_scope(wider, cx);
        }
        if let Some(wider) = self.scopes.reply_around(scope) {
            self.remove_scope(wider, cx);
        }
        self.add_scope(scope, Source::Subscription(Box::new(subscription)), cx.now);
        self.standing.clear_failures(scope);
        true
    }

    /// The subscription that leaves no room for one to `scope`.
    pub fn conflicting_subscription(&self, scope: EidPrefix) -> Option<EidPrefix> {
        match self.subscriptions_nest() {
            true => self.scopes.serving(scope),
            false => Some(self.scopes.subscription_around(scope)?.0),
        }
    }

    pub fn subscriptions_nest(&self) -> bool {
        self.settings.nonce_policy().subscriptions_nest()
    }

    /// Adds a scope, which takes over the entries of those inside it.
    pub fn add_scope(&mut self, scope: EidPrefix, source: Source, now: Moment) {
        self.scopes.insert(scope, source, now);
        self.absorb(scope, scope);
    }

    /// The jitter keeps subscriptions that began together from being refreshed together.
    pub fn schedule_refresh(&mut self, scope: EidPrefix, cx: &mut Context) {
        let wait = self
            .settings
            .refresh_interval
            .mul_f64(cx.rng.random_range(0.9..1.0));
        self.scopes.review_at(scope, cx.now + wait);
    }

    /// A Map-Reply is renewed shortly before it expires. An ITR that subscribes asks sooner, since
    /// the Map-Server may take a subscription by then.
    pub fn schedule_renewal(&mut self, scope: EidPrefix, now: Moment) {
        let Some(Source::Reply { expires, .. }) = self.scopes.get(&scope).map(CachedScope::source)
        else {
            return;
        };
        let left = expires.since(now);
        let mut wait = if left > RENEWAL_LEAD {
            left - RENEWAL_LEAD
        } else {
            left
        };
        if self.settings.subscribes() {
            wait = wait.min(self.settings.refresh_interval);
        }
        self.scopes.review_at(scope, now + wait);
    }

    /// Caches one record of `scope`. If there is no room, the entries that cover it go too, so that
    /// its packets cause a request and do not follow a wider mapping.
    pub fn store(
        &mut self,
        scope: EidPrefix,
        prefix: EidPrefix,
        record: &Record,
        cx: &mut Context,
    ) {
        let Some(cached) = self.scopes.get(&scope) else {
            return;
        };
        let (owner, overflowed) = (cached.owner(), cached.has_overflowed());
        let fits = match self.entries.contains(prefix) {
            true => !(overflowed && prefix == scope),
            false => !overflowed && (self.make_room(scope, cx) || prefix == scope),
        };
        if fits {
            return self.entries.set(prefix, record, owner, cx);
        }
        cx.counters.reject(Reject::CacheFull);
        self.entries
            .remove_covering(prefix, |wider, _| wider.length() > scope.length(), cx);
        self.entries.set_send_map_request(scope, owner, cx);
        if let Some(cached) = self.scopes.get_mut(scope) {
            cached.set_overflowed();
        }
    }

    pub fn remove_entry(&mut self, prefix: EidPrefix, cx: &mut Context) {
        self.entries.remove(prefix, cx);
    }

    /// Removes the entries in `part` that `stale` picks, but none of a scope inside `scope`.
    pub fn remove_entries(
        &mut self,
        scope: EidPrefix,
        part: EidPrefix,
        stale: impl Fn(EidPrefix, &Mapping) -> bool,
        cx: &mut Context,
    ) {
        let own = |prefix| self.scopes.nearest(prefix) == Some(scope);
        self.entries.remove_within(
            part,
            |prefix, entry| stale(prefix, entry) && own(prefix),
            cx,
        );
    }

    /// Removes a scope and its entries, without telling the Map-Server.
    pub fn remove_scope(&mut self, scope: EidPrefix, cx: &mut Context) {
        self.remove_entries(
            scope,
            scope,
            |_, entry| entry.origin != Origin::Unsolicited,
            cx,
        );
        let Some(removed) = self.scopes.remove(scope) else {
            return;
        };
        for &excluded in removed
            .subscription()
            .into_iter()
            .flat_map(|s| s.exclusions().keys())
        {
            self.standing.remove_delegation(excluded);
        }
        if let Some((wider, subscription)) = self.scopes.subscription_around(scope)
            && subscription.exclusions().contains_key(&scope)
            && let Some(owner) = self.scopes.get(&wider).map(CachedScope::owner)
        {
            self.entries.set_send_map_request(scope, owner, cx);
        }
    }

    /// Tells the Map-Server to end the subscription to `scope`, if there is one. The entries stay.
    pub fn end_subscription(&mut self, scope: EidPrefix, retransmit: Retransmit) {
        if let Some(subscription) = self.scopes.subscription(scope) {
            let (resolver, latest_nonce) = (subscription.resolver(), subscription.latest_nonce());
            let unsubscription = Unsubscription {
                scope,
                resolver,
                latest_nonce,
            };
            self.push_task(Task::Unsubscribe(unsubscription, retransmit));
        }
    }

    /// Removes a scope for good, at the Map-Server too.
    pub fn give_up(&mut self, scope: EidPrefix, cx: &mut Context) {
        if self.scopes.subscription(scope).is_some() {
            self.end_subscription(scope, Retransmit::UntilConfirmed);
            self.standing.remove_carve_outs(|inner| scope.covers(inner));
        }
        self.remove_scope(scope, cx);
    }

    /// Makes `prefix` a part of `scope` that its subscription does not serve.
    pub fn exclude(&mut self, scope: EidPrefix, prefix: EidPrefix, cx: &mut Context) {
        let Some(cached) = self.scopes.get(&scope) else {
            return;
        };
        let around = cached
            .subscription()
            .and_then(|s| s.exclusion_around(prefix));
        if around.is_some_and(|wider| wider != prefix) {
            return;
        }
        let owner = cached.owner();
        if self
            .scopes
            .update(scope, |s| s.exclude(prefix, owner.generation))
            != Some(true)
        {
            return cx.counters.reject(Reject::SubscriptionsFull);
        }
        self.remove_entries(scope, prefix, |inner, _| inner != prefix, cx);
        if !self.scopes.contains_key(&prefix) {
            self.entries.set_send_map_request(prefix, owner, cx);
        }
        // A standing subscription also wants the parts that other Map-Servers serve.
        let wanted = self
            .standing
            .covering(prefix)
            .any(|(wider, _)| scope.covers(wider));
        if wanted && !self.standing.contains_key(&prefix) && !self.standing.is_carved_out(prefix) {
            self.add_standing(prefix, Reason::Delegation, cx);
        }
    }

    /// Undoes [`Self::exclude`].
    pub fn include(&mut self, scope: EidPrefix, prefix: EidPrefix) {
        self.scopes
            .update(scope, |subscription| subscription.include(prefix));
        self.standing.remove_delegation(prefix);
        self.absorb(scope, prefix);
    }

    pub fn unsolicited(
        &mut self,
        message: Notification<'_>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let cache = (&mut self.entries, &self.scopes);
        self.unsolicited.receive(message, &self.settings, cache, cx)
    }

    /// Forgets what was learned about `part`, or everything. Standing subscriptions ask again.
    pub fn clear(&mut self, part: Option<EidPrefix>, cx: &mut Context) {
        let overlaps = |scope: &EidPrefix| part.is_none_or(|part| part.overlaps(*scope));
        let scopes: Vec<EidPrefix> = self.scopes.keys().copied().filter(overlaps).collect();
        for scope in scopes {
            self.end_subscription(scope, Retransmit::Never);
            self.remove_scope(scope, cx);
        }
        self.unsolicited.clear(part, &mut self.entries, cx);
        self.request_standing(cx.now);
    }

    /// The operator's `subscribe`.
    pub fn subscribe(&mut self, prefix: EidPrefix, cx: &mut Context) {
        // Without nesting, only the wider subscription can serve a prefix inside a carve-out.
        let nest = self.subscriptions_nest();
        self.standing
            .remove_carve_outs(|carved| carved == prefix || (!nest && carved.covers(prefix)));
        self.add_standing(prefix, Reason::Command, cx);
    }

    /// The operator's `unsubscribe`: ends a subscription, or carves the prefix out of a wider one.
    pub fn unsubscribe(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let was_standing = self.standing.remove(prefix);
        let own = (self.scopes.serving(prefix))
            .filter(|&scope| scope == prefix || (was_standing && !self.standing.needs(scope)));
        if let Some(scope) = own {
            self.give_up(scope, cx);
        }
        match self
            .scopes
            .subscription_around(prefix)
            .map(|(wider, _)| wider)
        {
            Some(wider) if self.standing.carve_out(prefix) => {
                self.exclude(wider, prefix, cx);
                self.push_task(Task::Ask(prefix, Kind::Unsubscribe));
            }
            Some(_) => cx.counters.reject(Reject::SubscriptionsFull),
            None if own.is_none() => cx.event(Event::Unsubscribed { prefix }),
            None => {}
        }
        self.request_standing_inside(prefix);
    }

    /// Keeps the reason for `show`, if `prefix` is a standing subscription.
    pub fn note_failure(&mut self, prefix: EidPrefix, failure: Failure) {
        self.standing.set_failure(prefix, Some(failure));
    }

    /// The Map-Server has refused to serve `prefix`.
    pub fn refused(&mut self, prefix: EidPrefix, cx: &mut Context) {
        if self.scopes.subscription(prefix).is_some() {
            self.remove_scope(prefix, cx);
        }
        self.request_standing_inside(prefix);
    }

    fn add_standing(&mut self, prefix: EidPrefix, reason: Reason, cx: &mut Context) {
        if !self.standing.add(prefix, reason) {
            return cx.counters.reject(Reject::SubscriptionsFull);
        }
        self.retry_standing_at
            .get_or_insert(cx.now + self.settings.refresh_interval);
        self.request_unserved(vec![prefix]);
    }

    fn request_standing(&mut self, now: Moment) {
        self.retry_standing_at =
            (!self.standing.is_empty()).then(|| now + self.settings.refresh_interval);
        self.request_unserved(self.standing.keys().copied().collect());
    }

    /// These were waiting for the subscription to `wider`, which will not come.
    fn request_standing_inside(&mut self, wider: EidPrefix) {
        self.request_unserved(
            self.standing
                .inside(wider)
                .map(|(prefix, _)| prefix)
                .collect(),
        );
    }

    fn request_unserved(&mut self, prefixes: Vec<EidPrefix>) {
        for prefix in prefixes {
            let unserved = match self.scopes.subscription_around(prefix) {
                Some((_, wider)) => wider.exclusion_around(prefix).is_some(),
                None => !self.standing.waits_for_wider(prefix),
            };
            if unserved {
                self.push_task(Task::Ask(prefix, Kind::Subscribe));
            }
        }
    }

    /// Removes the narrower scopes in `part` of `scope`. Their entries stay, and now belong to it.
    fn absorb(&mut self, scope: EidPrefix, part: EidPrefix) {
        let within = self.scopes.within(part).map(|(inner, _)| inner);
        for inner in within.filter(|&inner| inner != scope).collect::<Vec<_>>() {
            // Without nesting the Map-Server has ended it, and an unsubscription would carve it out.
            if self.subscriptions_nest() {
                self.end_subscription(inner, Retransmit::Never);
            }
            self.scopes.remove(inner);
        }
    }

    fn review_subscription(&mut self, scope: EidPrefix, cx: &mut Context) {
        let standing = self.standing.needs(scope);
        if !standing {
            self.note_use(scope, cx.now);
        }
        let Some(cached) = self.scopes.get(&scope) else {
            return;
        };
        if !standing && cached.idle_time(cx.now) >= self.settings.idle_timeout {
            return self.give_up(scope, cx);
        }
        let interval = self.settings.refresh_interval;
        let receiving = (cached.subscription())
            .is_some_and(|s| s.is_transferring() && s.silence(cx.now) < interval / 2);
        let has_room = self.entries.learned() < self.settings.cache_limit / 8 * 7;
        if cached.has_overflowed() && has_room {
            self.push_task(Task::Ask(scope, Kind::Resync));
        } else if !receiving {
            self.push_task(Task::Ask(scope, Kind::Refresh));
        }
        // The entries stay while the Map-Server is silent: old locators are better than none.
        self.scopes.review_at(scope, cx.now + interval);
    }

    /// Returns whether packets have used the scope since the last call.
    fn note_use(&mut self, scope: EidPrefix, now: Moment) -> bool {
        let used = self.entries.take_used(scope);
        if used && let Some(cached) = self.scopes.get_mut(scope) {
            cached.note_use(now);
        }
        used
    }

    /// Evicts until there is room for one more entry of `scope`. False if that is impossible.
    fn make_room(&mut self, scope: EidPrefix, cx: &mut Context) -> bool {
        while self.entries.learned() >= self.settings.cache_limit || self.scopes.len() > MAX_SCOPES
        {
            if !self.evict(Some(scope), cx) {
                return false;
            }
        }
        true
    }

    /// Evicts the least used of the next few scopes, but not `spared` or one around it.
    fn evict(&mut self, spared: Option<EidPrefix>, cx: &mut Context) -> bool {
        let scopes = &self.scopes;
        let from_cursor = scopes.after(self.eviction_cursor).chain(scopes.after(None));
        let sample: Vec<EidPrefix> = (from_cursor.take(scopes.len()).map(|(scope, _)| scope))
            .filter(|&scope| !self.standing.needs(scope) && spared.is_none_or(|s| !scope.covers(s)))
            .take(EVICTION_SAMPLE)
            .collect();
        self.eviction_cursor = sample.last().copied();
        for &scope in &sample {
            self.note_use(scope, cx.now);
        }
        let rank = |scope: &EidPrefix| self.scopes.get(scope).map(CachedScope::eviction_rank);
        let Some(victim) = sample.into_iter().min_by_key(rank) else {
            return false;
        };
        cx.counters.count(Counter::Evictions);
        self.give_up(victim, cx);
        true
    }
}
