//! What makes the ITR ask: a miss, dead locators, a Solicit-Map-Request, another role's doubt.

use std::time::Duration;

use waypost_map_cache::Observation;
use waypost_wire::{Eid, EidPrefix, MapRequest};

use super::Itr;
use super::queries::Kind;
use crate::context::{Context, Received};
use crate::{Event, Reject};

/// The most queries that packets can start. Solicitations may have half.
const MAX_QUERIES: usize = 8192;
const SOLICITATIONS_PER_SECOND: u32 = 1000;
/// What caused a doubt is usually being published too, and a refresh would cross that.
const PUBLICATION_LEAD: Duration = Duration::from_millis(200);
/// The waits between requests for a mapping whose locators are all down.
const FIRST_RECHECK: Duration = Duration::from_secs(1);
const LONGEST_RECHECK: Duration = Duration::from_secs(30);

impl Itr {
    pub fn observe(&mut self, observation: &Observation, cx: &mut Context) {
        match *observation {
            Observation::Miss {
                source,
                destination,
            } => self.miss(source, destination, cx),
            Observation::NoLocator { destination } => self.recheck(destination, cx),
            _ => {}
        }
    }

    /// RFC 9301 §6.1. An SMR changes nothing by itself: the mapping system is asked.
    pub fn solicited(
        &mut self,
        from: Received<'_>,
        request: &MapRequest,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        if !self.settings.accept_smr {
            return Err(Reject::PolicyDenied);
        }
        let named = request
            .records
            .first()
            .and_then(|record| record.prefix.eid_prefix());
        let named = named.map(|prefix| prefix.first());
        // Implementations put the changed EID in either place, and the ITR's own in the other.
        let candidates = [(request.source_eid.eid(), named), (named, None)];
        let held = |eid: Eid| {
            self.holdings
                .scopes
                .covering(EidPrefix::host(eid))
                .next()
                .is_some()
        };
        let (changed, own) = (candidates.into_iter())
            .find_map(|(changed, own)| Some((changed.filter(|&eid| held(eid))?, own)))
            .ok_or(Reject::Unsolicited)?;
        if self.queries.prefixes.len() >= MAX_QUERIES / 2
            || !self.solicitations.admit(cx.now, SOLICITATIONS_PER_SECOND)
        {
            return Err(Reject::RateLimited);
        }
        let prefix = self.prefix_to_ask(changed);
        let query = self.queries.prefixes.get_or_default(prefix);
        if query.kind.is_none() {
            (query.smr_invoked, query.source) = (true, own);
        }
        cx.event(Event::Solicited {
            prefix,
            from: from.remote.ip(),
        });
        self.renew(prefix, None, cx);
        Ok(())
    }

    /// Asks again about an EID whose cached mapping may be out of date.
    pub fn doubt(&mut self, eid: Eid, cx: &mut Context) {
        let held = self
            .holdings
            .scopes
            .covering(EidPrefix::host(eid))
            .next()
            .is_some();
        if held && self.queries.prefixes.len() < MAX_QUERIES {
            let prefix = self.prefix_to_ask(eid);
            if self.holdings.stream(prefix).is_some() && self.queries.kind(prefix).is_none() {
                let query = self.queries.prefixes.get_or_default(prefix);
                query.next = query.next.max(cx.now + PUBLICATION_LEAD);
            }
            self.renew(prefix, None, cx);
        }
    }

    /// Asks about `prefix` in the way that suits what is held around it.
    pub(super) fn renew(&mut self, prefix: EidPrefix, source: Option<Eid>, cx: &mut Context) {
        let kind = match self.holdings.subscription_around(prefix) {
            Some((scope, _)) if source.is_some() && self.is_husk(scope) => Kind::Subscribe,
            // Asking would start the transfer again, and what is asked about is on its way.
            Some((scope, stream)) if scope == prefix && stream.transferring => {
                if self.queries.kind(prefix).is_none() {
                    self.finish_query(prefix, cx);
                }
                return;
            }
            Some((scope, _)) if scope == prefix => Kind::Refresh,
            Some((_, stream)) => match stream.hole_around(prefix) {
                Some(hole) if !self.wishes.is_carved(hole) => Kind::Subscribe,
                _ => Kind::Plain,
            },
            None => Kind::Subscribe,
        };
        let query = self.queries.prefixes.get_or_default(prefix);
        query.source = query.source.or(source);
        self.ask(prefix, kind, cx);
    }

    fn prefix_to_ask(&self, eid: Eid) -> EidPrefix {
        let host = EidPrefix::host(eid);
        let stopgap = self.holdings.scopes.contains_key(&host);
        self.holdings
            .serving(host)
            .filter(|_| !stopgap)
            .unwrap_or(host)
    }

    fn miss(&mut self, source: Eid, destination: Eid, cx: &mut Context) {
        let host = EidPrefix::host(destination);
        if !self.cache.misses(destination) {
            return;
        }
        if self.queries.prefixes.len() >= MAX_QUERIES && !self.queries.prefixes.contains_key(&host)
        {
            return cx.counters.reject(Reject::RequestsFull);
        }
        if let Some(scope) = self.holdings.serving(host) {
            if let Some(holding) = self.holdings.scopes.get_mut(&scope) {
                holding.last_used = cx.now;
            }
            // Another Map-Server may have dropped the subscription along with its prefix.
            let withdrawn = self
                .holdings
                .stream(scope)
                .is_some_and(|stream| stream.withdrawn);
            if withdrawn && !self.is_husk(scope) {
                self.ask(scope, Kind::Refresh, cx);
            }
        }
        self.renew(host, Some(source), cx);
    }

    /// A mapping with a long TTL may name a locator that is gone for good.
    fn recheck(&mut self, destination: Eid, cx: &mut Context) {
        let scope = self
            .holdings
            .scopes
            .covering(EidPrefix::host(destination))
            .next();
        let scope = scope.map(|(scope, _)| scope);
        let Some(holding) = scope.and_then(|scope| self.holdings.scopes.get_mut(&scope)) else {
            return;
        };
        let (due, waited) = holding.recheck;
        if cx.now < due {
            return;
        }
        let new_outage = waited.is_zero() || cx.now.since(due) > LONGEST_RECHECK;
        let wait = if new_outage {
            FIRST_RECHECK
        } else {
            (waited * 2).min(LONGEST_RECHECK)
        };
        holding.recheck = (cx.now + wait, wait);
        self.doubt(destination, cx);
    }
}
