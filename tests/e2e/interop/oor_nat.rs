//! NAT traversal with Open Overlay Router in each of its three roles.

use std::path::Path;
use std::time::Duration;

use super::oor::{ROUTED, SHA1_ROUTER, SHA1_SERVER, XTR, Xtr, start};
use super::{FarSite, peer_node, peer_path};
use crate::nat::{Laptop, RELAY, start_nat, start_relay};
use crate::support::*;

const OFFER: &str = "[[nat-relay]]\naddress = '192.0.2.101'\nkey = { secret = 'relay key', algorithm = 'hmac-sha1' }";

fn start_its_relay(oor: &Path, bed: &Testbed, core: &Switch) -> Result<Process> {
    let config = format!(
        "operating-mode = RTR
        encapsulation = LISP
        rloc-probing {{
            rloc-probe-interval = 0
        }}
        map-resolver = {{ {RELAY} }}
        rtr-ifaces {{
            rtr-iface {{
                iface = wan
                ip_version = 4
                priority = 1
                weight = 100
            }}
        }}
        rtr-ms-node {{
            address = {RELAY}
            key = \"relay key\"
            draft-version = NEW
        }}"
    );
    start(oor, &peer_node(bed, core, 101, ROUTED)?, &config)
}

/// A packet from `host` gets to the laptop through the relay, and TCP follows.
fn reach(laptop: &Laptop, host: &Node, address: std::net::IpAddr) -> Result {
    wait_until("a packet to the laptop", || {
        reaches(host, &laptop.node, laptop.eid, Duration::from_millis(500))
    })?;
    transfer(host, &laptop.node, laptop.eid, 100_000)?;
    transfer(&laptop.node, host, address, 100_000).map(drop)
}

#[test]
fn as_the_relay_of_our_laptop_and_our_map_server() -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    // It cannot step over any other MAC, even in a Map-Notify that it only passes on.
    let server = merged("[site]\nkey.algorithm = 'hmac-sha1'", OFFER)?;
    let options = Options::default().map_server(&server).routers(SHA1_ROUTER);
    let _server = MapServer::start(&bed, &core, options)?;
    let _relay = start_its_relay(&oor, &bed, &core)?;
    let office = Site::start(&bed, &core, 1, options, "")?;
    // It reads raw packets, which between namespaces would be neither cut up nor summed.
    office.router.exec("ethtool -K wan tx off")?;
    let nat = start_nat(&bed, &core, 1, NatPorts::Random)?;
    let laptop = Laptop::behind(&bed, &nat, 1, 2, SHA1_ROUTER)?;
    reach(&laptop, &office.host, office.eid)?;
    // Publications do not pass the relay, so they work here too.
    wait_for_locator(&laptop.daemon, move_rloc(&office.router, Family::V4, 1)?)?;
    wait_for_count(&laptop.daemon, "control/publications-applied", 1)
}

#[test]
fn as_the_map_server_of_our_laptops_and_our_relay() -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let config = format!(
        "operating-mode = MS
        control-iface = wan
        lisp-site {{
            eid-prefix = 10.0.0.0/16
            key-type = 1
            key = \"{SITE_SECRET}\"
            iid = 0
            accept-more-specifics = true
        }}
        ms-rtr-node {{
            name = relay
            address = 192.0.2.101
            key = \"relay key\"
        }}
        ms-rtrs-set {{
            name = relays
            ttl = 60
            rtrs = {{ relay }}
        }}
        ms-advertised-rtrs-set = relays"
    );
    let _server = start(&oor, &peer_node(&bed, &core, 100, ROUTED)?, &config)?;
    let _relay = start_relay(&bed, &core, 101, "hmac-sha1")?;
    let (home, cafe) = (
        start_nat(&bed, &core, 1, NatPorts::Preserved)?,
        start_nat(&bed, &core, 2, NatPorts::Random)?,
    );
    let first = Laptop::behind(&bed, &home, 1, 2, SHA1_ROUTER)?;
    let second = Laptop::behind(&bed, &cafe, 2, 2, SHA1_ROUTER)?;
    reach(&first, &second.node, second.eid)
}

#[test]
fn as_an_xtr_behind_a_nat_with_our_map_server_as_its_relay() -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let (core, relay) = (bed.switch("core")?, merged(RELAY_CONFIG, SHA1_SERVER)?);
    let server = MapServer::start(&bed, &core, Options::default().map_server(&relay))?;
    server.node.exec("ethtool -K wan tx off")?;
    let office = Site::start(&bed, &core, 1, Options::default(), SHA1_ROUTER)?;
    let (nat, router) = (
        start_nat(&bed, &core, 1, NatPorts::Random)?,
        bed.router("peer")?,
    );
    nat.join(&router, "192.168.1.2/24")?;
    let far = FarSite::behind(router, &bed, Family::V4)?;
    let extra = "nat_traversal_support = on";
    let _xtr = Xtr { extra, ..XTR }.start(&oor, &far)?;
    assert_eq!(
        server.daemon.show("bindings")?[0]["public_address"],
        "192.0.2.51"
    );
    far.exchange_traffic(&office)
}
