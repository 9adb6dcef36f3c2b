//! Where each of the site's EIDs is: the configured prefixes and the dynamic EIDs together.

use std::time::Duration;

use waypost_map_cache::Presence;
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::EidPrefix;

use super::database::{DatabaseState, RecordFields};
use super::hosts::Hosts;
use super::prefixes::Prefixes;
use crate::context::Context;

/// How long packets go to the locators in a move notice. No notice tells of a second move, so
/// after that they go by the map-cache, on a router that has one.
pub(super) const NOTICE_LIFETIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct LocalEids {
    pub prefixes: Prefixes,
    pub hosts: Hosts,
    has_map_cache: bool,
    notice_expiry: Timers<EidPrefix>,
}

impl LocalEids {
    pub fn new(has_map_cache: bool) -> Self {
        Self {
            has_map_cache,
            ..Self::default()
        }
    }

    /// The prefixes whose entries may have changed since the last call.
    pub fn take_changed(&mut self, now: Moment) -> Vec<EidPrefix> {
        let expired = self.notice_expiry.due(now);
        [
            expired,
            self.prefixes.take_changed(),
            self.hosts.take_changed(),
        ]
        .concat()
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.prefixes.timeout(cx.now);
        self.hosts.timeout(cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.prefixes.next_deadline(),
            self.hosts.next_deadline(),
            self.notice_expiry.next(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// [`LocalEids::entry`], without the locators of a move notice that has expired.
    pub fn current_entry(&mut self, prefix: EidPrefix, now: Moment) -> Option<DatabaseState> {
        let mut entry = self.entry(prefix)?;
        if let Presence::Away(locators @ Some(_)) = &mut entry.presence
            && let Some(left) = self.left(prefix).filter(|_| self.has_map_cache)
        {
            match left + NOTICE_LIFETIME {
                // The timer is never cancelled, since a needless update does no harm.
                at if at > now => self.notice_expiry.set(prefix, &mut Alarm::default(), at),
                _ => *locators = None,
            }
        }
        Some(entry)
    }

    /// When a host or prefix that is away was last here.
    pub fn left(&self, prefix: EidPrefix) -> Option<Moment> {
        match self.prefixes.get(prefix) {
            Some(configured) => configured.left,
            None => Some(self.hosts.get(prefix.first())?.0.since),
        }
    }

    pub fn entry(&self, prefix: EidPrefix) -> Option<DatabaseState> {
        // A sender that has cached the enclosing prefix uses its version for all inside it.
        let map_version = self.prefixes.map_version(prefix);
        let (presence, ttl_minutes) = match (self.prefixes.get(prefix), self.hosts.entry(prefix)) {
            // A dynamic range that is also in the database is registered whole as well.
            (Some(configured), Some((Presence::Roaming, _))) if !prefix.is_host() => {
                (Presence::Roaming, configured.ttl_if_here())
            }
            (Some(configured), _) => (configured.presence.clone(), configured.ttl_if_here()),
            (None, dynamic) => dynamic?,
        };
        let fields = ttl_minutes.map(|ttl_minutes| RecordFields {
            ttl_minutes,
            map_version,
        });
        Some(DatabaseState {
            presence,
            map_version,
            fields,
        })
    }
}
