//! How an ETR is set up.

use std::net::IpAddr;
use std::time::Duration;

use waypost_wire::{Eid, EidPrefix, Key, Locator, MacLength, Nonce};

/// RFC 9301 §8.2 leaves the TTL open; a day is what deployed ETRs use.
const DEFAULT_TTL_MINUTES: u32 = 24 * 60;

#[derive(Clone, Debug, PartialEq)]
pub struct EtrSettings {
    pub database: Vec<DatabaseEntry>,
    pub dynamic_eids: Vec<DynamicEidRange>,
    /// Every one of them is registered with. No two have the same address.
    pub map_servers: Vec<Registrar>,
    /// The locators of the site's other xTRs, which every record lists beside ours.
    pub site_locators: Vec<Locator>,
    pub send_smr: bool,
    /// The least time between SMRs to one RLOC about one prefix (RFC 9301 §6.1).
    pub smr_interval: Duration,
    /// Map-Replies a second to one address.
    pub reply_rate: u32,
    /// Map-Register nonces start no lower than this. The daemon gives the time of day, so that an
    /// xTR that has lost its state directory is not taken for a replay.
    pub first_nonce: Nonce,
}

impl Default for EtrSettings {
    fn default() -> Self {
        Self {
            database: Vec::new(),
            dynamic_eids: Vec::new(),
            map_servers: Vec::new(),
            site_locators: Vec::new(),
            send_smr: true,
            smr_interval: Duration::from_secs(3),
            reply_rate: 1000,
            first_nonce: Nonce(1),
        }
    }
}

/// One of the site's prefixes.
#[derive(Clone, Debug, PartialEq)]
pub struct DatabaseEntry {
    pub prefix: EidPrefix,
    /// Not 0, which would withdraw it.
    pub ttl_minutes: u32,
    /// With this, the prefix is here only while [`crate::HostEvent::Attached`] lists it.
    pub interface: Option<String>,
    /// 1 to 4095, or 0 for none. Only the operator assigns it (RFC 9302 §6).
    pub map_version: u16,
}

impl DatabaseEntry {
    pub fn new(prefix: EidPrefix) -> Self {
        Self {
            prefix,
            ttl_minutes: DEFAULT_TTL_MINUTES,
            interface: None,
            map_version: 0,
        }
    }
}

/// Addresses whose hosts may come and go, each registered on its own.
#[derive(Clone, Debug, PartialEq)]
pub struct DynamicEidRange {
    pub prefix: EidPrefix,
    pub interface: String,
    /// Not 0.
    pub ttl_minutes: u32,
    /// Inside `prefix`. They are registered without being heard, and never age out.
    pub static_hosts: Vec<Eid>,
    /// The silence after which a host is probed. Not 0.
    pub probe_interval: Duration,
    /// Answers ARP and ND for the range's addresses that are not on the link.
    pub proxy: bool,
    /// The most hosts that are remembered, present or away.
    pub limit: usize,
}

impl DynamicEidRange {
    pub fn new(prefix: EidPrefix, interface: String) -> Self {
        Self {
            prefix,
            interface,
            ttl_minutes: DEFAULT_TTL_MINUTES,
            static_hosts: Vec::new(),
            probe_interval: Duration::from_secs(30),
            proxy: true,
            limit: 65_536,
        }
    }
}

/// A Map-Server to register with.
#[derive(Clone, Debug, PartialEq)]
pub struct Registrar {
    pub address: IpAddr,
    /// Not empty. The first signs; until the server is seen to take it, so do the others.
    pub keys: Vec<Key>,
    pub mac_length: MacLength,
    pub proxy_reply: bool,
    /// Asks for our locators to be merged with those of the site's other xTRs.
    pub merge: bool,
    /// Declares that we sign our own Map-Replies (RFC 9303).
    pub lisp_sec: bool,
    /// Not 0.
    pub register_interval: Duration,
}

impl Registrar {
    pub fn new(address: IpAddr, keys: Vec<Key>) -> Self {
        Self {
            address,
            keys,
            mac_length: MacLength::Full,
            proxy_reply: true,
            merge: false,
            lisp_sec: true,
            register_interval: Duration::from_secs(60),
        }
    }
}
