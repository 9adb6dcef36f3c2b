//! What the ETR exchanges with the site's links, and what it reports.

use std::net::IpAddr;

use serde::Serialize;
use waypost_wire::{Eid, EidPrefix};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostEvent {
    /// A host was heard on the link of its dynamic range.
    Seen { host: Eid, evidence: Evidence },
    /// Of the database prefixes that name an interface, all that are on it now.
    Attached(Vec<EidPrefix>),
}

/// How a host made itself known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// What a host sends on joining a link: a gratuitous ARP, an unsolicited NA, or DAD.
    Announcement,
    /// Any other packet that it sent of its own accord.
    Packet,
    /// Its answer to a probe.
    Answer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostAction {
    /// Route the host to its link, before the datagrams of the same batch draw traffic to it.
    Arrived(Eid),
    /// Remove that route. `moved` says that the host is known to be at another site.
    Left { host: Eid, moved: bool },
    /// Ask by ARP or ND whether the host is on its link.
    Probe(Eid),
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum EtrEvent {
    /// An authenticated Map-Notify confirmed a new or changed registration.
    Registered {
        prefix: EidPrefix,
        map_server: IpAddr,
    },
    RegistrationFailed {
        prefix: EidPrefix,
        map_server: IpAddr,
        reason: &'static str,
    },
    /// This router's own locators changed.
    RlocsChanged {
        rlocs: Vec<IpAddr>,
    },
    /// A dynamic host, or a prefix that follows an interface, is now here.
    Arrived {
        prefix: EidPrefix,
    },
    /// It is here no longer, and no other site is known to have it.
    Departed {
        prefix: EidPrefix,
    },
    /// A Map-Server said that another site has registered it.
    MovedAway {
        prefix: EidPrefix,
        locators: Vec<IpAddr>,
    },
    SmrSent {
        prefix: EidPrefix,
        to: IpAddr,
    },
    /// A remote locator was taken out of use.
    LocatorDown {
        address: IpAddr,
    },
    LocatorUp {
        address: IpAddr,
    },
}
