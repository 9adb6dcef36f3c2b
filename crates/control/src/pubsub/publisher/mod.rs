//! The Map-Server's end of one subscription.
//!
//! [`Subscription`] is the state machine. Its outbox knows what the subscriber has yet to
//! acknowledge, and its delivery retransmits until it has. They read the Map-Server's tables through
//! [`Mappings`], and return the datagrams to send.

mod delivery;
mod endpoint;
mod nonce_sequence;
mod outbox;
mod round_trips;
mod scope;
mod subscription;
#[cfg(test)]
mod tests;

pub(crate) use delivery::{
    AwaitedAcks, RETRANSMISSIONS, SubscriptionId, ack_timeout, first_prefix,
};
pub(crate) use endpoint::{Endpoint, control_port_copy};
pub(crate) use nonce_sequence::NonceSequence;
pub(crate) use round_trips::{EarlyTimer, RoundTrips};
pub(crate) use scope::{Mappings, MessageRoom, NOTIFY_OVERHEAD, Scope, withdrawal};
pub(crate) use subscription::{Next, Origin, Saved, Subscription};
