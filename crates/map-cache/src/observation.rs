//! What forwarding tells the control task.

use std::net::IpAddr;

use waypost_wire::Eid;

/// Rate-limited by the forwarding threads and sent over a bounded queue, so any may be lost.
/// `from` is the outer source address of a decapsulated packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Observation {
    /// At once, then about once a second while packets wait or keep coming.
    Miss { source: Eid, destination: Eid },
    /// The destination's mapping has every locator down.
    NoLocator { destination: Eid },
    /// A packet arrived for a host that is away or roaming. The first is reported at once.
    Away {
        source: Eid,
        destination: Eid,
        from: IpAddr,
    },
    /// Who sends to this site, and so needs a Solicit-Map-Request when its mapping changes.
    Correspondent {
        source: Eid,
        destination: Eid,
        from: IpAddr,
    },
    /// With the kernel path: a packet of the site was encapsulated, which the kernel might have done.
    Encapsulated { destination: Eid },
    /// With the kernel path: a VXLAN-GPE packet was delivered, which the kernel might have done.
    VxlanGpe {
        source: Eid,
        destination: Eid,
        from: IpAddr,
    },
    /// Locator-status bits that differ from the snapshot's.
    LocatorStatus {
        source: Eid,
        bits: u32,
        from: IpAddr,
    },
    /// Map-versions that differ from the snapshot's (RFC 9302).
    MapVersions {
        source: Eid,
        destination: Eid,
        source_version: u16,
        destination_version: u16,
        from: IpAddr,
    },
}
