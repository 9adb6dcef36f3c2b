//! Map-Replies: to plain requests, and in place of a subscription (RFC 9301 §5.5, RFC 9303 §6.9).

use waypost_map_cache::Origin;
use waypost_wire::{Action, EidPrefix, MapReply, Nonce, Record};

use super::Itr;
use super::attempts::Attempt;
use super::holding::{Failure, Holding, Source};
use super::queries::Kind;
use crate::context::{Context, Received};
use crate::prefix_map::widest_clear;
use crate::view::minutes;
use crate::{Event, Reject};

/// A duplicated request earns a refusal for reusing its one-time key, so one refusal is not final.
const AUTH_REFUSALS: u32 = 3;

type Records<'a> = Vec<(EidPrefix, &'a Record)>;

impl Itr {
    pub fn reply(
        &mut self,
        from: Received<'_>,
        reply: &MapReply,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let attempt = self
            .attempts
            .get(reply.nonce, cx.now)
            .filter(|attempt| !attempt.answered);
        let attempt = attempt.cloned().ok_or(Reject::Unsolicited)?;
        let records = self.verified_records(from, reply, &attempt, cx)?;
        self.resolvers.heard(attempt.resolver, cx.now);
        if attempt.counted && attempt.otk.is_none() {
            // Only its nonce vouches for a Map-Reply, so the next request takes one that nobody knows.
            if attempt.kind == Kind::Refresh {
                self.ask(attempt.prefix, Kind::Resync, cx);
            }
            return Ok(());
        }
        let failure = match (attempt.kind, &records[..]) {
            (Kind::Plain, _) => self
                .queries
                .prefixes
                .get(&attempt.prefix)
                .and_then(|q| q.failure),
            (Kind::Reset, _) => {
                self.resolvers.reset_answered(attempt.resolver);
                return Ok(());
            }
            (_, [(_, record)]) if record.locators.is_empty() => Some(match record.action {
                Action::PolicyDenied => Failure::PolicyDenied,
                Action::AuthFailure => Failure::Authentication,
                _ => Failure::PlainReply,
            }),
            _ => Some(Failure::PlainReply),
        };
        let (prefix, from) = (attempt.prefix, from.remote.ip());
        if let Some(failure) = failure.filter(|_| attempt.kind != Kind::Plain) {
            if self.is_overtaken(&attempt, reply.nonce) || self.is_worth_retrying(prefix, failure) {
                return Ok(());
            }
            self.attempts.answered(reply.nonce);
            cx.event(Event::SubscriptionFailed {
                prefix,
                from,
                reason: failure.reason(),
            });
            if !self.subscription_failed(&attempt, failure, cx) {
                return Ok(());
            }
        }
        self.attempts.answered(reply.nonce);
        if !matches!(self.queries.kind(prefix), Some(Kind::Unsubscribe)) {
            self.finish_query(prefix, cx);
        }
        if attempt.kind == Kind::Plain {
            self.wishes
                .failed(prefix, failure.unwrap_or(Failure::NoKey));
        }
        self.cache_reply(prefix, records, failure, cx);
        let round_trip_us = cx.now.since(attempt.sent_at).as_micros() as u64;
        cx.event(Event::Answered {
            prefix,
            from,
            round_trip_us,
            subscribed: false,
        });
        Ok(())
    }

    /// The reply's records, each cut down to what LISP-SEC authorizes.
    fn verified_records<'a>(
        &mut self,
        from: Received<'_>,
        reply: &'a MapReply,
        attempt: &Attempt,
        cx: &mut Context,
    ) -> Result<Records<'a>, Reject> {
        let records = reply
            .records
            .iter()
            .filter_map(|r| Some((r.prefix.eid_prefix()?, r)));
        let Some(otk) = &attempt.otk else {
            return Ok(records.collect());
        };
        let Ok(authorized) = reply.verify(from.bytes, otk) else {
            if let Some(query) = self.queries.prefixes.get_mut(&attempt.prefix) {
                query.unverified = true;
            }
            return Err(Reject::AuthFailure);
        };
        let mut verified = Vec::new();
        for (prefix, record) in records {
            if authorized.iter().any(|allowed| allowed.covers(prefix)) {
                verified.push((prefix, record));
                continue;
            }
            cx.reject(from.remote.ip(), Reject::Overclaim);
            let intersections = authorized.iter().filter(|allowed| prefix.covers(**allowed));
            verified.extend(intersections.map(|&allowed| (allowed, record)));
        }
        Ok(verified)
    }

    /// Whether a later request for the same scope has been confirmed.
    fn is_overtaken(&self, attempt: &Attempt, nonce: Nonce) -> bool {
        self.holdings
            .stream(attempt.prefix)
            .is_some_and(|stream| stream.nonce.is_after(nonce))
    }

    fn is_worth_retrying(&mut self, prefix: EidPrefix, failure: Failure) -> bool {
        let query = self.queries.prefixes.get_mut(&prefix);
        query
            .filter(|_| failure == Failure::Authentication)
            .is_some_and(|query| {
                query.refusals += 1;
                query.refusals < AUTH_REFUSALS
            })
    }

    /// Returns whether the reply's records should be cached.
    fn subscription_failed(
        &mut self,
        attempt: &Attempt,
        failure: Failure,
        cx: &mut Context,
    ) -> bool {
        let prefix = attempt.prefix;
        let large = self
            .holdings
            .stream(prefix)
            .is_some_and(|stream| stream.large);
        if attempt.kind == Kind::Unsubscribe || (large && !failure.is_refusal()) {
            // One reply cannot replace a large scope. What a refresh would not mend is asked again.
            if attempt.kind != Kind::Resync {
                self.finish_query(prefix, cx);
            }
            return false;
        }
        self.wishes.failed(prefix, failure);
        if !failure.is_refusal() {
            // The entries stay until the reply's replace them.
            if self.holdings.stream(prefix).is_some() {
                self.holdings.hold(
                    prefix,
                    Source::Reply {
                        expires: cx.now,
                        instead: None,
                    },
                    cx.now,
                );
                self.holdings.review_at(prefix, cx.now);
            }
            return true;
        }
        if self.holdings.stream(prefix).is_some() {
            self.release(prefix, cx);
        }
        // RFC 9437 §3: the network goes on without the enhancement.
        let wished = self.wishes.contains(prefix);
        match self.queries.prefixes.get_mut(&prefix) {
            Some(query) if query.kind == Some(Kind::Subscribe) && !wished => {
                (query.kind, query.failure, query.tries) = (Some(Kind::Plain), Some(failure), 0);
            }
            _ => self.finish_query(prefix, cx),
        }
        self.pursue_wishes_inside(prefix, cx);
        false
    }

    fn cache_reply(
        &mut self,
        requested: EidPrefix,
        mut records: Records<'_>,
        instead: Option<Failure>,
        cx: &mut Context,
    ) {
        records.sort_by_key(|(prefix, _)| *prefix);
        if let Some((scope, _)) = self.holdings.subscription_around(requested) {
            if !self.is_husk(scope) {
                return self.cache_stopgap(requested, &records, cx);
            }
            self.give_up(scope, cx);
        }
        let mut rest = &records[..];
        while let [(top, _), ..] = rest {
            let (answer, later) = rest.split_at(rest.partition_point(|(p, _)| top.covers(*p)));
            rest = later;
            if !top.overlaps(requested) {
                cx.counters.reject(Reject::Unsolicited);
                continue;
            }
            // A plain answer stops short of any subscription.
            let subscribed = |prefix: EidPrefix| {
                self.holdings
                    .scopes
                    .within(prefix)
                    .any(|(_, holding)| holding.stream().is_some())
            };
            let core = if top.covers(requested) {
                requested
            } else {
                *top
            };
            let scope = widest_clear(core, top.length(), subscribed);
            if !subscribed(scope) && self.holdings.subscription_around(scope).is_none() {
                self.cache_answer(scope, answer, instead, cx);
            }
        }
    }

    /// Inside a subscription, a plain answer is kept for the one host that needed it.
    fn cache_stopgap(&mut self, host: EidPrefix, records: &Records<'_>, cx: &mut Context) {
        let renewed = self
            .holdings
            .scopes
            .get(&host)
            .map(|holding| holding.stream().is_none());
        if host.is_host() && renewed.unwrap_or_else(|| self.cache.misses(host.first())) {
            self.cache_answer(host, records, None, cx);
        }
    }

    /// Replaces what is cached in `scope` with `answer`, which is sorted.
    fn cache_answer(
        &mut self,
        scope: EidPrefix,
        answer: &[(EidPrefix, &Record)],
        instead: Option<Failure>,
        cx: &mut Context,
    ) {
        let Some(&(_, cover)) = answer.iter().rfind(|(prefix, _)| prefix.covers(scope)) else {
            return;
        };
        let inside = answer
            .iter()
            .filter(|(prefix, _)| *prefix != scope && scope.covers(*prefix));
        let mut entries: Records<'_> = std::iter::once((scope, cover))
            .chain(inside.copied())
            .collect();
        entries.retain(|(_, record)| record.ttl_minutes > 0);
        let lifetime = entries
            .iter()
            .map(|(_, record)| minutes(record.ttl_minutes))
            .min();
        let expires = cx.now + lifetime.unwrap_or_default();

        // RFC 9301 §5.5: a more-specific joins the wider answer, and they expire together.
        let wider = (self.holdings.scopes.covering(scope))
            .find(|(wider, holding)| *wider != scope && holding.stream().is_none());
        let holder = wider.map_or(scope, |(wider, _)| wider);
        if holder == scope {
            self.holdings
                .hold(scope, Source::Reply { expires, instead }, cx.now);
            self.absorb(scope, |_| true, cx);
        } else if let Some(Holding {
            source: Source::Reply { expires: joint, .. },
            ..
        }) = self
            .holdings
            .scopes
            .get_mut(&holder)
            .filter(|_| lifetime.is_some())
        {
            *joint = expires.min(*joint);
        }
        let listed = |prefix| entries.iter().any(|(listed, _)| *listed == prefix);
        self.sweep(
            holder,
            scope,
            |p, m| !listed(p) && m.origin != Origin::Unsolicited,
            cx,
        );
        for (prefix, record) in entries {
            self.store(holder, prefix, record, cx);
        }
        self.schedule_reply_review(holder, cx);
        self.finish_misses(scope, cx);
    }
}
