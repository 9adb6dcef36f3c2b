//! Which remote locators can be reached.
//!
//! Work goes in rounds, one each probing interval. A round probes every locator of every
//! locator-set that is in use, once however many prefixes share it, and judges the answers so far.

mod data_header;
mod detour;
mod first_probes;
mod monitor;
mod probes;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use rand::Rng;
use waypost_map_cache::{
    LocatorSet, Mapping, Mappings, Observation, Origin, ProbeState, RemoteLocator,
    UNUSABLE_PRIORITY,
};
use waypost_time::Moment;
use waypost_wire::{Eid, EidPrefix, MapReply, MapRequest, Record};

pub(crate) use self::data_header::is_newer;
use self::first_probes::FirstProbes;
use self::monitor::{LocatorMonitor, Usage};
use self::probes::Probes;
use crate::context::{Context, Received};
use crate::{LocatorRow, ReachabilitySettings, Reject};

/// How many mappings are searched for another prefix that uses a locator-set.
const SEARCH_LIMIT: usize = 10_000;

/// A locator-set, and one prefix that it serves: some ETRs answer a probe only about their own.
#[derive(Clone)]
pub(crate) struct WatchedSet {
    prefix: EidPrefix,
    set: Weak<LocatorSet>,
}

impl WatchedSet {
    pub fn new(prefix: EidPrefix, set: &Arc<LocatorSet>) -> Self {
        Self {
            prefix,
            set: Arc::downgrade(set),
        }
    }
}

pub(crate) struct Reachability {
    /// Keyed by the set's address in memory, which differs from run to run. The simulation stays
    /// repeatable because probes are sent in the order of `monitors`.
    watched: BTreeMap<usize, WatchedSet>,
    monitors: BTreeMap<IpAddr, LocatorMonitor>,
    probes: Probes,
    next_round: Option<Moment>,
    /// Silent locators that new mappings list, each with such a mapping's prefix.
    early_probes: Vec<(IpAddr, EidPrefix)>,
    /// Sets with several locators, which await their first probes.
    new_sets: Vec<WatchedSet>,
    first_probes: FirstProbes,
}

impl Reachability {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            watched: BTreeMap::new(),
            monitors: BTreeMap::new(),
            probes: Probes::new(cx),
            next_round: Some(cx.now),
            early_probes: Vec::new(),
            new_sets: Vec::new(),
            first_probes: FirstProbes::default(),
        }
    }

    pub fn reconfigure(&mut self, settings: ReachabilitySettings, cx: &mut Context) {
        if !settings.locator_status_bits {
            let sets = self
                .watched
                .values()
                .filter_map(|watched| watched.set.upgrade());
            sets.for_each(|set| data_header::set_status_bits(&set, u32::MAX, cx));
        }
        let soonest = cx.now + settings.interval;
        self.next_round = Some(self.next_round.map_or(soonest, |at| at.min(soonest)));
        cx.reachability = settings;
    }

    /// The map-cache has a new entry.
    pub fn watch(&mut self, prefix: EidPrefix, mapping: &Mapping, cx: &Context) {
        if let Some(set) = mapping.locator_set() {
            let known =
                (self.watched).insert(Arc::as_ptr(set).addr(), WatchedSet::new(prefix, set));
            if known.is_none() && set.locators().len() > 1 {
                self.new_sets.push(WatchedSet::new(prefix, set));
            }
            self.next_round
                .get_or_insert(cx.now + cx.reachability.interval);
            let paths = set.locators().iter().map(|locator| &locator.path);
            let silent = paths.filter(|path| path.probes_are(ProbeState::Silent));
            self.early_probes
                .extend(silent.map(|path| (path.address(), prefix)));
        }
    }

    /// With a new address family, locators come into use that were never probed.
    pub fn rlocs_changed(&mut self) {
        self.new_sets.extend(self.watched.values().cloned());
        self.new_sets.sort_by_key(|watched| watched.prefix);
    }

    /// A site that registers a silent locator has probably got it back, so it is probed at once.
    pub fn send_early_probes(&mut self, cx: &mut Context) {
        self.first_probes.timeout(&mut self.monitors, cx);
        for set in self.new_sets.drain(..) {
            (self.first_probes).send(&set, &mut self.monitors, &mut self.probes, cx);
        }
        for (to, prefix) in self.early_probes.drain(..) {
            if let Some(monitor) = self.monitors.get_mut(&to) {
                for from in monitor.probe_early(cx) {
                    self.probes.send(from, to, prefix, cx);
                }
            }
        }
    }

    /// This router's locators, and then the remote ones.
    pub fn rows(&self, now: Moment, cx: &Context) -> Vec<LocatorRow> {
        let ours = cx.rlocs.iter().map(|rloc| LocatorRow {
            address: rloc.address,
            state: "local".to_owned(),
            round_trip_us: None,
            last_heard_seconds: None,
        });
        let remote = self
            .monitors
            .iter()
            .filter(|&(&address, _)| !cx.is_own(address));
        ours.chain(remote.map(|(_, monitor)| monitor.row(now)))
            .collect()
    }

    /// The RLOCs that data has gone to in the last minute, each with an EID behind it.
    pub fn recent_peers(&self, now: Moment) -> Vec<(IpAddr, Eid)> {
        let recent = self
            .monitors
            .iter()
            .filter(|(_, monitor)| monitor.is_in_use(now));
        recent
            .filter_map(|(&address, monitor)| Some((address, monitor.usage?.prefix.first())))
            .collect()
    }

    pub fn observe(&mut self, observation: &Observation, mappings: &Mappings, cx: &mut Context) {
        match *observation {
            Observation::NoLocator { destination } => {
                if let Some(set) = mappings
                    .lookup(destination)
                    .and_then(|mapping| mapping.locator_set())
                {
                    // Only the site's packets can set a status bit again, and they may have stopped.
                    // Marking the locators as used keeps them probed.
                    data_header::set_status_bits(set, u32::MAX, cx);
                    set.locators()
                        .iter()
                        .for_each(|locator| locator.path.mark_used());
                }
            }
            Observation::Correspondent { from, .. } => self.heard_from(from),
            _ => data_header::observe(observation, mappings, cx),
        }
    }

    /// A packet came from `address`. If its probes are paused, the next round sends one.
    pub fn heard_from(&mut self, address: IpAddr) {
        if let Some(monitor) = self.monitors.get_mut(&address) {
            monitor.heard();
        }
    }

    /// Answers a probe, with our `record` for the prefix that it names if there is one.
    pub fn probed(
        &mut self,
        from: Received<'_>,
        request: &MapRequest,
        record: Option<Record>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        self.probes.answer(from, request, record, cx)
    }

    pub fn probe_reply(&mut self, reply: &MapReply, cx: &mut Context) -> Result<(), Reject> {
        let probe = self.probes.answered(reply)?;
        if let Some(monitor) = self.monitors.get_mut(&probe.to) {
            monitor.answered(&probe, cx);
        }
        Ok(())
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [self.next_round, self.first_probes.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn is_due(&self, now: Moment) -> bool {
        self.next_round.is_some_and(|at| at <= now)
    }

    /// `siblings` are the site's other xTRs, which are watched whether or not we send to them.
    pub fn round(&mut self, mappings: &Mappings, siblings: Option<WatchedSet>, cx: &mut Context) {
        // A set that only the pool refers to is used by no mapping.
        self.watched
            .retain(|_, watched| watched.set.strong_count() > 1);
        self.update_monitors(siblings.as_ref(), cx);
        self.update_probe_prefixes(mappings, cx.now);
        self.assess_usage(mappings, siblings.as_ref(), cx);
        self.probes.expire(cx);
        for (&address, monitor) in &mut self.monitors {
            if let Some((prefix, sources)) = monitor.round(cx) {
                for from in sources {
                    self.probes.send(from, address, prefix, cx);
                }
            }
        }
        // Under the RFC's limits, an ETR that answers once in 3 s (§5.4) has to get every third
        // probe after that time. Any other interval is only shortened, so its failover time holds.
        let jitter = match cx.reachability.has_rfc_limits() {
            true => 1.02..1.1,
            false => 0.9..1.0,
        };
        let interval = (cx.reachability.interval).mul_f32(cx.rng.random_range(jitter));
        self.next_round = (!self.monitors.is_empty()).then(|| cx.now + interval);
    }

    fn update_monitors(&mut self, siblings: Option<&WatchedSet>, cx: &mut Context) {
        let mut listed = BTreeSet::new();
        for set in self
            .watched
            .values()
            .chain(siblings)
            .filter_map(|watched| watched.set.upgrade())
        {
            for locator in set.locators() {
                listed.insert(locator.path.address());
                self.monitors
                    .entry(locator.path.address())
                    .or_insert_with(|| LocatorMonitor::new(&locator.path));
            }
        }
        self.monitors.retain(|address, monitor| {
            let keep = listed.contains(address);
            match keep {
                true => monitor.start_round(cx.now),
                false => monitor.reset(cx),
            }
            keep
        });
    }

    /// Some ETRs ignore a probe about a prefix that has left them. So when a probe goes
    /// unanswered and the set's prefix has moved, another prefix that uses the set replaces it.
    fn update_probe_prefixes(&mut self, mappings: &Mappings, now: Moment) {
        for watched in self.watched.values_mut() {
            let Some(set) = watched.set.upgrade() else {
                continue;
            };
            let uses = |mapping: &Arc<Mapping>| mapping.locator_set() == Some(&set);
            let mut monitors = set
                .locators()
                .iter()
                .filter_map(|locator| self.monitors.get(&locator.path.address()));
            if monitors.any(|monitor| monitor.needs_current_prefix(now) && monitor.is_in_use(now))
                && !mappings.get(watched.prefix).is_some_and(uses)
                && let Some((prefix, _)) = mappings
                    .iter()
                    .take(SEARCH_LIMIT)
                    .find(|(_, mapping)| uses(mapping))
            {
                watched.prefix = prefix;
            }
        }
    }

    fn assess_usage(&mut self, mappings: &Mappings, siblings: Option<&WatchedSet>, cx: &Context) {
        let sets = self.watched.values().map(|watched| (watched, false));
        for (watched, sibling) in sets.chain(siblings.map(|watched| (watched, true))) {
            let Some(set) = watched.set.upgrade() else {
                continue;
            };
            let usable = |locator: &&RemoteLocator| {
                (sibling || locator.priority != UNUSABLE_PRIORITY)
                    && probes::can_send_to(locator, cx)
            };
            let addresses = set
                .locators()
                .iter()
                .filter(usable)
                .map(|locator| locator.path.address());
            let monitors = || {
                addresses
                    .clone()
                    .filter_map(|address| self.monitors.get(&address))
            };
            let active = sibling || monitors().any(|monitor| monitor.is_in_use(cx.now));
            let mapping = mappings.get(watched.prefix);
            let unsubscribed = mapping.is_some_and(|mapping| mapping.origin == Origin::Reply);
            let answering = monitors()
                .filter(|monitor| monitor.is_answering(&cx.reachability))
                .count();
            let probed = set.locators().iter().filter(usable);
            for locator in probed.filter(|locator| locator.may_probe) {
                if let Some(monitor) = self.monitors.get_mut(&locator.path.address()) {
                    let others = answering - usize::from(monitor.is_answering(&cx.reachability));
                    // This router can take another site xTR's traffic, so that one is replaceable,
                    // but only once it has answered: until then it may not implement probes.
                    let replaceable = others > 0 || (sibling && monitor.has_answered());
                    monitor.add_usage(Usage {
                        prefix: watched.prefix,
                        active,
                        replaceable,
                        has_alternative: replaceable,
                        unsubscribed,
                    });
                }
            }
        }
    }
}
