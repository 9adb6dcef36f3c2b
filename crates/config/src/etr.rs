//! The settings of an ETR.

use std::net::IpAddr;

use waypost_control::{DatabaseEntry, DynamicEidRange, EtrSettings, Registrar};
use waypost_wire::{Eid, EidPrefix};

use super::addresses::{locators, prefix};
use super::keys::required_keys;
use super::reader::{Result, Setting, Table, Value};
use super::roles::{Role, Roles};
use super::server_names::server_address;
use super::values::{Distinct, interface, minutes, number};

/// The field has 12 bits, and 0 means none (RFC 9302 §6).
const MAX_MAP_VERSION: u16 = 4095;

pub(super) fn read(root: &Table, roles: &Roles) -> Result<Option<EtrSettings>> {
    roles.require_for(
        root,
        &["database", "dynamic-eid", "map-server", "site-locator"],
        &[Role::Etr],
    )?;
    if !roles.has(Role::Etr) {
        return Ok(None);
    }
    let (mut prefixes, mut ranges, mut servers) =
        (Distinct::new(), Distinct::new(), Distinct::new());
    Ok(Some(EtrSettings {
        database: root.each("database", |table| database_entry(table, &mut prefixes))?,
        dynamic_eids: root.each("dynamic-eid", |table| dynamic_range(table, &mut ranges))?,
        map_servers: root.each("map-server", |table| registrar(table, &mut servers))?,
        site_locators: locators(root, "site-locator")?,
        ..EtrSettings::default()
    }))
}

fn database_entry(table: &Table, prefixes: &mut Distinct<EidPrefix>) -> Result<DatabaseEntry> {
    let mut entry = DatabaseEntry::new(prefixes.check(table, "prefix", prefix(table)?)?);
    entry.interface = table.value("interface").map(interface).transpose()?;
    table.set_with("ttl", &mut entry.ttl_minutes, minutes)?;
    table.set_with(
        "map-version",
        &mut entry.map_version,
        number(1..=MAX_MAP_VERSION),
    )?;
    Ok(entry)
}

fn dynamic_range(table: &Table, ranges: &mut Distinct<EidPrefix>) -> Result<DynamicEidRange> {
    let prefix = ranges.check(table, "prefix", prefix(table)?)?;
    let mut range = DynamicEidRange::new(prefix, interface(table.required_value("interface")?)?);
    range.static_hosts = table.list("static-hosts", |value| host_in(prefix, value))?;
    table.set_with("ttl", &mut range.ttl_minutes, minutes)?;
    table.set("probe-interval", &mut range.probe_interval)?;
    table.set("proxy", &mut range.proxy)?;
    table.set_with(
        "limit",
        &mut range.limit,
        number(range.static_hosts.len().max(1)..=10_000_000),
    )?;
    Ok(range)
}

fn host_in(range: EidPrefix, value: Value) -> Result<Eid> {
    let host = Eid {
        instance: range.instance(),
        address: IpAddr::read(value)?,
    };
    if range.contains(host) {
        return Ok(host);
    }
    Err(value
        .error(format!("{} is outside {range}", host.address))
        .fix("correct the host or widen `prefix`"))
}

fn registrar(table: &Table, servers: &mut Distinct<String>) -> Result<Registrar> {
    let address = server_address(table, servers)?;
    let mut registrar = Registrar::new(address, required_keys(table, "key")?);
    table.set("mac-length", &mut registrar.mac_length)?;
    table.set("proxy-reply", &mut registrar.proxy_reply)?;
    table.set("merge", &mut registrar.merge)?;
    table.set("lisp-sec", &mut registrar.lisp_sec)?;
    table.set("register-interval", &mut registrar.register_interval)?;
    Ok(registrar)
}
