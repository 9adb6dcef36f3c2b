//! What the daemon is to follow on the host, and what it is to install there.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_wire::{EidPrefix, InstanceId};

use crate::netlink::Family;

use crate::kernel_path::DEVICE;

/// How many routing tables the daemon may use, counting from `table`.
pub const TABLES: u32 = 64;
/// No range of private addresses is wider than fc00::/7. A wider `eid-space` takes in the Internet.
pub const SHORTEST_PRIVATE_PREFIX: u8 = 7;
/// How many rule priorities it may use, counting from `priority`.
pub const PRIORITIES: u32 = 10;

#[derive(Clone, Debug, PartialEq)]
pub struct HostSettings {
    pub rlocs: Vec<Rloc>,
    /// One for each TUN device. Empty on a router that only is a Map-Server.
    pub instances: Vec<Instance>,
    /// Whether decapsulated packets are handed to the kernel, as by an ETR or a PETR.
    pub delivers: bool,
    /// The database, each prefix with the interface that it follows, if any.
    pub database: Vec<(EidPrefix, Option<String>)>,
    /// The dynamic ranges and their interfaces.
    pub dynamic: Vec<(EidPrefix, String)>,
    /// Map-Servers and Map-Resolvers, which are never reached through the tunnel.
    pub servers: Vec<IpAddr>,
    /// Above 255. Also the firewall mark of the daemon's own packets.
    pub table: u32,
    /// Above 0, and before the main table's rule at 32766.
    pub priority: u32,
    /// Present with `encapsulation = "vxlan-gpe"`.
    pub kernel_path: Option<KernelPathSettings>,
}

impl Default for HostSettings {
    fn default() -> Self {
        Self {
            rlocs: Vec::new(),
            instances: Vec::new(),
            delivers: false,
            database: Vec::new(),
            dynamic: Vec::new(),
            servers: Vec::new(),
            table: 4341,
            // Late, so that a rule to which the operator gave a priority comes first.
            priority: 32_000,
            kernel_path: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rloc {
    pub source: RlocSource,
    pub priority: u8,
    pub weight: u8,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RlocSource {
    /// Its global addresses, for as long as the interface has a carrier.
    Interface(String),
    /// This address, for as long as an interface with a carrier has it.
    Address(IpAddr),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Instance {
    pub id: InstanceId,
    /// The name of its TUN device.
    pub device: String,
    pub eid_space: Vec<IpNet>,
    /// Absent for the one instance, at most, that shares the host's own routing.
    pub tenant: Option<Tenant>,
    /// The kernel table that mirrors the prefixes which have locators (RFC 9437 A.4).
    pub export_table: Option<u32>,
}

/// Interfaces whose packets are routed by one table and by nothing else.
#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    pub table: u32,
    pub interfaces: Vec<String>,
}

impl HostSettings {
    /// Whether the daemon makes this device.
    pub fn is_own_device(&self, name: &str) -> bool {
        name == DEVICE
            || self
                .instances
                .iter()
                .any(|instance| instance.device == name)
    }

    pub fn instance(&self, id: InstanceId) -> Option<&Instance> {
        self.instances.iter().find(|instance| instance.id == id)
    }

    /// The instance that shares the host's own routing.
    pub fn shared_instance(&self) -> Option<&Instance> {
        self.instances
            .iter()
            .find(|instance| instance.tenant.is_none())
    }

    /// The database prefixes and the dynamic ranges.
    pub fn own_prefixes(&self) -> impl Iterator<Item = IpNet> {
        let database = self.database.iter().map(|(prefix, _)| prefix.net());
        database.chain(self.dynamic.iter().map(|(range, _)| range.net()))
    }

    /// Whether any EID that this router handles is of this family.
    pub fn carries(&self, family: Family) -> bool {
        let spaces = self
            .instances
            .iter()
            .flat_map(|instance| instance.eid_space.iter().copied());
        spaces
            .chain(self.own_prefixes())
            .any(|net| Family::of(net.addr()) == family)
    }

    pub fn exports(&self, id: InstanceId) -> bool {
        self.instance(id)
            .is_some_and(|instance| instance.export_table.is_some())
    }

    pub fn tenants(&self) -> impl Iterator<Item = &Tenant> {
        self.instances.iter().filter_map(|i| i.tenant.as_ref())
    }

    /// The tenant that an interface belongs to.
    pub fn tenant_of(&self, interface: &str) -> Option<&Tenant> {
        self.tenants()
            .find(|tenant| tenant.interfaces.iter().any(|name| name == interface))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct KernelPathSettings {
    /// Whether this router encapsulates its site's packets, as an ITR or a PITR.
    pub sends: bool,
    /// It may be behind a NAT, or is a relay, and so does not.
    pub traverses_nat: bool,
    /// Whether it encapsulates for any source. An xTR does so only for its own site's.
    pub any_source: bool,
    /// Whether it tells other routers that it takes VXLAN-GPE. An RTR does not, because the kernel
    /// would merge packets that the daemon then has to split.
    pub answers_probes: bool,
    /// Every locator is taken to accept VXLAN-GPE, without a probe.
    pub every_locator: bool,
    /// Echo-nonce, locator-status bits or map-versions are on, which VXLAN-GPE has no field for.
    pub needs_lisp_header: bool,
    /// A cap on the outer packet's size.
    pub mtu: Option<u16>,
    pub probe_interval: Duration,
    /// Unanswered probes in a row after which a locator goes back to LISP.
    pub probe_failures: u32,
}
