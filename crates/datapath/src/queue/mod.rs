//! The queue between reading packets and forwarding them: FQ-CoDel (RFC 8290).
//!
//! The kernel's queues at a TUN device and a UDP socket are first in, first out, so in them a ping
//! would wait behind all of a TCP stream's window. A thread empties them into this one. Here flows
//! take turns, a flow that has been idle goes first, and a flow that keeps a standing queue loses
//! packets until its sender slows down. Each flow stays in order.

mod buffers;
mod codel;
mod fair;
mod sparse;
#[cfg(test)]
mod tests;

pub use buffers::BufferPool;
pub use fair::FairQueue;
pub use sparse::SparseFlows;
