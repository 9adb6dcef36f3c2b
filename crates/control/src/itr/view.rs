//! The ITR's subscriptions for `show`: each with its state and, unless it is active, the reason.

use std::collections::BTreeSet;

use waypost_time::Moment;
use waypost_wire::EidPrefix;

use super::cache::{CachedScope, MapCache, Reason, Source};
use super::failure::Failure;
use super::queries::{Queries, Query};
use super::task::Kind;
use crate::prefix_map::PrefixMap;
use crate::pubsub::subscriber::{AtServer, Subscription};
use crate::view::PAGE;
use crate::{Cursor, Page, SubscriptionRow};

const EXCLUSIONS_SHOWN: usize = 16;

/// A state, and the reason for it.
type Status = (&'static str, Option<String>);

pub(super) struct SubscriptionView<'a> {
    pub cache: &'a MapCache,
    pub queries: &'a Queries,
    /// Whether any Map-Resolver takes subscriptions.
    pub subscribes: bool,
}

impl SubscriptionView<'_> {
    pub fn page(&self, from: Cursor, now: Moment) -> Page<SubscriptionRow> {
        fn keys<V>(table: &PrefixMap<V>, from: Cursor) -> impl Iterator<Item = EidPrefix> {
            table
                .after(from.prefix)
                .map(|(prefix, _)| prefix)
                .take(PAGE)
        }
        let cached = keys(self.cache.scopes(), from).chain(keys(self.cache.standing(), from));
        let prefixes: BTreeSet<EidPrefix> = cached.chain(keys(self.queries, from)).collect();
        let page = prefixes.into_iter().take(PAGE).collect::<Vec<_>>();
        Page {
            rows: page
                .iter()
                .filter_map(|&prefix| self.row(prefix, now))
                .collect(),
            next: page.last().map(|&last| Cursor {
                prefix: Some(last),
                index: 0,
            }),
        }
    }

    fn row(&self, prefix: EidPrefix, now: Moment) -> Option<SubscriptionRow> {
        let (state, reason) = self.status(prefix)?;
        let cached = self.cache.scopes().get(&prefix);
        let subscription = cached.and_then(CachedScope::subscription);
        let asked = self.queries.get(&prefix).and_then(Query::last_request);
        let standing = self.cache.standing().within(prefix).next();
        let origin = standing.map_or("miss", |(_, standing)| match standing.reason {
            Reason::Configuration => "configuration",
            Reason::Command => "command",
            Reason::Delegation => "delegation",
        });
        Some(SubscriptionRow {
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            state: state.to_owned(),
            reason,
            origin: origin.to_owned(),
            map_server: subscription
                .map(Subscription::server)
                .or(asked.map(|last| last.resolver)),
            uptime_seconds: cached.map(|cached| cached.age(now).as_secs()),
            publications: subscription.map_or(0, Subscription::publications),
        })
    }

    /// `None` for a prefix that has nothing to do with subscribing.
    fn status(&self, prefix: EidPrefix) -> Option<Status> {
        let query = self
            .queries
            .get(&prefix)
            .filter(|query| query.kind().is_some());
        let standing = self.cache.standing().get(&prefix);
        let reply_failure = match self.cache.scopes().get(&prefix).map(|c| (c, c.source())) {
            Some((cached, Source::Subscription(subscription))) => {
                return Some(subscription_status(
                    subscription,
                    cached.has_overflowed(),
                    query,
                ));
            }
            Some((_, Source::Reply { failure, .. })) => *failure,
            None => None,
        };
        if let Some(scope) = self.cache.scopes().serving(prefix) {
            return standing
                .map(|_| status("covered", format!("inside the subscription to {scope}")));
        }
        let failure = standing.and_then(|one| one.failure).or(reply_failure);
        if let Some(failure) = failure.or(query.and_then(Query::failure)) {
            return Some(failure_status(failure));
        }
        match query.filter(|query| query.kind() == Some(Kind::Subscribe)) {
            _ if !self.subscribes => standing.map(|_| failure_status(Failure::NoKey)),
            Some(query) => Some(status("pending", why_unanswered(query))),
            None => standing.map(|_| status("pending", "waiting for a wider subscription")),
        }
    }
}

fn status(state: &'static str, reason: impl Into<String>) -> Status {
    (state, Some(reason.into()))
}

fn failure_status(failure: Failure) -> Status {
    let state = if failure.is_refusal() {
        "refused"
    } else {
        "plain"
    };
    status(state, failure.reason())
}

fn subscription_status(
    subscription: &Subscription,
    overflowed: bool,
    query: Option<&Query>,
) -> Status {
    if let Some(query) = query.filter(|query| query.tries() > 1) {
        status("stale", why_unanswered(query))
    } else if subscription.at_server() == AtServer::Removed {
        status("stale", "removed by the Map-Server")
    } else if overflowed {
        status("stale", "the map-cache limit leaves no room for all of it")
    } else if subscription.is_transferring() {
        status("transferring", "more records are on their way")
    } else if subscription.exclusions().is_empty() {
        ("active", None)
    } else {
        let shown = subscription.exclusions().keys().take(EXCLUSIONS_SHOWN);
        let excluded: Vec<String> = shown.map(ToString::to_string).collect();
        status("active", format!("except {}", excluded.join(", ")))
    }
}

fn why_unanswered(query: &Query) -> String {
    match query.last_request().map(|last| last.resolver) {
        None => "no RLOC in the address family of a Map-Resolver".to_owned(),
        Some(resolver) if query.failed_authentication() => {
            format!("the answer through {resolver} fails authentication: compare the keys")
        }
        Some(resolver) => format!("no answer from {resolver} (requests: {})", query.tries()),
    }
}
