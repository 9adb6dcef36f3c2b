//! `waypost run`: the driver that joins the control plane, the datapath and the host.
//!
//! The control task has the main thread. Whatever could keep it waiting has another: the kernel's
//! routing, the disk, the log, and the operators with their control socket and metrics.

mod data_port;
mod descriptors;
mod driver;
mod error;
mod events;
mod forwarder;
mod logging;
mod operators;
pub mod paths;
mod port;
mod process;
mod reload;
mod restart;
mod send_failures;
mod server_names;
mod status;
mod udp;
mod weak_settings;

use std::path::Path;

use tokio::signal::unix::{SignalKind, signal};
use waypost_config::Config;

use self::driver::Daemon;
pub use self::error::Error;
use self::logging::Log;
use self::operators::Operators;
pub use self::port::ControlPort;
use self::process::{exit_on_panic, runtime};

/// Returns after a signal to stop, or an error, with all that it added to the host removed.
pub fn run(path: &Path) -> Result<(), Error> {
    exit_on_panic();
    descriptors::raise_limit();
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
        let settings = config.daemon.clone();
        let mut daemon = Daemon::start(path.clone(), config, log)?;
        let (_operators, jobs) = Operators::start(&settings, path, hangup)?;
        let stop = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        };
        let result = daemon.serve(jobs, stop).await;
        if daemon.is_restarting() {
            return daemon.restart();
        }
        daemon.stop().await;
        result
    })
}
