//! The records of a Map-Reply: which are authorized, and how they are cached (RFC 9301 §5.5).

use waypost_map_cache::{Mapping, Origin};
use waypost_wire::{EidPrefix, MapReply, Otk, Record};

use super::cache::{MapCache, Source};
use super::failure::Failure;
use super::task::Task;
use crate::Reject;
use crate::context::{Context, Received};
use crate::prefix_map::widest_clear;
use crate::view::minutes;

/// A record, and the prefix for which it is believed.
type Claim<'a> = (EidPrefix, &'a Record);

/// The records of one Map-Reply, sorted so that each comes before its more-specifics.
pub(super) struct ReplyRecords<'a> {
    claims: Vec<Claim<'a>>,
    origin: Origin,
}

impl<'a> ReplyRecords<'a> {
    /// With the request's one-time key, each record is cut down to what the Map-Server authorized
    /// (RFC 9303 §6.9). `None` if the reply fails authentication.
    pub fn verify(
        from: Received<'_>,
        reply: &'a MapReply,
        otk: Option<&Otk>,
        cx: &mut Context,
    ) -> Option<Self> {
        let authorized = otk
            .map(|otk| reply.verify(from.bytes, otk))
            .transpose()
            .ok()?;
        let mut claims = Vec::new();
        for record in &reply.records {
            let Some(prefix) = record.prefix.eid_prefix() else {
                continue;
            };
            match &authorized {
                Some(authorized) if !authorized.iter().any(|allowed| allowed.covers(prefix)) => {
                    cx.reject(from.remote.ip(), Reject::Overclaim);
                    let parts = authorized.iter().filter(|allowed| prefix.covers(**allowed));
                    claims.extend(parts.map(|&part| (part, record)));
                }
                _ => claims.push((prefix, record)),
            }
        }
        claims.sort_by_key(|(prefix, _)| *prefix);
        let cant_sign = otk.is_some()
            && reply
                .security
                .as_ref()
                .is_some_and(|security| security.etr_cant_sign());
        let origin = match cant_sign && claims.iter().all(|(_, record)| record.locators.is_empty())
        {
            true => Origin::ReplyEtrCantSign,
            false => Origin::Reply,
        };
        Some(Self { claims, origin })
    }

    /// What the reply means as the answer to a subscription request.
    pub fn as_failure(&self) -> Failure {
        Failure::of_reply(&self.claims)
    }

    /// `failure` says why there is no subscription, if one was wanted.
    pub fn store(
        &self,
        requested: EidPrefix,
        failure: Option<Failure>,
        cache: &mut MapCache,
        cx: &mut Context,
    ) {
        if let Some((scope, _)) = cache.scopes().subscription_around(requested) {
            if !cache.is_disposable(scope) {
                // Inside a subscription, a reply is kept only for the one host that needed it.
                let needed = match cache.scopes().get(&requested) {
                    Some(cached) => cached.is_reply(),
                    None => cache.entries().misses(requested.first()),
                };
                if requested.is_host() && needed {
                    replace_scope(requested, &self.claims, (None, self.origin), cache, cx);
                }
                return;
            }
            cache.give_up(scope, cx);
        }
        let mut rest = &self.claims[..];
        while let [(widest, _), ..] = *rest {
            let (claims, later) = rest.split_at(rest.partition_point(|(p, _)| widest.covers(*p)));
            rest = later;
            if !widest.overlaps(requested) {
                cx.counters.reject(Reject::Unsolicited);
                continue;
            }
            // The reply's scope is narrowed until it has no subscription inside.
            let scopes = cache.scopes();
            let has_subscription =
                |prefix| scopes.within(prefix).any(|(_, cached)| !cached.is_reply());
            let narrowest = if widest.covers(requested) {
                requested
            } else {
                widest
            };
            let scope = widest_clear(narrowest, widest.length(), has_subscription);
            if !has_subscription(scope) && scopes.subscription_around(scope).is_none() {
                replace_scope(scope, claims, (failure, self.origin), cache, cx);
            }
        }
    }
}

/// Replaces what is cached in `scope` with the sorted `claims`.
fn replace_scope(
    scope: EidPrefix,
    claims: &[Claim<'_>],
    (failure, origin): (Option<Failure>, Origin),
    cache: &mut MapCache,
    cx: &mut Context,
) {
    let Some(&(_, covering)) = claims.iter().rfind(|(prefix, _)| prefix.covers(scope)) else {
        return;
    };
    let inside = claims
        .iter()
        .filter(|(prefix, _)| *prefix != scope && scope.covers(*prefix));
    let mut entries: Vec<Claim<'_>> = std::iter::once((scope, covering))
        .chain(inside.copied())
        .collect();
    entries.retain(|(_, record)| record.ttl_minutes > 0);
    let lifetime = entries
        .iter()
        .map(|(_, record)| minutes(record.ttl_minutes))
        .min();
    let expires = cx.now + lifetime.unwrap_or_default();

    // RFC 9301 §5.5: a more-specific joins the wider reply, and they expire together.
    let owner = cache.scopes().reply_around(scope).unwrap_or(scope);
    if owner == scope {
        cache.add_scope(
            scope,
            Source::Reply {
                expires,
                failure,
                origin,
            },
            cx.now,
        );
    } else if let Some(wider) = cache
        .scopes_mut()
        .get_mut(owner)
        .filter(|_| lifetime.is_some())
    {
        wider.expire_by(expires);
    }
    let stale = |prefix, entry: &Mapping| {
        entry.origin != Origin::Unsolicited && !entries.iter().any(|(listed, _)| *listed == prefix)
    };
    cache.remove_entries(owner, scope, stale, cx);
    for (prefix, record) in entries {
        cache.store(owner, prefix, record, cx);
    }
    cache.schedule_renewal(owner, cx.now);
    cache.push_task(Task::Resolved(scope));
}
