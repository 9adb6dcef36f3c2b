//! Tells an address that two sites have at once from a host that moves often.
//!
//! The newest registration wins, so two sites that both hear the address would take it from each
//! other for ever. A host that moves is absent from the link that it left. One that never is has a
//! twin, or is on both links. Then one site gives way: it keeps its superseded registration, which
//! the Map-Server falls back on when the other site withdraws.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::LocatorSet;
use waypost_time::Moment;

/// A host may be on both links for this long while it moves, and nothing is reported.
const REPORT_AFTER: Duration = Duration::from_secs(1);
/// Longer than `REPORT_AFTER`, so that both sites have reported the conflict before one gives way.
const YIELD_AFTER: Duration = Duration::from_millis(2500);
/// The site that wins is not told when the other's host goes, so it forgets after this long.
const LIFETIME: Duration = Duration::from_secs(10 * 60);
/// Each site probes often, so that the other takes over soon when one of the hosts goes.
pub(super) const PROBE_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const PROBE_SPACING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Suspected,
    Reported,
    /// A move notice has come, and the host is being probed to see whether it is still here.
    Verifying,
    Yielded,
}

pub(super) struct Conflict {
    stage: Stage,
    /// When the other site first registered the address.
    since: Moment,
    /// When this site last registered it back.
    reclaimed: Moment,
    other_site: Arc<LocatorSet>,
}

impl Conflict {
    pub fn new(since: Moment, other_site: Arc<LocatorSet>) -> Self {
        Self {
            stage: Stage::Suspected,
            since,
            reclaimed: since,
            other_site,
        }
    }

    pub fn other_site(&self) -> &Arc<LocatorSet> {
        &self.other_site
    }

    /// The other site's RLOCs, once the conflict has lasted long enough to be reported.
    pub fn also_at(&self) -> Vec<IpAddr> {
        let locators = self
            .other_site
            .locators()
            .iter()
            .filter(|_| self.is_reported());
        locators.map(|locator| locator.path.address()).collect()
    }

    pub fn is_reported(&self) -> bool {
        self.stage != Stage::Suspected
    }

    /// Whether the host counts as here although the other site has the mapping.
    pub fn is_superseded(&self) -> bool {
        matches!(self.stage, Stage::Verifying | Stage::Yielded)
    }

    pub fn has_lapsed(&self, now: Moment) -> bool {
        let lifetime = if self.is_reported() {
            LIFETIME
        } else {
            YIELD_AFTER
        };
        !self.is_superseded() && now.since(self.reclaimed) >= lifetime
    }

    /// The host never left, and is registered back. Returns whether to report the conflict now.
    pub fn reclaim(&mut self, now: Moment) -> bool {
        self.reclaimed = now;
        let report = !self.is_reported() && now.since(self.since) >= REPORT_AFTER;
        if report {
            self.stage = Stage::Reported;
        }
        report
    }

    /// A move notice has come. Returns whether the host stays here until it misses its probes.
    pub fn notice(&mut self, other_site: Arc<LocatorSet>, now: Moment) -> bool {
        self.other_site = other_site;
        if self.stage == Stage::Reported && now.since(self.since) >= YIELD_AFTER {
            self.stage = Stage::Verifying;
        }
        self.is_superseded()
    }

    /// The host was heard here. Returns whether this site gives way now.
    pub fn heard(&mut self) -> bool {
        let yields = self.stage == Stage::Verifying;
        if yields {
            self.stage = Stage::Yielded;
        }
        yields
    }
}
