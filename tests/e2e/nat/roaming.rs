//! A laptop changes networks, or loses its relay.

use super::*;

#[test]
fn tcp_survives_moving_to_a_nat_to_another_and_back() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let (home, cafe) = (
        net.nat(1, NatPorts::Preserved)?,
        net.nat(2, NatPorts::Random)?,
    );
    let node = net.bed.host("laptop")?;
    net.core.join(&node, Family::V4.rloc(2))?;
    for (interface, nat) in [("home", &home), ("cafe", &cafe)] {
        nat.inside.plug(&node, interface)?;
    }
    let uplinks = "rloc = [{ interface = 'home' }, { interface = 'cafe' }]";
    let laptop = Laptop::start(node.clone(), 1, uplinks)?;
    laptop.daemon.wait_registered()?;
    let row = laptop.wait_for_nat(|row| row["state"] == "public")?;
    assert!(row["relay"].is_null() && net.server.daemon.show("bindings")?[0].is_null());

    let outgoing = Conversation::start(&node, &net.office.host, net.office.eid)?;
    let incoming = Conversation::start(&net.office.host, &node, laptop.eid)?;
    let mut at = ("wan", "192.0.2.2/24");
    for (next, nat) in [
        (("home", "192.168.1.2/24"), Some(&home)),
        (("cafe", "192.168.1.3/24"), Some(&cafe)),
        // The same private address, behind another NAT.
        (("home", "192.168.1.3/24"), Some(&home)),
        (at, None),
    ] {
        node.links().remove_address(at.0, at.1)?;
        at = next;
        node.links().add_address(at.0, at.1)?;
        match nat {
            Some(nat) => {
                node.links().add_route("default", nat.gateway)?;
                let is_there = |row: &Value| row["public_address"] == nat.public.to_string();
                net.server.daemon.wait_for_row("bindings", is_there)?;
                wait_for_locator(&net.office.daemon, net.server.address)?
            }
            None => wait_for_locator(&net.office.daemon, Family::V4.rloc(2).addr())?,
        };
        outgoing.goes_on()?;
        incoming.goes_on()?;
    }
    assert!(laptop.daemon.show("nat")?[0]["relay"].is_null());
    Ok(())
}

#[test]
fn info_requests_that_find_no_route_yet_leave_when_it_comes() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Random)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "")?;
    laptop
        .node
        .links()
        .remove_address("wan", "192.168.1.2/24")?;
    laptop.node.links().add_address("wan", "192.168.1.3/24")?;
    // One from the control port, and one from the data port.
    wait_for_count(&laptop.daemon, "control/info-requests-sent", 4)?;
    laptop.node.links().add_route("default", nat.gateway)?;

    laptop.wait_for_nat(|row| row["rloc"] == "192.168.1.3" && row["bound"] == true)?;
    wait_until("every Info-Request to be answered", || {
        let answered = counter(&net.server.daemon, "control/info-replies-sent")?;
        Ok(answered == counter(&laptop.daemon, "control/info-requests-sent")?)
    })
}

#[test]
fn a_new_gateway_is_noticed_without_waiting_for_a_keepalive() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let (first, second) = (net.nat(1, NatPorts::Random)?, net.bed.router("second")?);
    net.core.join(&second, Family::V4.rloc(52))?;
    first.inside.plug(&second, "lan")?;
    second.links().add_address("lan", "192.168.1.254/24")?;
    masquerade(&second, "wan", NatPorts::Random)?;
    let laptop = Laptop::behind(&net.bed, &first, 1, 2, "nat.keepalive-interval = '1h'")?;

    laptop
        .node
        .exec("ip route replace default via 192.168.1.254")?;
    let is_there = |row: &Value| row["public_address"] == "192.0.2.52";
    net.server.daemon.wait_for_row("bindings", is_there)?;
    ping(&net.office.host, &laptop.node, laptop.eid)
}

#[test]
fn tcp_survives_the_loss_of_the_relay_in_use() -> Result {
    let offer =
        |number| format!("[[nat-relay]]\naddress = '192.0.2.{number}'\nkey.secret = 'relay key'\n");
    let net = Internet::start(testbed!(), &(offer(101) + &offer(102)))?;
    let start = |number| start_relay(&net.bed, &net.core, number, "hmac-sha256");
    let mut relays = [start(101)?, start(102)?];
    let nat = net.nat(1, NatPorts::Random)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "")?;
    let conversation = Conversation::start(&net.office.host, &laptop.node, laptop.eid)?;
    conversation.goes_on()?;

    let first = laptop.wait_for_nat(|row| row["bound"] == true)?["relay"].clone();
    relays[usize::from(first == "192.0.2.102")].kill()?;
    laptop.wait_for_nat(|row| row["bound"] == true && row["relay"] != first)?;
    conversation.goes_on()
}

#[test]
fn the_relay_sends_packets_on_to_a_laptop_that_has_left_its_nat() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Random)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "")?;
    let stale = format!(
        "[[static-mapping]]\nprefix = '{}'\nlocators = ['{RELAY}']",
        laptop.eid
    );
    let sender = Site::start(&net.bed, &net.core, 2, Options::default(), &stale)?;
    ping(&sender.host, &laptop.node, laptop.eid)?;

    laptop.node.links().delete_link("wan")?;
    net.core.join(&laptop.node, Family::V4.rloc(8))?;
    wait_for_locator(&net.server.daemon, Family::V4.rloc(8).addr())?;
    assert_eq!(
        net.server.daemon.show("bindings")?[0]["public_address"],
        "192.0.2.51"
    );
    ping(&sender.host, &laptop.node, laptop.eid)
}
