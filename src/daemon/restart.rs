//! `waypost restart`: the process runs its binary anew, and withdraws nothing.
//!
//! The routes and rules stay. What the new program cannot learn from them or from the store is
//! handed over in a file in the state directory.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use serde::{Deserialize, Serialize};
use waypost_control::{Cursor, Input, Page, Router};
use waypost_map_cache::Observation;
use waypost_time::Moment;
use waypost_wire::{Eid, EidPrefix, InstanceId};

const FILE: &str = "handover.json";

/// Another version reads this, so a field is never renamed, and any may be missing.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Handover {
    /// It stays the same across the restart, which tells this file from a stale one.
    pid: u32,
    /// The dynamic hosts that are here.
    pub hosts: Vec<Eid>,
    pub server_addresses: BTreeMap<String, IpAddr>,
    subscribed_by_command: Vec<EidPrefix>,
    subscribed_on_a_miss: Vec<EidPrefix>,
}

impl Handover {
    pub fn new(router: &Router, now: Moment, server_addresses: BTreeMap<String, IpAddr>) -> Self {
        let mut handover = Self {
            pid: std::process::id(),
            server_addresses,
            ..Self::default()
        };
        for row in all_rows(|from| router.dynamic_eids(from, now)) {
            handover.hosts.push(Eid {
                instance: InstanceId(row.instance_id),
                address: row.address,
            });
        }
        for row in all_rows(|from| router.subscriptions(from, now)) {
            let prefix = EidPrefix::new(InstanceId(row.instance_id), row.prefix);
            match row.origin.as_str() {
                "command" => handover.subscribed_by_command.push(prefix),
                "miss" => handover.subscribed_on_a_miss.push(prefix),
                _ => {}
            }
        }
        handover
    }

    pub fn write(&self, state_dir: &Path) -> io::Result<()> {
        fs::write(state_dir.join(FILE), serde_json::to_vec(self)?)
    }

    /// What this process left for itself, if it is restarting.
    pub fn take(state_dir: &Path) -> Option<Self> {
        let bytes = fs::read(state_dir.join(FILE)).ok()?;
        let _ = fs::remove_file(state_dir.join(FILE));
        serde_json::from_slice(&bytes)
            .ok()
            .filter(|handover: &Self| handover.pid == std::process::id())
    }

    /// What makes the ITR ask for each subscription again, and so for its mappings.
    pub fn inputs(&self) -> impl Iterator<Item = Input<'static>> {
        let commands = self
            .subscribed_by_command
            .iter()
            .map(|prefix| waypost_control::Command::Subscribe(*prefix));
        let misses = self.subscribed_on_a_miss.iter().map(|prefix| {
            let destination = prefix.first();
            let address = waypost_linux::netlink::Family::of(destination.address).unspecified();
            Observation::Miss {
                source: Eid {
                    address,
                    ..destination
                },
                destination,
            }
        });
        commands
            .map(Input::Command)
            .chain(misses.map(Input::Observed))
    }
}

fn all_rows<Row>(read: impl Fn(Cursor) -> Option<Page<Row>>) -> Vec<Row> {
    let (mut rows, mut next) = (Vec::new(), Some(Cursor::default()));
    while let Some(page) = next.and_then(&read) {
        rows.extend(page.rows);
        next = page.next;
    }
    rows
}

/// The binary by the name under which it was started, which may be a new file by now.
fn program() -> PathBuf {
    env::args_os().next().unwrap_or_default().into()
}

/// Has the new binary read the configuration, so that a restart is not into a certain failure.
pub fn check_new_program(config: &Path) -> Result<(), String> {
    let program = program();
    let why = match Command::new(&program)
        .args(["check", "--config"])
        .arg(config)
        .output()
    {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => format!(
            "`check` failed ({})\n{}",
            output.status,
            String::from_utf8_lossy(&output.stderr).trim()
        ),
        Err(error) => error.to_string(),
    };
    Err(format!(
        "cannot restart as {}: {why}\nthe daemon keeps running",
        program.display()
    ))
}

/// Returns only if it fails. The sockets and the TUN devices close as the new program starts.
pub fn execute() -> io::Error {
    Command::new(program()).args(env::args_os().skip(1)).exec()
}
