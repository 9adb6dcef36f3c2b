//! State directories that released versions wrote. An archive in `state/` is never changed.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use super::*;

/// Subscriptions by pre-shared key, by LISP-SEC and by configuration, and a roaming host.
const OPTIONS: Options = Options {
    a: "subscribe = [{ prefix = '10.0.0.0/16' }]
        map-resolver.lisp-sec-key = { secret = 'lisp-sec key' }",
    b: "xtr-id = '000102030405060708090a0b0c0d0e0f'
        map-resolver = { accept-unsolicited = true, initial-nonce = 1000 }
        dynamic-eid = [{ prefix = '10.0.9.0/24', interface = 'lan' }]",
    map_server: "subscriber.lisp-sec-key = { secret = 'lisp-sec key' }
        [[static-subscription]]
        prefix = '10.0.9.0/24'
        xtr-id = '000102030405060708090a0b0c0d0e0f'
        pubsub-key = { secret = 'subscriber key' }
        rlocs = '192.0.2.2'
        initial-nonce = 1000",
    ..BRISK
};
const ROAMER: &str = "10.0.9.9/32";
const DIRECTORIES: [&str; 3] = ["map-server/state", "router1/state", "router2/state"];
/// What the daemons said of themselves when the archive was written.
const EXPECTED: &str = "expected.json";

#[test]
fn every_archived_state_opens_with_all_that_it_held() -> Result {
    let archives = fs::read_dir(archives())?.collect::<std::io::Result<Vec<_>>>()?;
    assert!(!archives.is_empty());
    for archive in archives {
        let mut sites = TwoSites::start(&testbed!(), OPTIONS)?;
        for (node, daemon) in daemons(&mut sites) {
            daemon.kill()?;
            fs::remove_dir_all(node.state_dir())?;
        }
        tar(&sites, "--extract", &archive.path(), &[])?;
        let expected: Value = serde_json::from_slice(&fs::read(root(&sites).join(EXPECTED))?)?;

        // Alone at first, so that its subscribers can only have come from the store.
        sites.map_server.daemon.restart()?;
        assert_eq!(
            subscribers(&sites)?,
            serde_json::from_value(expected["subscribers"].clone())?
        );
        sites.a.daemon.restart()?;
        assert_eq!(sites.a.daemon.show("status")?["xtr_id"], expected["xtr_id"]);
        // The roamer is silent, so only a router that remembers it asks for it.
        sites.b.host.links().add_address("eth0", ROAMER)?;
        sites.b.daemon.restart()?;
        sites
            .b
            .daemon
            .wait_for_row("dynamic-eids", |row| row["address"] == expected["host"])?;

        assert_move_is_followed(&sites, 2)?;
        assert_eq!(counter(&sites.map_server.daemon, "rejected/replay")?, 0);
    }
    Ok(())
}

#[test]
#[ignore = "run once for each release that changes what is stored"]
fn archive_the_state_of_this_version() -> Result {
    let archive = archives().join(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"));
    assert!(!archive.exists(), "this version has its archive");
    let mut sites = TwoSites::start(&testbed!(), OPTIONS)?;
    sites.b.host.links().add_address("eth0", ROAMER)?;
    sites
        .b
        .host
        .udp("10.0.9.9", 0)?
        .send_to(b"here", (sites.a.eid, 9))?;
    sites
        .a
        .daemon
        .wait_for_row("map-cache", |row| row["prefix"] == ROAMER)?;
    wait_for_traffic(&sites.a, &sites.b)?;
    sites.b.daemon.cli(&["subscribe", "10.0.77.0/24"])?;
    sites.b.daemon.cli(&["unsubscribe", "10.0.77.0/24"])?;
    // The database takes what has happened so far, and the journals are left with the rest.
    let accepted = "control/map-registers-accepted";
    let server = &sites.map_server.daemon;
    wait_for_count(server, accepted, counter(server, accepted)? + 6)?;

    let expected = json!({
        "subscribers": subscribers(&sites)?,
        "xtr_id": sites.a.daemon.show("status")?["xtr_id"],
        "host": "10.0.9.9",
    });
    fs::write(root(&sites).join(EXPECTED), expected.to_string())?;
    for (_, daemon) in daemons(&mut sites) {
        daemon.kill()?;
    }
    tar(
        &sites,
        "--create",
        &archive,
        &[&DIRECTORIES[..], &[EXPECTED]].concat(),
    )
}

fn subscribers(sites: &TwoSites) -> Result<HashSet<Value>> {
    let table = sites.map_server.daemon.show("subscribers")?;
    let rows = table.as_array().into_iter().flatten();
    Ok(rows
        .map(|row| json!([row["xtr_id"], row["prefix"], row["rlocs"]]))
        .collect())
}

fn archives() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/faults/state")
}

fn root(sites: &TwoSites) -> PathBuf {
    sites.a.router.directory().join("..")
}

fn tar(sites: &TwoSites, verb: &str, archive: &Path, members: &[&str]) -> Result {
    let mut tar = Command::new("tar");
    tar.args([verb, "--gzip", "--file"])
        .arg(archive)
        .args(members);
    assert!(tar.current_dir(root(sites)).status()?.success());
    Ok(())
}
