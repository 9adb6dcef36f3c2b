//! Gives each instance ID its device and, for a tenant, its routing table and interfaces.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use waypost_linux::{HostSettings, Instance, TABLES, Tenant};
use waypost_wire::InstanceId;

use super::reader::{Result, Setting, Table};
use super::roles::{Role, Roles};
use super::values::{Distinct, interface, number};

/// The roles that take packets from the host's routing.
pub(super) const INGRESS: &[Role] = &[Role::Itr, Role::Pitr];
/// `default`, `main` and `local`.
pub(super) const KERNEL_TABLES: RangeInclusive<u32> = 253..=255;
const FIRST_TENANT_TABLE: u32 = 100_000;
const MAX_INSTANCES: usize = 256;

pub(super) fn read(
    root: &Table,
    roles: &Roles,
    host: &HostSettings,
    export_table: Option<u32>,
) -> Result<Vec<Instance>> {
    let mut undeclared = local_interfaces(host);
    let mut taken = Distinct::new();
    let mut instances = root.each("instance", |table| {
        let id = table.require("id")?;
        let instance = declared(
            table,
            roles,
            host,
            tenant(id, undeclared.remove(&id).unwrap_or_default()),
        )?;
        reserve(table, &instance, host, &mut taken).map(|()| instance)
    })?;

    // `instance-id` needs no [[instance]]: one such instance shares the host's routing, as
    // instance 0 would, and several become tenants with the default settings.
    let own = match undeclared.first_key_value() {
        Some((only, _)) if undeclared.len() == 1 => *only,
        _ => InstanceId(0),
    };
    undeclared.remove(&own);
    let eid_space = eid_space(root)?;
    let mut shared = Instance {
        tenant: None,
        export_table,
        ..tenant(own, BTreeSet::new())
    };
    root.set_with("device", &mut shared.device, interface)?;
    let implied = undeclared
        .into_iter()
        .map(|(id, interfaces)| tenant(id, interfaces));
    for instance in [shared].into_iter().chain(implied) {
        reserve(root, &instance, host, &mut taken)?;
        instances.push(Instance {
            eid_space: eid_space.clone(),
            ..instance
        });
        if instances.len() > MAX_INSTANCES {
            return Err(root
                .error_at("instance", format!("more than {MAX_INSTANCES} instances"))
                .fix("spread them over more routers"));
        }
    }
    instances.sort_by_key(|instance| instance.id);
    Ok(instances)
}

pub(super) fn export_table(
    table: &Table,
    roles: &Roles,
    host: &HostSettings,
) -> Result<Option<u32>> {
    roles.require_for(table, &["export-table"], INGRESS)?;
    let export = table
        .value("export-table")
        .map(number(1..=u32::MAX))
        .transpose()?;
    export
        .map(|number| unreserved(table, "export-table", number, host))
        .transpose()
}

fn tenant(id: InstanceId, interfaces: BTreeSet<String>) -> Instance {
    Instance {
        id,
        device: format!("lisp{id}"),
        eid_space: Vec::new(),
        tenant: Some(Tenant {
            table: FIRST_TENANT_TABLE + id.0,
            interfaces: interfaces.into_iter().collect(),
        }),
        export_table: None,
    }
}

fn declared(
    table: &Table,
    roles: &Roles,
    host: &HostSettings,
    mut instance: Instance,
) -> Result<Instance> {
    if instance.id == InstanceId(0) {
        return Err(table
            .error_at("id", "instance 0 is the host's own")
            .fix("remove this table, and set `eid-space` at the top of the file"));
    }
    roles.require_for(table, &["eid-space"], INGRESS)?;
    instance.eid_space = eid_space(table)?;
    instance.export_table = export_table(table, roles, host)?;
    table.set_with("device", &mut instance.device, interface)?;
    if let Some(tenant) = &mut instance.tenant {
        table.set_with("table", &mut tenant.table, number(1..=u32::MAX))?;
        tenant
            .interfaces
            .extend(table.list("interfaces", interface)?);
        tenant.interfaces.sort_unstable();
        tenant.interfaces.dedup();
    }
    Ok(instance)
}

/// Instances stay apart only if they share no ID, table or interface.
fn reserve(
    table: &Table,
    instance: &Instance,
    host: &HostSettings,
    taken: &mut Distinct<String>,
) -> Result<()> {
    taken.check(table, "id", format!("instance {}", instance.id))?;
    taken.check(table, "device", format!("interface {}", instance.device))?;
    if let Some(number) = instance.export_table {
        taken.check(table, "export-table", format!("table {number}"))?;
    }
    if let Some(tenant) = &instance.tenant {
        taken.check(
            table,
            "table",
            format!("table {}", unreserved(table, "table", tenant.table, host)?),
        )?;
        for name in &tenant.interfaces {
            taken.check(table, "interfaces", format!("interface {name}"))?;
        }
    }
    Ok(())
}

fn unreserved(table: &Table, key: &'static str, number: u32, host: &HostSettings) -> Result<u32> {
    let own = host.table..=host.table + TABLES - 1;
    if !KERNEL_TABLES.contains(&number) && !own.contains(&number) {
        return Ok(number);
    }
    let (first, last) = own.into_inner();
    Err(table
        .error_at(key, format!("table {number} is taken"))
        .fix(format!(
            "avoid the kernel's 253 to 255 and the daemon's {first} to {last}"
        )))
}

fn eid_space(table: &Table) -> Result<Vec<IpNet>> {
    let distinct: BTreeSet<_> = table.list("eid-space", IpNet::read)?.into_iter().collect();
    Ok(distinct.into_iter().collect())
}

/// The instances of the site's own prefixes, each with the interfaces that those name.
fn local_interfaces(host: &HostSettings) -> BTreeMap<InstanceId, BTreeSet<String>> {
    let fixed = host
        .database
        .iter()
        .map(|(prefix, name)| (prefix, name.as_ref()));
    let dynamic = host
        .dynamic
        .iter()
        .map(|(prefix, name)| (prefix, Some(name)));
    let mut instances = BTreeMap::<_, BTreeSet<_>>::new();
    for (prefix, name) in fixed.chain(dynamic) {
        instances
            .entry(prefix.instance())
            .or_default()
            .extend(name.cloned());
    }
    instances
}
