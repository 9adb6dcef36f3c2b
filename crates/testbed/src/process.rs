//! Programs running in a node.

use std::fs::{self, File};
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::spawner::Spawner;
use crate::{Context, PATIENCE, Result, Usage, bail, poll_for, wait_until};

const ECHOED_LINES: usize = 60;

/// Killed when dropped. Its output goes to files, so it never blocks on a pipe.
pub struct Process {
    child: Child,
    label: String,
    stdout: PathBuf,
    stderr: PathBuf,
    echo_log: bool,
    /// Keeps the files, and the thread whose end would kill the child.
    _programs: Arc<Programs>,
}

/// What the nodes of one testbed have in common: the programs' files, and their starting.
pub(crate) struct Programs {
    pub binary: PathBuf,
    pub directory: TempDir,
    spawner: Spawner,
    echo_logs: bool,
}

impl Programs {
    pub fn new(binary: PathBuf, directory: TempDir, echo_logs: bool) -> Self {
        Self {
            binary,
            directory,
            spawner: Spawner::new(),
            echo_logs,
        }
    }

    /// Starts a command in `namespace`, with its output in the directory of the node `name`.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        namespace: BorrowedFd,
        mut command: Command,
    ) -> Result<Process> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let stdout = self
            .directory
            .path()
            .join(format!("{name}/{serial}.stdout"));
        let stderr = stdout.with_extension("stderr");
        let label = format!("{name}: {command:?}");
        command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout)?)
            .stderr(File::create(&stderr)?);
        Ok(Process {
            child: self.spawner.spawn(namespace, command).context(&label)?,
            label,
            stdout,
            stderr,
            echo_log: self.echo_logs,
            _programs: self.clone(),
        })
    }
}

impl Process {
    /// Waits for its end, whatever its status, and takes what it printed.
    pub(crate) fn into_output(mut self) -> Result<Output> {
        self.echo_log = false;
        let output = Output {
            status: self.wait_at_most(4 * PATIENCE)?,
            stdout: fs::read(&self.stdout)?,
            stderr: fs::read(&self.stderr)?,
        };
        fs::remove_file(&self.stdout)?;
        fs::remove_file(&self.stderr)?;
        Ok(output)
    }

    pub fn usage(&self) -> Result<Usage> {
        Usage::of(self.pid())
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        read_lossy(&self.stdout)
    }

    /// Standard output so far, then standard error.
    pub fn log(&self) -> String {
        self.stdout() + &read_lossy(&self.stderr)
    }

    pub fn wait_for_log(&self, text: &str) -> Result {
        wait_until(&format!("{text:?} from {}", self.label), || {
            Ok(self.log().contains(text))
        })
    }

    pub fn signal(&mut self, signal: Signal) -> Result {
        // A process that has been waited for has given up its number.
        if let Some(status) = self.exit_status()? {
            bail!("{} has already ended ({status})", self.label);
        }
        Ok(kill(Pid::from_raw(self.pid().cast_signed()), signal)?)
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Waits for it to end by itself.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        self.wait_at_most(PATIENCE)
    }

    /// SIGTERM, and waits.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// SIGKILL, and waits.
    pub fn kill(&mut self) -> Result {
        self.child.kill()?;
        self.child.wait()?;
        Ok(())
    }

    fn wait_at_most(&mut self, limit: Duration) -> Result<ExitStatus> {
        let what = format!("the end of {}", self.label);
        poll_for(&what, limit, || self.exit_status())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.kill();
        if self.echo_log {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(ECHOED_LINES)..];
            eprintln!("--- {}\n{}", self.label, tail.join("\n"));
        }
    }
}

pub(crate) fn stdout_of(output: Output) -> Result<String> {
    let stdout = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        bail!("{}\n{stdout}{stderr}", output.status);
    }
    Ok(stdout.into_owned())
}

fn read_lossy(path: &std::path::Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
