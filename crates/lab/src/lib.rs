//! `waypost lab`: builds a network of real daemons, moves something in it, and measures what follows.
//!
//! In the order of a run:
//!
//! - `command` reads the command line, and `sandbox` gets the privileges.
//! - `scenario` reads the file that says what to build and what to move.
//! - `network` builds that from the nodes of `waypost-testbed`, and makes the moves.
//! - `fabric` carries the packets between the nodes, with the links' delay and loss.
//! - `measure` times what follows each move.
//! - `report` sums the moves up as tables, plots and files.

mod command;
mod fabric;
mod measure;
mod network;
mod report;
mod sandbox;
mod scenario;

pub use command::Command;
