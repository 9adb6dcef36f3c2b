//! The site's configured prefixes. One that names an interface is here only while it is on that
//! interface, which is how a whole prefix moves.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use waypost_map_cache::{PrefixTrie, Presence};
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{EidPrefix, Locator};

use super::hosts::AWAY_LIFETIME;
use crate::context::Context;
use crate::{DatabaseEntry, Event};

/// How long a prefix that has left is expected to turn up at another site.
const TRANSIT: Duration = Duration::from_secs(60);

pub(super) struct Configured {
    pub entry: DatabaseEntry,
    pub presence: Presence,
    /// When it was last here, unless it is here or never was.
    pub left: Option<Moment>,
    alarm: Alarm,
}

impl Configured {
    pub fn ttl_if_here(&self) -> Option<u32> {
        matches!(self.presence, Presence::Here).then_some(self.entry.ttl_minutes)
    }
}

#[derive(Default)]
pub(super) struct Prefixes {
    configured: BTreeMap<EidPrefix, Configured>,
    map_versions: PrefixTrie<u16>,
    /// When to stop trusting the locators that a prefix was last known to be at.
    expiry: Timers<EidPrefix>,
    changed: Vec<EidPrefix>,
}

impl Prefixes {
    pub fn get(&self, prefix: EidPrefix) -> Option<&Configured> {
        self.configured.get(&prefix)
    }

    pub fn iter(&self) -> impl Iterator<Item = (EidPrefix, &Configured)> {
        self.configured
            .iter()
            .map(|(&prefix, configured)| (prefix, configured))
    }

    /// The version of the closest configured prefix that covers this one.
    pub fn map_version(&self, prefix: EidPrefix) -> u16 {
        self.map_versions
            .covering(prefix)
            .next()
            .map_or(0, |(_, &version)| version)
    }

    /// Whether the prefix has left lately, and no Map-Server has said where it went.
    pub fn is_in_transit(&self, prefix: EidPrefix, now: Moment) -> bool {
        self.get(prefix).is_some_and(|configured| {
            matches!(configured.presence, Presence::Away(None))
                && configured.left.is_some_and(|at| now.since(at) < TRANSIT)
        })
    }

    pub fn take_changed(&mut self) -> Vec<EidPrefix> {
        std::mem::take(&mut self.changed)
    }

    pub fn configure(&mut self, entries: Vec<DatabaseEntry>) {
        self.map_versions = entries
            .iter()
            .map(|entry| (entry.prefix, entry.map_version))
            .collect();
        let mut former = std::mem::take(&mut self.configured);
        for entry in entries {
            let prefix = entry.prefix;
            let (presence, left, alarm) = match (&entry.interface, former.remove(&prefix)) {
                (None, _) => (Presence::Here, None, Alarm::default()),
                (Some(_), Some(kept)) => (kept.presence, kept.left, kept.alarm),
                (Some(_), None) => (Presence::Away(None), None, Alarm::default()),
            };
            self.configured.insert(
                prefix,
                Configured {
                    entry,
                    presence,
                    left,
                    alarm,
                },
            );
            self.changed.push(prefix);
        }
    }

    /// `superseded_by` gives the locators of another site that has registered a prefix.
    pub fn set_attached<'a>(
        &mut self,
        attached: Vec<EidPrefix>,
        superseded_by: impl Fn(EidPrefix) -> Option<&'a [Locator]>,
        cx: &mut Context,
    ) {
        let attached = BTreeSet::from_iter(attached);
        for (&prefix, configured) in &mut self.configured {
            let here = configured.entry.interface.is_none() || attached.contains(&prefix);
            if here == configured.ttl_if_here().is_some() {
                continue;
            }
            if here {
                (configured.presence, configured.left) = (Presence::Here, None);
                cx.event(Event::Arrived { prefix });
            } else {
                let locators = superseded_by(prefix).map(|locators| cx.locators.set(locators));
                if locators.is_none() {
                    cx.event(Event::Departed { prefix });
                }
                (configured.presence, configured.left) = (Presence::Away(locators), Some(cx.now));
                self.expiry
                    .set(prefix, &mut configured.alarm, cx.now + AWAY_LIFETIME);
                cx.outdated.push(prefix.first());
            }
            self.changed.push(prefix);
        }
    }

    pub fn timeout(&mut self, now: Moment) {
        while let Some(prefix) = self.expiry.pop_due(now) {
            if let Some(Configured {
                presence: Presence::Away(locators),
                ..
            }) = self.configured.get_mut(&prefix)
            {
                *locators = None;
                self.changed.push(prefix);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.expiry.next()
    }
}
