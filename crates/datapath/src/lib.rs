//! Everything that happens to a data packet on the TUN path (RFC 9300).
//!
//! The daemon starts a [`Datapath`], and publishes each new snapshot of the map-cache to it. The
//! threads report back only observations, such as a packet for which there is no mapping.
//!
//! From the bottom up:
//!
//! - `sys` has the system calls that the standard library lacks, and every `unsafe` block.
//! - `packet` works on the bytes of one packet: parsing, splitting, merging, fragments, ICMP.
//! - `forward` decides what becomes of a packet. It has no socket and no clock.
//! - `queue` lets the flows that wait to be forwarded take turns.
//! - `host` runs both on threads, between TUN devices and UDP sockets.
//!
//! A *frame* is one read from or write to a TUN device. With offloads, it stands for up to 64 KB
//! of one flow's packets.

mod counters;
mod error;
mod forward;
#[cfg(any(test, feature = "harness"))]
#[path = "../harness/mod.rs"]
pub mod harness;
mod host;
mod packet;
mod queue;
mod settings;
#[allow(unsafe_code)]
mod sys;

pub use counters::{Counters, DropReason, Traffic};
pub use error::Error;
pub use host::{ControlPlane, Datapath};
pub use settings::{Clients, Device, Offloads, Roles, Settings, Uplink};
