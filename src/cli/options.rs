//! The arguments that several commands share.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use waypost_config::{Config, parse_prefix};
use waypost_linux::{Interfaces, Problem};
use waypost_wire::{EidPrefix, InstanceId};

use super::common::{Result, failure, warn};
use super::locate::{self, DEFAULT_CONFIG};
use crate::daemon::paths::default_control_socket;
use crate::dns;
use crate::ipc::{Client, Request, Status};

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_CONFIG, value_hint = ValueHint::FilePath)]
    pub config: PathBuf,
    // Only here to turn `waypost check FILE` into a hint.
    #[arg(hide = true, value_name = "FILE", value_parser = |_: &str| Err::<bool, _>("put --config before it"))]
    misplaced: Option<bool>,
}

impl ConfigFile {
    pub fn path(&self) -> Result<&Path> {
        match self.config == Path::new(DEFAULT_CONFIG) {
            true => default_config(),
            false => Ok(&self.config),
        }
    }
}

fn default_config() -> Result<&'static Path> {
    let path = Path::new(DEFAULT_CONFIG);
    match path.try_exists() {
        Ok(false) => Err(failure(Problem {
            what: format!("there is no {DEFAULT_CONFIG}"),
            fix: "name a file with --config, or write one with `waypost init`".into(),
        })),
        _ => Ok(path),
    }
}

#[derive(Args)]
pub struct Socket {
    /// The daemon's control socket [default: that of the daemon in this network namespace]
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    socket: Option<PathBuf>,
}

impl Socket {
    pub fn ask(&self, request: Request) -> Result<Client> {
        Ok(Client::ask(&self.path(), &request)?)
    }

    pub fn path(&self) -> PathBuf {
        self.socket.clone().unwrap_or_else(locate::control_socket)
    }
}

// For the commands that read the daemon's configuration, whether or not it runs.
#[derive(Args)]
pub struct ConfigAndSocket {
    /// The configuration file [default: the running daemon's, or /etc/waypost/waypost.toml]
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

impl ConfigAndSocket {
    pub fn names_config(&self) -> bool {
        self.config.is_some()
    }

    pub fn status(&self) -> Option<Status> {
        self.socket.ask(Request::Status).ok()?.only_row().ok()
    }

    pub fn config_path(&self) -> Result<PathBuf> {
        let of_daemon = || Some(locate::file_of(&self.socket.path(), self.status()?.config));
        match self.config.clone().or_else(of_daemon) {
            Some(path) => Ok(path),
            None => default_config().map(Path::to_owned),
        }
    }

    /// Only a file that the user named has to be readable and valid.
    pub fn optional_config(&self) -> Result<Option<Config>> {
        let Ok(path) = self.config_path() else {
            return Ok(None);
        };
        match Config::load(&path) {
            Err(error) if self.names_config() => Err(error.into()),
            Err(error) if File::open(&path).is_ok() => {
                warn(format_args!("no key is taken from {error}"));
                Ok(None)
            }
            loaded => Ok(loaded.ok().map(|mut config| {
                locate_servers(&mut config)
                    .into_iter()
                    .for_each(|problem| warn(problem.what));
                config
            })),
        }
    }

    pub fn socket_path(&self, config: &Config) -> PathBuf {
        // A file that came from a daemon may name its socket by a path that only it can see.
        if !self.names_config() && self.status().is_some() {
            return self.socket.path();
        }
        let named = self
            .socket
            .socket
            .as_deref()
            .or(config.daemon.control_socket.as_deref());
        named.map_or_else(default_control_socket, Path::to_owned)
    }
}

#[derive(Args)]
pub struct EidArgument {
    /// An address or a prefix
    eid: String,
    /// Its instance ID [default: 0]
    #[arg(long, value_name = "ID")]
    instance_id: Option<InstanceId>,
}

impl EidArgument {
    pub fn prefix(&self) -> Result<EidPrefix> {
        prefix(&self.eid, self.instance_id)
    }
}

#[derive(Args)]
pub struct EidFilter {
    /// Limits the map-cache to what concerns this EID
    eid: Option<String>,
    /// The EID's instance ID [default: 0]
    #[arg(long, value_name = "ID", requires = "eid")]
    instance_id: Option<InstanceId>,
}

impl EidFilter {
    pub fn prefix(&self) -> Result<Option<EidPrefix>> {
        self.eid
            .as_ref()
            .map(|eid| prefix(eid, self.instance_id))
            .transpose()
    }
}

/// Looks up the servers that the file gives by name, and returns the failures.
pub fn locate_servers(config: &mut Config) -> Vec<Problem> {
    let uplinks = Interfaces::read()
        .unwrap_or_default()
        .uplinks(&config.host.rlocs);
    let rlocs: Vec<_> = uplinks.iter().map(|uplink| uplink.address).collect();
    let (mut addresses, mut problems) = (BTreeMap::new(), Vec::new());
    for name in config.servers.names() {
        match dns::look_up(name, &rlocs) {
            Ok(found) => addresses.extend(found.first().map(|address| (name.to_owned(), *address))),
            Err(error) => problems.push(Problem {
                what: format!("cannot look up the server {name}: {error}"),
                fix: "correct the name, or this host's DNS; a running daemon keeps trying".into(),
            }),
        }
    }
    config.locate_servers(|name| addresses.get(name).copied());
    problems
}

pub fn prefix(text: &str, instance: Option<InstanceId>) -> Result<EidPrefix> {
    parse_prefix(text, instance).map_err(|(what, fix)| failure(Problem { what, fix }))
}
