//! What becomes of each packet. Time, the snapshot and all input and output are passed in.
//!
//! `burst` takes a packet through the steps: `admission` for one that comes out of a tunnel, then
//! `route`, then `held` if there is no mapping yet, or else `signals` and `uplink` for its headers.

mod admission;
mod burst;
mod held;
mod io;
mod nat;
mod policy;
mod route;
mod signals;
#[cfg(test)]
mod tests;
mod throttle;
mod uplink;

pub use burst::{Burst, Forwarder};
pub use io::{Millis, Outer, PacketIo, Received};
pub use policy::Policy;
