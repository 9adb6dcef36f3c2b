//! Hosts, prefixes and routers that move.

mod conflicts;
mod crowds;
mod detection;
mod frames;
mod guests;
mod hosts;
mod kernel;
mod locators;
mod prefixes;
mod programs;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::Value;

use self::frames::LinkTap;
use crate::support::*;

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
const MILLISECOND: Duration = Duration::from_millis(1);
/// The number of the subnet that moves, or whose hosts do.
const ROAMING: u8 = 9;

/// Sites 1 and 2 each have a link `lan` for the roaming subnet. Site 3 stays put and talks to it.
struct Campus {
    bed: Testbed,
    options: Options<'static>,
    core: Switch,
    map_server: MapServer,
    /// Holds a bridge for each of the two links, so that a move is one change.
    cabling: Node,
    a: Cell,
    b: Cell,
    far: Site,
}

struct Cell {
    daemon: Daemon,
    router: Node,
    rloc: IpAddr,
    bridge: String,
}

struct Roamer {
    node: Node,
    eid: IpAddr,
    mac: [u8; 6],
}

impl Campus {
    /// The roaming subnet is a dynamic range, with `keys` added to its table.
    fn with_range(bed: &Testbed, options: Options<'static>, keys: &str) -> Result<Self> {
        let gateway = options.eids.eid(ROAMING, 1);
        let range = format!(
            "[[dynamic-eid]]\nprefix = '{}'\ninterface = 'lan'\n{keys}",
            gateway.trunc()
        );
        Self::start(bed, options, &range, Some(gateway))
    }

    fn start(
        bed: &Testbed,
        options: Options<'static>,
        config: &str,
        gateway: Option<IpNet>,
    ) -> Result<Self> {
        let (core, cabling) = (bed.switch("core")?, bed.host("cabling")?);
        let map_server = MapServer::start(bed, &core, options)?;
        let cell = |number: u8, extra: &str| -> Result<Cell> {
            let (router, rloc) = (
                bed.router(&format!("router{number}"))?,
                options.rlocs.rloc(number),
            );
            core.join(&router, rloc)?;
            let bridge = format!("bridge{number}");
            cabling.exec(&format!(
                "ip link add {bridge} up type bridge mcast_snooping 0"
            ))?;
            if number == 1 {
                router.connect("lan", &cabling, router.name())?;
            } else {
                // A bridge, like a real card, passes up only what it is asked for.
                router.connect("port", &cabling, router.name())?;
                router.exec("ip link add lan up type bridge")?;
                router.exec("ip link set port master lan")?;
            }
            cabling.exec(&format!("ip link set {} master {bridge}", router.name()))?;
            if let Some(gateway) = gateway {
                router.links().add_address("lan", gateway)?;
            }
            let config = merged(&merged(&router_config(number, options)?, config)?, extra)?;
            let daemon = Daemon::start(&router, &config)?;
            daemon.wait_registered()?;
            Ok(Cell {
                daemon,
                router,
                rloc: rloc.addr(),
                bridge,
            })
        };
        Ok(Self {
            a: cell(1, options.a)?,
            b: cell(2, options.b)?,
            far: Site::start(bed, &core, 3, options, "")?,
            bed: bed.clone(),
            options,
            core,
            map_server,
            cabling,
        })
    }

    /// Another site that stays put, whose router sends plain Map-Requests.
    fn plain_site(&self, number: u8, extra: &str) -> Result<Site> {
        let options = Options {
            without_pubsub: true,
            ..self.options
        };
        Site::start(&self.bed, &self.core, number, options, extra)
    }

    /// A host that has not said anything yet.
    fn host(&self, number: u8, at: &Cell) -> Result<Roamer> {
        let node = self.bed.host(&format!("roamer{number}"))?;
        let (address, mac) = (
            self.options.eids.eid(ROAMING, number),
            [2, 0, 0, 0, ROAMING, number],
        );
        node.connect("eth0", &self.cabling, node.name())?;
        node.links().set_mac("eth0", mac)?;
        node.links().add_address("eth0", address)?;
        node.links().add_route("default", self.gateway())?;
        let host = Roamer {
            node,
            eid: address.addr(),
            mac,
        };
        self.plug(&host, at)?;
        Ok(host)
    }

    /// A host that is registered at `at`.
    fn settled_host(&self, number: u8, at: &Cell) -> Result<Roamer> {
        let host = self.host(number, at)?;
        host.announce()?;
        at.wait_registered(host.prefix())?;
        Ok(host)
    }

    /// The host notices nothing, and keeps its neighbour cache, like a virtual machine.
    fn plug(&self, host: &Roamer, at: &Cell) -> Result {
        let command = format!("ip link set {} master {}", host.node.name(), at.bridge);
        self.cabling.exec(&command).map(drop)
    }

    fn relocate(&self, host: &Roamer, to: &Cell) -> Result {
        self.plug(host, to)?;
        host.announce()
    }

    fn gateway(&self) -> IpAddr {
        self.options.eids.eid(ROAMING, 1).addr()
    }
}

impl Cell {
    fn mac(&self) -> Result<[u8; 6]> {
        let link = self.router.run(|| frames::link_address("lan"))?;
        Ok(link.addr().expect("an Ethernet address"))
    }

    fn wait_registered(&self, prefix: IpNet) -> Result<Value> {
        self.daemon.wait_for_row("database", |row| {
            row["prefix"] == prefix.to_string() && row["state"] == "registered"
        })
    }

    fn wait_away(&self, prefix: IpNet, at: &Cell) -> Result<Value> {
        self.daemon.wait_for_row("away", |row| {
            row["prefix"] == prefix.to_string() && row["locators"][0] == at.rloc.to_string()
        })
    }
}

impl Roamer {
    fn prefix(&self) -> IpNet {
        self.eid.into()
    }

    /// One gratuitous ARP or unsolicited NA, which Linux sends when the MAC is set.
    fn announce(&self) -> Result {
        self.node.sysctl("net.ipv4.conf.eth0.arp_notify", 1)?;
        self.node.sysctl("net.ipv6.conf.eth0.ndisc_notify", 1)?;
        self.node.links().set_mac("eth0", self.mac)
    }

    /// Spares the host from asking for the MAC of the router of `cell`.
    fn know_gateway(&self, campus: &Campus, cell: &Cell) -> Result {
        let link = cell.router.exec("ip -brief link show lan")?;
        let mac = link.split_whitespace().nth(2).unwrap_or_default();
        let command = format!(
            "ip neighbour replace {} lladdr {mac} dev eth0",
            campus.gateway()
        );
        self.node.exec(&command).map(drop)
    }

    /// From now on the host does not ask again for a MAC that it has.
    fn keep_neighbours(&self) -> Result {
        for version in ["ipv4", "ipv6"] {
            let key = |name| format!("net.{version}.neigh.eth0.{name}");
            self.node.sysctl(&key("delay_first_probe_time"), 600)?;
            self.node.sysctl(&key("base_reachable_time_ms"), 600_000)?;
        }
        Ok(())
    }

    /// One datagram, which nobody listens for.
    fn send_to(&self, address: IpAddr) -> Result {
        self.node
            .udp(self.eid, 0)?
            .send_to(b"hello", (address, 9))?;
        Ok(())
    }
}

fn doctor(node: &Node) -> Result<std::process::Output> {
    node.output(beside(node, &["doctor"]))
}

fn over(family: Family) -> Options<'static> {
    Options::over(family, family)
}

/// Waits until the site's map-cache has `prefix` at `rloc`.
fn wait_mapped(site: &Site, prefix: IpNet, rloc: IpAddr) -> Result<Value> {
    site.daemon.wait_for_row("map-cache", |row| {
        row["prefix"] == prefix.to_string() && row["locators"][0]["address"] == rloc.to_string()
    })
}
