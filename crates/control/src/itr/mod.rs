//! The ITR keeps the map-cache current, by subscription where it can (RFC 9437) and by plain
//! requests where it cannot (RFC 9301).
//!
//! | Part | What it owns |
//! |---|---|
//! | [`MapCache`] | The entries, their scopes and subscriptions, and the standing subscriptions |
//! | [`Requester`] | The open questions, the Map-Resolvers, the nonces, and the requests sent |
//! | [`NotifyMatcher`] | Which request or subscription a Map-Notify belongs to |
//!
//! [`Itr`] hands each input to these parts. Only a Map-Notify concerns all three: it is matched,
//! judged by its [`Subscription`], written into the map-cache by a [`ScopeUpdate`], and acknowledged.

mod cache;
mod failure;
mod matcher;
mod notification;
mod queries;
mod reply;
mod requester;
mod requests;
mod scope_update;
mod task;
mod view;

use std::sync::Arc;

use waypost_map_cache::{Change, LocatorSet, Mapping, Observation, PrefixTrie};
use waypost_time::Moment;
use waypost_wire::{Auth, Eid, EidPrefix, Key, MapNotify, MapReply, MapRequest};

use self::cache::MapCache;
use self::matcher::NotifyMatcher;
use self::notification::{Notification, Proof};
use self::queries::Query;
use self::requester::Requester;
use self::requests::{STEP_PAST_PUBLICATIONS, SentRequest};
use self::scope_update::ScopeUpdate;
use self::task::{Kind, Retransmit};
use self::view::SubscriptionView;
use crate::context::{Context, Received};
use crate::pubsub::Cached;
use crate::pubsub::subscriber::{Confirmation, Order, Receipt, Subscription};
use crate::stored::Stored;
use crate::{
    Command, Counter, Cursor, Event, ItrSettings, Page, Reject, ResolverRow, RestoreError, Sizes,
    SubscriptionRow,
};

pub(crate) struct Itr {
    settings: Arc<ItrSettings>,
    petrs: Option<Arc<LocatorSet>>,
    cache: MapCache,
    requester: Requester,
    matcher: NotifyMatcher,
}

impl Itr {
    pub fn new(
        settings: ItrSettings,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let mut itr = Self {
            settings: Arc::default(),
            petrs: None,
            cache: MapCache::restore(stored)?,
            requester: Requester::restore(stored, cx)?,
            matcher: NotifyMatcher::default(),
        };
        itr.reconfigure(settings, cx);
        Ok(itr)
    }

    pub fn reconfigure(&mut self, settings: ItrSettings, cx: &mut Context) {
        // Subscriptions at a Map-Resolver that is removed are ended while its keys are still here.
        let moving = self
            .cache
            .scopes()
            .subscribed_where(|old| settings.resolver(old.resolver()).is_none());
        for &scope in &moving {
            self.cache.end_subscription(scope, Retransmit::Never);
        }
        self.requester.run_tasks(&mut self.cache, cx);

        self.petrs = (!settings.petrs.is_empty()).then(|| cx.locators.set(&settings.petrs));
        cx.change(Change::Petrs);
        self.settings = Arc::new(settings);
        self.requester.configure(self.settings.clone(), cx);
        self.matcher.configure(self.settings.clone());
        self.cache.configure(self.settings.clone(), cx);
        self.requester.run_tasks(&mut self.cache, cx);
        for scope in moving {
            self.requester.ask(scope, Kind::Resync, &mut self.cache, cx);
        }
    }

    pub fn mappings(&self) -> &PrefixTrie<Arc<Mapping>> {
        self.cache.entries().mappings()
    }

    pub fn petrs(&self) -> Option<Arc<LocatorSet>> {
        self.petrs.clone()
    }

    pub fn measure(&self, sizes: &mut Sizes) {
        sizes.map_cache = self.mappings().len();
        sizes.subscriptions = self.cache.scopes().subscription_count();
        sizes.pending_requests = self
            .requester
            .queries()
            .values()
            .filter_map(Query::kind)
            .count();
    }

    pub fn resolver_rows(&self) -> Vec<ResolverRow> {
        self.requester.sender().resolvers().rows(&self.settings)
    }

    pub fn subscription_rows(&self, from: Cursor, now: Moment) -> Page<SubscriptionRow> {
        let (cache, queries, subscribes) = (
            &self.cache,
            self.requester.queries(),
            self.settings.subscribes(),
        );
        SubscriptionView {
            cache,
            queries,
            subscribes,
        }
        .page(from, now)
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [self.cache.next_deadline(), self.requester.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.cache.timeout(cx);
        self.requester.timeout(&mut self.cache, cx);
    }

    pub fn rlocs_changed(&mut self, cx: &mut Context) {
        self.requester.rlocs_changed(&mut self.cache, cx);
    }

    pub fn observe(&mut self, observation: &Observation, cx: &mut Context) {
        self.requester.observe(observation, &mut self.cache, cx);
    }

    /// Asks again about an EID whose cached mapping may be out of date.
    pub fn verify(&mut self, eid: Eid, cx: &mut Context) {
        self.requester.verify(eid, &mut self.cache, cx);
    }

    pub fn solicited(
        &mut self,
        from: Received<'_>,
        smr: &MapRequest,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        self.requester.solicited(from, smr, &mut self.cache, cx)
    }

    pub fn reply(
        &mut self,
        from: Received<'_>,
        reply: &MapReply,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        self.requester.reply(from, reply, &mut self.cache, cx)
    }

    pub fn command(&mut self, command: Command, cx: &mut Context) {
        match command {
            Command::Subscribe(prefix) => self.cache.subscribe(prefix, cx),
            Command::Unsubscribe(prefix) => {
                self.requester.cancel_subscribe(prefix, cx.now);
                self.cache.unsubscribe(prefix, cx);
            }
            Command::Lookup(prefix) => self.requester.ask(prefix, Kind::Plain, &mut self.cache, cx),
            Command::Clear(prefix) => self.cache.clear(prefix, cx),
        }
        self.requester.run_tasks(&mut self.cache, cx);
    }

    pub fn stop(&mut self, cx: &mut Context) {
        for scope in self.cache.scopes().subscribed_where(|_| true) {
            // There is no second try, so the nonce must pass any publications on their way.
            self.cache.scopes_mut().update(scope, |own| {
                if own.publications() > 0 && own.silence(cx.now) < self.settings.request_interval {
                    own.requested(own.latest_nonce().plus(STEP_PAST_PUBLICATIONS));
                }
            });
            self.cache.end_subscription(scope, Retransmit::Never);
        }
        self.requester.run_tasks(&mut self.cache, cx);
    }

    /// Takes a Map-Notify. Nothing changes until its MAC and its nonce have passed.
    pub fn notify(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let message = Notification { from, notify, auth };
        let request = (self.requester.sender().request(notify.nonce, cx.now)).filter(|request| {
            self.matcher
                .may_answer(message, request, self.cache.scopes())
        });
        let mut repeated_end = None;
        if let Some(request) = request {
            let key = request.otk.as_ref().map(|otk| otk.pubsub_key(notify.nonce));
            let ends = matches!(request.kind, Kind::Reset | Kind::Unsubscribe);
            match self
                .matcher
                .authenticate(message, request.resolver, key.as_ref())
            {
                None if request.answered => {}
                None => self
                    .requester
                    .note_unauthenticated(message, &request, &self.cache, cx),
                Some(proof) if request.answered => repeated_end = ends.then_some((request, proof)),
                Some(proof) => {
                    if ends {
                        self.requester.end_confirmed(message, &request, &proof, cx);
                    }
                    if ends || self.confirmed(message, &request, key, &proof, cx) {
                        return Ok(());
                    }
                }
            }
        }
        if let Some((scope, proof)) = self.matcher.subscription_of(message, self.cache.scopes()) {
            self.published(message, scope, &proof, cx)
        } else if let Some((request, proof)) = repeated_end {
            self.requester.end_confirmed(message, &request, &proof, cx);
            Ok(())
        } else {
            self.unmatched(message, cx)
        }
    }

    /// Takes the confirmation of a subscription. False if a later Map-Notify has overtaken it.
    fn confirmed(
        &mut self,
        message: Notification<'_>,
        request: &SentRequest,
        key: Option<Key>,
        proof: &Proof,
        cx: &mut Context,
    ) -> bool {
        let (nonce, resolver) = (message.notify.nonce, request.resolver);
        let widens =
            |prefix: &EidPrefix| request.cached == Cached::Nothing && prefix.covers(request.prefix);
        let widest = message
            .prefixes()
            .filter(widens)
            .min_by_key(|prefix| prefix.length());
        let scope = widest.unwrap_or(request.prefix);
        let confirmation = Confirmation {
            notify: message.notify,
            length: message.from.bytes.len(),
            resolver,
            server: message.sender(),
            key,
            requested_at: request.sent_at,
        };
        let existing = self.cache.scopes().subscription(scope);
        let order = self
            .matcher
            .admit_confirmation(&confirmation, request, existing);
        self.requester
            .note_confirmation(nonce, request, order == Order::Newer, cx.now);
        match order {
            Order::Older => return false,
            Order::Unknown => self.requester.ask(scope, Kind::Resync, &mut self.cache, cx),
            Order::Newer => {
                message.acknowledge(proof, cx);
                ScopeUpdate::new(&mut self.cache, scope, cx).confirm(&confirmation, request);
                self.requester.run_tasks(&mut self.cache, cx);
                cx.event(request.answered_event(scope, message.sender(), true, cx.now));
            }
        }
        true
    }

    /// Takes a Map-Notify that has the key of the subscription to `scope` and is in its sequence.
    fn published(
        &mut self,
        message: Notification<'_>,
        scope: EidPrefix,
        proof: &Proof,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (notify, from) = (message.notify, message.sender());
        let signed = matches!(proof, Proof::Key(_));
        let receive =
            |own: &mut Subscription| (own.receive(notify, signed, cx.now), own.resolver());
        let (receipt, resolver) = self
            .cache
            .scopes_mut()
            .update(scope, receive)
            .ok_or(Reject::Unsolicited)?;
        match receipt {
            Receipt::Publication { previous } => {
                let skipped = self.matcher.note_publication(notify.nonce, previous);
                self.requester.note_publication(notify.nonce, resolver, cx);
                ScopeUpdate::new(&mut self.cache, scope, cx).apply(&notify.records);
                self.requester.run_tasks(&mut self.cache, cx);
                message.acknowledge(proof, cx);
                cx.counters.count(Counter::PublicationsApplied);
                cx.event(Event::PublicationApplied {
                    prefix: scope,
                    from,
                    records: notify.records.len(),
                });
                // Our own Map-Server repeats what a lost publication said. Others may not.
                let subscription = self.cache.scopes().subscription(scope);
                if skipped && subscription.is_some_and(|own| !own.is_transferring()) {
                    self.requester
                        .ask(scope, Kind::Refresh, &mut self.cache, cx);
                }
            }
            Receipt::Retransmission => message.acknowledge(proof, cx),
            Receipt::Removal => {
                let reason = "removed by the Map-Server; subscribing again";
                cx.event(Event::SubscriptionFailed {
                    prefix: scope,
                    from,
                    reason,
                });
                self.requester
                    .ask(scope, Kind::Refresh, &mut self.cache, cx);
            }
            Receipt::RepeatedRemoval => return Err(Reject::Replay),
            Receipt::ReusedNonce => {
                self.requester.ask(scope, Kind::Resync, &mut self.cache, cx);
                return Err(Reject::Replay);
            }
        }
        Ok(())
    }

    /// Takes a Map-Notify that fits no request and no subscription's nonce sequence.
    fn unmatched(&mut self, message: Notification<'_>, cx: &mut Context) -> Result<(), Reject> {
        let around = message
            .prefixes()
            .find_map(|prefix| self.cache.scopes().subscription_around(prefix));
        let Some((scope, own)) =
            around.filter(|_| cache::configured_for(message, &self.settings).is_none())
        else {
            return self.cache.unsolicited(message, cx);
        };
        (self
            .matcher
            .authenticate(message, own.resolver(), own.derived_key()))
        .ok_or(Reject::AuthFailure)?;
        // It is a replay, or the Map-Server continues from another request's nonce. A refresh
        // settles which.
        if !own.has_passed(message.notify.nonce)
            && message.sender() == own.server()
            && !own.is_transferring()
        {
            self.requester
                .ask(scope, Kind::Refresh, &mut self.cache, cx);
        }
        Err(Reject::Replay)
    }
}
