//! Types the recipes of the guide into a shell on each machine.

use std::fs;

use super::*;
use crate::tutorial::{Terminal, follow};

const GUIDE: &str = include_str!("../../../docs/guides/nat.md");

fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let found = text
        .split_once(start)
        .and_then(|(_, rest)| rest.split_once(end));
    found
        .unwrap_or_else(|| panic!("nothing between {start:?} and {end:?}"))
        .0
}

fn machine(bed: &Testbed, name: &str, link: &Switch, address: &str) -> Result<Node> {
    let node = bed.host(name)?;
    link.plug(&node, "eth0")?;
    node.links().add_address("eth0", address).map(|()| node)
}

fn behind_new_nat(bed: &Testbed, core: &Switch, name: &str, number: u8) -> Result<(Node, Nat)> {
    let nat = start_nat(bed, core, number, NatPorts::Preserved)?;
    let node = machine(bed, name, &nat.inside, "192.168.1.2/24")?;
    node.links()
        .add_route("default", nat.gateway)
        .map(|()| (node, nat))
}

#[test]
fn a_laptop_keeps_its_address_with_one_public_server() -> Result {
    let bed = testbed!();
    ["unshare", "ip", "ping", "nft"]
        .into_iter()
        .for_each(require);
    let core = bed.switch("core")?;
    let server = machine(&bed, "server", &core, "192.0.2.100/24")?;
    let (laptop, _its_nat) = behind_new_nat(&bed, &core, "laptop", 1)?;
    let (home, _its_nat) = behind_new_nat(&bed, &core, "home", 2)?;
    let terminals = [&server, &laptop, &home].map(|node| Terminal::open(node.clone()));
    let terminals = terminals.into_iter().collect::<Result<Vec<_>>>()?;

    follow(
        between(GUIDE, "## A laptop", "Each machine takes"),
        &terminals,
    )?;
    let file: toml::Table = fs::read_to_string(server.directory().join("relay.toml"))?.parse()?;
    let secret = |table: &str, key: &str| file[table][0][key]["secret"].as_str().expect("a secret");
    let rest = between(GUIDE, "Each machine takes", "\n## ")
        .replace("LAPTOP SECRET", secret("site", "key"))
        .replace("SUBSCRIBER SECRET", secret("subscriber", "pubsub-key"));
    assert_eq!(follow(&rest, &terminals)?, 2);

    let conversation = Conversation::start(&home, &laptop, "10.0.8.1".parse()?)?;
    conversation.goes_on()?;
    let cafe = start_nat(&bed, &core, 3, NatPorts::Random)?;
    laptop.links().delete_link("eth0")?;
    cafe.inside.plug(&laptop, "wlan0")?;
    laptop.links().add_address("wlan0", "192.168.1.77/24")?;
    laptop.links().add_route("default", cafe.gateway)?;
    conversation.goes_on()
}

#[test]
fn sites_on_wireguard_reach_each_other_with_nothing_in_the_clear() -> Result {
    let bed = testbed!();
    ["unshare", "ip", "nft", "sysctl", "wg", "wireguard-go"]
        .into_iter()
        .for_each(require);
    let core = bed.switch("core")?;
    let hub = machine(&bed, "hub", &core, "192.0.2.100/24")?;
    let ((a, _nat_of_a), (b, _nat_of_b)) = (
        behind_new_nat(&bed, &core, "a", 1)?,
        behind_new_nat(&bed, &core, "b", 2)?,
    );
    let hosts = [bed.host("host1")?, bed.host("host2")?];
    for ((host, router), site) in hosts.iter().zip([&a, &b]).zip(1..) {
        host.connect("eth0", router, "lan")?;
        host.links().add_address("eth0", Family::V4.eid(site, 2))?;
        host.links()
            .add_route("default", Family::V4.eid(site, 1).addr())?;
    }
    let nodes = [&hub, &a, &b];
    let terminals = nodes.map(|node| Terminal::open(node.clone()));
    let terminals = terminals.into_iter().collect::<Result<Vec<_>>>()?;
    let capture = Capture::start(&hub, "eth0")?;

    follow(
        between(GUIDE, "## Sites on WireGuard", "Copy each"),
        &terminals,
    )?;
    for (from, to) in nodes.iter().flat_map(|from| nodes.map(|to| (from, to))) {
        let name = format!("{}.pub", from.name());
        fs::copy(from.directory().join("wg.pub"), to.directory().join(name))?;
    }
    assert_eq!(follow(between(GUIDE, "Copy each", "\n## "), &terminals)?, 2);
    transfer(&hosts[0], &hosts[1], "10.0.2.2", 1 << 20)?;
    transfer(&hosts[1], &hosts[0], "10.0.1.2", 1 << 20)?;

    let packets = capture.packets();
    let ports: Vec<_> = packets
        .iter()
        .filter_map(|it| Some(it.udp()?.destination.port()))
        .collect();
    assert!(
        ports.len() > 10 && ports.iter().all(|&port| port == 51820),
        "{ports:?}"
    );
    Ok(())
}
