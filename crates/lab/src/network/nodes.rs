//! Makes the nodes, wires them to the fabric, and starts their daemons.

use std::fs::{self, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::thread;

use ipnet::IpNet;
use waypost_testbed::{Daemon, Node, Result, Testbed};

use super::cache_watch::CacheWatch;
use super::experiment::Experiment;
use crate::fabric::{Fabric, GATEWAY_MAC, Port};
use crate::scenario::{HOMES, Kind, MAP_SERVERS, router_name};

/// Daemons that are started at the same time.
const STARTERS: usize = 4;

/// A node with a daemon and an uplink.
pub struct DaemonNode {
    pub daemon: Daemon,
    pub node: Node,
    pub port: Port,
    pub rloc: IpAddr,
}

pub struct Router {
    pub itr: DaemonNode,
    pub host: Node,
    pub host_address: IpAddr,
    pub cache: CacheWatch,
}

/// A [`DaemonNode`] before its daemon has started.
struct WiredNode {
    node: Node,
    port: Port,
    rloc: IpAddr,
}

#[derive(Clone, Copy)]
pub struct Builder<'a> {
    pub bed: &'a Testbed,
    pub experiment: Experiment<'a>,
    pub fabric: &'a Fabric,
}

impl Builder<'_> {
    pub fn map_server(self, server: usize) -> Result<DaemonNode> {
        let wired = self.wire(
            MAP_SERVERS[server],
            self.experiment.addresses().map_server(server),
        )?;
        wired.start(&self.experiment.map_server_file(server)?)
    }

    pub fn home(self, home: usize) -> Result<DaemonNode> {
        let plan = self.experiment.addresses();
        let wired = self.wire(HOMES[home], plan.home_rloc(home))?;
        if self.experiment.step.kind.is_multihomed() {
            self.add_uplink(&wired.node, "backup", plan.home_rloc(1))?;
        }
        self.fabric.add_access(&wired.node, "lan", GATEWAY_MAC)?;
        wired.node.links().add_address("lan", plan.gateway())?;
        wired.start(&self.experiment.home_file(home)?)
    }

    pub fn routers(self) -> Result<Vec<Router>> {
        // Ports are numbered in order, so that a seed gives each router the same losses every time.
        let wired = (0..self.experiment.scenario.sites.routers.0).map(|index| {
            Ok((
                index,
                self.wire(
                    &router_name(index),
                    self.experiment.addresses().router_rloc(index),
                )?,
            ))
        });
        let wired = wired.collect::<Result<Vec<_>>>()?;
        let start = |share: &[(usize, WiredNode)]| {
            let routers = share
                .iter()
                .map(|(index, wired)| self.router(*index, wired));
            routers.collect::<Result<Vec<_>>>()
        };
        thread::scope(|scope| {
            let shares = wired.chunks(wired.len().div_ceil(STARTERS));
            let starters: Vec<_> = shares
                .map(|share| scope.spawn(move || start(share)))
                .collect();
            let mut routers = Vec::new();
            for starter in starters {
                routers.extend(starter.join().expect("a starter does not panic")?);
            }
            Ok(routers)
        })
    }

    fn router(self, index: usize, wired: &WiredNode) -> Result<Router> {
        let is_border = self.experiment.scenario.sites.is_border(index);
        let [gateway, address] =
            [1, 2].map(|host| self.experiment.addresses().behind(index, is_border, host));
        let host = self.bed.host(&format!("host{}", index + 1))?;
        host.connect_behind(&wired.node, "lan", gateway, address)?;
        let itr = wired.start(&self.experiment.router_file(index)?)?;
        Ok(Router {
            cache: CacheWatch::start(&itr.node, &itr.daemon)?,
            itr,
            host,
            host_address: address.addr(),
        })
    }

    fn wire(self, name: &str, rloc: IpAddr) -> Result<WiredNode> {
        let node = self.bed.router(name)?;
        let port = self.add_uplink(&node, "wan", rloc)?;
        Ok(WiredNode { node, port, rloc })
    }

    fn add_uplink(self, node: &Node, interface: &str, rloc: IpAddr) -> Result<Port> {
        self.add_uplink_like(node.name(), node, interface, rloc)
    }

    /// The link has the delay and loss that the scenario gives the node `named`.
    pub fn add_uplink_like(
        self,
        named: &str,
        node: &Node,
        interface: &str,
        rloc: IpAddr,
    ) -> Result<Port> {
        let link = self.experiment.scenario.link(named);
        let port = self.fabric.add_uplink(node, interface, link)?;
        self.fabric.set_address(port, Some(rloc));
        if self.experiment.step.kind == Kind::Failover && rloc.is_ipv6() {
            // IPv4 addresses outlast the interface going down; this makes IPv6 ones do the same.
            node.sysctl(&format!("net.ipv6.conf.{interface}.keep_addr_on_down"), 1)?;
        }
        node.links().add_address(interface, IpNet::from(rloc))?;
        self.experiment.route_underlay(node, interface)?;
        Ok(port)
    }
}

impl WiredNode {
    fn start(&self, file: &str) -> Result<DaemonNode> {
        fs::set_permissions(self.node.write_config(file)?, Permissions::from_mode(0o600))?;
        Ok(DaemonNode {
            daemon: Daemon::start_command(&self.node, self.node.run_command())?,
            node: self.node.clone(),
            port: self.port,
            rloc: self.rloc,
        })
    }
}
