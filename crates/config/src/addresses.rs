//! Addresses, prefixes and locators.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use waypost_wire::{EidPrefix, InstanceId, Locator};

use super::reader::{Result, Setting, Table, Value};

const DEFAULT_PRIORITY: u8 = 1;
const DEFAULT_WEIGHT: u8 = 100;

/// So many that a record with IPv6 locators still fits a control message of the default size.
pub(super) const MAX_LOCATORS: usize = 32;

/// Reads `10.0.0.0/24`, a bare address, or either after `[instance]`, given the instance ID that
/// was set beside it. The error is what is wrong, then the fix.
pub fn parse_prefix(
    text: &str,
    instance: Option<InstanceId>,
) -> std::result::Result<EidPrefix, (String, String)> {
    let (marked, bare) = text
        .split_once(']')
        .map_or((false, text), |(_, bare)| (true, bare));
    match (text.parse::<EidPrefix>(), instance, bare.parse::<IpNet>()) {
        (Ok(prefix), ..)
            if prefix.instance().max(instance.unwrap_or_default()) > InstanceId::MAX =>
        {
            Err((
                "the instance ID is too large".to_owned(),
                format!("use one up to {}", InstanceId::MAX),
            ))
        }
        (Ok(prefix), Some(other), _) if marked && prefix.instance() != other => Err((
            format!("{prefix} is not in instance {other}"),
            "give the instance ID once".to_owned(),
        )),
        (Ok(prefix), ..) => Ok(EidPrefix::new(
            instance.unwrap_or(prefix.instance()),
            prefix.net(),
        )),
        (Err(_), _, Ok(net)) if net != net.trunc() => Err((
            format!("{net} has host bits set"),
            format!(
                "write {} for the network, or {} for the one host",
                net.trunc(),
                IpNet::from(net.addr())
            ),
        )),
        _ => Err((
            "this is not an address or a prefix".to_owned(),
            "write it like 10.0.1.0/24 or 2001:db8::/32, or [7]10.0.1.0/24 for instance 7"
                .to_owned(),
        )),
    }
}

pub(super) fn eid_prefix(value: Value, instance: Option<InstanceId>) -> Result<EidPrefix> {
    parse_prefix(value.text().unwrap_or_default(), instance)
        .map_err(|(what, fix)| value.error(format!("`{}`: {what}", value.key)).fix(fix))
}

/// A table's `prefix` and `instance-id`.
pub(super) fn prefix(table: &Table) -> Result<EidPrefix> {
    eid_prefix(table.required_value("prefix")?, table.get("instance-id")?)
}

/// A table's `prefixes`, if any, and its `instance-id`.
pub(super) fn prefixes(table: &Table) -> Result<Vec<EidPrefix>> {
    let instance = table.get("instance-id")?;
    let prefixes = table.filled_list("prefixes", |value| eid_prefix(value, instance))?;
    table.only_if(!prefixes.is_empty(), &["instance-id"], "`prefixes`")?;
    Ok(prefixes)
}

pub(super) fn required_prefixes(table: &Table) -> Result<Vec<EidPrefix>> {
    table.required_value("prefixes")?;
    prefixes(table)
}

/// A table with `address`, `priority` and `weight`, or just the address.
fn locator(value: Value) -> Result<Locator> {
    if value.toml().is_str() {
        return Ok(Locator::new(
            IpAddr::read(value)?,
            DEFAULT_PRIORITY,
            DEFAULT_WEIGHT,
        ));
    }
    value.table(|table| {
        let (priority, weight) = preference(table)?;
        Ok(Locator::new(table.require("address")?, priority, weight))
    })
}

pub(super) fn locators(table: &Table, key: &'static str) -> Result<Vec<Locator>> {
    table.at_most(key, MAX_LOCATORS, "locators", table.list(key, locator)?)
}

/// A table's `priority` and `weight`.
pub(super) fn preference(table: &Table) -> Result<(u8, u8)> {
    Ok((
        table.get("priority")?.unwrap_or(DEFAULT_PRIORITY),
        table.get("weight")?.unwrap_or(DEFAULT_WEIGHT),
    ))
}

/// A range of RLOCs, or of addresses whose instance is known from elsewhere.
impl Setting for IpNet {
    fn read(value: Value) -> Result<Self> {
        match eid_prefix(value, None)? {
            prefix if prefix.instance() == InstanceId(0) => Ok(prefix.net()),
            _ => Err(value.expected("a prefix without an instance ID", "[\"192.0.2.0/24\"]")),
        }
    }
}

/// The address of one machine.
impl Setting for IpAddr {
    fn read(value: Value) -> Result<Self> {
        let text = value.text().unwrap_or_default();
        let host = text
            .strip_suffix(if text.contains(':') { "/128" } else { "/32" })
            .unwrap_or(text);
        match host.parse::<IpAddr>().map(|address| address.to_canonical()) {
            Ok(address)
                if address.is_unspecified()
                    || address.is_multicast()
                    || address == Ipv4Addr::BROADCAST =>
            {
                Err(value.expected("a unicast address", "\"192.0.2.1\""))
            }
            Ok(address) => Ok(address),
            Err(_) => Err(value.expected(
                "an IP address, with no port, prefix length or host name",
                "\"192.0.2.1\"",
            )),
        }
    }
}

impl Setting for SocketAddr {
    fn read(value: Value) -> Result<Self> {
        let parsed = value.text().and_then(|text| text.parse().ok());
        parsed.ok_or_else(|| value.expected("an address and a port", "\"127.0.0.1:9342\""))
    }
}
