//! The project's rtnetlink client.
//!
//! Requests are built with `netlink-packet-route`. The links, addresses, routes and rules that the
//! daemon follows are read from their bytes instead: that crate refuses a whole message for one
//! attribute that it cannot parse, and a copy of a route has to keep attributes that it never read.

mod client;
mod family;
mod listener;
pub(crate) mod message;

pub use self::client::Netlink;
pub use self::family::Family;
pub(crate) use self::listener::{Listener, Received};

/// Marks our routes and rules, so that leftovers can be told from everybody else's.
pub const PROTOCOL: u8 = 76;
/// Marks the routes of the kernel path, which keeps them itself.
pub const KERNEL_PATH_PROTOCOL: u8 = 77;
