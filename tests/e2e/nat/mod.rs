//! Routers behind real NATs.
//!
//! The Map-Server at 192.0.2.100 is also the relay. NAT N is 192.0.2.(50+N) outside, and every one
//! has 192.168.1.0/24 inside. Laptop N is a mobile node with the EID 10.0.8.N.

mod guide;
mod keepalive;
mod operating;
mod roaming;

use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::Value;

use crate::support::*;

pub const RELAY: &str = "192.0.2.100";
pub const TRAVERSAL: &str = "[nat]\ntraversal = true";

/// A relay of its own at 192.0.2.`number`, whose key is "relay key".
pub fn start_relay(bed: &Testbed, core: &Switch, number: u8, algorithm: &str) -> Result<Daemon> {
    let node = bed.host(&format!("relay{number}"))?;
    core.join(&node, Family::V4.rloc(number))?;
    Daemon::start(
        &node,
        &format!(
            "roles = ['rtr']
        rloc = [{{ interface = 'wan' }}]
        map-resolver = [{{ address = '{RELAY}', pubsub-key.secret = '{PUBSUB_SECRET}' }}]
        [[relay-for]]
        address = '{RELAY}'
        key = {{ secret = 'relay key', algorithm = '{algorithm}' }}"
        ),
    )
}

pub fn start_nat(bed: &Testbed, core: &Switch, number: u8, ports: NatPorts) -> Result<Nat> {
    let (name, public) = (format!("nat{number}"), Family::V4.rloc(50 + number));
    Nat::start(bed, &name, core, public, "192.168.1.1/24", ports)
}

pub struct Internet {
    bed: Testbed,
    core: Switch,
    server: MapServer,
    /// Site 1, which has a public address and knows nothing of NATs.
    office: Site,
}

impl Internet {
    fn start(bed: Testbed, server: &str) -> Result<Self> {
        require("nft");
        let core = bed.switch("core")?;
        Ok(Self {
            server: MapServer::start(&bed, &core, Options::default().map_server(server))?,
            office: Site::start(&bed, &core, 1, Options::default(), "")?,
            core,
            bed,
        })
    }

    fn nat(&self, number: u8, ports: NatPorts) -> Result<Nat> {
        start_nat(&self.bed, &self.core, number, ports)
    }
}

pub struct Laptop {
    pub daemon: Daemon,
    pub node: Node,
    pub eid: IpAddr,
}

impl Laptop {
    /// Returns once it is registered. Its private address is 192.168.1.`host`.
    pub fn behind(bed: &Testbed, nat: &Nat, number: u8, host: u8, extra: &str) -> Result<Self> {
        let node = bed.host(&format!("laptop{number}"))?;
        nat.join(&node, format!("192.168.1.{host}/24"))?;
        let laptop = Self::start(node, number, extra)?;
        laptop.daemon.wait_registered().map(|()| laptop)
    }

    fn start(node: Node, number: u8, extra: &str) -> Result<Self> {
        let eid = Family::V4.eid(8, number).addr();
        node.links().add_address("lo", IpNet::from(eid))?;
        let own = format!("[database]\nprefix = '{eid}'\n{TRAVERSAL}");
        let config = merged(&router_config(8, Options::default())?, &own)?;
        let daemon = Daemon::start(&node, &merged(&config, extra)?)?;
        Ok(Self { daemon, node, eid })
    }

    fn wait_for_nat(&self, wanted: impl Fn(&Value) -> bool) -> Result<Value> {
        self.daemon.wait_for_row("nat", wanted)
    }

    /// The other end speaks first, which a NAT by itself would not allow.
    fn exchange_traffic(&self, host: &Node, address: IpAddr) -> Result {
        ping(host, &self.node, self.eid)?;
        transfer(host, &self.node, self.eid, 1 << 20)?;
        transfer(&self.node, host, address, 1 << 20).map(drop)
    }
}

#[test]
fn a_laptop_is_reached_through_the_relay_and_sends_straight_to_a_public_site() -> Result {
    for ports in [NatPorts::Preserved, NatPorts::Random] {
        let net = Internet::start(testbed!(), RELAY_CONFIG)?;
        let nat = net.nat(1, ports)?;
        let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "")?;
        let capture = Capture::start(&net.office.router, "wan")?;
        laptop.exchange_traffic(&net.office.host, net.office.eid)?;

        let mut ends: Vec<_> = Tunnelled::all(&capture)
            .iter()
            .map(|it| (it.from, it.to))
            .collect();
        ends.sort();
        ends.dedup();
        assert_eq!(
            ends,
            [
                (net.office.rloc, net.server.address),
                (nat.public, net.office.rloc)
            ]
        );
        // Its probes are answered, and publications come through the NAT.
        let is_up =
            |row: &Value| row["address"] == net.office.rloc.to_string() && row["state"] == "up";
        laptop.daemon.wait_for_row("locators", is_up)?;
        wait_for_locator(
            &laptop.daemon,
            move_rloc(&net.office.router, Family::V4, 1)?,
        )?;
        wait_for_count(&laptop.daemon, "control/publications-applied", 1)?;
        laptop.exchange_traffic(&net.office.host, net.office.eid)?;
    }
    Ok(())
}

#[test]
fn laptops_reach_each_other_behind_one_nat_and_with_one_private_address_behind_two() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let (home, cafe) = (
        net.nat(1, NatPorts::Preserved)?,
        net.nat(2, NatPorts::Random)?,
    );
    let first = Laptop::behind(&net.bed, &home, 1, 2, "")?;
    let beside_it = Laptop::behind(&net.bed, &home, 2, 3, "")?;
    let elsewhere = Laptop::behind(&net.bed, &cafe, 3, 2, "")?;
    first.exchange_traffic(&beside_it.node, beside_it.eid)?;
    first.exchange_traffic(&elsewhere.node, elsewhere.eid)
}

/// Starts site 2 behind `nat`, and has it exchange traffic with `office`. Returns its `show nat`.
fn site_behind(
    bed: &Testbed,
    nat: &Nat,
    address: &str,
    options: Options,
    office: &Site,
) -> Result<Value> {
    let (router, host) = (bed.router("router")?, bed.host("host")?);
    let eid = options.eids.eid(2, 2);
    nat.join(&router, address)?;
    host.connect_behind(&router, "lan", options.eids.eid(2, 1), eid)?;
    let daemon = Daemon::start(&router, &merged(&router_config(2, options)?, TRAVERSAL)?)?;
    daemon.wait_registered()?;
    transfer(&office.host, &host, eid.addr(), 1 << 20)?;
    transfer(&host, &office.host, office.eid, 1 << 20)?;
    Ok(daemon.show("nat")?[0].clone())
}

#[test]
fn a_site_with_ipv6_hosts_is_reached_through_two_nats_in_a_row() -> Result {
    require("nft");
    let (bed, options) = (testbed!(), Options::over(Family::V6, Family::V4));
    let core = bed.switch("core")?;
    let _server = MapServer::start(&bed, &core, options.map_server(RELAY_CONFIG))?;
    let office = Site::start(&bed, &core, 1, options, "")?;
    let carrier = Nat::start(
        &bed,
        "carrier",
        &core,
        "192.0.2.51/24",
        "100.64.0.1/24",
        NatPorts::Random,
    )?;
    let home = Nat::start(
        &bed,
        "home",
        &carrier.inside,
        "100.64.0.2/24",
        "192.168.1.1/24",
        NatPorts::Preserved,
    )?;
    home.node.links().add_route("default", carrier.gateway)?;

    let row = site_behind(&bed, &home, "192.168.1.2/24", options, &office)?;
    assert_eq!(row["public_address"], "192.0.2.51");
    Ok(())
}

#[test]
fn a_site_is_reached_through_a_nat_for_ipv6() -> Result {
    require("nft");
    let (bed, options) = (testbed!(), Options::over(Family::V4, Family::V6));
    let (core, relay) = (bed.switch("core")?, Family::V6.rloc(100).addr());
    let config = RELAY_CONFIG.replace(RELAY, &relay.to_string());
    let _server = MapServer::start(&bed, &core, options.map_server(&config))?;
    let office = Site::start(&bed, &core, 1, options, "")?;
    let public = Family::V6.rloc(51);
    let nat = Nat::start(&bed, "nat", &core, public, "fd09::1/64", NatPorts::Random)?;

    let row = site_behind(&bed, &nat, "fd09::2/64", options, &office)?;
    assert_eq!(row["public_address"], public.addr().to_string());
    assert_eq!(row["relay"], relay.to_string());
    Ok(())
}

#[test]
fn a_relay_carries_nothing_between_routers_that_it_has_not_bound() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Preserved)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "")?;
    let by_relay = format!(
        "[[static-mapping]]\nprefix = '{}'\nlocators = ['{RELAY}']",
        net.office.prefix
    );
    let other = Site::start(&net.bed, &net.core, 2, Options::default(), &by_relay)?;

    let blocked = Blocked::send(&other.host, &net.office.host, net.office.eid)?;
    wait_for_count(&net.server.daemon, "drops/source-refused", 1)?;
    blocked.confirm(&laptop.node)?;
    ping(&other.host, &laptop.node, laptop.eid)
}
