//! Time as a value ([`Moment`]), and what is built on it: a timer queue ([`Timers`]), a rate
//! limiter ([`TokenBucket`]) and a retransmission timeout ([`RoundTrip`]).
//!
//! Nothing here reads a clock. The caller passes the time in, so a simulation can supply it.

mod moment;
mod round_trip;
mod timers;
mod token_bucket;

pub use moment::Moment;
pub use round_trip::RoundTrip;
pub use timers::{Alarm, TIMERS_PER_TURN, Timers};
pub use token_bucket::{KeyedBuckets, TokenBucket};
