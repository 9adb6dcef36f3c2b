//! The LISP control plane as state machines.
//!
//! A [`Router`] takes [`Input`]s and the time, and gives back [`Output`]s and its next deadline.
//! It has no socket, clock, file or thread, and never depends on hash order, so the code that
//! runs in the daemon also runs in the simulation.

mod context;
mod counters;
mod etr;
mod io;
mod itr;
mod map_server;
mod nonce_reservation;
mod prefix_map;
mod pubsub;
#[allow(unused_imports)]
mod rate {
    pub(crate) use waypost_time::{KeyedBuckets as AddressLimiter, TokenBucket as Pace};
}
mod reachability;
mod receive;
mod router;
mod settings;
mod stored;
#[allow(unused_imports)]
mod timers {
    pub(crate) use waypost_time::{Alarm, TIMERS_PER_TURN as SLICE, Timers};
}
mod view;

pub use counters::{Counter, Counters, Reject};
pub use etr::io::*;
pub use etr::settings::*;
pub use etr::view::*;
pub use io::*;
pub use reachability::{LocatorRow, ReachabilitySettings};
pub use router::Router;
pub use settings::*;
pub use stored::RestoreError;
pub use view::*;
