//! The settings of the TUN path and the kernel path.

use ipnet::IpNet;
use waypost_datapath::{Clients, Device, Offloads, Settings};
use waypost_linux::KernelPathSettings;

use super::addresses::eid_prefix;
use super::reader::{Result, Setting, Table};
use super::roles::{Role, Roles};
use super::values::{choice, number};

/// What every IPv4 host must take (RFC 791).
const MIN_MTU: u16 = 576;

pub(super) fn read(
    root: &Table,
    roles: &Roles,
    control: &waypost_control::Settings,
    host: &mut waypost_linux::HostSettings,
) -> Result<Settings> {
    let mut settings = Settings {
        roles: waypost_datapath::Roles {
            itr: roles.has(Role::Itr),
            etr: roles.has(Role::Etr),
            pitr: roles.has(Role::Pitr),
            petr: roles.has(Role::Petr),
            rtr: roles.has(Role::Rtr),
        },
        devices: (host.instances.iter())
            .map(|instance| Device {
                instance: instance.id,
                name: instance.device.clone(),
            })
            .collect(),
        mark: host.table,
        echo_nonce: control.reachability.echo_nonce,
        locator_status_bits: control.reachability.locator_status_bits,
        map_versions: control.reachability.map_versions,
        ..Settings::default()
    };
    roles.require_for(root, &["forwarding", "offloads"], Role::FORWARDING)?;
    roles.require_for(root, &["proxy"], &[Role::Petr, Role::Rtr])?;
    root.section("forwarding", |table| {
        forwarding(table, roles, &mut settings)?;
        host.kernel_path = kernel_path(table, &settings, control)?;
        settings.kernel_path = host.kernel_path.is_some();
        Ok(())
    })?;
    root.section("offloads", |table| offloads(table, &mut settings.offloads))?;
    root.section("proxy", |table| clients(table, &mut settings.clients))?;
    Ok(settings)
}

fn forwarding(table: &Table, roles: &Roles, settings: &mut Settings) -> Result<()> {
    roles.require_for(table, &["hold-time"], Role::ENCAPSULATING)?;
    settings.threads = table
        .value("threads")
        .map(number(1..=Settings::MAX_THREADS))
        .transpose()?;
    settings.mtu = table
        .value("mtu")
        .map(number(MIN_MTU..=u16::MAX))
        .transpose()?;
    table.set_with(
        "source-ports",
        &mut settings.source_ports,
        number(1..=Settings::MAX_SOURCE_PORTS),
    )?;
    table.set("zero-checksum", &mut settings.zero_checksum)?;
    table.set("hold-time", &mut settings.hold_time)
}

fn kernel_path(
    table: &Table,
    datapath: &Settings,
    control: &waypost_control::Settings,
) -> Result<Option<KernelPathSettings>> {
    let (mut enabled, mut every_locator) = (false, false);
    table.set_with(
        "encapsulation",
        &mut enabled,
        choice(&[("lisp", false), ("vxlan-gpe", true)]),
    )?;
    table.only_if(
        enabled,
        &["assume-vxlan-gpe"],
        "encapsulation = \"vxlan-gpe\"",
    )?;
    table.set("assume-vxlan-gpe", &mut every_locator)?;
    let (roles, reachability) = (datapath.roles, &control.reachability);
    // The kernel knows no binding, and could not tell the keepalives that the site is sending.
    let traverses = control.nat.traversal || control.nat.is_relay();
    Ok(enabled.then_some(KernelPathSettings {
        sends: (roles.itr || roles.pitr) && !traverses,
        traverses_nat: traverses,
        any_source: roles.pitr || !roles.etr,
        answers_probes: roles.etr && !roles.rtr,
        every_locator,
        needs_lisp_header: datapath.echo_nonce
            || datapath.locator_status_bits
            || datapath.map_versions,
        mtu: datapath.mtu,
        probe_interval: reachability.interval,
        probe_failures: reachability.failures,
    }))
}

fn offloads(table: &Table, offloads: &mut Offloads) -> Result<()> {
    table.set("tso", &mut offloads.tso)?;
    table.set("uso", &mut offloads.uso)?;
    table.set("gso", &mut offloads.gso)?;
    table.set("gro", &mut offloads.gro)?;
    table.set("tcp-merge", &mut offloads.tcp_merge)?;
    table.set("udp-merge", &mut offloads.udp_merge)
}

fn clients(table: &Table, clients: &mut Clients) -> Result<()> {
    clients.eids = table.filled_list("allowed-sources", |value| eid_prefix(value, None))?;
    clients.rlocs = table.filled_list("allowed-rlocs", IpNet::read)?;
    Ok(())
}
