//! RLOCs follow the host's interfaces.

use std::time::Duration;

use serde_json::json;

use crate::support::*;

#[test]
fn an_rloc_follows_its_link_and_its_carrier() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    let router = &net.b.router;
    let rlocs = |wanted| {
        wait_until("the RLOCs", || {
            Ok(net.b.daemon.show("status")?["rlocs"] == wanted)
        })
    };
    for (node, interface) in [(router, "wan"), (&net.core.node, net.b.port.as_str())] {
        node.links().set_down(interface)?;
        rlocs(json!([]))?;
        node.links().set_up(interface)?;
        rlocs(json!([net.b.rloc]))?;
    }
    wait_until("traffic", || {
        reaches(
            &net.a.host,
            &net.b.host,
            net.b.eid,
            Duration::from_millis(100),
        )
    })
}

#[test]
fn an_uplink_that_appears_gets_its_own_table_even_on_the_same_subnet() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let a = "[[rloc]]\ninterface = 'wan2'";
        let net = TwoSites::start(&bed, Options::over(Family::V4, family).a(a))?;
        let (router, second) = (&net.a.router, family.rloc(11));
        net.core.plug(router, "wan2")?;
        router.links().add_address("wan2", second)?;
        for (source, uplink) in [(net.a.rloc, "wan"), (second.addr(), "wan2")] {
            let question = format!("ip route get {} from {source}", net.b.rloc);
            wait_until("a route by source", || {
                Ok(router
                    .exec(&question)
                    .is_ok_and(|route| route.contains(&format!("dev {uplink} table"))))
            })?;
        }
    }
    Ok(())
}

/// A DHCP client adds the address first and the route afterwards.
#[test]
fn a_registration_that_finds_no_route_leaves_as_soon_as_there_is_one() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    let (router, daemon) = (&net.b.router, &net.b.daemon);
    let sent = Capture::start(router, "wan")?;
    router.links().remove_address("wan", Family::V4.rloc(2))?;
    router.links().add_address("wan", "192.0.2.22/32")?;
    daemon.wait_for_log("cannot send a control message")?;
    router.links().add_device_route("192.0.2.0/24", "wan", 1)?;
    daemon.wait_for_row("database", |row| {
        row["state"] == "registered" && row["locators"][0]["address"] == "192.0.2.22"
    })?;

    // Retries take new nonces, so the one that arrived first is the very one that had failed.
    let packets = sent.packets();
    let registers = packets
        .iter()
        .filter_map(Packet::udp)
        .filter(|udp| udp.payload.first().is_some_and(|byte| byte >> 4 == 3));
    let made = counter(daemon, "control/map-registers-sent")?;
    assert!(counter(daemon, "control/send-errors")? > 0);
    let before_the_move = 1;
    assert_eq!(registers.count() as u64, made - before_the_move);
    Ok(())
}
