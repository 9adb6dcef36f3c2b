//! Testbeds made of network namespaces, and the convergence lab that is built on them.

mod error;
pub mod testbed;

pub use error::{Error, Result};
