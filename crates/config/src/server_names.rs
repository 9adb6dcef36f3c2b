//! Map-Servers and Map-Resolvers that are given by name.
//!
//! Reading the file looks nothing up. The control plane's settings list such a server only once
//! [`NamedServers::apply`] has been given its address.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use waypost_control::{Registrar, Resolver, Settings};

use super::reader::{Result, Setting, Table};
use super::values::Distinct;

/// Every server of the file, in its order, with its name if it has one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamedServers {
    resolvers: Vec<(Option<String>, Resolver)>,
    registrars: Vec<(Option<String>, Registrar)>,
}

impl NamedServers {
    pub(super) fn read(root: &Table, control: &Settings) -> Self {
        let names = |key| {
            let tables = root.value(key).into_iter().flat_map(|value| value.items());
            tables.map(|table| {
                host_name(
                    table
                        .toml()
                        .as_table()?
                        .get("address")?
                        .get_ref()
                        .as_str()?,
                )
            })
        };
        let resolvers = control.itr.iter().flat_map(|itr| itr.resolvers.clone());
        let registrars = control.etr.iter().flat_map(|etr| etr.map_servers.clone());
        Self {
            resolvers: names("map-resolver").zip(resolvers).collect(),
            registrars: names("map-server").zip(registrars).collect(),
        }
    }

    pub fn names(&self) -> BTreeSet<&str> {
        let resolvers = self.resolvers.iter().map(|(name, _)| name);
        let names = resolvers.chain(self.registrars.iter().map(|(name, _)| name));
        names.filter_map(Option::as_deref).collect()
    }

    pub(super) fn apply(
        &self,
        control: &mut Settings,
        address_of: impl Fn(&str) -> Option<IpAddr>,
    ) {
        if let Some(itr) = &mut control.itr {
            itr.resolvers = located(&self.resolvers, &address_of, |server| &mut server.address);
        }
        if let Some(etr) = &mut control.etr {
            etr.map_servers = located(&self.registrars, &address_of, |server| &mut server.address);
        }
    }
}

/// The servers that have an address. Of two that turn out to be one, the first is kept.
fn located<T: Clone>(
    servers: &[(Option<String>, T)],
    address_of: impl Fn(&str) -> Option<IpAddr>,
    field: fn(&mut T) -> &mut IpAddr,
) -> Vec<T> {
    let mut seen = BTreeSet::new();
    let locate = |(name, mut server): (Option<String>, T)| {
        if let Some(name) = name {
            *field(&mut server) = address_of(&name)?;
        }
        seen.insert(*field(&mut server)).then_some(server)
    };
    servers.iter().cloned().filter_map(locate).collect()
}

/// A server's `address`. For a name it is a stand-in, which [`NamedServers::apply`] replaces.
pub(super) fn server_address(table: &Table, seen: &mut Distinct<String>) -> Result<IpAddr> {
    let value = table.required_value("address")?;
    if let Some(name) = value.text().and_then(host_name) {
        return seen
            .check(table, "address", name)
            .map(|_| Ipv4Addr::UNSPECIFIED.into());
    }
    let address =
        IpAddr::read(value).map_err(|error| match value.text().map(str::parse::<IpAddr>) {
            Some(Ok(_)) => error,
            _ => value.expected(
                "a host name or a unicast IP address, with no port or prefix length",
                "\"192.0.2.1\"",
            ),
        })?;
    seen.check(table, "address", address.to_string())
        .map(|_| address)
}

/// RFC 1123 §2.1. The last label starts with a letter, so a mistyped address is no name.
pub fn host_name(text: &str) -> Option<String> {
    let name = text.trim().to_ascii_lowercase();
    let labels: Vec<_> = name.strip_suffix('.').unwrap_or(&name).split('.').collect();
    let is_label = |label: &&str| {
        (1..64).contains(&label.len())
            && !label.starts_with('-')
            && label
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let valid = name.len() <= 254
        && labels.iter().all(is_label)
        && labels
            .last()?
            .starts_with(|c: char| c.is_ascii_alphabetic());
    valid.then_some(name)
}
