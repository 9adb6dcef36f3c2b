//! What the ITR is asking about: one query a prefix, repeated until it is answered, within the
//! limits of RFC 9301 §5.3.

use std::net::IpAddr;
use std::time::Duration;

use rand::Rng;
use waypost_map_cache::Moment;
use waypost_wire::{Eid, EidPrefix, Nonce};

use super::Itr;
use super::attempts::Request;
use super::holding::Failure;
use crate::context::Context;
use crate::prefix_map::PrefixMap;
use crate::pubsub::Cached;
use crate::timers::{Alarm, Timers};

/// RFC 9301 §5.3: ten retransmissions, then thirty intervals of silence.
const TRIES: u32 = 11;
const PAUSE_INTERVALS: u32 = 30;
const SHORTEST_RETRY: Duration = Duration::from_millis(100);
const UNSUBSCRIBE_TRIES: u32 = 3;
/// A refresh counts on from its subscription's nonce this many times. The Map-Server may be
/// further on, and then drops them all silently, so the next one starts afresh.
const COUNTING_TRIES: u32 = 2;
/// Clear of any publications in flight. Under LISP-SEC a refresh needs that: it changes the key.
pub(super) const CLEARING_STEP: u64 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    /// A new subscription; plain if the Map-Resolver takes none.
    Subscribe,
    /// The next nonce of a subscription.
    Refresh,
    /// A subscription that is held, with a fresh nonce: its answer cannot be a publication.
    Resync,
    Unsubscribe,
    /// Clears the xTR's state at a Map-Server.
    Reset,
}

#[derive(Default)]
pub(super) struct Query {
    /// `None` once answered; it then stays only to limit the next one.
    pub kind: Option<Kind>,
    pub source: Option<Eid>,
    pub smr_invoked: bool,
    pub tries: u32,
    pub refusals: u32,
    /// Why it is plain, if it was to be a subscription.
    pub failure: Option<Failure>,
    /// An answer came that no key verifies.
    pub unverified: bool,
    /// The last request: when, where to, and its nonce.
    pub sent: Option<(Moment, IpAddr, Nonce)>,
    pub smr_invoked_at: Option<Moment>,
    /// No request goes before this.
    pub next: Moment,
    alarm: Alarm,
}

#[derive(Default)]
pub(super) struct Queries {
    pub prefixes: PrefixMap<Query>,
    pub timers: Timers<EidPrefix>,
}

impl Queries {
    pub fn kind(&self, prefix: EidPrefix) -> Option<Kind> {
        self.prefixes.get(&prefix)?.kind
    }

    fn wake_by(&mut self, prefix: EidPrefix, at: Moment) {
        if let Some(query) = self.prefixes.get_mut(&prefix) {
            self.timers.wake_by(prefix, &mut query.alarm, at);
        }
    }
}

impl Itr {
    /// Asks about `prefix`, now or as soon as the rate limit allows.
    pub(super) fn ask(&mut self, prefix: EidPrefix, kind: Kind, cx: &mut Context) {
        if let Some(stream) = self.holdings.stream_mut(prefix) {
            stream.in_doubt |= kind == Kind::Resync;
        }
        let query = self.queries.prefixes.get_or_default(prefix);
        match (query.kind, kind) {
            (None | Some(Kind::Unsubscribe), _) | (_, Kind::Unsubscribe) => {
                (query.tries, query.refusals, query.unverified) = (0, 0, false);
                query.failure = None;
                query.kind = Some(kind);
            }
            (Some(Kind::Refresh), Kind::Resync) => query.kind = Some(kind),
            _ => {}
        }
        self.advance_query(prefix, cx);
    }

    /// Ends a subscription in one message, and stops asking about it.
    pub(super) fn cancel_subscription(&mut self, scope: EidPrefix, cx: &mut Context) {
        let Some((resolver, last)) = self.holdings.stream(scope).map(|s| (s.resolver, s.latest))
        else {
            return;
        };
        self.finish_query(scope, cx);
        let nonce = self.send_unsubscribe(scope, resolver, last, cx);
        self.queries.prefixes.get_or_default(scope).sent = Some((cx.now, resolver, nonce));
        self.queries.wake_by(scope, cx.now + self.retry_interval());
    }

    /// Has the cancellation just sent repeated until it is confirmed.
    pub(super) fn insist_on_cancellation(&mut self, scope: EidPrefix, cx: &Context) {
        let next = cx.now + self.retry_interval();
        if let Some(query) = self.queries.prefixes.get_mut(&scope) {
            (query.kind, query.tries, query.next) = (Some(Kind::Unsubscribe), 1, next);
        }
    }

    pub(super) fn send_unsubscribe(
        &mut self,
        scope: EidPrefix,
        resolver: IpAddr,
        last: Nonce,
        cx: &mut Context,
    ) -> Nonce {
        let nonce = self.nonce_after(last, resolver, cx);
        self.transmit(Request::new(scope, Kind::Unsubscribe, resolver, nonce), cx);
        nonce
    }

    pub(super) fn finish_query(&mut self, prefix: EidPrefix, cx: &Context) {
        let Some(query) = self.queries.prefixes.get_mut(&prefix) else {
            return;
        };
        (query.kind, query.source, query.smr_invoked) = (None, None, false);
        let sent_at = query.sent.map_or(cx.now, |(at, ..)| at);
        query.next = sent_at + self.settings.request_interval;
        let next = query.next;
        self.queries.wake_by(prefix, next);
    }

    /// One answer settles every miss that it covers.
    pub(super) fn finish_misses(&mut self, scope: EidPrefix, cx: &Context) {
        let queries = self
            .queries
            .prefixes
            .within(scope)
            .filter(|(prefix, query)| {
                let missed = query.source.is_some() && !query.smr_invoked && query.kind.is_some();
                missed && !self.cache.misses(prefix.first())
            });
        let settled: Vec<EidPrefix> = queries.map(|(prefix, _)| prefix).collect();
        settled
            .into_iter()
            .for_each(|prefix| self.finish_query(prefix, cx));
    }

    pub(super) fn retry_queries(&mut self, cx: &mut Context) {
        for prefix in self.queries.timers.due(cx.now) {
            if let Some(query) = self.queries.prefixes.get_mut(&prefix) {
                self.queries.timers.cancel(prefix, &mut query.alarm);
            }
            self.advance_query(prefix, cx);
        }
    }

    /// Silence from the old RLOCs says nothing about the new ones.
    pub(super) fn resume_queries(&mut self, cx: &mut Context) {
        let prefixes: Vec<EidPrefix> = self.queries.prefixes.keys().copied().collect();
        for prefix in prefixes {
            if let Some(query) = self
                .queries
                .prefixes
                .get_mut(&prefix)
                .filter(|q| q.kind.is_some())
            {
                let interval = self.settings.request_interval;
                query.next = query.sent.map_or(cx.now, |(at, ..)| at + interval);
                query.tries = 0;
                self.advance_query(prefix, cx);
            }
        }
    }

    fn retry_interval(&self) -> Duration {
        self.settings.request_interval.max(SHORTEST_RETRY)
    }

    fn advance_query(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let Some(query) = self.queries.prefixes.get(&prefix) else {
            return;
        };
        let smr_limit = query
            .smr_invoked_at
            .map(|at| at + self.settings.smr_interval);
        let limited = query.kind.is_none() || (query.smr_invoked && query.tries == 0);
        let next = smr_limit
            .filter(|_| limited)
            .map_or(query.next, |limit| limit.max(query.next));
        if next > cx.now {
            return self.queries.wake_by(prefix, next);
        }
        match query
            .kind
            .filter(|&kind| self.is_still_wanted(prefix, kind, query))
        {
            Some(kind) => self.send_query(prefix, kind, cx),
            None => {
                if let Some(mut query) = self.queries.prefixes.remove(&prefix) {
                    self.queries.timers.cancel(prefix, &mut query.alarm);
                }
            }
        }
    }

    fn is_still_wanted(&self, prefix: EidPrefix, kind: Kind, query: &Query) -> bool {
        match kind {
            Kind::Refresh | Kind::Resync => self.holdings.stream(prefix).is_some(),
            // Under a wider subscription, a repeat would carve the prefix out of it.
            Kind::Unsubscribe => {
                query.tries < UNSUBSCRIBE_TRIES && self.holdings.serving(prefix).is_none()
            }
            // More packets start a new query, after the pause.
            _ => query.tries < TRIES || self.wishes.contains(prefix),
        }
    }

    fn send_query(&mut self, prefix: EidPrefix, kind: Kind, cx: &mut Context) {
        let interval = self.retry_interval();
        let request = self.next_request(prefix, kind, cx);
        let query = self.queries.prefixes.get_or_default(prefix);
        query.next = cx.now + interval;
        if let Some(mut request) = request {
            (request.source, request.tries) = (query.source, query.tries);
            request.smr_invoked = query.smr_invoked;
            if query.smr_invoked {
                query.smr_invoked_at = Some(cx.now);
            }
            query.sent = Some((cx.now, request.resolver, request.nonce));
            query.tries += 1;
            if query.tries.is_multiple_of(TRIES) {
                query.next = cx.now + interval * PAUSE_INTERVALS;
            }
            self.transmit(request, cx);
        } else if query.source.take().is_some() {
            // Nobody to ask. The next packet asks again.
            query.kind = None;
        }
        let next = self.queries.prefixes.get_or_default(prefix).next;
        self.queries.wake_by(prefix, next);
    }

    /// Chooses the Map-Resolver and the nonce of a query's next request.
    fn next_request(&mut self, prefix: EidPrefix, kind: Kind, cx: &mut Context) -> Option<Request> {
        let query = self.queries.prefixes.get(&prefix)?;
        let (tries, retried) = (query.tries, query.sent.filter(|_| query.tries > 0));
        let stream = self.holdings.stream(prefix).filter(|_| kind != Kind::Plain);
        // Silence about a subscription may only mean that its nonce is behind.
        let patience = if kind == Kind::Refresh {
            COUNTING_TRIES
        } else {
            0
        };
        let home = match kind {
            Kind::Unsubscribe => (retried.map(|(_, resolver, _)| resolver)).or(self
                .holdings
                .subscription_around(prefix)
                .map(|(_, stream)| stream.resolver)),
            _ => (stream.map(|stream| stream.resolver))
                .filter(|&home| tries <= patience && self.resolvers.is_worth_asking(home, cx)),
        };
        let resolver = match (home, retried) {
            (Some(home), _) => home,
            (None, Some((at, silent, _))) => self.resolvers.fail_over(silent, at, cx)?,
            (None, None) => self.resolvers.current(cx)?,
        };
        let subscribes = self.settings.resolver(resolver)?.subscribes();
        if kind == Kind::Plain || !subscribes || self.resolvers.is_unauthenticated(resolver, cx.now)
        {
            if kind != Kind::Plain && subscribes {
                self.queries.prefixes.get_or_default(prefix).failure =
                    Some(Failure::Unauthenticated);
            }
            return Some(Request::new(
                prefix,
                Kind::Plain,
                resolver,
                Nonce(cx.rng.random()),
            ));
        }
        let counting = kind == Kind::Refresh && tries < COUNTING_TRIES;
        let held = match stream.filter(|_| kind != Kind::Unsubscribe) {
            None => Cached::Nothing,
            Some(stream) if stream.transferring => Cached::Nothing,
            Some(stream) if stream.large && !self.cache.contains(prefix) => Cached::Nothing,
            Some(stream) if stream.in_doubt => Cached::NeedsResync,
            Some(_) => Cached::All,
        };
        let last = match (stream, retried) {
            (Some(stream), _) if counting && stream.resolver == resolver => Some(stream.latest),
            (_, Some((_, _, last))) if kind == Kind::Unsubscribe => Some(last),
            (None, Some((_, to, last))) if tries == 1 && to == resolver => Some(last),
            _ => None,
        };
        let nonce = match last {
            _ if self.settings.single_nonce && tries == 0 && kind != Kind::Resync => {
                self.nonces.next(cx)
            }
            Some(last) if !self.settings.single_nonce => self.nonce_after(last, resolver, cx),
            _ => self.nonces.fresh(cx),
        };
        if let Some(stream) = self.holdings.stream_mut(prefix).filter(|_| last.is_some()) {
            stream.latest = nonce;
        }
        Some(Request {
            held,
            ..Request::new(prefix, kind, resolver, nonce)
        })
    }

    /// RFC 9437 §5: the prefix's nonce, increased by one.
    fn nonce_after(&mut self, last: Nonce, resolver: IpAddr, cx: &mut Context) -> Nonce {
        if self.settings.single_nonce {
            return self.nonces.next(cx);
        }
        let rekeys = self
            .settings
            .resolver(resolver)
            .is_some_and(|r| !r.lisp_sec_keys.is_empty());
        let nonce = last.plus(if rekeys { CLEARING_STEP } else { 1 });
        self.nonces.note(nonce, cx);
        nonce
    }
}
