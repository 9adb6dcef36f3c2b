//! NAT traversal: `[nat]`, and the tables by which a Map-Server and a relay know each other.

use std::net::IpAddr;
use std::time::Duration;

use waypost_control::{NatPeer, NatSettings, Settings};
use waypost_wire::{ControlPacket, NatInfo};

use super::keys::{keys, required_keys};
use super::reader::{Result, Table};
use super::roles::{Role, Roles};
use super::values::{Distinct, duration_from, number};

pub(super) fn read(root: &Table, roles: &Roles, control: &Settings) -> Result<NatSettings> {
    roles.require_for(root, &["nat-relay"], &[Role::MapServer])?;
    roles.require_for(root, &["relay-for"], &[Role::Rtr])?;
    let (mut relays, mut servers) = (Distinct::new(), Distinct::new());
    let relays = root.each("nat-relay", |table| relay(table, roles, &mut relays))?;
    let mut settings = NatSettings {
        relays: root.at_most("nat-relay", NatInfo::MAX_RELAYS, "relays", relays)?,
        relay_for: root.each("relay-for", |table| {
            Ok(NatPeer {
                address: servers.check(table, "address", table.require("address")?)?,
                keys: required_keys(table, "key")?,
            })
        })?,
        ..NatSettings::default()
    };
    root.section("nat", |table| {
        roles.require_for(table, &["traversal"], &[Role::Itr, Role::Etr])?;
        table.set("traversal", &mut settings.traversal)?;
        // It may stay in the file while `traversal` is switched off.
        roles.require_for(table, &["keepalive-interval"], &[Role::Itr, Role::Etr])?;
        let interval = duration_from(Duration::from_millis(100));
        table.set_with(
            "keepalive-interval",
            &mut settings.keepalive_interval,
            interval,
        )?;
        table.only_if(
            settings.is_relay(),
            &["max-bindings"],
            "a [[nat-relay]] without a key, or a [[relay-for]]",
        )?;
        table.set_with(
            "max-bindings",
            &mut settings.max_bindings,
            number(1..=10_000_000),
        )?;
        match conflict(control).filter(|_| settings.traversal) {
            Some((what, fix)) => Err(table.error_at("traversal", what).fix(fix)),
            None => Ok(()),
        }
    })?;
    Ok(settings)
}

fn relay(table: &Table, roles: &Roles, addresses: &mut Distinct<IpAddr>) -> Result<NatPeer> {
    let address = addresses.check(table, "address", table.require("address")?)?;
    if !roles.has(Role::Rtr) {
        table.required_value("key").map_err(|error| {
            error.fix("give the key of that relay's [[relay-for]]; if this machine is the relay, add \"rtr\" to `roles`")
        })?;
    }
    let keys = keys(table, "key")?;
    Ok(NatPeer { address, keys })
}

/// What cannot work from behind a NAT, and its fix.
fn conflict(control: &Settings) -> Option<(&'static str, &'static str)> {
    let etr = control.etr.as_ref()?;
    let ranges = etr.dynamic_eids.iter().map(|range| range.prefix);
    let mut prefixes = etr.database.iter().map(|entry| entry.prefix).chain(ranges);
    if etr.map_servers.iter().any(|server| !server.proxy_reply) {
        Some((
            "Map-Requests cannot reach a router behind a NAT",
            "remove `proxy-reply = false` from [[map-server]]",
        ))
    } else if prefixes.any(|prefix| prefix.instance() == ControlPacket::INSTANCE) {
        Some((
            "NAT traversal needs instance 16777215 for its own messages",
            "give that tenant another instance ID",
        ))
    } else {
        None
    }
}
