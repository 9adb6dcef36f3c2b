//! The ITR: keeps the map-cache current, by subscription where it can (RFC 9437) and by plain
//! requests where it cannot (RFC 9301).

mod apply;
mod attempts;
mod cache;
mod confirm;
mod demand;
mod holding;
mod nonces;
mod notify;
mod queries;
mod release;
mod reply;
mod resolvers;
mod unsolicited;
mod view;
mod wishes;

use std::sync::Arc;

use waypost_map_cache::{LocatorSet, Mapping, Moment, PrefixTrie};

use self::attempts::Attempts;
use self::cache::Cache;
use self::holding::Holdings;
use self::nonces::Nonces;
use self::queries::{CLEARING_STEP, Kind, Queries};
use self::resolvers::Resolvers;
use self::unsolicited::Unsolicited;
use self::wishes::Wishes;
use crate::context::Context;
use crate::rate::Pace;
use crate::stored::Stored;
use crate::{ItrSettings, RestoreError};

pub(crate) struct Itr {
    settings: ItrSettings,
    cache: Cache,
    petrs: Option<Arc<LocatorSet>>,
    holdings: Holdings,
    wishes: Wishes,
    queries: Queries,
    attempts: Attempts,
    nonces: Nonces,
    resolvers: Resolvers,
    unsolicited: Unsolicited,
    /// Limits the requests that others can prompt.
    solicitations: Pace,
}

impl Itr {
    pub fn new(
        settings: ItrSettings,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let mut itr = Self {
            settings: ItrSettings::default(),
            cache: Cache::default(),
            petrs: None,
            holdings: Holdings::default(),
            wishes: Wishes::default(),
            queries: Queries::default(),
            attempts: Attempts::default(),
            nonces: Nonces::restore(stored, cx)?,
            resolvers: Resolvers::default(),
            unsolicited: Unsolicited::restore(stored)?,
            solicitations: Pace::default(),
        };
        itr.reconfigure(settings, cx);
        Ok(itr)
    }

    pub fn reconfigure(&mut self, settings: ItrSettings, cx: &mut Context) {
        // Subscriptions are ended while the keys that they were made with are still here.
        let leaving = |address| {
            !settings
                .resolvers
                .iter()
                .any(|kept| kept.address == address)
        };
        let moving = self
            .holdings
            .subscribed_where(|stream| leaving(stream.resolver));
        moving
            .iter()
            .for_each(|&scope| self.cancel_subscription(scope, cx));

        self.settings = settings;
        self.resolvers
            .configure(&self.settings, &mut self.nonces, cx);
        for prefix in self.cache.set_static(&self.settings.static_mappings, cx) {
            self.forget(Some(prefix), cx);
        }
        self.petrs =
            (!self.settings.petrs.is_empty()).then(|| cx.locators.set(&self.settings.petrs));
        cx.snapshot_changed = true;
        moving
            .into_iter()
            .for_each(|scope| self.ask(scope, Kind::Resync, cx));
        self.configure_wishes(cx);
        self.trim(cx);
    }

    fn policy(&self) -> &'static dyn crate::pubsub::NoncePolicy {
        crate::pubsub::nonce_policy(self.settings.single_nonce)
    }

    pub fn mappings(&self) -> &PrefixTrie<Arc<Mapping>> {
        &self.cache.mappings
    }

    pub fn petrs(&self) -> Option<Arc<LocatorSet>> {
        self.petrs.clone()
    }

    /// Map-Servers publish to the ITR-RLOCs of the last request, so each must hear the new ones.
    pub fn rlocs_changed(&mut self, cx: &mut Context) {
        self.send_resets(cx);
        self.resume_queries(cx);
        for scope in self.holdings.subscribed_where(|_| true) {
            // A publication to the old address may have used up the next nonce.
            let large = self
                .holdings
                .stream(scope)
                .is_some_and(|stream| stream.large);
            self.ask(scope, if large { Kind::Refresh } else { Kind::Resync }, cx);
        }
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.send_resets(cx);
        self.review_holdings(cx);
        self.pursue_due_wishes(cx);
        self.retry_queries(cx);
        self.expire_unsolicited(cx);
        self.cache.prune(cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.resolvers.next_reset(),
            self.holdings.timers.next(),
            self.wishes.next_deadline(),
            self.queries.timers.next(),
            self.unsolicited.next_expiry(),
            self.cache.prune_at,
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn stop(&mut self, cx: &mut Context) {
        for scope in self.holdings.subscribed_where(|_| true) {
            // There is no second try, so it steps clear of publications that may be on their way.
            if let Some(stream) = self.holdings.stream_mut(scope)
                && stream.publications > 0
                && cx.now.since(stream.heard_at) < self.settings.request_interval
            {
                stream.latest = stream.latest.plus(CLEARING_STEP);
            }
            self.cancel_subscription(scope, cx);
        }
    }
}
