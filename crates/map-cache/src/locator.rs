//! Locator-sets, and the choice of a locator for a flow (RFC 9300 §12, RFC 9301 §5.4).

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use waypost_wire::Rloc;

use crate::{Path, ProbeState};

/// A locator with this priority must not be used for unicast.
pub const UNUSABLE_PRIORITY: u8 = 255;

/// The address families in which this router has an RLOC to send from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Families {
    pub ipv4: bool,
    pub ipv6: bool,
}

impl Families {
    pub const BOTH: Self = Self {
        ipv4: true,
        ipv6: true,
    };
}

#[derive(Debug)]
pub struct RemoteLocator {
    pub path: Arc<Path>,
    pub priority: u8,
    pub weight: u8,
    /// The record's R bit.
    pub routable: bool,
    /// A hop of an Explicit Locator Path may forbid RLOC-probes (RFC 8060 §4.6).
    pub may_probe: bool,
    /// The locator as the record has it, if that is more than the address of `path`.
    pub lcaf: Option<Box<Rloc>>,
    /// The place in the record, counting the unusable locators.
    pub(crate) ordinal: u8,
}

/// The locators of a record, shared by every mapping that lists the same ones.
#[derive(Debug)]
pub struct LocatorSet {
    locators: Box<[RemoteLocator]>,
    unusable: Box<[Rloc]>,
    status_bits: AtomicU32,
}

impl LocatorSet {
    pub(crate) fn new(locators: Box<[RemoteLocator]>, unusable: Box<[Rloc]>) -> Self {
        Self {
            locators,
            unusable,
            status_bits: AtomicU32::new(u32::MAX),
        }
    }

    /// In the record's order.
    #[inline]
    pub fn locators(&self) -> &[RemoteLocator] {
        &self.locators
    }

    /// The record's locators that hold no address to send to.
    pub fn unusable(&self) -> &[Rloc] {
        &self.unusable
    }

    /// Picks among the usable locators of the best priority, in proportion to their weights.
    ///
    /// This is rendezvous hashing: when a locator fails, returns or joins, the only flows that
    /// move are the ones that leave it or go to it.
    #[inline]
    pub fn choose(&self, flow_hash: u32, families: Families) -> Option<&RemoteLocator> {
        let best = self.best(flow_hash, |locator| locator.is_usable(families))?;
        if !best.path.probes_are(ProbeState::Silent) {
            return Some(best);
        }
        let answers = |other: &RemoteLocator| {
            other.is_usable(families) && other.path.probes_are(ProbeState::Answering)
        };
        self.best(flow_hash, answers).or(Some(best))
    }

    /// Every locator that [`LocatorSet::choose`] picks for some flow.
    pub fn candidates(&self, families: Families) -> Vec<&RemoteLocator> {
        let best_ranked = |eligible: &dyn Fn(&RemoteLocator) -> bool| -> Vec<&RemoteLocator> {
            let usable = self.locators.iter().filter(|locator| {
                locator.is_usable(families) && self.is_up(locator) && eligible(locator)
            });
            let best = usable.clone().map(RemoteLocator::rank).min();
            usable
                .filter(|locator| Some(locator.rank()) == best)
                .collect()
        };
        let mut candidates = best_ranked(&|_| true);
        let is_silent = |locator: &RemoteLocator| locator.path.probes_are(ProbeState::Silent);
        if candidates.iter().any(|locator| is_silent(locator)) {
            let answering = best_ranked(&|locator| locator.path.probes_are(ProbeState::Answering));
            if !answering.is_empty() {
                candidates.retain(|locator| locator.path.probes_are(ProbeState::Unknown));
                candidates.extend(answering);
            }
        }
        candidates
    }

    #[inline]
    fn best(
        &self,
        flow_hash: u32,
        eligible: impl Fn(&RemoteLocator) -> bool,
    ) -> Option<&RemoteLocator> {
        self.locators
            .iter()
            .filter(|locator| eligible(locator) && self.is_up(locator))
            .reduce(|best, other| {
                if other.beats(best, flow_hash) {
                    other
                } else {
                    best
                }
            })
    }

    /// Whether `locator`, one of this set's, is up by its R bit, its path and its status bit.
    #[inline]
    pub fn is_up(&self, locator: &RemoteLocator) -> bool {
        let down_bits = !self.status_bits();
        locator.routable
            && locator.path.is_reachable()
            && down_bits.unbounded_shr(locator.ordinal.into()) & 1 == 0
    }

    /// The locator-status bits (RFC 9300 §5.3), lowest for the first locator. All set at first.
    #[inline]
    pub fn status_bits(&self) -> u32 {
        self.status_bits.load(Relaxed)
    }

    /// Returns whether they changed.
    pub fn set_status_bits(&self, bits: u32) -> bool {
        self.status_bits.swap(bits, Relaxed) != bits
    }
}

/// The pool makes only one set for each list of locators, so identity is equality.
impl PartialEq for LocatorSet {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl RemoteLocator {
    #[inline]
    fn is_usable(&self, families: Families) -> bool {
        self.priority != UNUSABLE_PRIORITY
            && match self.path.address() {
                IpAddr::V4(_) => families.ipv4,
                IpAddr::V6(_) => families.ipv6,
            }
    }

    /// The lowest wins. Weight 0 gets traffic only when its whole priority has weight 0.
    fn rank(&self) -> (u8, bool) {
        (self.priority, self.weight == 0)
    }

    fn beats(&self, other: &Self, flow_hash: u32) -> bool {
        if self.rank() == other.rank() {
            self.draw(flow_hash) < other.draw(flow_hash)
        } else {
            self.rank() < other.rank()
        }
    }

    /// Exponentially distributed over flows, at a rate of the weight. The chance of holding the
    /// smallest of several such draws is proportional to the rate.
    fn draw(&self, flow_hash: u32) -> f32 {
        let address = match self.path.address() {
            IpAddr::V4(address) => u64::from(address.to_bits()),
            IpAddr::V6(address) => mix((address.to_bits() >> 64) as u64) ^ address.to_bits() as u64,
        };
        let random_24_bits = mix(mix(address) ^ u64::from(flow_hash)) >> 40;
        let uniform = (random_24_bits + 1) as f32 / (1 << 24) as f32;
        -uniform.ln() / f32::from(self.weight.max(1))
    }
}

/// SplitMix64's finalizer.
fn mix(value: u64) -> u64 {
    let value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ value >> 31
}
