//! Servers that are given by name.

use std::fs;
use std::process::Command;

use super::outsider;
use crate::support::*;

const NAME_SERVER: &str = "203.0.113.53";

/// A command that sees the node's own resolv.conf.
fn with_dns(node: &Node, arguments: &[&str]) -> Command {
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-c",
        r#"mount --bind "$0" /etc/resolv.conf && exec "$@""#,
    ]);
    command
        .arg(node.directory().join("resolv.conf"))
        .arg(WAYPOST)
        .args(arguments);
    command.arg("--config").arg(node.config_path());
    command
}

fn dnsmasq(node: &Node, addresses: &[&str]) -> Result<Process> {
    let mut command = Command::new("dnsmasq");
    command.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--local=/test/",
        "--bind-interfaces",
    ]);
    command.arg(format!("--listen-address={NAME_SERVER}"));
    command.args(
        addresses
            .iter()
            .map(|address| format!("--host-record=lisp.test,{address}")),
    );
    node.spawn(command)
}

#[test]
fn a_name_holds_nothing_up_and_is_looked_up_again_when_its_server_falls_silent() -> Result {
    let bed = testbed!();
    require("dnsmasq");
    // With all addresses as `eid-space`, the DNS queries must not wait for the Map-Resolver.
    let a = "eid-space = ['0.0.0.0/0']\n[map-server]\nregister-interval = '1s'\n[[subscribe]]\nprefix = '10.0.0.0/16'";
    let mut net = TwoSites::start(&bed, Options::default().a(a))?;
    let (dns, gateway) = outsider(&bed, &net, Family::V4)?;
    let router = &net.a.router;
    dns.links().add_address("lo", format!("{NAME_SERVER}/32"))?;
    router.links().add_route("default", gateway)?;
    net.a.daemon.stop()?;
    router.write_config(&net.a.config.replace("192.0.2.100", "LISP.test"))?;
    fs::write(
        router.directory().join("resolv.conf"),
        format!("nameserver {NAME_SERVER}\noptions timeout:1 attempts:1\n"),
    )?;

    let silent = dns.udp(NAME_SERVER, 53)?;
    assert_says(
        &router.output(with_dns(router, &["check"]))?,
        true,
        &["is valid"],
    );
    let daemon = Daemon::start_command(router, with_dns(router, &["run"]))?;
    packets::receive(&silent)?;
    assert_eq!(
        daemon.show("status")?["map_resolvers"],
        serde_json::json!([])
    );
    drop(silent);
    daemon.wait_for_log("cannot look up a server's name")?;
    assert_says(
        &router.output(with_dns(router, &["doctor"]))?,
        false,
        &["cannot look up the server lisp.test"],
    );

    let registered_at = |address: &str| {
        daemon.wait_for_row("database", |row| {
            row["map_servers"][0]["address"] == address && row["state"] == "registered"
        })?;
        daemon.wait_for_row("subscriptions", |row| {
            row["map_server"] == address && row["state"] == "active"
        })
    };
    let first = dnsmasq(&dns, &["192.0.2.100"])?;
    registered_at("192.0.2.100")?;
    net.a.ping(&net.b)?;
    for lig in [
        &["lig", "10.0.2.2"][..],
        &["lig", "10.0.2.2", "-m", "lisp.test"],
    ] {
        assert_says(
            &router.output(with_dns(router, lig))?,
            true,
            &["from 192.0.2.100"],
        );
    }

    // The server moves, and its name keeps the dead address too.
    drop(first);
    let _second = dnsmasq(&dns, &["192.0.2.100", "192.0.2.101"])?;
    net.map_server
        .node
        .links()
        .remove_address("wan", "192.0.2.100/24")?;
    net.map_server
        .node
        .links()
        .add_address("wan", "192.0.2.101/24")?;
    registered_at("192.0.2.101").map(drop)
}
