//! Time as a value ([`Moment`]), and the two things that are built on it: a timer queue
//! ([`Timers`]) and a rate limiter ([`TokenBucket`]).
//!
//! Nothing here reads a clock. The caller passes the time in, so a simulation can supply it.

mod moment;
mod timers;
mod token_bucket;

pub use moment::Moment;
pub use timers::{Alarm, TIMERS_PER_TURN, Timers};
pub use token_bucket::{KeyedBuckets, TokenBucket};
