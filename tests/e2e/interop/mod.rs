//! Waypost beside other LISP implementations. `docs/internals/testing.md` says how to run these.

mod cisco;
mod lispers;
mod oor;
mod oor_nat;
mod oor_process;
mod oor_proxies;
mod previous_release;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::support::*;

/// The path in an environment variable. Without it the test is reported as skipped, under CI too.
fn peer_path(variable: &str) -> PathBuf {
    let path = std::env::var_os(variable).and_then(|path| std::path::absolute(path).ok());
    path.unwrap_or_else(|| skip(&format!("{variable} is not set")))
}

/// A node on the switch at IPv4 RLOC `number`, with the switch as its gateway to `routed`.
fn peer_node(bed: &Testbed, core: &Switch, number: u8, routed: &str) -> Result<Node> {
    peer_node_in(Family::V4, bed, core, number, routed)
}

fn peer_node_in(
    rlocs: Family,
    bed: &Testbed,
    core: &Switch,
    number: u8,
    routed: &str,
) -> Result<Node> {
    let node = bed.router(&format!("peer{number}"))?;
    core.join(&node, rlocs.rloc(number))?;
    let gateway = rlocs.rloc(number + 128);
    // Left to itself, a bridge changes its MAC address as ports are added.
    core.node.links().set_mac("bridge", [2, 0, 0, 0, 0, 1])?;
    core.node.links().add_address("bridge", gateway)?;
    core.node.sysctl("net.ipv4.ip_forward", 1)?;
    core.node.sysctl("net.ipv6.conf.all.forwarding", 1)?;
    node.links().add_route(routed, gateway.addr())?;
    Ok(node)
}

/// Site 2, for a peer to be the xTR of.
struct FarSite {
    router: Node,
    host: Node,
    eid: IpAddr,
}

impl FarSite {
    fn behind(router: Node, bed: &Testbed, eids: Family) -> Result<Self> {
        let host = bed.host("far-host")?;
        let (gateway, eid) = (eids.eid(2, 1), eids.eid(2, 2));
        router.connect("lan", &host, "eth0")?;
        router.links().add_address("lan", gateway)?;
        host.links().add_address("eth0", eid)?;
        host.links().add_route("default", gateway.addr())?;
        Ok(Self {
            router,
            host,
            eid: eid.addr(),
        })
    }

    fn exchange_traffic(&self, near: &Site) -> Result {
        self.exchange_traffic_with(&near.router, &near.host, near.eid)
    }

    /// Both peers drop packets while they resolve, so TCP begins once each direction has worked.
    fn exchange_traffic_with(&self, router: &Node, host: &Node, address: IpAddr) -> Result {
        // They read raw packets, which between namespaces would be neither cut up nor summed.
        self.host.exec("ethtool -K eth0 tx off")?;
        router.exec("ethtool -K wan tx off")?;
        let moment = Duration::from_millis(500);
        wait_until("a packet to the far site", || {
            reaches(host, &self.host, self.eid, moment)
        })?;
        wait_until("a packet from the far site", || {
            reaches(&self.host, host, address, moment)
        })?;
        transfer(host, &self.host, self.eid, 100_000)?;
        transfer(&self.host, host, address, 100_000)?;
        Ok(())
    }

    /// Our PITR and PETR at RLOC 10 carry traffic between this site and a host outside LISP.
    fn exchange_traffic_outside(&self, bed: &Testbed, core: &Switch) -> Result<(Proxy, Node)> {
        let config = "roles = ['pitr', 'petr']
            eid-space = ['10.0.0.0/16']
            proxy.allowed-sources = ['10.0.2.0/24']
            map-resolver = [{ address = '192.0.2.100' }]";
        let border = Proxy::start(bed, core, Family::V4.rloc(10), config)?;
        let (outside, address) = host_behind(bed, &border.node, Family::V4)?;
        self.exchange_traffic_with(&border.node, &outside, address)?;
        assert!(counter(&border.daemon, "traffic/decapsulated-packets")? > 0);
        Ok((border, outside))
    }
}
