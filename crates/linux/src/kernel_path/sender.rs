//! The sending half: keeps the kernel's routes in line with what the TUN path would decide.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use waypost_map_cache::LocatorSet;
use waypost_wire::{Eid, EidPrefix};

use super::destinations::Destinations;
use super::fib::Fib;
use super::host::Host;
use super::locators::Locators;
use super::reason::Reason;
use super::routes::{Nexthops, Routes};
use crate::netlink::Family;
use crate::settings::KernelPathSettings;

/// How long a reason is reported after the last packet that it sent by the TUN path.
const REASON_LIFETIME: Duration = Duration::from_secs(30);
const MARK_INTERVAL: Duration = Duration::from_secs(1);

/// All that the routes depend on, apart from the probes.
pub struct Inputs {
    pub settings: KernelPathSettings,
    pub host: Host,
    pub destinations: Destinations,
}

pub struct Sender {
    routes: Routes,
    locators: Locators,
    /// When each reason last kept a route out of the kernel.
    reasons: BTreeMap<Reason, Instant>,
    marked: Instant,
}

impl Sender {
    pub fn new(device: u32) -> io::Result<Self> {
        Ok(Self {
            routes: Routes::new(Fib::open(device)?),
            locators: Locators::new()?,
            reasons: BTreeMap::new(),
            marked: Instant::now(),
        })
    }

    pub fn routes(&self) -> usize {
        self.routes.len()
    }

    pub fn recent_reasons(&self) -> impl Iterator<Item = Reason> {
        let recent = self
            .reasons
            .iter()
            .filter(|(_, at)| at.elapsed() < REASON_LIFETIME);
        recent.map(|(&reason, _)| reason)
    }

    /// `Ok` if the kernel forwards for the mapping of `prefix`.
    pub fn explain(
        &self,
        prefix: EidPrefix,
        set: &LocatorSet,
        inputs: &Inputs,
    ) -> Result<(), Reason> {
        let mut blocks = self.routes.overlapping(prefix);
        if blocks.any(|block| inputs.destinations.mapping_of(block) == Some(prefix)) {
            return Ok(());
        }
        self.nexthops(prefix, set, inputs)?;
        Err(if self.routes.is_full() {
            Reason::Full
        } else {
            Reason::Idle
        })
    }

    /// The TUN path has encapsulated a packet for `destination`.
    pub fn add_route(&mut self, destination: Eid, inputs: &Inputs, now: Instant) -> io::Result<()> {
        let routed = self.routes.overlapping(EidPrefix::host(destination)).next();
        if routed.is_some() || !inputs.settings.sends {
            return Ok(());
        }
        if self.routes.is_full() {
            self.reasons.insert(Reason::Full, now);
            return Ok(());
        }
        let block = inputs.destinations.block_around(destination);
        // Narrower routes remain from when a more-specific lay between them.
        let narrower: Vec<_> = self.routes.overlapping(block).collect();
        if self.update_route(block, inputs, now)? {
            narrower
                .into_iter()
                .try_for_each(|prefix| self.routes.remove(prefix))?;
        }
        Ok(())
    }

    pub fn remove_routes(&mut self) -> io::Result<()> {
        let prefixes: Vec<_> = self.routes.prefixes().collect();
        prefixes
            .into_iter()
            .try_for_each(|prefix| self.routes.remove(prefix))
    }

    /// Something has changed at `prefix`.
    pub fn follow(&mut self, prefix: EidPrefix, inputs: &Inputs, now: Instant) -> io::Result<()> {
        self.revise(self.routes.overlapping(prefix).collect(), inputs, now)
    }

    pub fn follow_all(&mut self, inputs: &Inputs, now: Instant) -> io::Result<()> {
        self.revise(self.routes.prefixes().collect(), inputs, now)
    }

    /// Something has changed about locators.
    pub fn follow_locators(&mut self, inputs: &Inputs) -> io::Result<()> {
        let Inputs { settings, host, .. } = inputs;
        self.routes.update_groups(|instance, inner, set| {
            self.locators
                .nexthops(instance, inner, set, host, settings)
                .ok()
        })
    }

    pub fn follow_host(&mut self, inputs: &Inputs, now: Instant) -> io::Result<()> {
        self.locators
            .host_changed(&inputs.host, &inputs.settings, now);
        self.follow_locators(inputs)
    }

    pub fn probe_answered(&mut self, nonce: u64) {
        if self.locators.answered(nonce) {
            self.reasons.remove(&Reason::NoAnswer);
        }
    }

    /// Probes the locators. Also marks what the routes use, as the TUN path would for each packet:
    /// that keeps a busy subscription from ending, and a busy locator probed by the control plane.
    pub fn round(&mut self, inputs: &Inputs, now: Instant) -> io::Result<()> {
        let Inputs {
            settings,
            host,
            destinations,
        } = inputs;
        for set in self.routes.sets_in_use() {
            self.locators.need(set, host, settings, now);
            let candidates = set.candidates(host.families());
            candidates
                .iter()
                .for_each(|locator| locator.path.mark_used());
        }
        if now - self.marked >= MARK_INTERVAL {
            self.marked = now;
            let mappings = &destinations.snapshot.mappings;
            let used = self
                .routes
                .prefixes()
                .filter_map(|block| mappings.lookup(block.first()));
            used.for_each(|mapping| mapping.used.mark());
        }
        self.locators.round(settings, now);
        self.probe(inputs, now)
    }

    pub fn has_probes_due(&self) -> bool {
        self.locators.has_probes_due()
    }

    /// Goes on with the round. At its end, the routes follow what it has found.
    pub fn probe(&mut self, inputs: &Inputs, now: Instant) -> io::Result<()> {
        self.locators.probe(&inputs.host, &inputs.settings, now);
        match self.has_probes_due() {
            true => Ok(()),
            false => self.follow_locators(inputs),
        }
    }

    pub fn note_usage(&mut self, sent_to: &[Eid], now: Instant) -> io::Result<()> {
        self.routes.note_usage(sent_to, now)
    }

    fn revise(&mut self, routes: Vec<EidPrefix>, inputs: &Inputs, now: Instant) -> io::Result<()> {
        for prefix in routes {
            if !self.update_route(prefix, inputs, now)? {
                self.routes.remove(prefix)?;
            }
        }
        Ok(())
    }

    /// Returns false, and changes no route, if `block` needs the TUN path.
    fn update_route(
        &mut self,
        block: EidPrefix,
        inputs: &Inputs,
        now: Instant,
    ) -> io::Result<bool> {
        let Some(set) = inputs.destinations.locators(block) else {
            return Ok(false);
        };
        self.locators.need(set, &inputs.host, &inputs.settings, now);
        match self.nexthops(block, set, inputs) {
            Ok(nexthops) => self.routes.set(block, set, nexthops, now).map(|()| true),
            Err(reason) => {
                self.reasons.insert(reason, now);
                Ok(false)
            }
        }
    }

    fn nexthops(
        &self,
        prefix: EidPrefix,
        set: &LocatorSet,
        inputs: &Inputs,
    ) -> Result<Nexthops, Reason> {
        let (instance, inner) = (prefix.instance(), Family::of(prefix.net().addr()));
        self.locators
            .nexthops(instance, inner, set, &inputs.host, &inputs.settings)
    }
}
