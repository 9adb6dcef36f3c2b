//! What the daemon tells the datapath.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_wire::{Eid, EidPrefix, InstanceId};

/// Everything but `threads` can change while packets flow.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub roles: Roles,
    /// One TUN device for each instance ID.
    pub devices: Vec<Device>,
    /// The `SO_MARK` of encapsulated packets, by which routing rules keep them out of the tunnel.
    pub mark: u32,
    /// `None` picks a number to suit the machine.
    pub threads: Option<usize>,
    /// How many outer source ports the flows are spread over (RFC 9300 §12).
    pub source_ports: usize,
    /// A cap on the outer packet's size, below the uplinks' own MTU: L of RFC 9300 §7.1.
    pub mtu: Option<u16>,
    pub offloads: Offloads,
    /// Sends zero outer UDP checksums, which rules out UDP GSO.
    pub zero_checksum: bool,
    pub clients: Clients,
    pub echo_nonce: bool,
    pub locator_status_bits: bool,
    pub map_versions: bool,
    /// The kernel path is on, and needs to hear of the packets that it could take over.
    pub kernel_path: bool,
    /// How long a packet may wait for its mapping.
    pub hold_time: Duration,
}

impl Settings {
    pub const MAX_THREADS: usize = 64;
    pub const MAX_SOURCE_PORTS: usize = 256;

    /// By default half the cores, since the kernel's share of each packet needs the others.
    pub fn thread_count(&self) -> usize {
        let default =
            || std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).min(8));
        self.threads
            .unwrap_or_else(default)
            .clamp(1, Self::MAX_THREADS)
    }

    /// Whether this is an RTR that has not been told whom to serve.
    pub fn relays_for_anyone(&self) -> bool {
        self.roles.rtr && self.clients.is_empty()
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            roles: Roles::default(),
            devices: Vec::new(),
            mark: 0,
            threads: None,
            source_ports: 16,
            mtu: None,
            offloads: Offloads::default(),
            zero_checksum: false,
            clients: Clients::default(),
            echo_nonce: false,
            locator_status_bits: false,
            map_versions: false,
            kernel_path: false,
            hold_time: Duration::from_secs(5),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Roles {
    pub itr: bool,
    pub etr: bool,
    pub pitr: bool,
    pub petr: bool,
    pub rtr: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub instance: InstanceId,
    pub name: String,
}

/// A local RLOC that packets can be sent from now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uplink {
    pub address: IpAddr,
    pub mtu: u32,
}

/// Whom a PETR or an RTR serves. A packet has to match each list that is not empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clients {
    /// Inner source addresses.
    pub eids: Vec<EidPrefix>,
    /// Outer source addresses.
    pub rlocs: Vec<IpNet>,
}

impl Clients {
    pub fn is_empty(&self) -> bool {
        self.eids.is_empty() && self.rlocs.is_empty()
    }

    pub(crate) fn admit(&self, source: Eid, from: IpAddr) -> bool {
        (self.eids.is_empty() || self.eids.iter().any(|prefix| prefix.contains(source)))
            && (self.rlocs.is_empty() || self.rlocs.iter().any(|net| net.contains(&from)))
    }
}

/// One switch for each offload. All are on by default, as far as the kernel has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offloads {
    /// Reading whole TCP bursts from the TUN device.
    pub tso: bool,
    /// Reading whole UDP bursts from the TUN device (Linux 6.2).
    pub uso: bool,
    /// Sending many datagrams as one (`UDP_SEGMENT`, Linux 4.18).
    pub gso: bool,
    /// Receiving many datagrams as one (`UDP_GRO`, Linux 5.0).
    pub gro: bool,
    /// Writing a TCP flow's segments to the TUN device as one.
    pub tcp_merge: bool,
    /// Writing a UDP flow's datagrams to the TUN device as one (Linux 6.2).
    pub udp_merge: bool,
}

impl Offloads {
    pub const fn all(on: bool) -> Self {
        Self {
            tso: on,
            uso: on,
            gso: on,
            gro: on,
            tcp_merge: on,
            udp_merge: on,
        }
    }

    /// Each switch under its name in the configuration.
    pub fn named(self) -> [(&'static str, bool); 6] {
        [
            ("tso", self.tso),
            ("uso", self.uso),
            ("gso", self.gso),
            ("gro", self.gro),
            ("tcp-merge", self.tcp_merge),
            ("udp-merge", self.udp_merge),
        ]
    }
}

impl Default for Offloads {
    fn default() -> Self {
        Self::all(true)
    }
}
