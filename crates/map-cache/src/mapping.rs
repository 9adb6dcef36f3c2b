//! What the tries hold: remote mappings and this site's own EIDs.

use std::sync::Arc;

use waypost_time::Moment;
use waypost_wire::Action;

use crate::{LocatorSet, UseFlag};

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
    /// Set by the ITR, to tell the entries that the latest answer listed from those it left out.
    pub owner: u64,
    pub used: UseFlag,
}

impl Mapping {
    /// `None` for a negative mapping.
    #[inline]
    pub fn locator_set(&self) -> Option<&Arc<LocatorSet>> {
        match &self.forwarding {
            Forwarding::Encapsulate(set) => Some(set),
            Forwarding::Negative(_) => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Forwarding {
    Encapsulate(Arc<LocatorSet>),
    /// `Action::SendMapRequest` is handled like a miss.
    Negative(Action),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Static,
    Reply,
    /// A negative Map-Reply with the ETR-Cant-Sign bit (RFC 9303 §6.7).
    ReplyEtrCantSign,
    Subscription,
    Unsolicited,
}

/// A prefix that this router decapsulates for, or once did.
#[derive(Clone, Debug)]
pub struct LocalEid {
    pub presence: Presence,
    pub map_version: u16,
    /// The locator-status bits to send, when they are enabled.
    pub locator_status: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Presence {
    Here,
    /// A dynamic range in which the host is not known to be here.
    Roaming,
    /// The host has left. Packets are re-encapsulated to these locators, or else by the map-cache.
    Away(Option<Arc<LocatorSet>>),
}
