//! What goes into a router and what comes out.

use std::net::{IpAddr, SocketAddr};

use waypost_map_cache::{Change, Observation};
use waypost_wire::{Eid, EidPrefix};

use crate::{Event, Settings};

#[derive(Debug)]
pub enum Input<'a> {
    /// A UDP payload that `remote` sent to the control port at `local`.
    Datagram {
        local: IpAddr,
        remote: SocketAddr,
        bytes: &'a [u8],
    },
    /// A control message that a relay has sent to the data port, with its data header.
    FromRelay {
        relay: IpAddr,
        bytes: Vec<u8>,
    },
    /// The deadline has come. Harmless when early.
    Timeout,
    Observed(Observation),
    /// Every RLOC that can be used now: given at start, and again when they or the default
    /// routes change.
    Rlocs(Vec<LocalRloc>),
    Host(HostEvent),
    Command(Command),
    /// New settings. What they leave unchanged carries on undisturbed.
    Reconfigure(Box<Settings>),
    /// Withdraws registrations and subscriptions. Send what comes out, then exit.
    Stop,
}

/// One of this router's own locators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalRloc {
    pub address: IpAddr,
    pub priority: u8,
    pub weight: u8,
}

/// News from the site's links.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostEvent {
    /// Hosts that were heard at about the same time, and so share Map-Registers.
    Seen(Vec<Sighting>),
    /// Of the database prefixes that name an interface, all that are on it now.
    Attached(Vec<EidPrefix>),
}

/// A host was heard on the link of its dynamic range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub host: Eid,
    pub evidence: Evidence,
    /// Another site has registered it, and yet it was never absent from the link.
    pub stayed: bool,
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
    /// It is no host after all: a router on the link has the address.
    Router,
}

/// What an operator can ask of the ITR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Subscribes, and stays subscribed until told otherwise.
    Subscribe(EidPrefix),
    /// Ends a subscription, or carves the prefix out of a wider one.
    Unsubscribe(EidPrefix),
    /// Sends a plain Map-Request.
    Lookup(EidPrefix),
    /// Forgets what was learned inside the prefix, or everything. Standing subscriptions refill.
    Clear(Option<EidPrefix>),
}

#[derive(Debug)]
pub enum Output {
    Send(Datagram),
    /// For a relay, which then reaches the data port through the NAT.
    SendFromDataPort(Datagram),
    /// Must be written before any datagram of the same batch is sent, or a restart could reuse
    /// that datagram's nonce.
    Store(StoreChange),
    /// Must take effect before the datagrams of the same batch, which may acknowledge it or draw
    /// traffic that needs it.
    Forwarding(Change),
    Host(HostAction),
    Event(Event),
}

/// What ARP and Neighbour Discovery have to do on the link of a dynamic range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostAction {
    /// The host is on the link, and answers for itself.
    Arrived(Eid),
    /// It has left the link. `moved` says that it is known to be at another site.
    Left { host: Eid, moved: bool },
    /// Ask whether the host is on the link.
    Probe(Eid),
}

/// A UDP payload to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// The source address, or `None` to let the kernel choose.
    pub local: Option<IpAddr>,
    pub remote: SocketAddr,
    pub bytes: Vec<u8>,
}

/// Sets or deletes one stored value. Values can hold keys, so `Debug` leaves them out.
#[derive(Clone, PartialEq, Eq)]
pub struct StoreChange {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

impl std::fmt::Debug for StoreChange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StoreChange")
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}
