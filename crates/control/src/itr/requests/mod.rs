//! Sending Map-Requests: to which Map-Resolver, and with which nonce.

mod keepalive;
mod message;
mod nonces;
mod resolvers;
mod sent;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use rand::Rng;
use waypost_time::Moment;
use waypost_wire::{CONTROL_PORT, EcmSecurity, Nonce, Otk};

use self::message::Request;
use self::nonces::RequestNonceSource;
use self::resolvers::Resolvers;
pub(super) use self::sent::SentRequest;
use self::sent::SentRequests;
use super::cache::MapCache;
use super::failure::Failure;
use super::queries::{DueRequest, LastRequest};
use super::task::{Kind, Unsubscription};
use crate::context::Context;
use crate::stored::Stored;
use crate::{Counter, ItrSettings, RestoreError};

/// How many tries of a refresh continue the subscription's nonce sequence. A Map-Server that is
/// further on drops those silently as replays, so the next try takes a fresh nonce.
const TRIES_IN_SEQUENCE: u32 = 2;
/// A step in the nonce that passes any publications on their way.
pub(super) const STEP_PAST_PUBLICATIONS: u64 = 1 << 16;

pub(super) struct RequestSender {
    settings: Arc<ItrSettings>,
    resolvers: Resolvers,
    nonces: RequestNonceSource,
    sent: SentRequests,
}

impl RequestSender {
    pub fn restore(stored: &Stored, cx: &mut Context) -> Result<Self, RestoreError> {
        Ok(Self {
            settings: Arc::default(),
            resolvers: Resolvers::default(),
            nonces: RequestNonceSource::restore(stored, cx)?,
            sent: SentRequests::default(),
        })
    }

    pub fn configure(&mut self, settings: Arc<ItrSettings>, cx: &mut Context) {
        self.resolvers.configure(&settings, &mut self.nonces, cx);
        self.settings = settings;
    }

    pub fn resolvers(&self) -> &Resolvers {
        &self.resolvers
    }

    pub fn resolvers_mut(&mut self) -> &mut Resolvers {
        &mut self.resolvers
    }

    /// The request that an answer with this nonce would belong to.
    pub fn request(&self, nonce: Nonce, now: Moment) -> Option<SentRequest> {
        self.sent.get(nonce, now).cloned()
    }

    pub fn mark_answered(&mut self, nonce: Nonce) {
        self.sent.mark_answered(nonce);
    }

    /// Keeps later requests beyond the nonce of an authentic publication.
    pub fn note_publication(&mut self, nonce: Nonce, cx: &mut Context) {
        self.nonces.note(nonce, cx);
    }

    /// Sends a query's next request. Also returns the reason if a Map-Server's behaviour made it a
    /// plain one. `None` if no Map-Resolver can be reached.
    pub fn send(
        &mut self,
        due: DueRequest,
        cache: &mut MapCache,
        cx: &mut Context,
    ) -> Option<(LastRequest, Option<Failure>)> {
        let resolver = self.choose_resolver(due, cache, cx)?;
        let subscribes = due.kind != Kind::Plain && self.settings.resolver(resolver)?.subscribes();
        let unauthenticated = subscribes && self.resolvers.is_unauthenticated(resolver, cx.now);
        let mut request = match subscribes && !unauthenticated {
            true => self.subscription_request(due, resolver, cache, cx),
            false => Request::new(due.prefix, Kind::Plain, resolver, Nonce(cx.rng.random())),
        };
        (request.source, request.smr_invoked, request.tries) =
            (due.source, due.smr_invoked, due.tries);
        let failure = unauthenticated.then_some(Failure::Unauthenticated);
        Some((self.transmit(request, cx), failure))
    }

    pub fn unsubscribe(&mut self, ended: Unsubscription, cx: &mut Context) -> LastRequest {
        let nonce = self.nonce_after(ended.latest_nonce, ended.resolver, cx);
        self.transmit(
            Request::new(ended.scope, Kind::Unsubscribe, ended.resolver, nonce),
            cx,
        )
    }

    /// Sends the resets and keepalives that are due.
    pub fn timeout(&mut self, cx: &mut Context) {
        let resets = self.resolvers.take_due_resets(cx);
        for request in resets
            .into_iter()
            .chain(self.resolvers.take_due_keepalives(cx))
        {
            self.transmit(request, cx);
        }
    }

    /// A request about a subscription goes to the Map-Resolver that made it, while that answers.
    fn choose_resolver(
        &mut self,
        due: DueRequest,
        cache: &MapCache,
        cx: &mut Context,
    ) -> Option<IpAddr> {
        // Silence after a refresh may only mean that its nonce was behind.
        let patience = if due.kind == Kind::Refresh {
            TRIES_IN_SEQUENCE
        } else {
            0
        };
        let scopes = cache.scopes();
        let own = match due.kind {
            Kind::Plain => None,
            Kind::Unsubscribe => (due.unanswered.map(|last| last.resolver))
                .or_else(|| Some(scopes.subscription_around(due.prefix)?.1.resolver())),
            _ => (scopes
                .subscription(due.prefix)
                .map(|subscription| subscription.resolver()))
            .filter(|&own| due.tries <= patience && self.resolvers.is_worth_asking(own, cx)),
        };
        own.or_else(|| match due.unanswered {
            Some(last) => self.resolvers.fail_over(last.resolver, last.at, cx),
            None => self.resolvers.current(cx),
        })
    }

    fn subscription_request(
        &mut self,
        due: DueRequest,
        resolver: IpAddr,
        cache: &mut MapCache,
        cx: &mut Context,
    ) -> Request {
        let DueRequest {
            prefix,
            kind,
            tries,
            ..
        } = due;
        let subscription = cache.scopes().subscription(prefix);
        let in_sequence = kind == Kind::Refresh && tries < TRIES_IN_SEQUENCE;
        let continued = match (subscription, due.unanswered) {
            (Some(own), _) if in_sequence && own.resolver() == resolver => Some(own.latest_nonce()),
            (_, Some(last)) if kind == Kind::Unsubscribe => Some(last.nonce),
            (None, Some(last)) if tries == 1 && last.resolver == resolver => Some(last.nonce),
            _ => None,
        };
        let nonce = match (self.shares_sequence(), continued) {
            // A retry takes a fresh nonce, since publications may have used the next ones.
            (true, _) if tries == 0 && kind != Kind::Resync => self.nonces.next(cx),
            (false, Some(last)) => self.nonce_after(last, resolver, cx),
            _ => self.nonces.fresh(cx),
        };
        let mut request = Request::new(prefix, kind, resolver, nonce);
        if let Some(subscription) = subscription.filter(|_| kind != Kind::Unsubscribe) {
            request.cached = subscription.cached(cache.entries().contains(prefix));
        }
        if continued.is_some() {
            cache
                .scopes_mut()
                .update(prefix, |subscription| subscription.requested(nonce));
        }
        request
    }

    /// RFC 9437 §5: the last nonce plus one. Under LISP-SEC a request changes the key, so it must
    /// also pass the publications that are on their way under the old one.
    fn nonce_after(&mut self, last: Nonce, resolver: IpAddr, cx: &mut Context) -> Nonce {
        if self.shares_sequence() {
            return self.nonces.next(cx);
        }
        let rekeys = self
            .settings
            .resolver(resolver)
            .is_some_and(|r| !r.lisp_sec_keys.is_empty());
        let step = if rekeys { STEP_PAST_PUBLICATIONS } else { 1 };
        self.nonces.note(last.plus(step), cx)
    }

    /// Sends the request if there is an RLOC to send it from, and keeps it for its answer.
    fn transmit(&mut self, request: Request, cx: &mut Context) -> LastRequest {
        let Request {
            kind,
            resolver,
            nonce,
            tries,
            ..
        } = request;
        if let Some(local) = cx.source_for(resolver, tries as usize)
            && let Some(settings) = self.settings.resolver(resolver)
        {
            let key = settings.lisp_sec_keys.first();
            let otk = key.map(|_| Otk::new(cx.rng.random()));
            let security =
                (otk.as_ref().zip(key)).map(|(otk, key)| EcmSecurity::request(otk, nonce, key));
            let bytes = request.encode(local, security, &self.settings, cx);
            cx.counters.count(match kind {
                Kind::Keepalive => Counter::KeepalivesSent,
                _ => Counter::RequestsSent,
            });
            cx.send(Some(local), SocketAddr::new(resolver, CONTROL_PORT), bytes);

            let shared = self.shares_sequence();
            let guessable =
                kind == Kind::Refresh || (shared && kind == Kind::Subscribe && tries == 0);
            let sent = SentRequest {
                prefix: request.prefix,
                kind,
                resolver,
                cached: request.cached,
                guessable,
                in_shared_sequence: shared && guessable,
                is_retry: tries > 0,
                otk,
                sent_at: cx.now,
                answered: false,
            };
            self.sent.insert(nonce, sent, &mut cx.counters);
        }
        LastRequest {
            at: cx.now,
            resolver,
            nonce,
        }
    }

    fn shares_sequence(&self) -> bool {
        !self.settings.nonce_policy().nonce_names_subscription()
    }
}
