//! A scenario's testbed, with its daemons running.
//!
//! ```text
//! host1 - router1 -+          +- home1 -+
//!    ...           +- fabric -+         +- mobile
//! hostN - routerN -+     |    +- home2 -+
//!                   map-server
//! ```

mod addresses;
mod cache_watch;
mod configuration;
mod moves;

use std::fs::{self, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::thread;

use ipnet::IpNet;
use nix::sys::signal::Signal;
use waypost_testbed::{Daemon, Node, Result, Testbed};

use crate::fabric::{Fabric, GATEWAY_MAC, HOST_MAC, Port};
use crate::scenario::{HOMES, Kind, MAP_SERVER, Mode, Move, Scenario, router_name};
use addresses::Plan;
pub use cache_watch::Belief;
use cache_watch::CacheWatch;
pub use moves::Change;

/// Daemons that are started at the same time.
const STARTERS: usize = 4;

/// One kind of move under one mode.
#[derive(Clone, Copy)]
pub struct Design<'a> {
    pub scenario: &'a Scenario,
    pub step: &'a Move,
    pub mode: Mode,
    /// The daemons log what they do, not only what goes wrong.
    pub verbose: bool,
    pub capture: bool,
}

pub struct Network<'a> {
    pub design: Design<'a>,
    /// The senders, then the idle ones.
    pub routers: Vec<Router>,
    pub homes: Vec<Station>,
    pub map_server: Station,
    pub mobile: Node,
    pub fabric: Fabric,
    /// The home that has the host.
    home: usize,
    moves_made: usize,
}

/// A node with a daemon and an uplink.
pub struct Station {
    pub daemon: Daemon,
    pub node: Node,
    pub port: Port,
    pub rloc: IpAddr,
}

pub struct Router {
    pub station: Station,
    pub host: Node,
    pub host_address: IpAddr,
    pub cache: CacheWatch,
}

/// A [`Station`] before its daemon has started.
struct Wired {
    node: Node,
    port: Port,
    rloc: IpAddr,
}

impl Design<'_> {
    fn plan(&self) -> Plan {
        Plan(self.scenario.family)
    }

    fn route_underlay(&self, node: &Node, interface: &str) -> Result {
        let metric = if interface == "wan" { 1 } else { 2 };
        node.add_device_route(self.plan().underlay(), interface, metric)
    }
}

impl<'a> Network<'a> {
    pub fn build(bed: &Testbed, design: Design<'a>) -> Result<Self> {
        let (plan, kind, sites) = (design.plan(), design.step.kind, &design.scenario.sites);
        let fabric = Fabric::start(design.scenario.seed.0 as u64)?;
        if design.capture {
            fabric.start_capture();
        }
        let builder = Builder {
            bed,
            design,
            fabric: &fabric,
        };
        let map_server = builder.wire(MAP_SERVER, plan.map_server())?;
        let map_server = map_server.start(&design.map_server_file())?;

        let mobile = bed.host("mobile")?;
        fabric.add_access(&mobile, "eth0", HOST_MAC)?;
        mobile.add_address("eth0", plan.mobile(0))?;
        mobile.add_route("default", plan.gateway().addr())?;
        let homes = (0..if kind.changes_site() { 2 } else { 1 }).map(|home| builder.home(home));
        let homes = homes.collect::<Result<Vec<_>>>()?;
        fabric.attach(0, None, plan.mobile(0).addr());
        homes[0]
            .daemon
            .wait_for_row("database", |row| row["state"] == "registered")?;

        let routers = builder.routers()?;
        for idle in &routers[sites.senders()..] {
            fabric.mute(idle.station.port);
        }
        Ok(Self {
            design,
            routers,
            homes,
            map_server,
            mobile,
            fabric,
            home: 0,
            moves_made: 0,
        })
    }

    pub fn stations(&self) -> impl Iterator<Item = &Station> {
        let routers = self.routers.iter().map(|router| &router.station);
        std::iter::once(&self.map_server)
            .chain(&self.homes)
            .chain(routers)
    }

    /// Every node, with the address by which it is known.
    pub fn nodes(&self) -> impl Iterator<Item = (&Node, IpAddr)> {
        let stations = self.stations().map(|station| (&station.node, station.rloc));
        let hosts = self
            .routers
            .iter()
            .map(|router| (&router.host, router.host_address));
        let mobile = (&self.mobile, self.design.plan().mobile(0).addr());
        stations.chain(hosts).chain([mobile])
    }
}

impl Drop for Network<'_> {
    /// The daemons end side by side, instead of each as it is dropped.
    fn drop(&mut self) {
        for router in &mut self.routers {
            let _ = router.station.daemon.signal(Signal::SIGKILL);
        }
    }
}

#[derive(Clone, Copy)]
struct Builder<'a> {
    bed: &'a Testbed,
    design: Design<'a>,
    fabric: &'a Fabric,
}

impl Builder<'_> {
    fn home(self, home: usize) -> Result<Station> {
        let plan = self.design.plan();
        let wired = self.wire(HOMES[home], plan.home_rloc(home))?;
        if self.design.step.kind.is_multihomed() {
            self.add_uplink(&wired.node, "backup", plan.home_rloc(1))?;
        }
        self.fabric.add_access(&wired.node, "lan", GATEWAY_MAC)?;
        wired.node.add_address("lan", plan.gateway())?;
        wired.start(&self.design.home_file(home))
    }

    fn routers(self) -> Result<Vec<Router>> {
        // Ports are numbered in order, so that a seed gives each router the same luck every time.
        let wired = (0..self.design.scenario.sites.routers.0).map(|index| {
            Ok((
                index,
                self.wire(&router_name(index), self.design.plan().router_rloc(index))?,
            ))
        });
        let wired = wired.collect::<Result<Vec<_>>>()?;
        let start = |share: &[(usize, Wired)]| {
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

    fn router(self, index: usize, wired: &Wired) -> Result<Router> {
        let is_border = self.design.scenario.sites.is_border(index);
        let [gateway, address] =
            [1, 2].map(|host| self.design.plan().behind(index, is_border, host));
        let host = self.bed.host(&format!("host{}", index + 1))?;
        host.connect("eth0", &wired.node, "lan")?;
        wired.node.add_address("lan", gateway)?;
        host.add_address("eth0", address)?;
        host.add_route("default", gateway.addr())?;
        let station = wired.start(&self.design.router_file(index))?;
        Ok(Router {
            cache: CacheWatch::start(&station.node, &station.daemon)?,
            station,
            host,
            host_address: address.addr(),
        })
    }

    fn wire(self, name: &str, rloc: IpAddr) -> Result<Wired> {
        let node = self.bed.router(name)?;
        let port = self.add_uplink(&node, "wan", rloc)?;
        Ok(Wired { node, port, rloc })
    }

    fn add_uplink(self, node: &Node, interface: &str, rloc: IpAddr) -> Result<Port> {
        let link = self.design.scenario.link(node.name());
        let port = self.fabric.add_uplink(node, interface, link)?;
        self.fabric.set_address(port, Some(rloc));
        if self.design.step.kind == Kind::Failover && rloc.is_ipv6() {
            // IPv4 addresses outlast the interface going down; this makes IPv6 ones do the same.
            node.sysctl(&format!("net.ipv6.conf.{interface}.keep_addr_on_down"), 1)?;
        }
        node.add_address(interface, IpNet::from(rloc))?;
        self.design.route_underlay(node, interface)?;
        Ok(port)
    }
}

impl Wired {
    fn start(&self, file: &str) -> Result<Station> {
        fs::set_permissions(self.node.write_config(file)?, Permissions::from_mode(0o600))?;
        Ok(Station {
            daemon: self.node.start_command(self.node.run_command())?,
            node: self.node.clone(),
            port: self.port,
            rloc: self.rloc,
        })
    }
}
