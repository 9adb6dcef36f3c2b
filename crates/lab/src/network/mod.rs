//! A scenario's testbed, with its daemons running.
//!
//! ```text
//! host1 - router1 -+          +- home1 -+
//!    ...           +- fabric -+         +- mobile
//! hostN - routerN -+     |    +- home2 -+
//!                   map-server
//! ```

mod addresses;
mod cache_watch;
mod experiment;
mod nats;
mod nodes;
mod running;

pub use cache_watch::Lookup;
pub use experiment::Experiment;
pub use nodes::Router;
pub use running::{Change, Network};
