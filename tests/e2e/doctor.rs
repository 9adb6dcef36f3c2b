//! Finding faults, and printing their fixes.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn doctor_finds_nothing_in_a_healthy_network_and_prints_the_fix_for_each_fault() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let node = &net.a.router;
    let doctor = |node: &Node| {
        fs::set_permissions(node.config_path(), fs::Permissions::from_mode(0o600))?;
        let mut command = beside(node, &["doctor"]);
        command.arg("--config").arg(node.config_path());
        node.output(command)
    };
    assert_says(
        &doctor(node)?,
        true,
        &["192.0.2.100 answers", "No problems"],
    );
    assert_says(&doctor(&net.map_server.node)?, true, &["No problems"]);

    net.a.daemon.stop()?;
    net.a.daemon = Daemon::start(node, &net.a.config.replace(SITE_SECRET, "mistyped"))?;
    node.sysctl("net.ipv4.ip_forward", 0)?;
    node.sysctl("net.ipv4.conf.all.rp_filter", 1)?;
    let faults = [
        "ip_forward=1",
        "rp_filter",
        "10.0.1.0/24 is not registered",
        "fix:",
    ];
    assert_says(&doctor(node)?, false, &faults);

    net.a.daemon.stop()?;
    net.map_server.daemon.stop()?;
    node.links().set_mtu("wan", 1300)?;
    let _squatter = node.udp("0.0.0.0", 4341)?;
    node.write_config(&merged(
        &net.a.config,
        "eid-space = ['fd00::/32']\n[[rloc]]\ninterface = 'wna'",
    )?)?;
    let faults = [
        "no answer from 192.0.2.100",
        "wna does not exist",
        "IPv6 needs 1280",
        "port 4341",
    ];
    assert_says(&doctor(node)?, false, &faults);
    Ok(())
}

#[test]
fn doctor_says_what_becomes_of_a_packet_for_an_address() -> Result {
    let bed = testbed!();
    let deaf = Options::default()
        .without_pubsub()
        .a("[smr]\naccept = false");
    let mut net = TwoSites::start(&bed, deaf)?;
    let node = net.a.router.clone();
    let doctor = |address| node.output(beside(&node, &["doctor", address]));
    for (address, arrives, verdict) in [
        ("10.0.2.2", true, "in 10.0.2.0/24, which maps to 192.0.2.2"),
        ("10.0.1.2", true, "in this site"),
        ("10.0.3.2", false, "its site is not registered"),
        ("10.1.0.2", false, "outside `eid-space`"),
        ("[7]10.0.2.2", false, "no instance 7"),
    ] {
        assert_says(&doctor(address)?, arrives, &[verdict]);
    }

    net.a.ping(&net.b)?;
    net.b.daemon.stop()?;
    wait_until("the withdrawal", || {
        Ok(net.map_server.daemon.show("status")?["sizes"]["registrations"] == 1)
    })?;
    let outdated = ["the map-cache has 192.0.2.2", "waypost clear map-cache"];
    assert_says(&doctor("10.0.2.2")?, false, &outdated);
    Ok(())
}

#[test]
fn doctor_finds_a_wrong_key_and_a_public_one_before_the_daemon_starts() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    net.a.daemon.stop()?;
    let node = &net.a.router;
    let path = node.write_config(
        &net.a
            .config
            .replace(PUBSUB_SECRET, "example subscriber key"),
    )?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o644))?;
    let report = node.output(node.waypost(&["doctor", "--config", &path.to_string_lossy()]))?;
    let findings = [
        "answers under another key",
        "printed in the manual",
        "chmod o= ",
        "its ports are free",
    ];
    assert_says(&report, false, &findings);
    assert!(!printed(&report).contains("example subscriber key"));
    Ok(())
}
