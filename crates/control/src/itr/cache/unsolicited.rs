//! Publications for subscriptions that were configured at the Map-Server (RFC 9437 §5).
//!
//! The ITR does not know their scopes, so it keeps a nonce for each prefix that it hears about,
//! counted from the initial nonce that both ends are given.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use waypost_map_cache::{Mapping, Origin};
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{EidPrefix, Key, Nonce};

use super::entries::{Entries, Owner};
use super::scopes::Scopes;
use crate::context::Context;
use crate::itr::notification::{Notification, Proof};
use crate::stored::{Stored, Table, Tag};
use crate::view::minutes;
use crate::{Counter, Event, ItrSettings, Reject, Resolver, RestoreError, pubsub};

const NONCES: Table<EidPrefix, Nonce> = Table::new(Tag::UnsolicitedNonce);
/// How far from the initial nonce a publication may be.
const MAX_STEPS: u64 = 1 << 32;
/// The most prefixes whose nonces are kept.
const MAX_PREFIXES: usize = 1 << 20;

pub(super) struct Unsolicited {
    prefixes: BTreeMap<EidPrefix, (Nonce, Alarm)>,
    expiries: Timers<EidPrefix>,
}

/// The initial nonce and the key under which the message is an unsolicited publication.
pub(in crate::itr) fn configured_for(
    message: Notification<'_>,
    settings: &ItrSettings,
) -> Option<(Nonce, Key)> {
    let precedes =
        |initial: &Nonce| (1..=MAX_STEPS).contains(&message.notify.nonce.steps_after(*initial));
    settings.resolvers.iter().find_map(|resolver| {
        let initial = resolver.accept_unsolicited.filter(precedes)?;
        Some((initial, signing_key(message, resolver)?.clone()))
    })
}

impl Unsolicited {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        let nonces = NONCES.read(stored)?.into_iter();
        let prefixes = nonces.map(|(prefix, nonce)| (prefix, (nonce, Alarm::default())));
        Ok(Self {
            prefixes: prefixes.collect(),
            expiries: Timers::default(),
        })
    }

    pub fn receive(
        &mut self,
        message: Notification<'_>,
        settings: &ItrSettings,
        (entries, scopes): (&mut Entries, &Scopes),
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let Some((initial, key)) = configured_for(message, settings) else {
            let mut resolvers = settings.resolvers.iter();
            let signed = resolvers.any(|resolver| signing_key(message, resolver).is_some());
            return Err(if signed {
                Reject::Unsolicited
            } else {
                Reject::AuthFailure
            });
        };
        // A nonce that was stored under an earlier initial nonce no longer counts.
        let stored = message
            .prefixes()
            .filter_map(|prefix| self.prefixes.get(&prefix));
        let steps = stored.map(|(last, _)| last.steps_after(initial));
        let newest = steps.filter(|&steps| steps <= MAX_STEPS).max().unwrap_or(0);
        match message.notify.nonce.steps_after(initial).cmp(&newest) {
            Ordering::Less => return Err(Reject::Replay),
            Ordering::Equal => {}
            Ordering::Greater => self.apply(message, settings.cache_limit, entries, scopes, cx),
        }
        message.acknowledge(&Proof::Key(key), cx);
        Ok(())
    }

    pub fn next_expiry(&self) -> Option<Moment> {
        self.expiries.next()
    }

    pub fn expire(&mut self, entries: &mut Entries, cx: &mut Context) {
        for prefix in self.expiries.due(cx.now) {
            let Some((_, alarm)) = self.prefixes.get_mut(&prefix) else {
                continue;
            };
            self.expiries.cancel(prefix, alarm);
            let entry = entries
                .mappings()
                .get(prefix)
                .filter(|entry| is_unsolicited(prefix, entry));
            match entry.map(|entry| entry.updated + minutes(entry.ttl_minutes)) {
                Some(expires) if expires > cx.now => self.expiries.set(prefix, alarm, expires),
                Some(_) => entries.remove_covering(prefix, is_unsolicited, cx),
                None => {}
            }
        }
    }

    /// Removes the entries that overlap `part`, or all. Their nonces stay, to stop replays.
    pub fn clear(&self, part: Option<EidPrefix>, entries: &mut Entries, cx: &mut Context) {
        for &prefix in self.prefixes.keys() {
            if part.is_none_or(|part| part.overlaps(prefix)) {
                entries.remove_covering(prefix, is_unsolicited, cx);
            }
        }
    }

    fn apply(
        &mut self,
        message: Notification<'_>,
        limit: usize,
        entries: &mut Entries,
        scopes: &Scopes,
        cx: &mut Context,
    ) {
        let (notify, from) = (message.notify, message.sender());
        for record in &notify.records {
            let Some(prefix) = record.prefix.eid_prefix() else {
                continue;
            };
            let cached = entries.contains(prefix);
            if (self.prefixes.len() >= MAX_PREFIXES && !self.prefixes.contains_key(&prefix))
                || (!cached && entries.learned() >= limit)
            {
                cx.reject(from, Reject::CacheFull);
                entries.remove_covering(prefix, is_unsolicited, cx);
                continue;
            }
            let (last, alarm) = self.prefixes.entry(prefix).or_default();
            *last = notify.nonce;
            cx.store(NONCES, &prefix, last);
            if scopes.serving(prefix).is_some() || (cached && pubsub::is_send_map_request(record)) {
                continue;
            }
            if record.ttl_minutes == 0 {
                entries.remove(prefix, cx);
            } else {
                entries.set(prefix, record, Owner::unscoped(Origin::Unsolicited), cx);
                self.expiries
                    .wake_by(prefix, alarm, cx.now + minutes(record.ttl_minutes));
            }
        }
        cx.counters.count(Counter::PublicationsApplied);
        if let Some(prefix) = message.prefixes().next() {
            let records = notify.records.len();
            cx.event(Event::PublicationApplied {
                prefix,
                from,
                records,
            });
        }
    }
}

fn signing_key<'a>(message: Notification<'_>, resolver: &'a Resolver) -> Option<&'a Key> {
    message.from.signed_by(message.auth, &resolver.pubsub_keys)
}

fn is_unsolicited(_: EidPrefix, entry: &Mapping) -> bool {
    entry.origin == Origin::Unsolicited
}
