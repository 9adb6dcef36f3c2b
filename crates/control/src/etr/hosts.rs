//! Dynamic EIDs: the hosts that are here, those that have moved away, and when to probe them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{Change, LocatorSet, PrefixTrie, Presence};
use waypost_time::{Alarm, Moment, Timers, TokenBucket};
use waypost_wire::{Eid, EidPrefix, Locator};

use super::conflict::{self, Conflict};
use crate::context::Context;
use crate::stored::{Stored, Table, Tag};
use crate::{DynamicEidRange, Event, Evidence, HostAction, Output, Reject, RestoreError, Sighting};

/// The hosts that are here, with their interface, so that a restart finds the silent ones again.
const PRESENT: Table<Eid, String> = Table::new(Tag::DynamicHost);

/// How long a host or prefix that has moved is remembered.
pub(super) const AWAY_LIFETIME: Duration = Duration::from_secs(10 * 60);
const PROBES_BEFORE_AGEING: u32 = 3;
const PROBE_SPACING: Duration = Duration::from_secs(1);
/// The wait before probing for a host that has moved. One that joins its new link before it leaves
/// this one still answers here for a while, and would be registered back.
const PROBE_DELAY_AFTER_MOVE: Duration = Duration::from_secs(2);
/// An announcement this shortly before a move notice is from a host that has come straight back.
const RETURN_WINDOW: Duration = Duration::from_millis(100);
/// Probes a second for unknown addresses that packets are sent to.
const SEARCH_RATE: u32 = 200;

pub(super) enum HostState {
    Here {
        /// When it last announced itself, not counting its arrival.
        announced: Option<Moment>,
    },
    Away(Arc<LocatorSet>),
    /// It was here before the daemon restarted, and has not been heard since.
    Unconfirmed,
}

pub(super) struct Host {
    pub state: HostState,
    pub since: Moment,
    pub heard: Option<Moment>,
    /// Probes in a row that it has not answered.
    pub probes: u32,
    pub conflict: Option<Box<Conflict>>,
    alarm: Alarm,
}

impl Host {
    pub fn is_here(&self) -> bool {
        matches!(self.state, HostState::Here { .. })
    }

    /// The silence after which a host that is here is probed, and the time between probes.
    fn probe_timing(&self, range: &DynamicEidRange) -> (Duration, Duration) {
        let (interval, spacing) = match &self.conflict {
            Some(it) if it.is_reported() => (conflict::PROBE_INTERVAL, conflict::PROBE_SPACING),
            _ => (range.probe_interval, PROBE_SPACING),
        };
        (
            interval.min(range.probe_interval),
            spacing.min(range.probe_interval),
        )
    }

    /// A host that was not here has been heard. If it never left, two sites have its address.
    fn note_return(&mut self, sighting: Sighting, cx: &mut Context) {
        // A host that answers too slowly for the link's check still answers our first probe.
        let answers = sighting.evidence == Evidence::Answer
            && self.probes == 1
            && cx.now.since(self.since) >= PROBE_DELAY_AFTER_MOVE;
        let (HostState::Away(site), true) = (&self.state, sighting.stayed || answers) else {
            self.conflict = None;
            return;
        };
        let new = || Box::new(Conflict::new(self.since, site.clone()));
        let conflict = self.conflict.get_or_insert_with(new);
        if conflict.reclaim(cx.now) {
            cx.event(Event::DuplicateAddress {
                prefix: EidPrefix::host(sighting.host),
                here: cx.rlocs.iter().map(|rloc| rloc.address).collect(),
                also_at: conflict.also_at(),
            });
        }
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
    pub fn entry(&self, prefix: EidPrefix) -> Option<(Presence, Option<u32>)> {
        let known = self.get(prefix.first()).filter(|_| prefix.is_host());
        match known.map(|(host, range)| (&host.state, range)) {
            Some((HostState::Here { .. }, range)) => {
                Some((Presence::Here, Some(range.ttl_minutes)))
            }
            Some((HostState::Away(at), _)) => Some((Presence::Away(Some(at.clone())), None)),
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
                    self.arrive(eid, range, cx);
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
                    self.put(eid, range.prefix, HostState::Unconfirmed, cx.now);
                    self.probe_at(eid, cx.now);
                }
                None => cx.unstore(PRESENT, &eid),
            }
        }
        Ok(())
    }

    /// Returns whether to ask the Map-Servers whose the host is. One that announces itself again
    /// may have been at another site meanwhile, and the move notice lost.
    pub fn seen(&mut self, sighting: Sighting, cx: &mut Context) -> bool {
        let Sighting {
            host: eid,
            evidence,
            ..
        } = sighting;
        let Some(range) = self.ranges.lookup(eid).cloned() else {
            return false;
        };
        let is_full =
            || (self.counts.get(&range.prefix)).is_some_and(|&count| count >= range.limit);
        let mut recheck = false;
        match self.hosts.get_mut(&eid) {
            _ if evidence == Evidence::Router => self.forget(eid, cx),
            Some(Host {
                state: HostState::Here { announced },
                conflict,
                ..
            }) => {
                if evidence == Evidence::Announcement {
                    let last = announced.replace(cx.now);
                    recheck = last.is_none_or(|at| cx.now.since(at) >= RETURN_WINDOW);
                }
                conflict.take_if(|conflict| conflict.has_lapsed(cx.now));
                // The refresh of a superseded registration shows the Map-Server the conflict.
                recheck |= conflict.as_mut().is_some_and(|conflict| conflict.heard());
            }
            Some(host) => {
                host.note_return(sighting, cx);
                self.arrive(eid, &range, cx);
            }
            None if is_full() => cx.reject(eid.address, Reject::DynamicEidsFull),
            None => self.arrive(eid, &range, cx),
        }
        if let Some(host) = self.hosts.get_mut(&eid) {
            (host.heard, host.probes) = (Some(cx.now), 0);
            let (interval, _) = host.probe_timing(&range);
            self.timers.set(eid, &mut host.alarm, cx.now + interval);
        }
        recheck
    }

    /// A Map-Server says that the host was behind `locators` at `as_of`.
    pub fn moved(&mut self, eid: Eid, locators: &[Locator], as_of: Moment, cx: &mut Context) {
        let Some(Host {
            state: HostState::Here { announced },
            conflict,
            ..
        }) = self.hosts.get_mut(&eid)
        else {
            return;
        };
        let site = cx.locators.set(locators);
        conflict.take_if(|conflict| conflict.has_lapsed(cx.now));
        if (conflict.as_mut()).is_some_and(|conflict| conflict.notice(site.clone(), cx.now)) {
            return self.probe_at(eid, cx.now);
        }
        let first_probe = match *announced {
            Some(at) if as_of < at + RETURN_WINDOW => Duration::ZERO,
            _ => PROBE_DELAY_AFTER_MOVE,
        };
        self.leave_for(eid, site, first_probe, cx);
    }

    /// Ends a conflict in which this site gave way, unless its registration `is_superseded` still.
    pub fn review_conflict(&mut self, eid: Eid, is_superseded: impl FnOnce() -> bool) {
        if let Some(host) = self.hosts.get_mut(&eid) {
            (host.conflict).take_if(|conflict| conflict.is_superseded() && !is_superseded());
        }
    }

    /// There is a packet for `eid`, which may be a host on our link that has never spoken.
    pub fn search_for(&mut self, eid: Eid, cx: &mut Context) {
        let unconfirmed = |host: &Host| matches!(host.state, HostState::Unconfirmed);
        if self.ranges.lookup(eid).is_some()
            && self.hosts.get(&eid).is_none_or(unconfirmed)
            && self.searches.admit(cx.now, SEARCH_RATE)
        {
            cx.outputs.push_back(Output::Host(HostAction::Probe(eid)));
        }
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        for eid in self.timers.due(cx.now) {
            let (Some(host), Some(range)) = (self.hosts.get_mut(&eid), self.ranges.lookup(eid))
            else {
                continue;
            };
            let is_static = range.static_hosts.contains(&eid);
            let superseded = (host.conflict.as_ref()).filter(|conflict| conflict.is_superseded());
            let other_site = superseded.map(|conflict| conflict.other_site().clone());
            let backoff = PROBE_SPACING * (1 << host.probes.min(8));
            let wait = match (host.is_here(), is_static) {
                (true, true) if other_site.is_none() => continue,
                (true, _) => {
                    (host.probes < PROBES_BEFORE_AGEING).then(|| host.probe_timing(range).1)
                }
                (false, true) => Some(backoff.min(range.probe_interval)),
                (false, false) => (cx.now.since(host.since) < AWAY_LIFETIME).then_some(backoff),
            };
            match (wait, other_site) {
                (Some(wait), _) => {
                    host.probes = host.probes.saturating_add(1);
                    self.timers.set(eid, &mut host.alarm, cx.now + wait);
                    cx.outputs.push_back(Output::Host(HostAction::Probe(eid)));
                }
                (None, Some(site)) => {
                    host.conflict = None;
                    self.leave_for(eid, site, PROBE_DELAY_AFTER_MOVE, cx);
                }
                (None, None) => self.forget(eid, cx),
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    fn leave_for(
        &mut self,
        eid: Eid,
        site: Arc<LocatorSet>,
        first_probe: Duration,
        cx: &mut Context,
    ) {
        let Some(range) = self.ranges.lookup(eid) else {
            return;
        };
        self.put(eid, range.prefix, HostState::Away(site), cx.now);
        self.probe_at(eid, cx.now + first_probe);
        cx.unstore(PRESENT, &eid);
        leave_link(eid, true, cx);
    }

    fn arrive(&mut self, eid: Eid, range: &DynamicEidRange, cx: &mut Context) {
        self.put(
            eid,
            range.prefix,
            HostState::Here { announced: None },
            cx.now,
        );
        cx.event(Event::Arrived {
            prefix: EidPrefix::host(eid),
        });
        cx.change(Change::HostRoute {
            host: eid,
            here: true,
        });
        cx.outputs.push_back(Output::Host(HostAction::Arrived(eid)));
        cx.store(PRESENT, &eid, &range.interface);
    }

    fn put(&mut self, eid: Eid, range: EidPrefix, state: HostState, now: Moment) {
        let host = Host {
            state,
            since: now,
            heard: None,
            probes: 0,
            conflict: (self.hosts.get_mut(&eid)).and_then(|former| former.conflict.take()),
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
            cx.event(Event::Departed { prefix });
            leave_link(eid, false, cx);
        }
    }
}

fn leave_link(host: Eid, moved: bool, cx: &mut Context) {
    cx.change(Change::HostRoute { host, here: false });
    cx.outputs
        .push_back(Output::Host(HostAction::Left { host, moved }));
}
