//! The inside of the `waypost` binary. It is a library only so that it can be fuzzed.

#![doc(hidden)]

pub mod cli;
pub mod daemon;
pub mod ipc;
