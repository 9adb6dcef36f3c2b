//! What a router reports to its operator. The names are the JSON of `monitor`.

use std::net::IpAddr;

use serde::Serialize;
use waypost_wire::{EidPrefix, XtrId};

use crate::Reject;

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
    /// Map-Server: a Map-Register was refused as a replay, but its ETR seems not to count its nonces.
    RandomNonces { site: String, from: IpAddr },
    /// Map-Server: two routers have one xTR-ID, so the Map-Registers of one look like replays.
    SharedXtrId {
        xtr_id: XtrId,
        accepted: IpAddr,
        refused: IpAddr,
    },
    /// Map-Server: a subscription began.
    SubscriberAdded { prefix: EidPrefix, xtr_id: XtrId },
    /// Map-Server: a subscription ended.
    SubscriberRemoved {
        prefix: EidPrefix,
        xtr_id: XtrId,
        reason: &'static str,
    },
    /// ETR: an authenticated Map-Notify confirmed a new or changed registration.
    Registered {
        prefix: EidPrefix,
        map_server: IpAddr,
    },
    /// ETR: a Map-Server refused a prefix, or does not answer.
    RegistrationFailed {
        prefix: EidPrefix,
        map_server: IpAddr,
        reason: &'static str,
    },
    /// ETR: this router's own locators changed.
    RlocsChanged { rlocs: Vec<IpAddr> },
    /// ETR: a dynamic EID, or a prefix that follows an interface, is now here.
    Arrived { prefix: EidPrefix },
    /// ETR: it is here no longer, and no other site is known to have it.
    Departed { prefix: EidPrefix },
    /// ETR: a Map-Server said that another site has registered it.
    MovedAway {
        prefix: EidPrefix,
        locators: Vec<IpAddr>,
    },
    /// ETR: a host stays on our link while another site registers the same address.
    DuplicateAddress {
        prefix: EidPrefix,
        here: Vec<IpAddr>,
        also_at: Vec<IpAddr>,
    },
    /// ETR: a sender was told to look the prefix up again.
    SmrSent { prefix: EidPrefix, to: IpAddr },
    /// One of this router's RLOCs is behind a NAT.
    NatFound {
        rloc: IpAddr,
        public_address: IpAddr,
    },
    /// This router now registers through another relay, or through none.
    RelayChanged { relay: Option<IpAddr> },
    /// A remote locator was taken out of use.
    LocatorDown { address: IpAddr },
    /// A remote locator is back in use.
    LocatorUp { address: IpAddr },
}
