//! What every end-to-end test starts from: `use crate::support::*;`.

mod checks;
mod commands;
pub mod packets;
mod proxy;
mod traffic;
pub mod visitor;

pub use checks::*;
pub use commands::*;
pub use nix::sys::signal::Signal;
pub use proxy::*;
pub use traffic::*;
pub use waypost_test_runner::{require, skip};
pub use waypost_testbed::*;

pub const WAYPOST: &str = env!("CARGO_BIN_EXE_waypost");

/// A new [`Testbed`]. A test that cannot have one is skipped, or fails under CI.
macro_rules! testbed {
    () => {{
        $crate::support::require_root();
        $crate::support::Testbed::for_test($crate::support::WAYPOST)?
    }};
}
pub(crate) use testbed;

/// Skips the test, or fails it under CI, unless testbeds can be built.
pub fn require_root() {
    if let Err(why) = Testbed::check_privilege() {
        waypost_test_runner::unavailable(&format!("{why}; run the tests as root"));
    }
}

/// For a test that has to wait for a long timer.
pub fn require_slow_tests() {
    if std::env::var_os("WAYPOST_SLOW_TESTS").is_none() {
        skip("it takes about a minute, and WAYPOST_SLOW_TESTS is not set");
    }
}
