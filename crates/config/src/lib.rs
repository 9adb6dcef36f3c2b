//! The configuration file, checked and resolved into the settings of each part of the daemon.
//!
//! [`Config::load`] is the way in. Every error names the line and a fix, and none quotes a secret.
//! A key that is unknown, or that has no effect in the chosen roles, is an error too.
//!
//! | Modules | Their job |
//! |---|---|
//! | `reader` | Walks the file's tables, and notices the keys that nothing asked for |
//! | `values`, `addresses`, `keys`, `roles` | The kinds of value |
//! | `control`, with `itr`, `etr`, `map_server` and `nat` | The control plane's settings |
//! | `server_names` | Servers that are given by name |
//! | `host`, with `instances` | RLOCs, routing tables and tenants |
//! | `forwarding` | The settings of the TUN path and the kernel path |
//! | `process` | Identity, files, logs and metrics |
//!
//! To add a key, add a field to the settings of the part that uses it, read it in the module for
//! that part, and describe it in the manual's page on the configuration.

mod addresses;
mod control;
mod etr;
mod forwarding;
mod host;
mod instances;
mod itr;
mod keys;
mod map_server;
mod nat;
mod process;
mod reader;
mod roles;
mod server_names;
#[cfg(test)]
mod tests;
mod values;

use std::net::IpAddr;
use std::path::Path;

use waypost_toml_file::Source;

pub use self::addresses::parse_prefix;
pub use self::keys::read_secret_file;
pub use self::process::ProcessSettings;
use self::reader::{File, Table};
use self::roles::{Role, Roles};
pub use self::server_names::{NamedServers, host_name};
pub use waypost_toml_file::Error;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub control: waypost_control::Settings,
    pub datapath: waypost_datapath::Settings,
    pub host: waypost_linux::HostSettings,
    pub daemon: ProcessSettings,
    pub servers: NamedServers,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::parse(&Source::read(path)?, path.parent().unwrap_or(Path::new("")))
    }

    /// Relative paths in the file start at `directory`.
    pub fn parse(source: &Source, directory: &Path) -> Result<Self, Error> {
        let (file, document) = (File { source, directory }, source.parse()?);
        let root = Table::root(&file, document.get_ref());
        let roles = Roles::read(&root)?;
        let control = control::read(&root, &roles)?;
        let mut host = host::read(&root, &roles, &control)?;
        let mut config = Self {
            servers: NamedServers::read(&root, &control),
            datapath: forwarding::read(&root, &roles, &control, &mut host)?,
            daemon: process::read(&root, &roles)?,
            control,
            host,
        };
        // A misspelt table explains a missing one, so it is reported first.
        root.finish()?;
        if let Some((what, fix)) = config.missing_table(&roles) {
            return Err(root.error_at("roles", what).fix(fix));
        }
        config.locate_servers(|_| None);
        Ok(config)
    }

    /// Gives the named servers their addresses. One that has none is left out of the settings.
    pub fn locate_servers(&mut self, address_of: impl Fn(&str) -> Option<IpAddr>) {
        self.servers.apply(&mut self.control, address_of);
        self.host.servers = host::servers(&self.control);
    }

    /// What one of the roles cannot work without, and how to supply it.
    fn missing_table(&self, roles: &Roles) -> Option<(&'static str, &'static str)> {
        let (itr, etr) = (self.control.itr.as_ref(), self.control.etr.as_ref());
        if roles.any(Role::FORWARDING) && self.host.rlocs.is_empty() {
            Some((
                "a router needs an RLOC",
                "add [[rloc]] with the uplink's `interface` or `address`",
            ))
        } else if etr.is_some_and(|etr| etr.database.is_empty() && etr.dynamic_eids.is_empty()) {
            Some((
                "an ETR needs EIDs of its own",
                "add [[database]] with the site's `prefix`",
            ))
        } else if itr.is_some_and(|itr| itr.resolvers.is_empty() && itr.static_mappings.is_empty())
        {
            Some((
                "there is nowhere to learn mappings from",
                "add [[map-resolver]] with its `address`",
            ))
        } else if roles.has(Role::Petr) && self.datapath.clients.is_empty() {
            Some((
                "a PETR serves only those it is told to",
                "add [proxy] with `allowed-sources` or `allowed-rlocs`",
            ))
        } else {
            None
        }
    }
}
