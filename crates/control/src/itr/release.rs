//! How holdings are kept and how they go: refresh, idleness, expiry, eviction and clearing.

use std::time::Duration;

use waypost_map_cache::{Mapping, Origin};
use waypost_wire::EidPrefix;

use super::Itr;
use super::holding::{Holding, Source};
use super::queries::Kind;
use crate::context::Context;
use crate::{Counter, Resolver};

/// The most holdings: each may be a subscription, with state at a Map-Server.
const MAX_HOLDINGS: usize = 100_000;
/// How many holdings are compared to choose one to evict.
const EVICTION_SAMPLE: usize = 16;

impl Itr {
    pub(super) fn review_holdings(&mut self, cx: &mut Context) {
        for scope in self.holdings.timers.due(cx.now) {
            let Some(holding) = self.holdings.scopes.get_mut(&scope) else {
                continue;
            };
            self.holdings.timers.cancel(scope, &mut holding.alarm);
            let due = holding.review_at;
            match holding.source {
                _ if due > cx.now => self.holdings.review_at(scope, due),
                Source::Subscription(_) => self.review_subscription(scope, cx),
                Source::Reply { expires, .. } if expires <= cx.now => self.release(scope, cx),
                Source::Reply { .. } => self.review_reply(scope, cx),
            }
        }
    }

    /// A plain answer that is in use is renewed shortly before it expires. One that stands in for
    /// a subscription is a chance to try for that again.
    pub(super) fn schedule_reply_review(&mut self, scope: EidPrefix, cx: &Context) {
        let Some(Holding {
            source: Source::Reply { expires, .. },
            ..
        }) = self.holdings.scopes.get(&scope)
        else {
            return;
        };
        const LEAD: Duration = Duration::from_secs(5);
        let left = expires.since(cx.now);
        let mut wait = if left > LEAD { left - LEAD } else { left };
        if self.settings.resolvers.iter().any(Resolver::subscribes) {
            wait = wait.min(self.settings.refresh_interval);
        }
        self.holdings.review_at(scope, cx.now + wait);
    }

    /// Forgets a holding and its entries. Ending its subscription is the caller's business.
    pub(super) fn release(&mut self, scope: EidPrefix, cx: &mut Context) {
        self.sweep(
            scope,
            scope,
            |_, mapping| mapping.origin != Origin::Unsolicited,
            cx,
        );
        let Some(holding) = self.holdings.remove(scope) else {
            return;
        };
        for hole in holding
            .stream()
            .into_iter()
            .flat_map(|stream| stream.holes.keys())
        {
            self.wishes.hole_closed(*hole);
        }
        if let Some((wider, stream)) = self.holdings.subscription_around(scope)
            && stream.holes.contains_key(&scope)
            && let Some(owner) = self.holdings.scopes.get(&wider).map(Holding::owner)
        {
            self.cache.refer(scope, owner, cx);
        }
    }

    /// Ends a holding for good, at the Map-Server too.
    pub(super) fn give_up(&mut self, scope: EidPrefix, cx: &mut Context) {
        if self.holdings.stream(scope).is_some() {
            self.cancel_subscription(scope, cx);
            self.insist_on_cancellation(scope, cx);
            self.wishes.forget_carves(scope);
        }
        self.release(scope, cx);
    }

    /// Hands the entries of the holdings inside `scope` that `picked` picks over to it.
    pub(super) fn absorb(
        &mut self,
        scope: EidPrefix,
        picked: impl Fn(EidPrefix) -> bool,
        cx: &mut Context,
    ) {
        let inner = self.holdings.scopes.inside(scope).map(|(inner, _)| inner);
        for inner in inner
            .filter(|&inner| picked(inner))
            .collect::<Vec<EidPrefix>>()
        {
            // Under a single nonce the Map-Server has ended it, and would carve it out instead.
            if self.policy().subscriptions_nest() {
                self.cancel_subscription(inner, cx);
            }
            self.holdings.remove(inner);
        }
    }

    /// Removes the entries in `part` that `stale` picks, unless a holding inside `scope` has them.
    pub(super) fn sweep(
        &mut self,
        scope: EidPrefix,
        part: EidPrefix,
        stale: impl Fn(EidPrefix, &Mapping) -> bool,
        cx: &mut Context,
    ) {
        let holdings = &self.holdings.scopes;
        let own = |prefix| {
            holdings
                .covering(prefix)
                .next()
                .is_some_and(|(holder, _)| holder == scope)
        };
        self.cache.sweep(
            part,
            |prefix, mapping| stale(prefix, mapping) && own(prefix),
            cx,
        );
    }

    /// Forgets what was learned about `prefix`, or everything. Wishes then ask again.
    pub(super) fn forget(&mut self, prefix: Option<EidPrefix>, cx: &mut Context) {
        let scopes = self.holdings.scopes.keys().copied();
        let doomed: Vec<EidPrefix> = scopes
            .filter(|&scope| prefix.is_none_or(|prefix| prefix.overlaps(scope)))
            .collect();
        for scope in doomed {
            self.cancel_subscription(scope, cx);
            self.release(scope, cx);
        }
        self.forget_unsolicited(prefix, cx);
        self.pursue_wishes(cx);
    }

    /// Evicts until there is room for one more entry of `scope`. False if there cannot be.
    pub(super) fn make_room(&mut self, scope: EidPrefix, cx: &mut Context) -> bool {
        while self.cache.learned() >= self.settings.cache_limit
            || self.holdings.scopes.len() > MAX_HOLDINGS
        {
            if !self.evict(Some(scope), cx) {
                return false;
            }
        }
        true
    }

    /// Follows a lowered limit.
    pub(super) fn trim(&mut self, cx: &mut Context) {
        while self.cache.learned() > self.settings.cache_limit && self.evict(None, cx) {}
    }

    /// A subscription that nobody asked to keep, and whose every entry was withdrawn.
    pub(super) fn is_husk(&self, scope: EidPrefix) -> bool {
        !self.wishes.pins(scope) && self.cache.learned_within(scope).next().is_none()
    }

    fn review_subscription(&mut self, scope: EidPrefix, cx: &mut Context) {
        let pinned = self.wishes.pins(scope);
        if !pinned {
            self.note_use(scope, cx);
        }
        let Some(holding) = self.holdings.scopes.get(&scope) else {
            return;
        };
        if !pinned && cx.now.since(holding.last_used) >= self.settings.idle_timeout {
            return self.give_up(scope, cx);
        }
        let interval = self.settings.refresh_interval;
        let arriving = |heard_at| cx.now.since(heard_at) < interval / 2;
        let busy = holding
            .stream()
            .is_some_and(|s| s.transferring && arriving(s.heard_at));
        let has_room = self.cache.learned() < self.settings.cache_limit / 8 * 7;
        if holding.overflowed && has_room {
            self.ask(scope, Kind::Resync, cx);
        } else if !busy {
            self.ask(scope, Kind::Refresh, cx);
        }
        // Entries stay while the Map-Server is silent: old locators are better than none.
        self.holdings.review_at(scope, cx.now + interval);
    }

    fn review_reply(&mut self, scope: EidPrefix, cx: &mut Context) {
        if self.note_use(scope, cx) || self.wishes.pins(scope) {
            self.renew(scope, None, cx);
        }
        self.schedule_reply_review(scope, cx);
    }

    /// Whether packets have used the holding since the last look.
    fn note_use(&mut self, scope: EidPrefix, cx: &Context) -> bool {
        let used = self.cache.take_used(scope);
        if let Some(holding) = self.holdings.scopes.get_mut(&scope).filter(|_| used) {
            holding.last_used = cx.now;
            holding.times_used = holding.times_used.saturating_add(1);
        }
        used
    }

    /// Evicts the least used of the next few holdings, but not `spared` or one around it.
    fn evict(&mut self, spared: Option<EidPrefix>, cx: &mut Context) -> bool {
        let scopes = &self.holdings.scopes;
        let round = scopes
            .after(self.holdings.hand)
            .chain(scopes.after(None))
            .take(scopes.len());
        let sample: Vec<EidPrefix> = (round.map(|(scope, _)| scope))
            .filter(|&scope| !self.wishes.pins(scope) && spared.is_none_or(|s| !scope.covers(s)))
            .take(EVICTION_SAMPLE)
            .collect();
        self.holdings.hand = sample.last().copied();
        for &scope in &sample {
            self.note_use(scope, cx);
        }
        let worth = |scope: &EidPrefix| {
            let holding = self.holdings.scopes.get(scope);
            holding.map(|h| (h.last_used, h.times_used, std::cmp::Reverse(h.since)))
        };
        let Some(victim) = sample.into_iter().min_by_key(worth) else {
            return false;
        };
        cx.counters.count(Counter::Evictions);
        self.give_up(victim, cx);
        true
    }
}
