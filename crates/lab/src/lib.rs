//! Testbeds made of network namespaces, and the convergence lab that is built on them.
//!
//! A `scenario` describes a `network` of real daemons, whose links are carried by the `fabric`.
//! `measure` makes one move in it and times what follows; `report` sums the moves up.

mod command;
mod error;
mod fabric;
mod measure;
mod network;
mod report;
mod sandbox;
mod scenario;
pub mod testbed;

pub use command::Command;
pub use error::{Error, Result};
