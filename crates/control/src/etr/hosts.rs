//! Dynamic EIDs: the hosts that are here, those that have moved away, and when to probe them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{LocatorSet, PrefixTrie, Presence};
use waypost_time::{Alarm, Moment, Timers, TokenBucket};
use waypost_wire::{Eid, EidPrefix, Locator};

use super::AWAY_LIFETIME;
use crate::context::Context;
use crate::stored::{Stored, Table, Tag};
use crate::{DynamicEidRange, EtrEvent, Event, Evidence, HostAction, Output, Reject, RestoreError};

/// The hosts that are here, with their interface, so that a restart finds the silent ones again.
const PRESENT: Table<Eid, String> = Table::new(Tag::DynamicHost);

const PROBES_BEFORE_AGEING: u32 = 3;
const PROBE_SPACING: Duration = Duration::from_secs(1);
/// A host that joins its new link before leaving the old one still answers here for a while.
const LINGER: Duration = Duration::from_secs(2);
/// An announcement this shortly before a move notice is from a host that has come straight back.
const RETURN_WINDOW: Duration = Duration::from_millis(100);
/// Probes a second for unknown addresses that packets are sent to.
const SEARCH_RATE: u32 = 200;

pub(super) enum Whereabouts {
    Here {
        /// It was away, and only its answer to our probe brought it back.
        recalled: bool,
        /// Its last announcement, other than the one that began the stay.
        announced: Option<Moment>,
    },
    Away(Arc<LocatorSet>),
    /// It was here before a restart.
    Sought,
}

pub(super) struct Host {
    pub whereabouts: Whereabouts,
    pub since: Moment,
    pub heard: Option<Moment>,
    /// Unanswered so far.
    pub probes: u32,
    alarm: Alarm,
}

impl Host {
    pub fn is_here(&self) -> bool {
        matches!(self.whereabouts, Whereabouts::Here { .. })
    }
}

#[derive(Default)]
pub(super) struct Hosts {
    ranges: PrefixTrie<Arc<DynamicEidRange>>,
    hosts: BTreeMap<Eid, Host>,
    /// How many of `hosts` each range has.
    counts: BTreeMap<EidPrefix, usize>,
    timers: Timers<Eid>,
    searches: TokenBucket,
    changed: Vec<EidPrefix>,
}

impl Hosts {
    pub fn get(&self, eid: Eid) -> Option<(&Host, &DynamicEidRange)> {
        Some((self.hosts.get(&eid)?, self.ranges.lookup(eid)?))
    }

    /// For a host or a range: where it is, and the TTL to register it with if it is here.
    pub fn standing(&self, prefix: EidPrefix) -> Option<(Presence, Option<u32>)> {
        let known = self.get(prefix.first()).filter(|_| prefix.is_host());
        match known.map(|(host, range)| (&host.whereabouts, range)) {
            Some((Whereabouts::Here { .. }, range)) => {
                Some((Presence::Here, Some(range.ttl_minutes)))
            }
            Some((Whereabouts::Away(at), _)) => Some((Presence::Away(Some(at.clone())), None)),
            _ => self.ranges.get(prefix).map(|_| (Presence::Roaming, None)),
        }
    }

    pub fn take_changed(&mut self) -> Vec<EidPrefix> {
        std::mem::take(&mut self.changed)
    }

    pub fn configure(&mut self, ranges: Vec<DynamicEidRange>, cx: &mut Context) {
        let ranges: PrefixTrie<_> = ranges
            .into_iter()
            .map(|range| (range.prefix, Arc::new(range)))
            .collect();
        let displaced = self.hosts.keys().copied().filter(|&eid| {
            let interface = |range: &Arc<DynamicEidRange>| range.interface.clone();
            ranges.lookup(eid).map(interface) != self.ranges.lookup(eid).map(interface)
        });
        for eid in displaced.collect::<Vec<_>>() {
            self.forget(eid, cx);
        }

        self.ranges = ranges.clone();
        self.counts.clear();
        for (&eid, host) in &mut self.hosts {
            if let Some(range) = ranges.lookup(eid) {
                *self.counts.entry(range.prefix).or_default() += 1;
                if host.is_here() && host.probes == 0 {
                    self.timers.set(
                        eid,
                        &mut host.alarm,
                        host.heard.unwrap_or(cx.now) + range.probe_interval,
                    );
                }
            }
        }
        for (prefix, range) in ranges.iter() {
            self.changed.push(prefix);
            for &eid in &range.static_hosts {
                if !self.hosts.contains_key(&eid) {
                    self.arrive(eid, false, range, cx);
                }
            }
        }
    }

    pub fn restore(&mut self, stored: &Stored, cx: &mut Context) -> Result<(), RestoreError> {
        for (eid, interface) in PRESENT.read(stored)? {
            match self
                .ranges
                .lookup(eid)
                .filter(|range| range.interface == interface)
            {
                Some(_) if self.hosts.contains_key(&eid) => {}
                Some(range) => {
                    self.put(eid, range.prefix, Whereabouts::Sought, cx.now);
                    self.probe_at(eid, cx.now);
                }
                None => cx.unstore(PRESENT, &eid),
            }
        }
        Ok(())
    }

    /// Returns whether the host may be back from a move that we were never told of.
    pub fn seen(&mut self, eid: Eid, evidence: Evidence, cx: &mut Context) -> bool {
        let Some(range) = self.ranges.lookup(eid).cloned() else {
            return false;
        };
        let mut rejoined = false;
        match self.hosts.get_mut(&eid) {
            Some(Host {
                whereabouts:
                    Whereabouts::Here {
                        recalled,
                        announced,
                    },
                ..
            }) => {
                *recalled &= evidence == Evidence::Answer;
                if evidence == Evidence::Announcement {
                    let last = announced.replace(cx.now);
                    rejoined = last.is_none_or(|at| cx.now.since(at) >= RETURN_WINDOW);
                }
            }
            Some(host) => {
                let was_away = matches!(host.whereabouts, Whereabouts::Away(_));
                let recalled = was_away && host.probes > 0 && evidence == Evidence::Answer;
                self.arrive(eid, recalled, &range, cx);
            }
            None if self
                .counts
                .get(&range.prefix)
                .is_some_and(|&count| count >= range.limit) =>
            {
                cx.reject(eid.address, Reject::DynamicEidsFull);
            }
            None => self.arrive(eid, false, &range, cx),
        }
        if let Some(host) = self.hosts.get_mut(&eid) {
            (host.heard, host.probes) = (Some(cx.now), 0);
            self.timers
                .set(eid, &mut host.alarm, cx.now + range.probe_interval);
        }
        rejoined
    }

    /// A Map-Server says that the host was behind `locators` at `as_of`.
    pub fn moved(&mut self, eid: Eid, locators: &[Locator], as_of: Moment, cx: &mut Context) {
        let Some((
            &Host {
                whereabouts:
                    Whereabouts::Here {
                        recalled,
                        announced,
                    },
                ..
            },
            range,
        )) = self.get(eid)
        else {
            return;
        };
        let first_probe = match announced {
            Some(at) if as_of < at + RETURN_WINDOW => Duration::ZERO,
            // It is on both links. Giving way leaves it with the site that it joined last.
            _ if recalled => range.probe_interval.max(2 * LINGER),
            _ => LINGER,
        };
        self.put(
            eid,
            range.prefix,
            Whereabouts::Away(cx.locators.set(locators)),
            cx.now,
        );
        self.probe_at(eid, cx.now + first_probe);
        cx.unstore(PRESENT, &eid);
        cx.outputs.push_back(Output::Host(HostAction::Left {
            host: eid,
            moved: true,
        }));
    }

    /// There is a packet for `eid`, which may be a host on our link that has never spoken.
    pub fn wanted(&mut self, eid: Eid, cx: &mut Context) {
        let sought = |host: &Host| matches!(host.whereabouts, Whereabouts::Sought);
        if self.ranges.lookup(eid).is_some()
            && self.hosts.get(&eid).is_none_or(sought)
            && self.searches.admit(cx.now, SEARCH_RATE)
        {
            cx.outputs.push_back(Output::Host(HostAction::Probe(eid)));
        }
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        while let Some(eid) = self.timers.pop_due(cx.now) {
            let (Some(host), Some(range)) = (self.hosts.get_mut(&eid), self.ranges.lookup(eid))
            else {
                continue;
            };
            let is_static = range.static_hosts.contains(&eid);
            let backoff = PROBE_SPACING * (1 << host.probes.min(8));
            let wait = match (host.is_here(), is_static) {
                (true, true) => continue,
                (true, false) => (host.probes < PROBES_BEFORE_AGEING)
                    .then(|| PROBE_SPACING.min(range.probe_interval)),
                (false, true) => Some(backoff.min(range.probe_interval)),
                (false, false) => (cx.now.since(host.since) < AWAY_LIFETIME).then_some(backoff),
            };
            match wait {
                Some(wait) => {
                    host.probes = host.probes.saturating_add(1);
                    self.timers.set(eid, &mut host.alarm, cx.now + wait);
                    cx.outputs.push_back(Output::Host(HostAction::Probe(eid)));
                }
                None => self.forget(eid, cx),
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    fn arrive(&mut self, eid: Eid, recalled: bool, range: &DynamicEidRange, cx: &mut Context) {
        self.put(
            eid,
            range.prefix,
            Whereabouts::Here {
                recalled,
                announced: None,
            },
            cx.now,
        );
        cx.event(Event::Etr(EtrEvent::Arrived {
            prefix: EidPrefix::host(eid),
        }));
        cx.outputs.push_back(Output::Host(HostAction::Arrived(eid)));
        cx.store(PRESENT, &eid, &range.interface);
    }

    fn put(&mut self, eid: Eid, range: EidPrefix, whereabouts: Whereabouts, now: Moment) {
        let host = Host {
            whereabouts,
            since: now,
            heard: None,
            probes: 0,
            alarm: Alarm::default(),
        };
        match self.hosts.insert(eid, host) {
            Some(mut former) => self.timers.cancel(eid, &mut former.alarm),
            None => *self.counts.entry(range).or_default() += 1,
        }
        self.changed.push(EidPrefix::host(eid));
    }

    fn probe_at(&mut self, eid: Eid, at: Moment) {
        if let Some(host) = self.hosts.get_mut(&eid) {
            self.timers.set(eid, &mut host.alarm, at);
        }
    }

    fn forget(&mut self, eid: Eid, cx: &mut Context) {
        let (Some(mut host), Some(range)) = (self.hosts.remove(&eid), self.ranges.lookup(eid))
        else {
            return;
        };
        self.counts
            .entry(range.prefix)
            .and_modify(|count| *count -= 1);
        self.timers.cancel(eid, &mut host.alarm);
        let prefix = EidPrefix::host(eid);
        self.changed.push(prefix);
        cx.unstore(PRESENT, &eid);
        if host.is_here() {
            cx.event(Event::Etr(EtrEvent::Departed { prefix }));
            cx.outputs.push_back(Output::Host(HostAction::Left {
                host: eid,
                moved: false,
            }));
        }
    }
}
