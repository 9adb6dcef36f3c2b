//! The ITR's subscriptions for `show`: each with its state and, unless it is active, the reason.

use std::collections::BTreeSet;

use waypost_map_cache::Moment;
use waypost_wire::EidPrefix;

use super::Itr;
use super::holding::{Failure, Holding, Source, Stream};
use super::queries::{Kind, Query};
use super::wishes::Reason;
use crate::view::PAGE;
use crate::{Cursor, Page, Sizes, SubscriptionRow};

const HOLES_SHOWN: usize = 16;

type Status = (&'static str, Option<String>);

impl Itr {
    pub fn measure(&self, sizes: &mut Sizes) {
        sizes.map_cache = self.cache.mappings.len();
        sizes.subscriptions = self.holdings.subscriptions();
        sizes.pending_requests = self
            .queries
            .prefixes
            .values()
            .filter(|q| q.kind.is_some())
            .count();
    }

    pub fn subscription_rows(&self, from: Cursor, now: Moment) -> Page<SubscriptionRow> {
        let held = self
            .holdings
            .scopes
            .after(from.prefix)
            .map(|(prefix, _)| prefix)
            .take(PAGE);
        let wished = self
            .wishes
            .prefixes
            .after(from.prefix)
            .map(|(prefix, _)| prefix)
            .take(PAGE);
        let asked = self
            .queries
            .prefixes
            .after(from.prefix)
            .map(|(prefix, _)| prefix)
            .take(PAGE);
        let prefixes: BTreeSet<EidPrefix> = held.chain(wished).chain(asked).collect();
        let page: Vec<EidPrefix> = prefixes.into_iter().take(PAGE).collect();
        Page {
            rows: page
                .iter()
                .filter_map(|&prefix| self.subscription_row(prefix, now))
                .collect(),
            next: page.last().map(|&last| Cursor {
                prefix: Some(last),
                index: 0,
            }),
        }
    }

    fn subscription_row(&self, prefix: EidPrefix, now: Moment) -> Option<SubscriptionRow> {
        let (state, reason) = self.status(prefix)?;
        let holding = self.holdings.scopes.get(&prefix);
        let stream = holding.and_then(Holding::stream);
        let asked = self
            .queries
            .prefixes
            .get(&prefix)
            .and_then(|query| query.sent);
        let origin = match self
            .wishes
            .prefixes
            .within(prefix)
            .next()
            .map(|(_, wish)| wish.reason)
        {
            Some(Reason::Configuration) => "configuration",
            Some(Reason::Command) => "command",
            Some(Reason::Delegation) => "delegation",
            None => "miss",
        };
        Some(SubscriptionRow {
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            state: state.to_owned(),
            reason,
            origin: origin.to_owned(),
            map_server: stream
                .map(|stream| stream.server)
                .or(asked.map(|(_, to, _)| to)),
            uptime_seconds: holding.map(|holding| now.since(holding.since).as_secs()),
            publications: stream.map_or(0, |stream| stream.publications),
        })
    }

    /// `None` for a prefix that has nothing to do with subscribing.
    fn status(&self, prefix: EidPrefix) -> Option<Status> {
        let query = self
            .queries
            .prefixes
            .get(&prefix)
            .filter(|query| query.kind.is_some());
        let wish = self.wishes.prefixes.get(&prefix);
        let instead = match self.holdings.scopes.get(&prefix) {
            Some(Holding {
                source: Source::Subscription(stream),
                overflowed,
                ..
            }) => {
                return Some(stream_status(stream, *overflowed, query));
            }
            Some(Holding {
                source: Source::Reply { instead, .. },
                ..
            }) => *instead,
            None => None,
        };
        if let Some(scope) = self.holdings.serving(prefix) {
            return wish.map(|_| {
                (
                    "covered",
                    Some(format!("inside the subscription to {scope}")),
                )
            });
        }
        let failure = wish.and_then(|wish| wish.failure).or(instead);
        if let Some(failure) = failure.or(query.and_then(|query| query.failure)) {
            return Some(failure_status(failure));
        }
        let subscribes = self
            .settings
            .resolvers
            .iter()
            .any(|resolver| resolver.subscribes());
        match query.filter(|query| query.kind == Some(Kind::Subscribe) && subscribes) {
            Some(query) => Some(("pending", Some(silence(query)))),
            None if !subscribes => wish.map(|_| failure_status(Failure::NoKey)),
            None => wish.map(|_| {
                (
                    "pending",
                    Some("waiting for a wider subscription".to_owned()),
                )
            }),
        }
    }
}

fn failure_status(failure: Failure) -> Status {
    (
        if failure.is_refusal() {
            "refused"
        } else {
            "plain"
        },
        Some(failure.reason().to_owned()),
    )
}

fn stream_status(stream: &Stream, overflowed: bool, query: Option<&Query>) -> Status {
    let unanswered = query.filter(|query| query.tries > 1);
    let (state, reason) = match unanswered {
        Some(query) => ("stale", silence(query)),
        None if stream.removed => ("stale", "removed by the Map-Server".to_owned()),
        None if overflowed => (
            "stale",
            "the map-cache limit leaves no room for all of it".to_owned(),
        ),
        None if stream.transferring => ("transferring", "more records are on their way".to_owned()),
        None => {
            let holes: Vec<String> = stream
                .holes
                .keys()
                .take(HOLES_SHOWN)
                .map(ToString::to_string)
                .collect();
            return (
                "active",
                (!holes.is_empty()).then(|| format!("except {}", holes.join(", "))),
            );
        }
    };
    (state, Some(reason))
}

fn silence(query: &Query) -> String {
    match query.sent {
        None => "no RLOC in the address family of a Map-Resolver".to_owned(),
        Some((_, resolver, _)) if query.unverified => {
            format!("the answer through {resolver} fails authentication: compare the keys")
        }
        Some((_, resolver, _)) => format!("no answer from {resolver} (requests: {})", query.tries),
    }
}
