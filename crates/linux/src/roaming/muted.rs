//! The data packets that the socket's filter drops in the kernel, because their host is known.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

/// Two programs that list this many of both fit the smallest `optmem_max`.
pub const MAX_HOSTS: usize = 384;
pub const MAX_PAIRS: usize = 128;
/// When a full list has let more frames than this through in one tick, the filter samples the
/// sources that it does not list. Until then even a single packet from a new host is seen.
pub const MAX_UNMUTED_FRAMES: usize = 5000;
/// After this many ticks each host's data is let through again, as a sign of life.
const TICKS_MUTED: u32 = 10;

#[derive(Default)]
pub struct Muted {
    /// The sources of frames to this router.
    hosts: BTreeSet<IpAddr>,
    /// The source and destination of frames to other MACs, so that one working flow does not hide
    /// a stale neighbour entry. `true` if we sent a frame about them, which may have been lost.
    pairs: BTreeMap<[IpAddr; 2], bool>,
    host_overflow: Overflow,
    pair_overflow: Overflow,
    ticks: u32,
    changed: bool,
}

/// The frames that a list had no room to mute.
#[derive(Default)]
struct Overflow {
    this_tick: usize,
    sampling: bool,
}

impl Overflow {
    /// Returns whether sampling begins with this frame.
    fn count(&mut self) -> bool {
        self.this_tick += 1;
        self.this_tick > MAX_UNMUTED_FRAMES && !std::mem::replace(&mut self.sampling, true)
    }
}

impl Muted {
    pub fn samples_hosts(&self) -> bool {
        self.host_overflow.sampling
    }

    pub fn samples_pairs(&self) -> bool {
        self.pair_overflow.sampling
    }

    pub fn has_changed(&self) -> bool {
        self.changed
    }

    pub fn hosts(&self) -> impl Iterator<Item = [IpAddr; 1]> {
        self.hosts.iter().map(|&host| [host])
    }

    pub fn pairs(&self) -> impl Iterator<Item = [IpAddr; 2]> {
        self.pairs.keys().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.pairs.is_empty()
    }

    pub fn mark_installed(&mut self) {
        self.changed = false;
    }

    /// Returns whether the host was not muted yet. Frames that were queued earlier still arrive.
    pub fn add_host(&mut self, host: IpAddr) -> bool {
        let is_new = !self.hosts.contains(&host);
        if is_new && self.hosts.len() < MAX_HOSTS {
            self.changed |= self.hosts.insert(host);
        } else if is_new {
            self.changed |= self.host_overflow.count();
        }
        is_new
    }

    /// Like [`Self::add_host`]. With `retry`, the pair is muted only until the next tick.
    pub fn add_pair(&mut self, pair: [IpAddr; 2], retry: bool) -> bool {
        let is_new = !self.pairs.contains_key(&pair);
        if is_new && self.pairs.len() < MAX_PAIRS {
            self.pairs.insert(pair, retry);
            self.changed = true;
        } else if is_new {
            self.changed |= self.pair_overflow.count();
        }
        is_new
    }

    pub fn remove_host(&mut self, host: IpAddr) {
        self.changed |= self.hosts.remove(&host);
    }

    pub fn remove_pairs_with(&mut self, host: IpAddr) {
        self.remove_pairs(|pair, _| pair.contains(&host));
    }

    pub fn clear(&mut self) {
        *self = Self {
            changed: true,
            ..Self::default()
        };
    }

    /// Due each second, unless nothing is muted.
    pub fn tick(&mut self) {
        self.ticks += 1;
        (self.host_overflow.this_tick, self.pair_overflow.this_tick) = (0, 0);
        match self.ticks {
            TICKS_MUTED.. => self.clear(),
            _ => self.remove_pairs(|_, retry| retry),
        }
    }

    fn remove_pairs(&mut self, remove: impl Fn(&[IpAddr; 2], bool) -> bool) {
        let before = self.pairs.len();
        self.pairs.retain(|pair, retry| !remove(pair, *retry));
        self.changed |= self.pairs.len() != before;
    }
}
