//! The commands, as an operator uses them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use serde_json::{Value, json};

use crate::support::*;

const RESOLVER: [&str; 2] = ["--map-resolver", "192.0.2.100"];

fn waypost(arguments: &[&str]) -> Result<Output> {
    Ok(Command::new(WAYPOST).args(arguments).output()?)
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

#[track_caller]
fn assert_says(output: &Output, succeeds: bool, phrases: &[&str]) {
    let text = printed(output);
    assert_eq!(output.status.code(), Some(i32::from(!succeeds)), "{text}");
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in\n{text}");
    }
}

/// A command that sees the node's daemon, if it has one, and no key of this machine's.
fn beside(node: &Node, arguments: &[&str]) -> Command {
    let mut command = node.waypost(arguments);
    command
        .arg("--socket")
        .arg(node.control_socket())
        .env_remove("WAYPOST_PUBSUB_KEY");
    command
}

fn lig(node: &Node, arguments: &[&str]) -> Command {
    beside(node, &[&["lig"], arguments, &RESOLVER].concat())
}

/// The cell under `heading` in the first row, found by position alone.
fn cell<'a>(table: &'a str, heading: &str) -> &'a str {
    let mut lines = table.lines();
    let column = lines
        .next()
        .and_then(|headings| headings.find(heading))
        .expect(table);
    lines.next().expect(table)[column..]
        .split(' ')
        .next()
        .expect(table)
}

#[test]
fn init_writes_a_valid_private_file_with_fresh_keys_and_overwrites_nothing() -> Result {
    let directory = tempfile::tempdir()?;
    for role in ["xtr", "Map-Server", "border", "rtr", "mobile-node"] {
        let path = directory.path().join(role).display().to_string();
        assert_says(&waypost(&["init", role, "--out", &path])?, true, &["wrote"]);
        assert_says(
            &waypost(&["check", "--config", &path])?,
            true,
            &["is valid"],
        );
        let text = fs::read_to_string(&path)?;
        assert!(!text.contains("\"example"), "{text}");
        assert_ne!(text, printed(&waypost(&["init", role])?));
        assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
        assert_says(
            &waypost(&["init", role, "--out", &path])?,
            false,
            &["exists"],
        );
        assert_eq!(fs::read_to_string(&path)?, text);
    }
    Ok(())
}

#[test]
fn check_names_the_line_in_a_file_saved_on_windows() -> Result {
    let file = tempfile::NamedTempFile::new()?;
    let path = file.path().display().to_string();
    let check = |text: &str| {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        fs::write(
            &path,
            saved
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        )?;
        waypost(&["check", "--config", &path])
    };
    let good = "roles = ['Map-Server']\n[[site]]\nname = 'a'\nprefixes = ['10.0.1.0/24']\nkey = { secret = 'hunter2' }\n";
    assert_says(&check(good)?, true, &["is valid (map-server)"]);
    assert_says(
        &check(&good.replace("1.0/", "1.5/"))?,
        false,
        &["line 4", "write 10.0.1.0/24"],
    );
    let refused = check(&good.replace(" }", ", algorithm = 'md5' }"))?;
    assert_says(&refused, false, &["line 5", "hmac-sha256"]);
    assert!(!printed(&refused).contains("hunter2"));
    assert_says(
        &waypost(&["check", "--config", "/dev/zero"])?,
        false,
        &["larger than the limit"],
    );
    assert_says(
        &waypost(&["show", "status", "--socket", &format!("{path}.sock")])?,
        false,
        &["no daemon"],
    );
    Ok(())
}

#[test]
fn show_prints_every_table_aligned_and_as_json() -> Result {
    let bed = testbed!();
    let roaming = "[[dynamic-eid]]\nprefix = '10.0.1.128/25'\ninterface = 'lan'\nstatic-hosts = ['10.0.1.200']";
    let net = TwoSites::start(
        &bed,
        Options {
            a: roaming,
            ..Options::default()
        },
    )?;
    net.a.ping(&net.b)?;
    let (router, server) = (&net.a.daemon, &net.map_server.daemon);
    for (daemon, table, heading, field, expected) in [
        (
            router,
            "map-cache",
            "LOCATOR",
            "/0/locators/0/address",
            "192.0.2.2",
        ),
        (router, "map-cache", "ORIGIN", "/0/origin", "subscription"),
        (router, "database", "STATE", "/0/state", "registered"),
        (
            router,
            "subscriptions",
            "MAP-SERVER",
            "/0/map_server",
            "192.0.2.100",
        ),
        (router, "locators", "STATE", "/0/state", "local"),
        (router, "dynamic-eids", "INTERFACE", "/0/interface", "lan"),
        (server, "sites", "SITE", "/0/site", "sites"),
        (server, "subscribers", "ORIGIN", "/0/origin", "request"),
    ] {
        assert_eq!(
            cell(&daemon.cli(&["show", table])?, heading),
            expected,
            "{table}"
        );
        assert_eq!(
            daemon.show(table)?.pointer(field),
            Some(&json!(expected)),
            "{table}"
        );
    }
    assert_eq!(router.show("away")?, json!([]));
    assert_eq!(router.cli(&["show", "away"])?.lines().count(), 1);
    assert!(
        router
            .cli(&["show", "status"])?
            .contains("192.0.2.100 up, in use, PubSub")
    );
    assert!(
        router
            .cli(&["show", "counters"])?
            .contains("encapsulated-packets")
    );

    assert_eq!(
        router.show("map-cache 10.0.2.77")?[0]["prefix"],
        "10.0.2.0/24"
    );
    assert_eq!(
        router.show("map-cache 10.0.2.77 --instance-id 7")?,
        json!([])
    );
    let refused = net
        .a
        .router
        .output(beside(&net.a.router, &["show", "sites", "--json"]))?;
    assert_says(&refused, false, &["error"]);
    assert!(refused.stdout.is_empty());
    Ok(())
}

#[test]
fn commands_act_on_the_daemon_and_monitor_shows_the_effect() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    let (node, daemon) = (&net.a.router, &net.a.daemon);
    let monitor = node.spawn(beside(node, &["monitor"]))?;
    monitor.wait_for_log("monitoring")?;

    daemon.cli(&["subscribe", "10.0.2.0/24"])?;
    daemon.wait_for_row("subscriptions", |row| {
        row["origin"] == "command" && row["state"] == "active"
    })?;
    monitor.wait_for_log(" answered 10.0.2.0/24 from=192.0.2.100")?;
    daemon.cli(&["unsubscribe", "10.0.2.0/24"])?;
    wait_until("no subscriber", || {
        Ok(net.map_server.daemon.show("subscribers")? == json!([]))
    })?;

    net.a.ping(&net.b)?;
    daemon.cli(&["clear", "map-cache", "10.0.3.0/24"])?;
    assert_ne!(daemon.show("map-cache")?, json!([]));
    daemon.cli(&["clear", "map-cache"])?;
    assert_eq!(daemon.show("map-cache")?, json!([]));

    node.write_config(&net.a.config.replace("10.0.1.0/24", "10.0.1.1/24"))?;
    assert_says(
        &node.output(beside(node, &["reload"]))?,
        false,
        &[", line ", "host bits"],
    );
    assert!(daemon.cli(&["show", "status"])?.contains("Reload refused"));
    Ok(())
}

#[test]
fn lig_looks_up_beside_a_daemon_and_says_who_answered() -> Result {
    let bed = testbed!();
    let by_etr = "[map-server]\nproxy-reply = false";
    let mut net = TwoSites::start(
        &bed,
        Options {
            b: by_etr,
            ..Options::default()
        },
    )?;
    let node = &net.a.router;
    let answer: Value =
        serde_json::from_slice(&node.output(lig(node, &["10.0.2.7", "--json"]))?.stdout)?;
    assert_eq!(answer["from"], "192.0.2.2");
    assert!(answer["round_trip_us"].as_u64() > Some(0));
    assert_eq!(answer["mappings"][0]["locators"][0]["address"], "192.0.2.2");
    let own = [
        "answer from 192.0.2.100 in ",
        "10.0.1.0/24",
        "192.0.2.1  up",
        "1/100",
    ];
    assert_says(&node.output(lig(node, &["10.0.1.7"]))?, true, &own);
    assert_says(
        &node.output(lig(node, &["198.51.100.1"]))?,
        true,
        &["natively-forward"],
    );
    assert_eq!(net.a.daemon.show("map-cache")?, json!([]));

    net.map_server.daemon.stop()?;
    let unanswered = node.output(lig(node, &["10.0.2.7", "--timeout", "200ms"]))?;
    assert_says(&unanswered, false, &["no answer from 192.0.2.100", "fix:"]);
    Ok(())
}

#[test]
fn lig_watches_with_a_key_from_anywhere_and_unsubscribes_on_exit() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let desk = bed.host("desk")?;
    net.core.plug(&desk, "wan")?;
    desk.add_address("wan", "192.0.2.50/24")?;
    let key_file = desk.directory().join("key").display().to_string();
    fs::write(&key_file, format!("{PUBSUB_SECRET}\n"))?;
    let config = net.a.router.config_path().display().to_string();

    let watch = |node, extra: &[&str]| {
        lig(
            node,
            &[&["10.0.2.7", "--subscribe", "--json"], extra].concat(),
        )
    };
    // With no more than this, `lig` has to find the daemon beside it, and then its key.
    let unaided = [&["lig", "10.0.2.7", "--subscribe", "--json"][..], &RESOLVER].concat();
    let mut from_environment = watch(&desk, &[]);
    from_environment.env("WAYPOST_PUBSUB_KEY", PUBSUB_SECRET);
    let mut watchers = [
        net.a.router.spawn(net.a.router.waypost(&unaided))?,
        net.map_server
            .node
            .spawn(watch(&net.map_server.node, &[]))?,
        desk.spawn(watch(&desk, &["--key-file", &key_file]))?,
        desk.spawn(watch(&desk, &["--config", &config]))?,
        desk.spawn(from_environment)?,
    ];
    watchers
        .iter()
        .try_for_each(|watcher| watcher.wait_for_log("\"subscribed\":true"))?;
    let keyless = desk.spawn(watch(&desk, &[]))?;
    keyless.wait_for_log("\"subscribed\":false")?;
    keyless.wait_for_log("no PubSubKey")?;
    net.b
        .daemon
        .reload(&merged(&net.b.config, "[rloc]\nweight = 42")?)?;
    watchers
        .iter()
        .try_for_each(|watcher| watcher.wait_for_log("\"weight\":42"))?;
    keyless.wait_for_log("\"weight\":42")?;
    net.b.daemon.stop()?;
    for watcher in &mut watchers {
        watcher.wait_for_log("\"removed\":[\"10.0.2.0/24\"]")?;
        watcher.signal(Signal::SIGINT)?;
        assert!(watcher.wait()?.success());
    }
    wait_until("no subscriber", || {
        Ok(net.map_server.daemon.show("subscribers")? == json!([]))
    })?;

    let mut wrong = watch(&desk, &[]);
    wrong.env("WAYPOST_PUBSUB_KEY", "another secret");
    assert_says(&desk.output(wrong)?, false, &["under another key"]);
    desk.add_address("wan", "198.51.100.50/24")?;
    net.map_server
        .node
        .add_device_route("198.51.100.0/24", "wan", 1)?;
    let stranger = watch(
        &desk,
        &["--key-file", &key_file, "--source", "198.51.100.50"],
    );
    assert_says(&desk.output(stranger)?, false, &["[[subscriber]]"]);
    Ok(())
}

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
    net.a.daemon = node.start(&net.a.config.replace(SITE_SECRET, "mistyped"))?;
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
    node.set_mtu("wan", 1300)?;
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
    let deaf = Options {
        without_pubsub: true,
        a: "[smr]\naccept = false",
        ..Options::default()
    };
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
