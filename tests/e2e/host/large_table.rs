//! A main table that a routing daemon has filled.

use std::fmt::Write;
use std::fs;

use super::{route_of, shell};
use crate::support::*;

const FOLLOWING: &str = "[[database]]\nprefix = '10.0.50.0/24'\ninterface = 'lan'";

fn fill(router: &Node, count: u32, gateway: &str) -> Result {
    let mut batch = String::new();
    for number in 0..count {
        let address = std::net::Ipv4Addr::from_bits((20 << 24) + (number << 8));
        let _ = writeln!(batch, "route add {address}/24 via {gateway}");
    }
    let file = router.directory().join("routes");
    fs::write(&file, batch)?;
    shell(router, &format!("ip -batch {}", file.display()))
}

fn wait_for_state(daemon: &Daemon, state: &str) -> Result {
    daemon
        .wait_for_row("database", |row| {
            row["prefix"] == "10.0.50.0/24" && row["state"] == state
        })
        .map(drop)
}

#[test]
fn a_prefix_that_arrives_by_a_route_is_registered_however_many_others_there_are() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default().a(FOLLOWING))?;
    let router = &net.a.router;
    // So many at once also overrun the daemon's socket.
    net.a.daemon.signal(Signal::SIGSTOP)?;
    fill(router, 30_000, "10.0.1.2")?;
    router.links().add_route("10.0.50.128/25", net.a.eid)?;
    net.a.daemon.signal(Signal::SIGCONT)?;
    wait_for_state(&net.a.daemon, "registered")?;
    for (command, state) in [
        ("ip route del 10.0.50.128/25", "inactive"),
        ("ip route add 10.0.50.0/24 via 10.0.1.2", "registered"),
        ("ip route replace 10.0.50.0/24 via 192.0.2.2", "inactive"),
        ("ip route replace 10.0.50.0/24 via 10.0.1.2", "registered"),
        ("ip address del 10.0.1.1/24 dev lan", "inactive"),
        ("ip address add 10.0.50.1/24 dev lan", "registered"),
    ] {
        router.exec(command)?;
        wait_for_state(&net.a.daemon, state)?;
    }
    Ok(())
}

#[test]
fn with_too_many_routes_to_copy_each_rloc_still_takes_the_right_way() -> Result {
    for (gateway, first, second) in [
        // The site's own routes apply to both RLOCs, and a provider's only to its own.
        ("10.0.1.2", "via 10.0.1.2", "via 10.0.1.2"),
        ("192.0.2.7", "via 192.0.2.7", "via 192.0.2.9 dev wan2"),
    ] {
        let bed = testbed!();
        let net = TwoSites::start(&bed, Options::default().a("[[rloc]]\ninterface = 'wan2'"))?;
        let router = &net.a.router;
        net.core.plug(router, "wan2")?;
        router.links().add_address("wan2", "192.0.2.11/24")?;
        shell(
            router,
            "ip route add default via 192.0.2.8 dev wan; ip route add default via 192.0.2.9 dev wan2 metric 9",
        )?;
        fill(router, 6000, gateway)?;
        net.a.daemon.wait_for_log("more than 4096 routes")?;
        for (question, answer) in [
            ("20.23.100.1 from 192.0.2.1", first),
            ("20.23.100.1 from 192.0.2.11", second),
            ("203.0.113.1 from 192.0.2.1", "via 192.0.2.8 dev wan "),
            ("203.0.113.1 from 192.0.2.11", "via 192.0.2.9 dev wan2"),
        ] {
            wait_until(&format!("{question} {answer}"), || {
                Ok(route_of(router, question).contains(answer))
            })?;
        }
    }
    Ok(())
}
