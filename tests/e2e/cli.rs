//! The commands, as an operator uses them.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Output};

use serde_json::json;

use crate::support::*;

fn waypost(arguments: &[&str]) -> Result<Output> {
    Ok(Command::new(WAYPOST).args(arguments).output()?)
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
    for role in ["xtr", "Map-Server", "border", "rtr", "relay", "mobile-node"] {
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
fn check_warns_of_an_eid_space_that_is_missing_or_covers_a_server() -> Result {
    let file = tempfile::NamedTempFile::new()?;
    let path = file.path().display().to_string();
    let example = include_str!("../../examples/xtr.toml");
    for (from, to, warning) in [
        ("\neid-space", "\n#", "no `eid-space`"),
        (
            "10.0.0.0/16",
            "192.0.0.0/16",
            "covers the server 192.0.2.100",
        ),
    ] {
        fs::write(&path, example.replace(from, to))?;
        assert_says(&waypost(&["check", "--config", &path])?, true, &[warning]);
    }
    assert!(printed(&waypost(&["check", &path])?).contains("put --config before it"));
    Ok(())
}

#[test]
fn show_prints_every_table_aligned_and_as_json() -> Result {
    let bed = testbed!();
    let roaming = "[[dynamic-eid]]\nprefix = '10.0.1.128/25'\ninterface = 'lan'\nstatic-hosts = ['10.0.1.200']";
    let net = TwoSites::start(&bed, Options::default().a(roaming))?;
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
    let doctor = node.output(beside(node, &["doctor"]))?;
    assert_says(&doctor, false, &["host bits", "still runs"]);
    let lig = node.output(beside(node, &["lig", "10.0.2.7"]))?;
    assert_says(&lig, true, &["host bits", "answer from 192.0.2.100"]);
    assert!(
        daemon
            .cli(&["unsubscribe", "10.0.7.0/24"])?
            .contains("nothing was done")
    );
    Ok(())
}

#[test]
fn showing_a_large_cache_holds_up_neither_forwarding_nor_a_move() -> Result {
    // Many times what a socket's buffer holds, so the daemon is still in the middle of the table.
    const ENTRIES: usize = 10_000;
    let bed = testbed!();
    let entry =
        |number| format!("[[static-mapping]]\nprefix = 'fd00:{number:x}::/32'\naction = 'drop'\n");
    let entries: String = (1..=ENTRIES).map(entry).collect();
    let net = TwoSites::start(&bed, Options::default().a(&entries))?;
    net.a.ping(&net.b)?;

    let mut reader = BufReader::new(UnixStream::connect(net.a.router.control_socket())?);
    reader.get_mut().write_all(b"{\"map-cache\":null}\n")?;
    reader.fill_buf()?;
    let moved = move_rloc(&net.b.router, Family::V4, 2)?;
    wait_until("the move", || {
        let locators = &net.a.daemon.show("map-cache 10.0.2.2")?[0]["locators"];
        Ok(locators[0]["address"] == moved.to_string())
    })?;
    net.a.ping(&net.b)?;

    let lines: Vec<_> = reader.lines().collect::<std::io::Result<_>>()?;
    assert_eq!(
        (lines.len(), lines[ENTRIES + 1].as_str()),
        (ENTRIES + 2, "\"done\"")
    );
    assert_eq!(
        net.a.daemon.cli(&["show", "map-cache"])?.lines().count(),
        ENTRIES + 2
    );
    Ok(())
}
