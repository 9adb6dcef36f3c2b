//! Networks of anonymous namespaces, with the real `waypost` binary running in them.
//!
//! A namespace is held only by descriptors and by the processes in it, and those processes die
//! with the testbed, so even `kill -9` leaves no network behind. Nothing has a global name, so any
//! number of testbeds run at once. Addresses are anything that prints as one.

mod capture;
mod daemon;
mod flows;
mod links;
mod netlink;
mod node;
mod process;
mod sockets;
mod spawner;
mod two_sites;
mod usage;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use tempfile::TempDir;

pub use capture::{Capture, Datagram, Packet, write_pcap};
pub use daemon::{Daemon, Monitor};
pub use flows::{FlowLog, Flows};
pub use links::Switch;
pub use node::Node;
pub(crate) use node::on_new_thread;
pub use process::Process;
pub(crate) use sockets::any_like;
pub use two_sites::*;
pub use usage::Usage;

use crate::error::{Context, Result, bail};
use spawner::Spawner;

/// How long anything that should happen may take, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Makes nodes. Its files and processes last until it and all of its nodes are dropped.
#[derive(Clone)]
pub struct Testbed(Arc<Shared>);

struct Shared {
    binary: PathBuf,
    spawner: Spawner,
    directory: TempDir,
    echo_logs: bool,
}

impl Testbed {
    /// `binary` is the `waypost` program that [`Node::start`] runs.
    pub fn new(binary: impl Into<PathBuf>) -> Result<Self> {
        Self::create(binary.into(), &std::env::temp_dir(), false)
    }

    /// Also prints the end of each process's log when it is dropped, which the test harness shows
    /// only for a test that failed.
    pub fn for_test(binary: impl Into<PathBuf>) -> Result<Self> {
        Self::create(binary.into(), &std::env::temp_dir(), true)
    }

    pub(crate) fn create(binary: PathBuf, under: &Path, echo_logs: bool) -> Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("waypost-")
            .tempdir_in(under)
            .context(format_args!("cannot write in {}", under.display()))?;
        Ok(Self(Arc::new(Shared {
            binary,
            spawner: Spawner::new(),
            directory,
            echo_logs,
        })))
    }

    /// Says what is missing, if this process cannot build testbeds as it is.
    pub fn check_privilege() -> Result {
        node::new_namespace().context("cannot create a network namespace")?;
        std::fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun")
            .context("cannot open /dev/net/tun")?;
        Ok(())
    }

    /// A node that does not forward.
    pub fn host(&self, name: &str) -> Result<Node> {
        Node::new(self, name, false)
    }

    /// A node that forwards IPv4 and IPv6.
    pub fn router(&self, name: &str) -> Result<Node> {
        Node::new(self, name, true)
    }

    /// A bridge in a node of its own.
    pub fn switch(&self, name: &str) -> Result<Switch> {
        Switch::new(self.host(name)?)
    }
}

/// `CLOCK_MONOTONIC`: the one clock of every node, and of the daemon's events.
pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC)
        .expect("Linux always has a monotonic clock")
        .into()
}

/// Polls until `probe` gives a value, for at most `limit`.
pub fn poll_for<T>(
    what: &str,
    limit: Duration,
    probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    match poll_within(limit, probe)? {
        Some(value) => Ok(value),
        None => bail!("waited {limit:?} in vain for {what}"),
    }
}

/// Like [`poll_for`], where running out of time is an answer.
pub(crate) fn poll_within<T>(
    limit: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<Option<T>> {
    let start = Instant::now();
    loop {
        let (value, waited) = (probe()?, start.elapsed());
        if value.is_some() || waited > limit {
            return Ok(value);
        }
        std::thread::sleep(
            (waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(100)),
        );
    }
}

/// Polls until `condition` holds, for at most [`PATIENCE`].
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result {
    poll_for(what, PATIENCE, || Ok(condition()?.then_some(())))
}

fn parse<T>(text: impl ToString) -> Result<T>
where
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    let text = text.to_string();
    text.parse().context(format_args!("{text:?}"))
}

/// A panic elsewhere is already being reported; the records behind these locks stay usable.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poison| poison.into_inner())
}
