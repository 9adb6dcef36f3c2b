//! `waypost run` in a node, driven through its command line as an operator would.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::os::unix::net::UnixStream;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::process::stdout_of;
use crate::{Context, Node, PATIENCE, Process, Result, bail, poll_for, wait_until};

/// Dereferences to its [`Process`], for signals, `stop`, `kill` and the log.
pub struct Daemon {
    process: Process,
    node: Node,
}

impl Daemon {
    /// Starts the daemon, and returns when it answers on its control socket. If it exits
    /// instead, the error holds its log.
    pub fn start(node: &Node, config: &str) -> Result<Self> {
        node.write_config(config)?;
        Self::start_command(node, node.run_command())
    }

    /// Like [`Daemon::start`], for a command that wraps `waypost run` or sets its environment.
    pub fn start_command(node: &Node, command: Command) -> Result<Self> {
        let mut daemon = Self {
            process: node.spawn(command)?,
            node: node.clone(),
        };
        daemon.wait_ready()?;
        Ok(daemon)
    }

    /// Runs `waypost ARGUMENTS --socket ...` and returns what it printed; failure is an error.
    pub fn cli(&self, arguments: &[&str]) -> Result<String> {
        stdout_of(self.node.output(self.command(arguments))?)
            .context(format_args!("{}: {arguments:?}", self.node.name()))
    }

    /// `waypost show TABLE --json`. An argument may follow the table, after a space.
    pub fn show(&self, table: &str) -> Result<Value> {
        let mut arguments = vec!["show"];
        arguments.extend(table.split_whitespace());
        arguments.push("--json");
        Ok(serde_json::from_str(&self.cli(&arguments)?)?)
    }

    /// Waits for a row of the table that satisfies `wanted`.
    pub fn wait_for_row(&self, table: &str, wanted: impl Fn(&Value) -> bool) -> Result<Value> {
        let mut rows = Value::Null;
        let what = format!("a row in {}'s {table}", self.node.name());
        let found = poll_for(&what, PATIENCE, || {
            rows = self.show(table)?;
            let mut rows = rows.as_array().into_iter().flatten();
            Ok(rows.find(|row| wanted(row)).cloned())
        });
        found.or_else(|error| bail!("{error}; it holds {rows:#}"))
    }

    /// Waits until a Map-Server has confirmed one of this router's prefixes.
    pub fn wait_registered(&self) -> Result {
        self.wait_for_row("database", |row| row["state"] == "registered")
            .map(drop)
    }

    /// Starts `waypost monitor --json`, and returns once it is connected.
    pub fn monitor(&self) -> Result<Monitor> {
        let process = self.node.spawn(self.command(&["monitor", "--json"]))?;
        let path = format!("/proc/{}/fd", process.pid());
        wait_until("the monitor to connect", || {
            let mut targets = fs::read_dir(&path)?.flat_map(|entry| fs::read_link(entry?.path()));
            Ok(targets.any(|target| target.to_string_lossy().starts_with("socket:")))
        })?;
        // The daemon takes connections in order, so it has the monitor's once it answers this.
        self.show("counters")?;
        Ok(Monitor(process))
    }

    /// Replaces the configuration file and sends SIGHUP.
    pub fn reload(&mut self, config: &str) -> Result {
        self.node.write_config(config)?;
        self.signal(Signal::SIGHUP)
    }

    /// Starts again on the same file and state, after SIGKILL if it still runs. The log starts anew.
    pub fn restart(&mut self) -> Result {
        self.kill()?;
        self.process = self.node.spawn(self.node.run_command())?;
        self.wait_ready()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.node.waypost(arguments);
        command.arg("--socket").arg(self.node.control_socket());
        command
    }

    fn wait_ready(&mut self) -> Result {
        wait_until(&format!("{}'s daemon to start", self.node.name()), || {
            if let Some(status) = self.exit_status()? {
                let (name, log) = (self.node.name(), self.log());
                bail!("{name}'s daemon ended ({status}):\n{log}");
            }
            let listening = UnixStream::connect(self.node.control_socket()).is_ok();
            Ok(listening && self.show("counters").is_ok())
        })
    }
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

/// A daemon's events, from the moment the monitor started.
pub struct Monitor(Process);

impl Monitor {
    pub fn events(&self) -> Vec<Value> {
        // The last line may be half written.
        self.0.stdout().lines().flat_map(str::parse).collect()
    }

    pub fn wait_for(&self, wanted: impl Fn(&Value) -> bool) -> Result<Value> {
        poll_for("an event", PATIENCE, || {
            Ok(self.events().into_iter().find(&wanted))
        })
    }
}
