//! The arguments that several commands share.

use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use waypost_wire::{EidPrefix, InstanceId};

use super::show::only_row;
use super::{Result, failure, locate};
use crate::config::{Config, parse_prefix};
use crate::daemon::paths::default_control_socket;
use crate::host::Problem;
use crate::ipc::{Client, Request, Status};

const DEFAULT_CONFIG: &str = "/etc/waypost/waypost.toml";

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_CONFIG, value_hint = ValueHint::FilePath)]
    pub config: PathBuf,
}

#[derive(Args)]
pub struct Socket {
    /// The daemon's control socket [default: that of the daemon in this network namespace]
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    socket: Option<PathBuf>,
}

impl Socket {
    pub fn ask(&self, request: Request) -> Result<Client> {
        let path = self.socket.clone().unwrap_or_else(locate::control_socket);
        Ok(Client::ask(&path, &request)?)
    }
}

// For the commands that read the daemon's configuration, whether or not it runs.
#[derive(Args)]
pub struct Setup {
    /// The configuration file [default: the running daemon's, or /etc/waypost/waypost.toml]
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

impl Setup {
    pub fn names_config(&self) -> bool {
        self.config.is_some()
    }

    pub fn config_path(&self) -> PathBuf {
        let of_daemon = || only_row::<Status>(self.socket.ask(Request::Status).ok()?).ok();
        (self.config.clone())
            .or_else(|| of_daemon().map(|status| status.config))
            .unwrap_or_else(|| DEFAULT_CONFIG.into())
    }

    /// Only a file that the user named has to be readable and valid.
    pub fn optional_config(&self) -> Result<Option<Config>> {
        match Config::load(&self.config_path()) {
            Err(error) if self.names_config() => Err(error.into()),
            loaded => Ok(loaded.ok()),
        }
    }

    pub fn socket_path(&self, config: &Config) -> PathBuf {
        let named = self
            .socket
            .socket
            .as_deref()
            .or(config.daemon.control_socket.as_deref());
        named.map_or_else(default_control_socket, Path::to_owned)
    }
}

#[derive(Args)]
pub struct Target {
    /// An address or a prefix
    eid: String,
    /// Its instance ID [default: 0]
    #[arg(long, value_name = "ID")]
    instance_id: Option<InstanceId>,
}

impl Target {
    pub fn prefix(&self) -> Result<EidPrefix> {
        prefix(&self.eid, self.instance_id)
    }
}

#[derive(Args)]
pub struct Filter {
    /// Limits the map-cache to what concerns this EID
    eid: Option<String>,
    /// The EID's instance ID [default: 0]
    #[arg(long, value_name = "ID", requires = "eid")]
    instance_id: Option<InstanceId>,
}

impl Filter {
    pub fn prefix(&self) -> Result<Option<EidPrefix>> {
        self.eid
            .as_ref()
            .map(|eid| prefix(eid, self.instance_id))
            .transpose()
    }
}

pub fn prefix(text: &str, instance: Option<InstanceId>) -> Result<EidPrefix> {
    parse_prefix(text, instance).map_err(|(what, fix)| failure(Problem { what, fix }))
}
