//! NATs that forget. How soon the default timers recover is checked on the virtual clock.

use std::time::Duration;

use super::*;

/// The binding outlives the NAT's timeout, here by the keepalives alone.
fn outlasts(timeout: u32, config: &str) -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Random)?;
    nat.set_timeout(timeout)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, config)?;
    let port = net.server.daemon.show("bindings")?[0]["public_port"].clone();
    laptop.daemon.cli(&["subscribe", "10.0.1.0/24"])?;
    wait_for_locator(&laptop.daemon, net.office.rloc)?;

    // The passing of time is what is tested.
    std::thread::sleep(Duration::from_secs(timeout.into()) * 3 / 2);
    let moved = move_rloc(&net.office.router, Family::V4, 1)?;
    wait_for_locator(&laptop.daemon, moved)?;
    wait_for_count(&laptop.daemon, "control/publications-applied", 1)?;
    ping(&net.office.host, &laptop.node, laptop.eid)?;
    assert_eq!(net.server.daemon.show("bindings")?[0]["public_port"], port);
    Ok(())
}

#[test]
fn keepalives_hold_a_nat_with_a_short_timeout_open() -> Result {
    outlasts(3, "nat.keepalive-interval = '200ms'")
}

#[test]
fn the_default_keepalive_holds_a_nat_with_a_30_second_timeout_open() -> Result {
    require_slow_tests();
    outlasts(30, "")
}

#[test]
fn a_sending_site_is_reached_again_after_the_nat_forgets_or_changes_its_address() -> Result {
    require("conntrack");
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Random)?;
    // With this, only the checks that sending causes can bring it back in time.
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "nat.keepalive-interval = '1h'")?;
    // The first time, its packets wait for an answer that is sent to the old port.
    nat.forget()?;
    let _sending = Flows::start(
        &[&laptop.node],
        &net.office.host,
        net.office.eid,
        FLOW_INTERVAL,
    )?;
    let incoming = Flows::start(&[&net.office.host], &laptop.node, laptop.eid, FLOW_INTERVAL)?;
    incoming.wait_flowing()?;

    nat.forget()?;
    incoming.wait_flowing()?;
    let new = move_rloc(&nat.node, Family::V4, 51)?;
    laptop.wait_for_nat(|row| row["public_address"] == new.to_string())?;
    incoming.wait_flowing()?;
    println!("longest outage: {:?}", incoming.stop()[0].longest_gap());

    // The subscription follows too, once the limit of one Map-Request a second allows.
    net.server.daemon.wait_for_row("subscribers", |row| {
        row["rlocs"][0] == new.to_string() && row["state"] == "active"
    })?;
    wait_for_locator(
        &laptop.daemon,
        move_rloc(&net.office.router, Family::V4, 1)?,
    )?;
    wait_for_count(&laptop.daemon, "control/publications-applied", 1)
}

#[test]
fn a_silent_site_is_reached_again_after_the_nat_forgets_or_the_relay_restarts() -> Result {
    require("conntrack");
    let mut net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Random)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "nat.keepalive-interval = '300ms'")?;
    let incoming = Flows::start(&[&net.office.host], &laptop.node, laptop.eid, FLOW_INTERVAL)?;
    incoming.wait_flowing()?;
    nat.forget()?;
    incoming.wait_flowing()?;
    net.server.daemon.restart()?;
    incoming.wait_flowing()
}
