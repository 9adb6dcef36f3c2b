//! Everything that happens to a data packet (RFC 9300).
//!
//! - `packet` works on the bytes of one packet: parsing, splitting, merging, fragments, ICMP.
//! - `forward` decides what becomes of it. It has no socket and no clock.
//! - `host` runs that on threads, between TUN devices and UDP sockets.
//! - `sys` holds every `unsafe` block.

mod counters;
mod error;
mod forward;
#[doc(hidden)]
pub mod harness;
mod host;
mod packet;
mod settings;
#[allow(unsafe_code)]
mod sys;

pub use counters::{Counters, DropReason, Traffic};
pub use error::Error;
pub use host::Datapath;
pub use settings::{Clients, Device, Offloads, Roles, Settings, Uplink};
