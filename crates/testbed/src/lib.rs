//! Networks of anonymous namespaces, with the real `waypost` binary running in them. The lab, the
//! end-to-end tests and the benchmarks are all built on this.
//!
//! - A [`Testbed`] makes [`Node`]s, each a network namespace, and [`Switch`]es to plug them into.
//! - A node has [`Links`], with their addresses and routes, and runs a [`Daemon`] or any other [`Process`].
//! - [`ping`] and [`transfer`] show that a path is open, and [`Blocked`] that it is closed.
//! - [`Flows`] sends steady traffic, and a [`Capture`] records what crosses an interface.
//! - [`TwoSites`] is the usual network, ready made.
//! - A [`Nat`] stands between a switch and a private network.
//! - [`wait_until`] waits for what should happen, so that nothing has to sleep for a fixed time.
//!
//! A namespace is held only by descriptors and by the processes in it, and those processes die
//! with the testbed, so even `kill -9` leaves no network behind. Nothing has a global name, so any
//! number of testbeds run at once. Addresses are anything that prints as one.

mod capture;
mod daemon;
mod delivery;
mod error;
mod flows;
mod links;
mod nat;
mod node;
mod process;
mod spawner;
mod switch;
mod testbed;
mod time;
mod two_sites;
mod usage;

pub use capture::{Capture, Datagram, Packet, write_pcap};
pub use daemon::{Daemon, Monitor};
pub use delivery::{Blocked, any_like, ping, reaches, transfer};
pub use error::{Context, Error, Result};
pub use flows::{FlowLog, Flows};
pub use links::Links;
pub use nat::{Nat, NatPorts, RELAY_CONFIG, masquerade};
pub use node::{Node, on_new_thread};
pub use process::Process;
pub use switch::Switch;
pub use testbed::Testbed;
pub use time::{PATIENCE, now, poll_for, poll_within, wait_until};
pub use two_sites::*;
pub use usage::Usage;

fn parse<T>(text: impl ToString) -> Result<T>
where
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    let text = text.to_string();
    text.parse().context(format_args!("{text:?}"))
}

/// A panic elsewhere is already being reported; the records behind these locks stay usable.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poison| poison.into_inner())
}
