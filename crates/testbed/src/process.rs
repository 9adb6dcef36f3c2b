//! Programs running in a node.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{Context, Node, PATIENCE, Result, bail, poll_for, wait_until};

const ECHOED_LINES: usize = 60;

/// Killed when dropped. Its output goes to files, so it never blocks on a pipe.
pub struct Process {
    child: Child,
    label: String,
    stdout: PathBuf,
    stderr: PathBuf,
    echo_log: bool,
    /// Keeps the files, and the thread whose end would kill the child.
    _node: Node,
}

impl Node {
    /// Runs a command line to its end and returns what it printed; failure is an error.
    /// The line is split at spaces, and no shell reads it.
    pub fn exec(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words);
        stdout_of(self.output(command)?).context(format_args!("{}: {line}", self.name()))
    }

    /// Runs a command to its end, whatever its status.
    pub fn output(&self, command: Command) -> Result<Output> {
        let mut process = self.spawn(command)?;
        process.echo_log = false;
        let status = process.wait_at_most(4 * PATIENCE)?;
        let output = Output {
            status,
            stdout: fs::read(&process.stdout)?,
            stderr: fs::read(&process.stderr)?,
        };
        fs::remove_file(&process.stdout)?;
        fs::remove_file(&process.stderr)?;
        Ok(output)
    }

    /// Starts a command in the background.
    pub fn spawn(&self, mut command: Command) -> Result<Process> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let stdout = self.directory().join(format!("{serial}.stdout"));
        let stderr = stdout.with_extension("stderr");
        let label = format!("{}: {command:?}", self.name());
        command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout)?)
            .stderr(File::create(&stderr)?);
        let child = self.testbed().spawner.spawn(self.namespace(), command);
        Ok(Process {
            child: child.context(&label)?,
            label,
            stdout,
            stderr,
            echo_log: self.testbed().echo_logs,
            _node: self.clone(),
        })
    }

    /// The `waypost` binary with these arguments, for [`Node::output`] or [`Node::spawn`].
    pub fn waypost(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.testbed().binary);
        command.args(arguments).env_remove("NOTIFY_SOCKET");
        command
    }
}

impl Process {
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
