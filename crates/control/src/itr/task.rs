//! What the map-cache needs from the parts that talk to the mapping system.

use std::net::IpAddr;

use waypost_wire::{EidPrefix, Nonce};

/// What a Map-Request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// An RFC 9301 request, without a subscription.
    Plain,
    /// A new subscription. It goes as a plain request to a Map-Resolver that takes none.
    Subscribe,
    /// Renews a subscription with its next nonce.
    Refresh,
    /// Asks for a subscription's whole scope with a fresh nonce, which no publication can have.
    Resync,
    Unsubscribe,
    /// Drops the subscriptions that a Map-Server has from this xTR's earlier runs.
    Reset,
    /// A plain request that only tests whether a Map-Resolver is alive.
    Keepalive,
}

/// The map-cache queues these while it changes, and the ITR then carries them out in order.
pub(super) enum Task {
    Ask(EidPrefix, Kind),
    /// Ask again about a Map-Reply's prefix, as a subscription if that is possible by now.
    Renew(EidPrefix),
    /// Stop asking about the misses in this prefix that now have a mapping.
    Resolved(EidPrefix),
    Unsubscribe(Unsubscription, Retransmit),
    /// End a subscription that was just confirmed, but is not wanted.
    Decline(Unsubscription),
}

pub(super) struct Unsubscription {
    pub scope: EidPrefix,
    pub resolver: IpAddr,
    pub latest_nonce: Nonce,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Retransmit {
    Never,
    UntilConfirmed,
}
