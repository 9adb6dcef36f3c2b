//! `waypost restart`, and the daemon as a container's only process.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use super::{outsider, route_of};
use crate::support::*;

#[test]
fn a_restart_runs_the_new_binary_withdraws_nothing_and_leaks_nothing() -> Result {
    let bed = testbed!();
    let a = "[[dynamic-eid]]\nprefix = '10.0.9.0/24'\ninterface = 'lan'";
    let mut net = TwoSites::start(&bed, Options::default().a(a))?;
    let (provider, gateway) = outsider(&bed, &net, Family::V4)?;
    let (router, server) = (&net.a.router, &net.map_server.daemon);
    router.links().add_route("default", gateway)?;
    net.a.daemon.stop()?;
    let program = router.directory().join("waypost");
    symlink(WAYPOST, &program)?;
    let mut command = Command::new(&program);
    command.args(["run", "--config"]).arg(router.config_path());
    let daemon = Daemon::start_command(router, command)?;

    // A roaming host that speaks once, and a subscription of each origin.
    net.a.host.links().add_address("eth0", "10.0.9.5/32")?;
    net.a
        .host
        .udp("10.0.9.5", 0)?
        .send_to(b"here", (net.b.eid, 9))?;
    server.wait_for_row("sites", |row| row["prefix"] == "10.0.9.5/32")?;
    daemon.cli(&["subscribe", "10.0.64.0/18"])?;
    daemon.wait_for_row("subscriptions", |row| {
        row["origin"] == "command" && row["state"] == "active"
    })?;
    net.a.ping(&net.b)?;
    net.a
        .host
        .udp(net.a.eid, 0)?
        .send_to(b"anybody?", ("10.0.40.1", 9))?;
    let idle = daemon.wait_for_row("subscriptions", |row| {
        row["prefix"]
            .as_str()
            .is_some_and(|prefix| prefix.starts_with("10.0.32."))
            && row["state"] == "active"
    })?;

    let install = |script: &str| {
        fs::remove_file(&program)?;
        // Another program writes it, so that no fork of this one holds the file open to write.
        super::shell(
            router,
            &format!(
                "printf '%s\\n' '#!/bin/bash' '{script}' > {0}; chmod +x {0}",
                program.display()
            ),
        )
    };
    install("echo no such key >&2; exit 1")?;
    assert_says(
        &router.output(beside(router, &["restart"]))?,
        false,
        &["no such key", "keeps running"],
    );

    // The new program waits for the test, which holds open the moment when there is no daemon.
    let gate = router.directory().join("gate");
    install(&format!(
        "while [[ $1 = run && ! -e {} ]]; do sleep 0.02; done; exec -a $0 {WAYPOST} \"$@\"",
        gate.display()
    ))?;
    let (events, leaked) = (server.monitor()?, Capture::start(&provider, "wan")?);
    let conversation = Conversation::start(&net.a.host, &net.b.host, net.b.eid)?;
    let mut restart = router.spawn(beside(router, &["restart"]))?;
    wait_until("the device to go", || {
        Ok(router.links().index("lisp0").is_err())
    })?;
    assert_eq!(route_of(router, &net.b.eid.to_string()), "");
    let sender = net.a.host.udp(net.a.eid, 0)?;
    sender.send_to(b"private", (net.b.eid, 9))?;
    sender.send_to(b"marker", (gateway, 9))?;
    leaked.wait_for(|packet| packet.udp().is_some_and(|udp| udp.payload == b"marker"))?;
    assert!(
        !leaked
            .packets()
            .iter()
            .any(|packet| packets::addresses(&packet.bytes).is_some_and(|(_, to)| to == net.b.eid))
    );
    fs::write(gate, "")?;
    assert!(restart.wait()?.success(), "{}", restart.log());

    conversation.goes_on()?;
    assert_eq!(daemon.show("status")?["pid"], daemon.pid());
    daemon.wait_for_row("database", |row| {
        row["prefix"] == "10.0.9.5/32" && row["state"] == "registered"
    })?;
    for prefix in [&idle["prefix"], &"10.0.64.0/18".into()] {
        daemon.wait_for_row("subscriptions", |row| {
            row["prefix"] == *prefix && row["state"] == "active"
        })?;
    }
    assert!(
        !router
            .exec("ip route show table all")?
            .contains("blackhole")
    );

    // A plain stop still withdraws, and nothing was withdrawn before it.
    let stopped = now().as_nanos() as u64;
    let mut daemon = daemon;
    daemon.stop()?;
    for kind in ["mapping-changed", "subscriber-removed"] {
        let first = events.wait_for(|event| event["event"] == kind)?;
        assert!(first["monotonic_ns"].as_u64() > Some(stopped), "{first}");
    }
    Ok(())
}

/// What an engine makes of the Containerfile's command and the manual's flags, without the image.
#[test]
fn it_works_as_the_first_process_of_a_container() -> Result {
    let bed = testbed!();
    require("setpriv");
    let mut net = TwoSites::start(&bed, Options::default())?;
    let router = &net.a.router;
    net.a.daemon.stop()?;
    let instruction = |name: &str| -> Result<Vec<String>> {
        let mut lines = include_str!("../../../Containerfile").lines();
        Ok(serde_json::from_str(
            lines.find_map(|line| line.strip_prefix(name)).expect(name),
        )?)
    };
    assert_eq!(instruction("ENTRYPOINT")?, ["waypost"]);
    let config = router.config_path().display().to_string();
    let arguments = instruction("CMD")?
        .into_iter()
        .map(|word| word.replace("/etc/waypost/waypost.toml", &config));
    let flags = include_str!("../../../docs/guides/deployment.md").split_whitespace();
    let granted: String = flags
        .filter_map(|flag| flag.strip_prefix("--cap-add="))
        .map(|name| format!(",+{}", name.to_lowercase()))
        .collect();

    let mut command = Command::new("unshare");
    command.args([
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
        "sh",
        "-c",
    ]);
    command.args([
        r#"mount --bind -o ro /proc/sys /proc/sys && exec "$@""#,
        "sh",
        "setpriv",
        "--no-new-privs",
        "--pdeathsig=keep",
    ]);
    command
        .arg(format!("--bounding-set=-all{granted}"))
        .arg(WAYPOST)
        .args(arguments);
    let mut container = Daemon::start_command(router, command)?;
    assert_eq!(container.show("status")?["pid"], 1);
    container.cli(&["restart"])?;
    container.wait_for_row("database", |row| row["state"] == "registered")?;
    net.a.ping(&net.b)?;

    // The kernel gives a first process only the signals that it catches.
    let first = fs::read_to_string(format!("/proc/{0}/task/{0}/children", container.pid()))?;
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(first.trim().parse()?),
        Signal::SIGTERM,
    )?;
    assert!(container.wait()?.success());
    assert!(!router.exec("ip rule")?.contains("proto 76"));
    Ok(())
}
