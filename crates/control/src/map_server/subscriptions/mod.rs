//! All the subscriptions of a Map-Server. One subscription is a state machine in
//! [`crate::pubsub::publisher`].

mod configured;
mod pace;
mod publisher;
mod requests;
mod store;
mod table;

pub(super) use configured::ConfiguredSubscriptions;
pub(super) use publisher::Publisher;
pub(super) use requests::SubscriptionRequests;
