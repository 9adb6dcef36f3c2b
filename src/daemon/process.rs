//! The process as a whole: its event loops, its panics, and its service manager.

use std::{panic, process};

use sd_notify::NotifyState;
use tokio::runtime::{Builder, Runtime};

use super::error::Error;

pub fn runtime() -> Result<Runtime, Error> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.map_err(Error::trying_to("start an event loop"))
}

/// A daemon that has lost a thread must not run on half alive.
pub fn exit_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
}

/// Does nothing unless systemd started the daemon.
pub fn tell_systemd(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify the service manager");
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::{env, thread};

    /// The hook is the whole process's, so the test runs itself in another.
    #[test]
    fn a_panic_on_any_thread_ends_the_process() {
        if env::var_os("WAYPOST_TEST_PANIC").is_some() {
            super::exit_on_panic();
            let _ = thread::spawn(|| panic!("on purpose")).join();
            return;
        }
        let mut again = Command::new(env::current_exe().unwrap());
        again.args(["--nocapture", "a_panic_on_any_thread_ends_the_process"]);
        let output = again.env("WAYPOST_TEST_PANIC", "1").output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("on purpose"));
    }
}
