//! How NAT traversal is set up, at each of its three ends.

use std::net::IpAddr;
use std::time::Duration;

use waypost_wire::Key;

#[derive(Clone, Debug, PartialEq)]
pub struct NatSettings {
    /// xTR: finds out whether its RLOCs are behind a NAT.
    pub traversal: bool,
    /// xTR: how often an idle router renews the NAT's state. Not 0.
    pub keepalive_interval: Duration,
    /// xTR: how long a new RLOC waits for an Info-Reply, until some server has sent one.
    pub first_answer_wait: Duration,
    /// Map-Server: the relays that it offers. One without keys is this router itself.
    pub relays: Vec<NatPeer>,
    /// Relay: the other Map-Servers that it passes Map-Registers to.
    pub relay_for: Vec<NatPeer>,
    /// Relay: the most prefixes that it has a binding for.
    pub max_bindings: usize,
}

impl Default for NatSettings {
    fn default() -> Self {
        Self {
            traversal: false,
            keepalive_interval: Duration::from_secs(15),
            first_answer_wait: Duration::from_millis(1500),
            relays: Vec::new(),
            relay_for: Vec::new(),
            max_bindings: 100_000,
        }
    }
}

impl NatSettings {
    /// The addresses under which this Map-Server offers itself as a relay.
    pub fn own_relay_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let own = self.relays.iter().filter(|relay| relay.keys.is_empty());
        own.map(|relay| relay.address)
    }

    pub fn is_relay(&self) -> bool {
        !self.relay_for.is_empty() || self.own_relay_addresses().next().is_some()
    }
}

/// A relay as its Map-Server knows it, or the reverse, with the keys that the two share.
#[derive(Clone, Debug, PartialEq)]
pub struct NatPeer {
    pub address: IpAddr,
    pub keys: Vec<Key>,
}
