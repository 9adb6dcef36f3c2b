//! Looking up and watching mappings.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const RESOLVER: [&str; 2] = ["--map-resolver", "192.0.2.100"];

fn lig(node: &Node, arguments: &[&str]) -> Command {
    beside(node, &[&["lig"], arguments, &RESOLVER].concat())
}

#[test]
fn lig_looks_up_beside_a_daemon_and_says_who_answered() -> Result {
    let bed = testbed!();
    let by_etr = "[map-server]\nproxy-reply = false";
    let mut net = TwoSites::start(&bed, Options::default().b(by_etr))?;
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
    net.core.join(&desk, "192.0.2.50/24")?;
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
    desk.links().add_address("wan", "198.51.100.50/24")?;
    net.map_server
        .node
        .links()
        .add_device_route("198.51.100.0/24", "wan", 1)?;
    let stranger = watch(
        &desk,
        &["--key-file", &key_file, "--source", "198.51.100.50"],
    );
    assert_says(&desk.output(stranger)?, false, &["[[subscriber]]"]);
    Ok(())
}

#[test]
fn lig_lists_a_prefix_too_large_for_one_message_and_unsubscribes_when_its_reader_leaves() -> Result
{
    let bed = testbed!();
    let hosts = (1..=200).map(|host| format!("[[database]]\nprefix = '10.0.9.{host}'\n"));
    let hosts: String = hosts.collect();
    let net = TwoSites::start(&bed, Options::default().b(&hosts))?;
    wait_until("every registration", || {
        Ok(net.map_server.daemon.show("status")?["sizes"]["registrations"] == 202)
    })?;
    let node = &net.a.router;
    let plain = node.output(lig(node, &["10.0.9.0/24"]))?;
    assert_says(&plain, true, &["only part of 10.0.9.0/24"]);

    let mut watcher = node.spawn(lig(node, &["10.0.9.0/24", "--subscribe"]))?;
    wait_until("every host", || {
        Ok(watcher.stdout().matches("/32 ").count() == 200)
    })?;
    assert!(watcher.stdout().contains("(more follow)"));
    assert!(watcher.stop()?.success());

    let mut closed = Command::new("bash");
    let script = r#"exec > >(true); wait $!; exec "$0" lig 10.0.2.7 --subscribe"#;
    closed
        .args(["-c", script, WAYPOST])
        .env("WAYPOST_SOCKET", node.control_socket());
    assert_says(&node.output(closed)?, true, &[]);
    assert_eq!(net.map_server.daemon.show("subscribers")?, json!([]));
    Ok(())
}
