//! The control socket, by which commands talk to the running daemon.

mod client;
mod messages;
mod server;

pub use client::{Client, ClientError};
pub use messages::{Counters, Fallback, KernelPathStatus, Reply, Request, Status};
pub use server::{Connection, ListenError, Listener, SocketFile};
