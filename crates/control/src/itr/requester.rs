//! Asking the mapping system: what makes the ITR send a Map-Request, and what follows from a
//! Map-Reply. [`Queries`] decides when each request goes, and [`RequestSender`] where and how.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{Observation, Origin};
use waypost_time::Moment;
use waypost_wire::{Eid, EidPrefix, MapReply, MapRequest, Nonce};

use super::cache::{MapCache, Source};
use super::failure::Failure;
use super::notification::{Notification, Proof};
use super::queries::{Queries, Query};
use super::reply::ReplyRecords;
use super::requests::{RequestSender, SentRequest};
use super::task::{Kind, Task};
use crate::context::{Context, Received};
use crate::pubsub;
use crate::pubsub::subscriber::{self, AtServer, Subscription};
use crate::stored::Stored;
use crate::{Event, ItrSettings, Reject, RestoreError};

/// How long a refresh waits when a subscribed mapping looks out of date. The change is usually
/// being published at that moment, and the refresh would cross the publication.
const WAIT_FOR_PUBLICATION: Duration = Duration::from_millis(200);

/// The time between the resyncs that move subscriptions from a dead Map-Resolver to another.
const MOVE_SPACING: Duration = Duration::from_micros(200);

pub(super) struct Requester {
    settings: Arc<ItrSettings>,
    queries: Queries,
    sender: RequestSender,
}

impl Requester {
    pub fn restore(stored: &Stored, cx: &mut Context) -> Result<Self, RestoreError> {
        Ok(Self {
            settings: Arc::default(),
            queries: Queries::default(),
            sender: RequestSender::restore(stored, cx)?,
        })
    }

    pub fn configure(&mut self, settings: Arc<ItrSettings>, cx: &mut Context) {
        self.sender.configure(settings.clone(), cx);
        self.queries.configure(settings.clone());
        self.settings = settings;
    }

    pub fn queries(&self) -> &Queries {
        &self.queries
    }

    pub fn sender(&self) -> &RequestSender {
        &self.sender
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let resets = self.sender.resolvers().next_deadline();
        resets.into_iter().chain(self.queries.next_deadline()).min()
    }

    pub fn timeout(&mut self, cache: &mut MapCache, cx: &mut Context) {
        self.sender.timeout(cx);
        self.leave_dead_resolvers(cache, cx);
        self.run_tasks(cache, cx);
        for prefix in self.queries.take_due(cx.now) {
            self.send_if_due(prefix, cache, cx);
        }
    }

    /// The operator no longer wants a subscription to `prefix`.
    pub fn cancel_subscribe(&mut self, prefix: EidPrefix, now: Moment) {
        self.queries.finish_if(prefix, Some(Kind::Subscribe), now);
    }

    /// An authentic confirmation has come. The query goes on unless that was `accepted`.
    pub fn note_confirmation(
        &mut self,
        nonce: Nonce,
        request: &SentRequest,
        accepted: bool,
        now: Moment,
    ) {
        self.sender.resolvers_mut().heard(request.resolver, now);
        self.sender.mark_answered(nonce);
        if accepted {
            self.queries.finish(request.prefix, now);
        }
    }

    pub fn note_publication(&mut self, nonce: Nonce, resolver: IpAddr, cx: &mut Context) {
        self.sender.note_publication(nonce, cx);
        self.sender.resolvers_mut().heard(resolver, cx.now);
    }

    /// Map-Servers publish to the ITR-RLOCs of the last request, so each must hear the new ones.
    pub fn rlocs_changed(&mut self, cache: &mut MapCache, cx: &mut Context) {
        self.sender.resolvers_mut().restart_keepalives(cx.now);
        self.sender.timeout(cx);
        // That requests from the old RLOCs went unanswered says nothing about the new ones.
        for prefix in self.queries.restart(cx.now) {
            self.send_if_due(prefix, cache, cx);
        }
        for scope in cache.scopes().subscribed_where(|_| true) {
            // A publication to the old address may have used the next nonce. A resync is safe from
            // that, but would have a large scope transferred again.
            let large = cache
                .scopes()
                .subscription(scope)
                .is_some_and(Subscription::is_large);
            self.ask(
                scope,
                if large { Kind::Refresh } else { Kind::Resync },
                cache,
                cx,
            );
        }
    }

    pub fn observe(&mut self, observation: &Observation, cache: &mut MapCache, cx: &mut Context) {
        match *observation {
            Observation::Miss {
                source,
                destination,
            } => self.miss(source, destination, cache, cx),
            // A mapping with a long TTL may name only locators that are gone for good.
            Observation::NoLocator { destination } => {
                let scopes = cache.scopes_mut();
                let nearest = scopes.nearest(EidPrefix::host(destination));
                let cached = nearest.and_then(|scope| scopes.get_mut(scope));
                if cached.is_some_and(|cached| cached.note_no_locator(cx.now)) {
                    self.verify(destination, cache, cx);
                }
            }
            _ => {}
        }
    }

    /// Asks again about an EID whose cached mapping may be out of date.
    pub fn verify(&mut self, eid: Eid, cache: &mut MapCache, cx: &mut Context) {
        let Some(prefix) = cache.scopes().prefix_to_verify(eid) else {
            return;
        };
        if self.queries.is_full() {
            return cx.counters.reject(Reject::RequestsFull);
        }
        if cache.scopes().subscription(prefix).is_some() {
            self.queries
                .delay_next(prefix, cx.now + WAIT_FOR_PUBLICATION);
        }
        self.check_resolver(prefix, cache, cx);
        self.renew(prefix, None, cache, cx);
    }

    /// RFC 9301 §6.1. An SMR changes nothing by itself: the mapping system is asked.
    pub fn solicited(
        &mut self,
        from: Received<'_>,
        smr: &MapRequest,
        cache: &mut MapCache,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        if !self.settings.accept_smr {
            return Err(Reject::PolicyDenied);
        }
        let in_record = smr
            .records
            .first()
            .and_then(|record| Some(record.prefix.eid_prefix()?.first()));
        // Implementations put the changed EID in either field, and the ITR's own in the other.
        let (prefix, own_eid) = [(smr.source_eid.eid(), in_record), (in_record, None)]
            .into_iter()
            .find_map(|(changed, own)| Some((cache.scopes().prefix_to_verify(changed?)?, own)))
            .ok_or(Reject::Unsolicited)?;
        if self.queries.is_repeated_smr(prefix, smr.nonce) {
            return Ok(());
        }
        self.queries.admit_smr(prefix, own_eid, smr.nonce, cx.now)?;
        self.check_resolver(prefix, cache, cx);
        let from = from.remote.ip();
        cx.event(Event::Solicited { prefix, from });
        self.renew(prefix, None, cache, cx);
        Ok(())
    }

    /// Takes a Map-Reply: to a plain request, or in place of a subscription.
    pub fn reply(
        &mut self,
        from: Received<'_>,
        reply: &MapReply,
        cache: &mut MapCache,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let request = self
            .sender
            .request(reply.nonce, cx.now)
            .filter(|request| !request.answered);
        let request = request.ok_or(Reject::Unsolicited)?;
        let prefix = request.prefix;
        let Some(records) = ReplyRecords::verify(from, reply, request.otk.as_ref(), cx) else {
            self.queries.note_failed_authentication(prefix);
            return Err(Reject::AuthFailure);
        };
        self.sender.resolvers_mut().heard(request.resolver, cx.now);
        // Without LISP-SEC, only its nonce vouches for a Map-Reply. If that could be guessed, the
        // ITR asks again with one that cannot.
        let forgeable = request.guessable && request.otk.is_none();
        match request.kind {
            Kind::Refresh if forgeable => self.ask(prefix, Kind::Resync, cache, cx),
            _ if forgeable => {}
            Kind::Keepalive => {
                self.sender.mark_answered(reply.nonce);
                self.sender.resolvers_mut().keepalive_answered(
                    request.resolver,
                    request.sent_at,
                    cx.now,
                );
                self.queries.resume(request.resolver, cx.now);
                self.leave_dead_resolvers(cache, cx);
            }
            Kind::Reset => self.sender.resolvers_mut().finish_reset(request.resolver),
            Kind::Plain => {
                let failure = self.queries.get(&prefix).and_then(Query::failure);
                self.sender.mark_answered(reply.nonce);
                cache.note_failure(prefix, failure.unwrap_or(Failure::NoKey));
                self.cache_reply(from, &request, &records, failure, cache, cx);
            }
            _ => {
                let failure = records.as_failure();
                let subscription = cache.scopes().subscription(prefix);
                let overtaken =
                    subscription.is_some_and(|own| own.received_nonce().is_after(reply.nonce));
                if overtaken
                    || (failure == Failure::Authentication && self.queries.survives_refusal(prefix))
                {
                    return Ok(());
                }
                self.sender.mark_answered(reply.nonce);
                self.subscription_failed(from, &request, &records, cache, cx);
            }
        }
        self.run_tasks(cache, cx);
        Ok(())
    }

    /// Keeps the reason for `show`, and stops subscribing at a Map-Server that signs nothing.
    pub fn note_unauthenticated(
        &mut self,
        message: Notification<'_>,
        request: &SentRequest,
        cache: &MapCache,
        cx: &Context,
    ) {
        self.queries.note_failed_authentication(request.prefix);
        let has_signed = cache.scopes().subscription_count() > 0 && request.kind != Kind::Subscribe;
        if message.auth.is_unauthenticated() && message.sender() == request.resolver && !has_signed
        {
            self.sender
                .resolvers_mut()
                .heard_unauthenticated(request.resolver, cx.now);
        }
    }

    /// Takes the answer to an unsubscription or a reset, or its retransmission.
    pub fn end_confirmed(
        &mut self,
        message: Notification<'_>,
        request: &SentRequest,
        proof: &Proof,
        cx: &mut Context,
    ) {
        let (prefix, notify) = (request.prefix, message.notify);
        if !request.answered {
            self.sender.resolvers_mut().heard(request.resolver, cx.now);
        }
        if request.kind == Kind::Reset {
            self.sender.mark_answered(notify.nonce);
            self.sender.resolvers_mut().finish_reset(request.resolver);
            return message.acknowledge(proof, cx);
        }
        if !request.answered {
            // With locators it is a publication that crossed the request and has its nonce. The
            // Map-Server has then dropped the request as a replay, so it must be sent again.
            if notify
                .records
                .iter()
                .any(|record| !record.locators.is_empty())
            {
                return message.acknowledge(proof, cx);
            }
            self.sender.mark_answered(notify.nonce);
            cx.event(Event::Unsubscribed { prefix });
        }
        self.queries
            .finish_if(prefix, Some(Kind::Unsubscribe), cx.now);
        // For this one prefix, the Map-Notify-Ack would authorize a reset.
        if prefix != pubsub::everything() {
            message.acknowledge(proof, cx);
        }
    }

    pub fn run_tasks(&mut self, cache: &mut MapCache, cx: &mut Context) {
        while let Some(task) = cache.next_task() {
            match task {
                Task::Ask(prefix, kind) => self.ask(prefix, kind, cache, cx),
                Task::Renew(prefix) => self.renew(prefix, None, cache, cx),
                Task::Resolved(scope) => self.queries.finish_misses(scope, cache, cx.now),
                Task::Decline(unwanted) => _ = self.sender.unsubscribe(unwanted, cx),
                Task::Unsubscribe(ended, retransmit) => {
                    let scope = ended.scope;
                    self.queries.unsubscribed(
                        scope,
                        self.sender.unsubscribe(ended, cx),
                        retransmit,
                    );
                }
            }
        }
    }

    /// Asks about `prefix`, now or as soon as the rate limit allows.
    pub fn ask(&mut self, prefix: EidPrefix, kind: Kind, cache: &mut MapCache, cx: &mut Context) {
        if kind == Kind::Resync {
            cache.scopes_mut().update(prefix, |own| {
                own.handle(subscriber::SubscriptionEvent::PossibleGap)
            });
        }
        self.queries.start(prefix, kind, None);
        self.send_if_due(prefix, cache, cx);
    }

    /// The mapping of `prefix` has changed, and no publication may come because its Map-Server is
    /// dead. Only one request a second is allowed, so it waits until a keepalive has shown where to
    /// send it.
    fn check_resolver(&mut self, prefix: EidPrefix, cache: &MapCache, cx: &mut Context) {
        let resolvers = self.sender.resolvers_mut();
        let own = cache
            .scopes()
            .subscription(prefix)
            .map(Subscription::resolver);
        if let Some(resolver) = own.or(resolvers.current(cx))
            && let Some(known_by) = resolvers.check(resolver, cx.now)
        {
            self.queries.postpone(prefix, resolver, known_by);
            self.sender.timeout(cx);
        }
    }

    fn leave_dead_resolvers(&mut self, cache: &mut MapCache, cx: &mut Context) {
        while let Some(dead) = self.sender.resolvers_mut().take_dead(cx) {
            self.queries.resume(dead, cx.now);
            let scopes = cache
                .scopes()
                .subscribed_where(|own| own.resolver() == dead);
            for (turn, scope) in (0..).zip(scopes) {
                self.queries.delay_next(scope, cx.now + MOVE_SPACING * turn);
                self.ask(scope, Kind::Resync, cache, cx);
            }
        }
    }

    fn miss(&mut self, source: Eid, destination: Eid, cache: &mut MapCache, cx: &mut Context) {
        let host = EidPrefix::host(destination);
        if !cache.entries().misses(destination) {
            return;
        }
        if self.queries.is_full() && !self.queries.contains_key(&host) {
            return cx.counters.reject(Reject::RequestsFull);
        }
        if let Some(scope) = cache.scopes().serving(host)
            && let Some(cached) = cache.scopes_mut().get_mut(scope)
        {
            cached.note_miss(cx.now);
            let maybe_ended = cached
                .subscription()
                .is_some_and(|own| own.at_server() != AtServer::Confirmed);
            if maybe_ended && !cache.is_disposable(scope) {
                self.ask(scope, Kind::Refresh, cache, cx);
            }
        }
        self.renew(host, Some(source), cache, cx);
    }

    fn cache_reply(
        &mut self,
        from: Received<'_>,
        request: &SentRequest,
        records: &ReplyRecords<'_>,
        failure: Option<Failure>,
        cache: &mut MapCache,
        cx: &mut Context,
    ) {
        if self.queries.kind(request.prefix) != Some(Kind::Unsubscribe) {
            self.queries.finish(request.prefix, cx.now);
        }
        records.store(request.prefix, failure, cache, cx);
        cx.event(request.answered_event(request.prefix, from.remote.ip(), false, cx.now));
    }

    /// A Map-Reply has answered a request that had the N bit.
    fn subscription_failed(
        &mut self,
        from: Received<'_>,
        request: &SentRequest,
        records: &ReplyRecords<'_>,
        cache: &mut MapCache,
        cx: &mut Context,
    ) {
        let (prefix, failure) = (request.prefix, records.as_failure());
        cx.event(Event::SubscriptionFailed {
            prefix,
            from: from.remote.ip(),
            reason: failure.reason(),
        });
        let subscription = cache.scopes().subscription(prefix);
        let (subscribed, large) = (
            subscription.is_some(),
            subscription.is_some_and(Subscription::is_large),
        );
        // One Map-Reply cannot replace a large scope, so its subscription stays. A resync is
        // retried, and anything else waits for the next refresh.
        if request.kind == Kind::Unsubscribe || (large && !failure.is_refusal()) {
            if request.kind != Kind::Resync {
                self.queries.finish(prefix, cx.now);
            }
            return;
        }
        cache.note_failure(prefix, failure);
        if failure.is_refusal() {
            // RFC 9437 §3: a packet that missed still gets its mapping, without PubSub.
            let missed = !cache.standing().contains_key(&prefix);
            match self.queries.kind(prefix) {
                Some(Kind::Subscribe) if missed => self.queries.continue_as_plain(prefix, failure),
                _ => self.queries.finish(prefix, cx.now),
            }
            return cache.refused(prefix, cx);
        }
        if subscribed {
            // The subscription's entries stay until those of the reply replace them.
            let expired = Source::Reply {
                expires: cx.now,
                failure: None,
                origin: Origin::Reply,
            };
            cache.scopes_mut().insert(prefix, expired, cx.now);
            cache.scopes_mut().review_at(prefix, cx.now);
        }
        self.cache_reply(from, request, records, Some(failure), cache, cx);
    }

    /// Asks about `prefix` in the way that suits what is cached. `source` is that of a packet that
    /// missed.
    fn renew(
        &mut self,
        prefix: EidPrefix,
        source: Option<Eid>,
        cache: &mut MapCache,
        cx: &mut Context,
    ) {
        match cache.request_kind(prefix, source.is_some()) {
            Some(kind) => {
                self.queries.start(prefix, kind, source);
                self.send_if_due(prefix, cache, cx);
            }
            None => self.queries.finish_if(prefix, None, cx.now),
        }
    }

    fn send_if_due(&mut self, prefix: EidPrefix, cache: &mut MapCache, cx: &mut Context) {
        if let Some(due) = self.queries.poll(prefix, cache, cx.now) {
            let sent = self.sender.send(due, cache, cx);
            self.queries.sent(prefix, sent, cx.now);
        }
    }
}
