//! When Map-Requests are sent. A query is the ITR's question about one prefix. It is repeated until
//! it is answered, within the limits of RFC 9301 §5.3 and §6.1.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use waypost_time::{Alarm, Moment, Timers, TokenBucket};
use waypost_wire::{Eid, EidPrefix, Nonce};

use super::cache::MapCache;
use super::failure::Failure;
use super::task::{Kind, Retransmit};
use crate::prefix_map::PrefixMap;
use crate::{ItrSettings, Reject};

/// The most queries that packets can start. SMRs may start half as many.
const MAX_QUERIES: usize = 8192;
const SMRS_PER_SECOND: u32 = 1000;
/// RFC 9301 §5.3: ten retransmissions, then thirty intervals of silence.
const TRIES: u32 = 11;
const PAUSE_INTERVALS: u32 = 30;
const UNSUBSCRIBE_TRIES: u32 = 3;
/// A request that the network duplicated is refused for reusing its one-time key, so the first
/// refusals with ACT 5 are not final.
const AUTH_REFUSALS: u32 = 3;

/// The last request of a query.
#[derive(Clone, Copy)]
pub(super) struct LastRequest {
    pub at: Moment,
    pub resolver: IpAddr,
    pub nonce: Nonce,
}

/// A request that is to be sent now.
#[derive(Clone, Copy)]
pub(super) struct DueRequest {
    pub prefix: EidPrefix,
    pub kind: Kind,
    pub source: Option<Eid>,
    pub smr_invoked: bool,
    /// How many went unanswered before it, and the last of those.
    pub tries: u32,
    pub unanswered: Option<LastRequest>,
}

#[derive(Default)]
pub(super) struct Query {
    /// `None` once it is answered. It then stays only to limit the rate of the next query.
    kind: Option<Kind>,
    /// The source EID of the packet that missed, or the ITR's own EID that an SMR named.
    source: Option<Eid>,
    smr_invoked: bool,
    tries: u32,
    refusals: u32,
    /// Why its requests are plain, if it was to be a subscription.
    failure: Option<Failure>,
    /// An answer came that no key verifies.
    failed_authentication: bool,
    last: Option<LastRequest>,
    last_smr_invoked_at: Option<Moment>,
    /// The nonce of the last SMR, which tells its repeat from a new one.
    last_smr: Option<Nonce>,
    /// It waits to learn whether its Map-Resolver is alive.
    postponed_until: Moment,
    not_before: Moment,
    alarm: Alarm,
}

impl Query {
    pub fn kind(&self) -> Option<Kind> {
        self.kind
    }

    pub fn tries(&self) -> u32 {
        self.tries
    }

    pub fn failure(&self) -> Option<Failure> {
        self.failure
    }

    pub fn failed_authentication(&self) -> bool {
        self.failed_authentication
    }

    pub fn last_request(&self) -> Option<LastRequest> {
        self.last
    }

    fn is_wanted(&self, prefix: EidPrefix, kind: Kind, cache: &MapCache) -> bool {
        match kind {
            Kind::Refresh | Kind::Resync => cache.scopes().subscription(prefix).is_some(),
            // Inside a wider subscription, another unsubscription would carve the prefix out.
            Kind::Unsubscribe => {
                self.tries < UNSUBSCRIBE_TRIES && cache.scopes().serving(prefix).is_none()
            }
            // After the pause, the next packet starts a new query.
            _ => self.tries < TRIES || cache.standing().contains_key(&prefix),
        }
    }
}

/// The queries can be read as a [`PrefixMap`].
#[derive(Default)]
pub(super) struct Queries {
    settings: Arc<ItrSettings>,
    by_prefix: PrefixMap<Query>,
    timers: Timers<EidPrefix>,
    smrs: TokenBucket,
    /// The postponed queries, with the Map-Resolver that each waits for.
    postponed: BTreeSet<(IpAddr, EidPrefix)>,
}

impl Deref for Queries {
    type Target = PrefixMap<Query>;

    fn deref(&self) -> &Self::Target {
        &self.by_prefix
    }
}

impl Queries {
    pub fn configure(&mut self, settings: Arc<ItrSettings>) {
        self.settings = settings;
    }

    /// The kind of the unanswered query about `prefix`.
    pub fn kind(&self, prefix: EidPrefix) -> Option<Kind> {
        self.get(&prefix)?.kind
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_QUERIES
    }

    /// Starts a query, unless one that will do is under way.
    pub fn start(&mut self, prefix: EidPrefix, kind: Kind, source: Option<Eid>) {
        let query = self.by_prefix.get_or_default(prefix);
        query.source = query.source.or(source);
        match (query.kind, kind) {
            (None | Some(Kind::Unsubscribe), _) | (_, Kind::Unsubscribe) => {
                (query.kind, query.tries, query.refusals) = (Some(kind), 0, 0);
                (query.failure, query.failed_authentication) = (None, false);
            }
            (Some(Kind::Refresh), Kind::Resync) => query.kind = Some(kind),
            _ => {}
        }
    }

    /// Whether an SMR is the repeat of one that has been honoured. Some ETRs always send nonce 0.
    pub fn is_repeated_smr(&self, prefix: EidPrefix, nonce: Nonce) -> bool {
        nonce != Nonce(0)
            && self
                .get(&prefix)
                .is_some_and(|query| query.last_smr == Some(nonce))
    }

    /// Marks the next query about `prefix` as invoked by an SMR, if the limits allow one more.
    pub fn admit_smr(
        &mut self,
        prefix: EidPrefix,
        own_eid: Option<Eid>,
        nonce: Nonce,
        now: Moment,
    ) -> Result<(), Reject> {
        if self.len() >= MAX_QUERIES / 2 || !self.smrs.admit(now, SMRS_PER_SECOND) {
            return Err(Reject::RateLimited);
        }
        let query = self.by_prefix.get_or_default(prefix);
        query.last_smr = Some(nonce);
        if query.kind.is_none() {
            (query.smr_invoked, query.source) = (true, own_eid);
        }
        Ok(())
    }

    /// Holds back the requests about `prefix` until `resolver` is heard, or `until` at the latest.
    pub fn postpone(&mut self, prefix: EidPrefix, resolver: IpAddr, until: Moment) {
        self.by_prefix.get_or_default(prefix).postponed_until = until;
        self.postponed.insert((resolver, prefix));
    }

    /// Makes the queries that wait for `resolver` due.
    pub fn resume(&mut self, resolver: IpAddr, now: Moment) {
        self.postponed.retain(|&(awaited, prefix)| {
            if awaited == resolver
                && let Some(query) = self.by_prefix.get_mut(&prefix)
            {
                query.postponed_until = now;
                self.timers.wake_by(prefix, &mut query.alarm, now);
            }
            awaited != resolver
        });
    }

    /// Holds back the next query about `prefix`.
    pub fn delay_next(&mut self, prefix: EidPrefix, until: Moment) {
        let query = self.by_prefix.get_or_default(prefix);
        if query.kind.is_none() {
            query.not_before = query.not_before.max(until);
        }
    }

    /// The request to send now, whose fate the caller reports to [`Self::sent`]. Otherwise sets the
    /// query's timer, or drops a query that has run its course.
    pub fn poll(&mut self, prefix: EidPrefix, cache: &MapCache, now: Moment) -> Option<DueRequest> {
        let query = self.by_prefix.get_mut(&prefix)?;
        let mut due = query.not_before.max(query.postponed_until);
        if let Some(at) = query.last_smr_invoked_at
            && (query.kind.is_none() || (query.smr_invoked && query.tries == 0))
        {
            due = due.max(at + self.settings.smr_interval);
        }
        if due > now {
            self.timers.wake_by(prefix, &mut query.alarm, due);
            return None;
        }
        let Some(kind) = query
            .kind
            .filter(|&kind| query.is_wanted(prefix, kind, cache))
        else {
            self.timers.cancel(prefix, &mut query.alarm);
            self.by_prefix.remove(&prefix);
            return None;
        };
        Some(DueRequest {
            prefix,
            kind,
            source: query.source,
            smr_invoked: query.smr_invoked,
            tries: query.tries,
            unanswered: query.last.filter(|_| query.tries > 0),
        })
    }

    /// Notes the request that was sent, with the reason if it went as a plain one. `None` says that
    /// there was no Map-Resolver to ask.
    pub fn sent(
        &mut self,
        prefix: EidPrefix,
        sent: Option<(LastRequest, Option<Failure>)>,
        now: Moment,
    ) {
        let query = self.by_prefix.get_or_default(prefix);
        let mut wait = self.settings.retry_interval();
        if let Some((request, failure)) = sent {
            (query.last, query.failure) = (Some(request), failure.or(query.failure));
            if query.smr_invoked {
                query.last_smr_invoked_at = Some(now);
            }
            query.tries += 1;
            if query.tries.is_multiple_of(TRIES) {
                wait *= PAUSE_INTERVALS;
            }
        } else if query.source.take().is_some() {
            // The next packet asks again.
            query.kind = None;
        }
        query.not_before = now + wait;
        self.timers
            .wake_by(prefix, &mut query.alarm, query.not_before);
    }

    /// Replaces any query about `scope` with the unsubscription that was just sent.
    pub fn unsubscribed(&mut self, scope: EidPrefix, request: LastRequest, retransmit: Retransmit) {
        self.finish(scope, request.at);
        let query = self.by_prefix.get_or_default(scope);
        let retry_at = request.at + self.settings.retry_interval();
        query.last = Some(request);
        if retransmit == Retransmit::UntilConfirmed {
            (query.kind, query.tries, query.not_before) = (Some(Kind::Unsubscribe), 1, retry_at);
        }
        self.timers.wake_by(scope, &mut query.alarm, retry_at);
    }

    pub fn finish(&mut self, prefix: EidPrefix, now: Moment) {
        if let Some(query) = self.by_prefix.get_mut(&prefix) {
            (query.kind, query.source, query.smr_invoked) = (None, None, false);
            query.not_before =
                query.last.map_or(now, |last| last.at) + self.settings.request_interval;
            self.timers
                .wake_by(prefix, &mut query.alarm, query.not_before);
        }
    }

    /// Finishes the query about `prefix` only if it is of this kind.
    pub fn finish_if(&mut self, prefix: EidPrefix, kind: Option<Kind>, now: Moment) {
        if self.kind(prefix) == kind {
            self.finish(prefix, now);
        }
    }

    /// One answer settles every miss in `scope` that it gave a mapping.
    pub fn finish_misses(&mut self, scope: EidPrefix, cache: &MapCache, now: Moment) {
        let resolved = self.within(scope).filter(|(prefix, query)| {
            let missed = query.source.is_some() && !query.smr_invoked && query.kind.is_some();
            missed && !cache.entries().misses(prefix.first())
        });
        for prefix in resolved.map(|(prefix, _)| prefix).collect::<Vec<_>>() {
            self.finish(prefix, now);
        }
    }

    pub fn note_failed_authentication(&mut self, prefix: EidPrefix) {
        if let Some(query) = self.by_prefix.get_mut(&prefix) {
            query.failed_authentication = true;
        }
    }

    /// Counts a refusal with ACT 5, and returns whether the query goes on.
    pub fn survives_refusal(&mut self, prefix: EidPrefix) -> bool {
        self.by_prefix.get_mut(&prefix).is_some_and(|query| {
            query.refusals += 1;
            query.refusals < AUTH_REFUSALS
        })
    }

    pub fn continue_as_plain(&mut self, prefix: EidPrefix, failure: Failure) {
        if let Some(query) = self.by_prefix.get_mut(&prefix) {
            (query.kind, query.failure, query.tries) = (Some(Kind::Plain), Some(failure), 0);
        }
    }

    /// Starts the unanswered queries again from their first try, and returns their prefixes.
    pub fn restart(&mut self, now: Moment) -> Vec<EidPrefix> {
        let open = self.iter().filter(|(_, query)| query.kind.is_some());
        let prefixes: Vec<EidPrefix> = open.map(|(prefix, _)| *prefix).collect();
        let interval = self.settings.request_interval;
        for &prefix in &prefixes {
            let query = self.by_prefix.get_or_default(prefix);
            (query.tries, query.not_before) =
                (0, query.last.map_or(now, |last| last.at + interval));
        }
        prefixes
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    /// The prefixes to [`Self::poll`].
    pub fn take_due(&mut self, now: Moment) -> Vec<EidPrefix> {
        let due = self.timers.due(now);
        for &prefix in &due {
            if let Some(query) = self.by_prefix.get_mut(&prefix) {
                self.timers.cancel(prefix, &mut query.alarm);
            }
        }
        due
    }
}
