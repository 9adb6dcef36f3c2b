//! The inside of the `waypost` binary. It is a library only so that it can be tested and fuzzed.
//!
//! | Module | Its job |
//! |---|---|
//! | [`cli`] | The commands. `waypost run` calls [`daemon::run`]; most others use the control socket |
//! | [`daemon`] | The control task, which joins the control plane, the datapath, the host and the store |
//! | `dns` | Looks up servers' names, for both |
//! | [`ipc`] | The control socket's messages, and its two ends |
//!
//! To follow a message through the daemon, start at `Daemon::serve` in `daemon/driver.rs`.

#![doc(hidden)]

pub mod cli;
pub mod daemon;
mod dns;
pub mod ipc;
