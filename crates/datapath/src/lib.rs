//! The forwarding threads.
