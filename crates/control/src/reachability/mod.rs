//! Which remote locators can be reached.
//!
//! Work goes in rounds, one each probing interval. A round probes every locator of every
//! locator-set that is in use, once however many prefixes share it, and judges the answers so far.

mod data_header;
mod detour;
mod peer;
mod probes;
mod settings;
#[cfg(test)]
mod tests;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use rand::Rng;
use waypost_map_cache::{
    Forwarding, Hearing, LocatorSet, Mapping, Observation, Origin, PrefixTrie, RemoteLocator,
};
use waypost_time::Moment;
use waypost_wire::{Eid, EidPrefix, MapReply, MapRequest, Record};

pub(crate) use self::data_header::is_newer;
use self::peer::{Peer, Role};
use self::probes::Probes;
pub use self::settings::ReachabilitySettings;
pub use self::view::LocatorRow;
use crate::Reject;
use crate::context::{Context, Received};

pub(crate) type Mappings = PrefixTrie<Arc<Mapping>>;

/// How many mappings are searched for another prefix that uses a locator-set.
const SEARCH_LIMIT: usize = 10_000;

/// A locator-set, and one prefix that it serves: some ETRs answer a probe only about their own.
pub(crate) struct Watched {
    prefix: EidPrefix,
    set: Weak<LocatorSet>,
}

impl Watched {
    pub fn new(prefix: EidPrefix, set: &Arc<LocatorSet>) -> Self {
        Self {
            prefix,
            set: Arc::downgrade(set),
        }
    }
}

pub(crate) struct Reachability {
    /// By the set's address in memory. Only `Peer`s are ever acted on, and those in their own order.
    watched: BTreeMap<usize, Watched>,
    peers: BTreeMap<IpAddr, Peer>,
    probes: Probes,
    next_round: Option<Moment>,
    /// Probes out of turn that have yet to be sent: from where, to where and about what.
    hurried: Vec<(Option<IpAddr>, IpAddr, EidPrefix)>,
}

impl Reachability {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            watched: BTreeMap::new(),
            peers: BTreeMap::new(),
            probes: Probes::new(cx),
            next_round: Some(cx.now),
            hurried: Vec::new(),
        }
    }

    pub fn reconfigure(&mut self, settings: ReachabilitySettings, cx: &mut Context) {
        if !settings.locator_status_bits {
            let sets = self
                .watched
                .values()
                .filter_map(|watched| watched.set.upgrade());
            sets.for_each(|set| set.set_status_bits(u32::MAX));
        }
        let soonest = cx.now + settings.interval;
        self.next_round = Some(self.next_round.map_or(soonest, |at| at.min(soonest)));
        cx.reachability = settings;
    }

    /// The map-cache has a new entry.
    pub fn mapped(&mut self, prefix: EidPrefix, mapping: &Mapping, cx: &Context) {
        if let Some(set) = locator_set(mapping) {
            self.watched
                .insert(Arc::as_ptr(set).addr(), Watched::new(prefix, set));
            self.next_round
                .get_or_insert(cx.now + cx.reachability.interval);
            let paths = set.locators().iter().map(|locator| &locator.path);
            for to in paths
                .filter(|path| path.is(Hearing::Silent))
                .map(|path| path.address())
            {
                let sources = self
                    .peers
                    .get_mut(&to)
                    .into_iter()
                    .flat_map(|peer| peer.hurry(cx));
                self.hurried.extend(sources.map(|from| (from, to, prefix)));
            }
        }
    }

    /// Probes the failed locators that new mappings name: a site that registers one has it back.
    pub fn probe_mapped(&mut self, cx: &mut Context) {
        for (from, to, prefix) in self.hurried.drain(..) {
            self.probes.send(from, to, prefix, cx);
        }
    }

    /// The RLOCs that data has gone to in the last minute, each with an EID behind it.
    pub fn recent_peers(&self, now: Moment) -> Vec<(IpAddr, Eid)> {
        let recent = self.peers.iter().filter(|(_, peer)| peer.is_in_use(now));
        recent
            .filter_map(|(&address, peer)| Some((address, peer.role?.prefix.first())))
            .collect()
    }

    pub fn observe(&mut self, observation: &Observation, mappings: &Mappings, cx: &mut Context) {
        match *observation {
            Observation::NoLocator { destination } => {
                if let Some(set) = mappings
                    .lookup(destination)
                    .and_then(|mapping| locator_set(mapping))
                {
                    // Status bits are only renewed by packets, which may have stopped.
                    set.set_status_bits(u32::MAX);
                    set.locators()
                        .iter()
                        .for_each(|locator| locator.path.mark_used());
                }
            }
            _ => data_header::observe(observation, mappings, cx),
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
        if let Some(peer) = self.peers.get_mut(&probe.to) {
            peer.answered(&probe, cx);
        }
        Ok(())
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.next_round
    }

    pub fn is_due(&self, now: Moment) -> bool {
        self.next_round.is_some_and(|at| at <= now)
    }

    /// `siblings` are the site's other xTRs, which are watched whether or not we send to them.
    pub fn round(&mut self, mappings: &Mappings, siblings: Option<Watched>, cx: &mut Context) {
        // The pool's reference is all that is left of a set that no mapping uses.
        self.watched
            .retain(|_, watched| watched.set.strong_count() > 1);
        self.track_peers(siblings.as_ref(), cx.now);
        self.renew_prefixes(mappings, cx.now);
        self.assign_roles(mappings, siblings.as_ref(), cx);
        self.probes.expire(cx);
        for (&address, peer) in &mut self.peers {
            if let Some((prefix, sources)) = peer.round(cx) {
                for from in sources {
                    self.probes.send(from, address, prefix, cx);
                }
            }
        }
        // The jitter only shortens, so that the operator's bound holds.
        let interval = cx
            .reachability
            .interval
            .mul_f32(cx.rng.random_range(0.9..1.0));
        self.next_round = (!self.peers.is_empty()).then(|| cx.now + interval);
    }

    fn track_peers(&mut self, siblings: Option<&Watched>, now: Moment) {
        let mut listed = BTreeSet::new();
        for set in self
            .watched
            .values()
            .chain(siblings)
            .filter_map(|watched| watched.set.upgrade())
        {
            for locator in set.locators() {
                listed.insert(locator.path.address());
                self.peers
                    .entry(locator.path.address())
                    .or_insert_with(|| Peer::new(&locator.path));
            }
        }
        self.peers.retain(|address, _| listed.contains(address));
        self.peers
            .values_mut()
            .for_each(|peer| peer.start_round(now));
    }

    /// A probe may have gone unanswered because its prefix has left the locator.
    fn renew_prefixes(&mut self, mappings: &Mappings, now: Moment) {
        for watched in self.watched.values_mut() {
            let Some(set) = watched.set.upgrade() else {
                continue;
            };
            let uses = |mapping: &Arc<Mapping>| {
                locator_set(mapping).is_some_and(|other| Arc::ptr_eq(other, &set))
            };
            let mut peers = set
                .locators()
                .iter()
                .filter_map(|locator| self.peers.get(&locator.path.address()));
            if peers.any(|peer| peer.is_suspect(now) && peer.is_in_use(now))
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

    fn assign_roles(&mut self, mappings: &Mappings, siblings: Option<&Watched>, cx: &Context) {
        let sets = self.watched.values().map(|watched| (watched, false));
        for (watched, sibling) in sets.chain(siblings.map(|watched| (watched, true))) {
            let Some(set) = watched.set.upgrade() else {
                continue;
            };
            let usable = |locator: &&RemoteLocator| {
                let address = locator.path.address();
                (sibling || locator.priority != u8::MAX)
                    && locator.routable
                    && !cx.is_own(address)
                    && cx.source_for(address, 0).is_some()
            };
            let addresses = set
                .locators()
                .iter()
                .filter(usable)
                .map(|locator| locator.path.address());
            let peers = || {
                addresses
                    .clone()
                    .filter_map(|address| self.peers.get(&address))
            };
            let active = sibling || peers().any(|peer| peer.is_in_use(cx.now));
            let mapping = mappings.get(watched.prefix);
            let unwatched = mapping.is_some_and(|mapping| mapping.origin == Origin::Reply);
            let answering = peers()
                .filter(|peer| peer.is_answering(&cx.reachability))
                .count();
            for address in addresses.clone() {
                if let Some(peer) = self.peers.get_mut(&address) {
                    let others = answering - usize::from(peer.is_answering(&cx.reachability));
                    // We stand in for a sibling, but cannot tell one that is yet to start from one
                    // that never answers.
                    let replaceable = others > 0 || (sibling && peer.has_answered());
                    peer.add_role(Role {
                        prefix: watched.prefix,
                        active,
                        replaceable,
                        rivalled: replaceable,
                        unwatched,
                    });
                }
            }
        }
    }
}

pub(crate) fn locator_set(mapping: &Mapping) -> Option<&Arc<LocatorSet>> {
    match &mapping.forwarding {
        Forwarding::Encapsulate(set) => Some(set),
        Forwarding::Negative(_) => None,
    }
}
