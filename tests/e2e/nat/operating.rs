//! What the commands do and say behind a NAT.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

#[test]
fn lig_looks_up_and_watches_from_behind_a_nat() -> Result {
    // The server is no relay, and admits only subscribers in 192.0.2.0/24.
    let net = Internet::start(testbed!(), "")?;
    let (nat, desk) = (net.nat(1, NatPorts::Random)?, net.bed.host("desk")?);
    nat.join(&desk, "192.168.1.2/24")?;
    let lig = |extra: &[&str]| {
        let arguments = ["lig", "10.0.1.2", "--map-resolver", RELAY];
        let mut command = beside(&desk, &[&arguments, extra].concat());
        command.env("WAYPOST_PUBSUB_KEY", PUBSUB_SECRET);
        command
    };
    assert_says(&desk.output(lig(&[]))?, true, &["192.0.2.1 "]);

    let mut watcher = desk.spawn(lig(&["--subscribe", "--json"]))?;
    watcher.wait_for_log("\"subscribed\":true")?;
    let moved = move_rloc(&net.office.router, Family::V4, 1)?;
    watcher.wait_for_log(&format!("\"{moved}\""))?;
    assert!(watcher.stop()?.success());
    assert!(!watcher.log().contains("did not confirm"));
    assert!(net.server.daemon.show("subscribers")?[0].is_null());
    Ok(())
}

#[test]
fn show_doctor_and_the_metrics_name_the_public_address_and_the_relay() -> Result {
    let net = Internet::start(testbed!(), RELAY_CONFIG)?;
    let nat = net.nat(1, NatPorts::Preserved)?;
    let laptop = Laptop::behind(&net.bed, &nat, 1, 2, "metrics.listen = '127.0.0.1:9342'")?;
    let words = |daemon: &Daemon, table| -> Result<String> {
        let text = daemon.cli(&["show", table])?;
        Ok(text.split_whitespace().collect::<Vec<_>>().join(" "))
    };
    for (daemon, table, expected) in [
        (
            &laptop.daemon,
            "nat",
            "192.168.1.2 behind-nat 192.0.2.51 4341 192.0.2.100 yes",
        ),
        (
            &laptop.daemon,
            "status",
            "behind-nat, public address 192.0.2.51, relay 192.0.2.100",
        ),
        (
            &net.server.daemon,
            "bindings",
            "10.0.8.1/32 0 192.0.2.51 4341",
        ),
    ] {
        let text = words(daemon, table)?;
        assert!(text.contains(expected), "{text}");
    }

    let verdict = laptop.node.output(beside(&laptop.node, &["doctor"]))?;
    let phrases = [
        "public address 192.0.2.51, and is reached through relay 192.0.2.100",
        "takes a subscription",
    ];
    assert_says(&verdict, true, &phrases);

    let (mut stream, mut metrics) = (
        laptop.node.run(|| TcpStream::connect("127.0.0.1:9342"))?,
        String::new(),
    );
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
    stream.read_to_string(&mut metrics)?;
    let state = r#"state="behind-nat",public_address="192.0.2.51",relay="192.0.2.100"} 1"#;
    assert!(
        metrics.contains(state) && metrics.contains("waypost_rlocs_behind_nat 1"),
        "{metrics}"
    );
    Ok(())
}

#[test]
fn doctor_says_when_no_relay_is_on_offer() -> Result {
    let net = Internet::start(testbed!(), "")?;
    let (nat, node) = (net.nat(1, NatPorts::Preserved)?, net.bed.host("laptop")?);
    nat.join(&node, "192.168.1.2/24")?;
    let laptop = Laptop::start(node, 1, "")?;
    laptop.wait_for_nat(|row| row["state"] == "behind-nat")?;
    let verdict = laptop.node.output(beside(&laptop.node, &["doctor"]))?;
    assert_says(
        &verdict,
        false,
        &["no Map-Server offers a relay", "[[nat-relay]]"],
    );
    // The private address is not registered in the relay's place.
    assert_eq!(counter(&laptop.daemon, "control/map-registers-sent")?, 0);
    Ok(())
}
