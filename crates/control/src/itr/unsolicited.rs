//! Publications for subscriptions that were configured at the Map-Server (RFC 9437 §5).
//!
//! The ITR does not know their scopes, so it keeps a nonce for each prefix that it hears about,
//! counted from the initial nonce that both ends are given.

use std::collections::BTreeMap;

use waypost_map_cache::{Mapping, Moment, Origin};
use waypost_wire::{EidPrefix, Key, Nonce, Record};

use super::Itr;
use super::cache::Owner;
use super::notify::{Notification, Proof};
use crate::context::Context;
use crate::stored::{Stored, Table, Tag};
use crate::timers::{Alarm, Timers};
use crate::view::minutes;
use crate::{Counter, Event, Reject, Resolver, RestoreError, pubsub};

const NONCES: Table<EidPrefix, Nonce> = Table::new(Tag::UnsolicitedNonce);
/// How far from the initial nonce a publication may be.
const REACH: u64 = 1 << 32;
/// The most prefixes whose nonces are kept.
const MAX_PREFIXES: usize = 1 << 20;

pub(super) struct Unsolicited {
    prefixes: BTreeMap<EidPrefix, (Nonce, Alarm)>,
    timers: Timers<EidPrefix>,
}

impl Unsolicited {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        let nonces = NONCES.read(stored)?.into_iter();
        let prefixes = nonces
            .map(|(prefix, nonce)| (prefix, (nonce, Alarm::default())))
            .collect();
        Ok(Self {
            prefixes,
            timers: Timers::default(),
        })
    }

    pub fn next_expiry(&self) -> Option<Moment> {
        self.timers.next()
    }
}

impl Itr {
    pub(super) fn unsolicited(
        &mut self,
        message: Notification<'_>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let nonce = message.notify.nonce;
        let Some((initial, key)) = self.accepting(message) else {
            let signed = |resolver: &Resolver| {
                message
                    .from
                    .signed_by(message.auth, &resolver.pubsub_keys)
                    .is_some()
            };
            return Err(if self.settings.resolvers.iter().any(signed) {
                Reject::Unsolicited
            } else {
                Reject::AuthFailure
            });
        };
        // A nonce stored under an earlier initial nonce no longer counts.
        let last = |prefix: EidPrefix| {
            let (last, _) = self.unsolicited.prefixes.get(&prefix)?;
            Some(last.steps_after(initial)).filter(|steps| *steps <= REACH)
        };
        let newest = message.prefixes().filter_map(last).max().unwrap_or(0);
        match nonce.steps_after(initial).cmp(&newest) {
            std::cmp::Ordering::Less => return Err(Reject::Replay),
            std::cmp::Ordering::Equal => {}
            std::cmp::Ordering::Greater => self.take_unsolicited(message, cx),
        }
        message.acknowledge(&Proof::Key(key), cx);
        Ok(())
    }

    /// The initial nonce and the key under which the message is an unsolicited publication.
    pub(super) fn accepting(&self, message: Notification<'_>) -> Option<(Nonce, Key)> {
        self.settings.resolvers.iter().find_map(|resolver| {
            let in_reach =
                |initial: &Nonce| (1..=REACH).contains(&message.notify.nonce.steps_after(*initial));
            let initial = resolver.accept_unsolicited.filter(in_reach)?;
            Some((
                initial,
                message
                    .from
                    .signed_by(message.auth, &resolver.pubsub_keys)?
                    .clone(),
            ))
        })
    }

    pub(super) fn expire_unsolicited(&mut self, cx: &mut Context) {
        for prefix in self.unsolicited.timers.due(cx.now) {
            let Some((_, alarm)) = self.unsolicited.prefixes.get_mut(&prefix) else {
                continue;
            };
            self.unsolicited.timers.cancel(prefix, alarm);
            let entry = self
                .cache
                .mappings
                .get(prefix)
                .filter(|mapping| is_unsolicited(mapping));
            match entry.map(|mapping| mapping.updated + minutes(mapping.ttl_minutes)) {
                Some(expires) if expires > cx.now => {
                    self.unsolicited.timers.wake_by(prefix, alarm, expires);
                }
                Some(_) => self
                    .cache
                    .uncover(prefix, |_, mapping| is_unsolicited(mapping), cx),
                None => {}
            }
        }
    }

    pub(super) fn forget_unsolicited(&mut self, within: Option<EidPrefix>, cx: &mut Context) {
        let prefixes = self.unsolicited.prefixes.keys();
        for &prefix in prefixes.filter(|prefix| within.is_none_or(|w| w.overlaps(**prefix))) {
            self.cache
                .uncover(prefix, |_, mapping| is_unsolicited(mapping), cx);
        }
    }

    fn take_unsolicited(&mut self, message: Notification<'_>, cx: &mut Context) {
        let (notify, from) = (message.notify, message.from.remote.ip());
        for record in &notify.records {
            if let Some(prefix) = record.prefix.eid_prefix()
                && let Err(reason) = self.take_record(prefix, record, notify.nonce, cx)
            {
                cx.reject(from, reason);
                self.cache
                    .uncover(prefix, |_, mapping| is_unsolicited(mapping), cx);
            }
        }
        cx.counters.count(Counter::PublicationsApplied);
        if let Some(prefix) = message.prefixes().next() {
            cx.event(Event::PublicationApplied {
                prefix,
                from,
                records: notify.records.len(),
            });
        }
    }

    fn take_record(
        &mut self,
        prefix: EidPrefix,
        record: &Record,
        nonce: Nonce,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let Unsolicited { prefixes, timers } = &mut self.unsolicited;
        let cached = self.cache.contains(prefix);
        if (prefixes.len() >= MAX_PREFIXES && !prefixes.contains_key(&prefix))
            || (!cached && self.cache.learned() >= self.settings.cache_limit)
        {
            return Err(Reject::CacheFull);
        }
        let (last, alarm) = prefixes.entry(prefix).or_default();
        *last = nonce;
        cx.store(NONCES, &prefix, &nonce);
        if self.holdings.serving(prefix).is_some()
            || (cached && pubsub::is_send_map_request(record))
        {
            return Ok(());
        }
        if record.ttl_minutes == 0 {
            self.cache.remove(prefix, cx);
        } else {
            self.cache.set(
                prefix,
                record,
                Owner {
                    origin: Origin::Unsolicited,
                    tag: 0,
                },
                cx,
            );
            timers.wake_by(prefix, alarm, cx.now + minutes(record.ttl_minutes));
        }
        Ok(())
    }
}

fn is_unsolicited(mapping: &Mapping) -> bool {
    mapping.origin == Origin::Unsolicited
}
