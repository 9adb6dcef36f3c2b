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
mod prefix_map;
mod pubsub;
mod rate;
mod reachability;
mod receive;
mod router;
mod settings;
mod stored;
mod timers;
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
