//! What goes into a router and what comes out.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::Serialize;
use waypost_map_cache::{Mapping, Observation};
use waypost_wire::{EidPrefix, XtrId};

use crate::{EtrEvent, HostAction, HostEvent, Reject, Settings};

#[derive(Debug)]
pub enum Input<'a> {
    /// A UDP payload that `remote` sent to the control port at `local`.
    Datagram {
        local: IpAddr,
        remote: SocketAddr,
        bytes: &'a [u8],
    },
    /// The deadline has come. Harmless when early.
    Timeout,
    Observed(Observation),
    /// Every RLOC that can be used now: given at start, and again on each change.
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
    /// Must outlive the process before any datagram of the same batch is sent.
    Store(StoreChange),
    /// The map-cache entry for `prefix` is now `mapping`. Mere renewals are left out.
    Cache {
        prefix: EidPrefix,
        mapping: Option<Arc<Mapping>>,
    },
    Host(HostAction),
    Event(Event),
}

/// A UDP payload to send from the control port.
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

/// Something worth a log line or a line of `monitor`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    /// A message, or one of its records, was not acted on.
    Rejected { from: IpAddr, reason: Reject },
    /// ITR: a request was answered, and the answer is in the map-cache.
    Answered {
        prefix: EidPrefix,
        from: IpAddr,
        round_trip_us: u64,
        subscribed: bool,
    },
    /// ITR: a publication was applied. `prefix` is the subscription's.
    PublicationApplied {
        prefix: EidPrefix,
        from: IpAddr,
        records: usize,
    },
    /// ITR: a subscription was refused, removed, or answered without PubSub.
    SubscriptionFailed {
        prefix: EidPrefix,
        from: IpAddr,
        reason: &'static str,
    },
    /// ITR: the Map-Server confirmed the end of a subscription.
    Unsubscribed { prefix: EidPrefix },
    /// ITR: a Map-Resolver stopped answering.
    ResolverSilent { address: IpAddr },
    /// ITR: a Solicit-Map-Request for a cached prefix is being honoured.
    Solicited { prefix: EidPrefix, from: IpAddr },
    /// Map-Server: the mapping of a prefix changed, and its publication began.
    MappingChanged {
        prefix: EidPrefix,
        locators: Vec<IpAddr>,
        subscribers: usize,
    },
    /// Map-Server: a subscription began.
    SubscriberAdded { prefix: EidPrefix, xtr_id: XtrId },
    /// Map-Server: a subscription ended.
    SubscriberRemoved {
        prefix: EidPrefix,
        xtr_id: XtrId,
        reason: &'static str,
    },
    #[serde(untagged)]
    Etr(EtrEvent),
}
