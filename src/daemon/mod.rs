//! `waypost run`: the driver that joins the control plane, the datapath and the host.
//!
//! The control task has the main thread. Whatever could keep it waiting has another: the kernel's
//! routing, the disk, the log, and the operators with their control socket and metrics.

mod driver;
mod error;
mod events;
mod forwarder;
mod logging;
mod metrics;
mod operators;
pub mod paths;
mod port;
mod reload;
mod requests;
mod status;
mod udp;

use std::path::Path;
use std::{panic, process};

use sd_notify::NotifyState;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use waypost_config::Config;

use self::driver::Daemon;
pub use self::error::Error;
use self::logging::Log;
use self::operators::Operators;
pub use self::port::ControlPort;

/// Returns after a signal to stop, or an error, with all that it added to the host removed.
pub fn run(path: &Path) -> Result<(), Error> {
    exit_on_panic();
    runtime()?.block_on(async {
        // Caught from the very start, so that an early signal is as clean as a late one.
        let catch = |kind| signal(kind).map_err(Error::trying_to("catch signals"));
        let mut terminate = catch(SignalKind::terminate())?;
        let mut interrupt = catch(SignalKind::interrupt())?;
        let hangup = catch(SignalKind::hangup())?;
        // A limit on file size then fails the write, as a full disk does.
        let _file_size = catch(SignalKind::from_raw(libc::SIGXFSZ))?;

        // A reload has to find the same files behind relative paths.
        let path = std::path::absolute(path).map_err(Error::trying_to("find the configuration"))?;
        let config = Config::load(&path)?;
        let log = Log::start(&config.daemon).map_err(Error::trying_to("start the log"))?;
        let mut daemon = Daemon::start(path, config, log)?;
        let (_operators, jobs) = Operators::start(&daemon, hangup)?;
        let stop = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        };
        let result = daemon.serve(jobs, stop).await;
        daemon.stop().await;
        result
    })
}

fn runtime() -> Result<Runtime, Error> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.map_err(Error::trying_to("start an event loop"))
}

/// A daemon that has lost a thread must not run on half alive.
fn exit_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
}

/// Does nothing unless systemd started the daemon.
fn tell_systemd(states: &[NotifyState]) {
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
