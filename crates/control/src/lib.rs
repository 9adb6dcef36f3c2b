//! The LISP control plane as state machines.
//!
//! A [`Router`] takes [`Input`]s and the time, and gives back [`Output`]s and its next deadline.
//! It has no socket, clock, file or thread, and never depends on hash order, so the code that
//! runs in the daemon also runs in the simulation.
//!
//! `roles` hands each input to the parts that it concerns. They do not call each other:
//!
//! | Part | Does |
//! |---|---|
//! | `itr` | Fills the map-cache, by Map-Requests and subscriptions |
//! | `etr` | Knows what is at this site, registers it, and sends SMRs |
//! | `map_server` | Keeps registrations, answers requests, and publishes changes |
//! | `reachability` | Probes remote locators, and marks them up or down |
//! | `nat` | Finds NATs in front of this router, and relays for routers behind one |
//! | `pubsub` | The two ends of a subscription, which `itr` and `map_server` use |
//!
//! Each gets a `Context`, with the time, the random numbers, this router's RLOCs and the queue of
//! outputs. Whatever changes where a packet goes, in any part, comes out as an
//! [`Output::Forwarding`].
//!
//! The other modules are what those share: `settings`, the rows of `show` (`view`), `event`s,
//! `counters`, and the tables that outlive the process (`stored`).

mod context;
mod counters;
mod etr;
mod event;
mod io;
mod itr;
mod map_server;
mod nat;
mod nat_findings;
mod nonce_reservation;
mod prefix_map;
mod pubsub;
mod reachability;
mod recent;
mod roles;
mod router;
mod settings;
mod stored;
mod view;

pub use counters::{Counter, Counters, Reject};
pub use event::Event;
pub use io::*;
pub use nat::{BindingRow, NatRow};
pub use router::Router;
pub use settings::*;
pub use stored::RestoreError;
pub use view::*;
