//! What the tries hold: remote mappings and this site's own EIDs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use waypost_time::Moment;
use waypost_wire::Action;

use crate::LocatorSet;

/// One map-cache entry. Its prefix is its key in the trie.
#[derive(Clone, Debug)]
pub struct Mapping {
    pub forwarding: Forwarding,
    pub origin: Origin,
    pub map_version: u16,
    pub ttl_minutes: u32,
    /// When the prefix entered the cache.
    pub learned: Moment,
    /// When the entry was last replaced or confirmed.
    pub updated: Moment,
    /// The control plane's tag for whatever keeps the entry current.
    pub owner: u64,
    pub used: UseFlag,
}

#[derive(Clone, Debug)]
pub enum Forwarding {
    Encapsulate(Arc<LocatorSet>),
    /// `Action::SendMapRequest` is handled like a miss.
    Negative(Action),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Static,
    Reply,
    Subscription,
    Unsolicited,
}

/// Set by forwarding threads and collected by the control task, to tell busy from idle.
#[derive(Debug, Default)]
pub struct UseFlag(AtomicBool);

impl UseFlag {
    /// Writes only if clear, so that the cache line stays shared between cores.
    #[inline]
    pub fn mark(&self) {
        if !self.is_set() {
            self.0.store(true, Relaxed);
        }
    }

    /// Whether it was marked since the last call.
    pub fn take(&self) -> bool {
        self.is_set() && self.0.swap(false, Relaxed)
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Clone for UseFlag {
    fn clone(&self) -> Self {
        Self(AtomicBool::new(self.is_set()))
    }
}

/// A prefix that this router decapsulates for, or once did.
#[derive(Clone, Debug)]
pub struct LocalEid {
    pub presence: Presence,
    pub map_version: u16,
    /// The locator-status bits to send, when they are enabled.
    pub locator_status: Option<u32>,
}

#[derive(Clone, Debug)]
pub enum Presence {
    Here,
    /// A dynamic range in which the host is not known to be here.
    Roaming,
    /// The host has left. Packets are re-encapsulated to these locators, or else by the map-cache.
    Away(Option<Arc<LocatorSet>>),
}
