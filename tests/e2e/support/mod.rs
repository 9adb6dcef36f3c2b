//! What every end-to-end test starts from: `use crate::support::*;`.

mod checks;
mod commands;
pub mod packets;
mod traffic;
pub mod visitor;

use std::io::Write;

pub use checks::*;
pub use commands::*;
pub use nix::sys::signal::Signal;
pub use traffic::*;
pub use waypost_lab::Result;
pub use waypost_lab::testbed::*;

pub const WAYPOST: &str = env!("CARGO_BIN_EXE_waypost");

/// A new [`Testbed`], or an early return from a test that cannot run here.
macro_rules! testbed {
    () => {
        match $crate::support::privileged() {
            true => waypost_lab::testbed::Testbed::for_test($crate::support::WAYPOST)?,
            false => return Ok(()),
        }
    };
}
pub(crate) use testbed;

/// Whether testbeds can be built. If not, the test is reported as skipped, or fails under CI.
pub fn privileged() -> bool {
    let missing = Testbed::check_privilege().err();
    missing
        .inspect(|why| unavailable(&format!("{why}; run the tests as root")))
        .is_none()
}

/// Whether a program is installed. If not, the test is reported as skipped, or fails under CI.
pub fn installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|directory| directory.join(program).exists());
    if !found {
        unavailable(&format!("{program} is not installed"));
    }
    found
}

/// Says that the current test did not run, and why.
pub fn skip(why: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("test");
    // Written directly, because the harness hides what a passing test prints.
    let _ = writeln!(std::io::stderr(), "skipped {test}: {why}");
}

fn unavailable(why: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{why}");
    skip(why);
}
