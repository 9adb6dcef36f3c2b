//! How a router sits on its host: its uplinks, and the routing tables and rules it may use.

use std::net::IpAddr;

use waypost_linux::{HostSettings, PRIORITIES, Rloc, RlocSource, TABLES};

use super::addresses::{MAX_LOCATORS, preference};
use super::instances::{self, KERNEL_TABLES};
use super::reader::{Result, Table};
use super::roles::{Role, Roles};
use super::values::{Distinct, interface, number};

/// The daemon's rules have to come before this one.
const MAIN_TABLE_PRIORITY: u32 = 32_766;

pub(super) fn read(
    root: &Table,
    roles: &Roles,
    control: &waypost_control::Settings,
) -> Result<HostSettings> {
    roles.require_for(
        root,
        &["rloc", "routing", "instance", "device"],
        Role::FORWARDING,
    )?;
    roles.require_for(root, &["eid-space"], instances::INGRESS)?;
    let mut host = HostSettings::default();
    if !roles.any(Role::FORWARDING) {
        return Ok(host);
    }
    host.rlocs = rlocs(root)?;
    host.delivers = roles.any(&[Role::Etr, Role::Petr]);
    if let Some(etr) = &control.etr {
        host.database = etr
            .database
            .iter()
            .map(|entry| (entry.prefix, entry.interface.clone()))
            .collect();
        host.dynamic = etr
            .dynamic_eids
            .iter()
            .map(|range| (range.prefix, range.interface.clone()))
            .collect();
    }
    let mut export_table = None;
    root.section("routing", |table| {
        table.set_with(
            "table",
            &mut host.table,
            number(KERNEL_TABLES.end() + 1..=u32::MAX - TABLES),
        )?;
        table.set_with(
            "priority",
            &mut host.priority,
            number(1..=MAIN_TABLE_PRIORITY - PRIORITIES),
        )?;
        export_table = instances::export_table(table, roles, &host)?;
        Ok(())
    })?;
    host.instances = instances::read(root, roles, &host, export_table)?;
    Ok(host)
}

fn rlocs(root: &Table) -> Result<Vec<Rloc>> {
    let (mut interfaces, mut addresses) = (Distinct::new(), Distinct::new());
    let rlocs = root.each("rloc", |table| {
        let (priority, weight) = preference(table)?;
        let source = match (table.value("interface"), table.get("address")?) {
            (Some(name), None) => RlocSource::Interface(interfaces.check(table, "interface", interface(name)?)?),
            (None, Some(address)) => RlocSource::Address(addresses.check(table, "address", address)?),
            _ => {
                table.finish()?;
                return Err(table
                    .error("an RLOC needs exactly one of `interface` and `address`")
                    .fix("write interface = \"eth0\" to follow its addresses, or address = \"192.0.2.1\""));
            }
        };
        Ok(Rloc { source, priority, weight })
    })?;
    // An interface usually gives a locator of each family.
    root.at_most("rloc", MAX_LOCATORS / 2, "RLOCs", rlocs)
}

pub(super) fn servers(control: &waypost_control::Settings) -> Vec<IpAddr> {
    let resolvers = control
        .itr
        .iter()
        .flat_map(|itr| &itr.resolvers)
        .map(|resolver| resolver.address);
    let registrars = control
        .etr
        .iter()
        .flat_map(|etr| &etr.map_servers)
        .map(|server| server.address);
    let mut servers: Vec<_> = resolvers.chain(registrars).collect();
    servers.sort_unstable();
    servers.dedup();
    servers
}
