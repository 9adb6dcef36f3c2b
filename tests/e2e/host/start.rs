//! What stops the start, and how it is said.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const MAP_SERVER: &str = "roles = ['map-server']\n[[site]]\nname = 'a'\nprefixes = '10.0.0.0/16'\nkey = { secret = 's' }";

#[track_caller]
fn assert_refused(node: &Node, config: &str, phrases: &[&str]) {
    let error = Daemon::start(node, config)
        .err()
        .expect("it must not start")
        .to_string();
    for phrase in phrases.iter().chain(&["exit status: 1"]) {
        assert!(error.contains(phrase), "no {phrase:?} in\n{error}");
    }
}

#[test]
fn a_port_or_a_name_in_use_stops_the_start_and_leaves_nothing_behind() -> Result {
    let bed = testbed!();
    let node = bed.router("router")?;
    let (config, rules) = (router_config(1, Options::default())?, node.exec("ip rule")?);
    for port in [4341, 4342] {
        let _squatter = node.udp("0.0.0.0", port)?;
        assert_refused(
            &node,
            &config,
            &[&format!("port {port}"), "in use", "stop the"],
        );
    }
    let _squatter = node.run(|| TcpListener::bind("127.0.0.1:9342"))?;
    let with_metrics = merged(&config, "[metrics]\nlisten = '127.0.0.1:9342'")?;
    assert_refused(&node, &with_metrics, &["TCP port 9342", "in use"]);
    assert_refused(
        &node,
        &merged(&config, "device = 'lo'")?,
        &["\"lo\" already exists"],
    );
    assert_eq!(node.exec("ip rule")?, rules);
    assert!(node.links().index("lisp0").is_err());
    Ok(())
}

#[test]
fn the_control_socket_is_private_and_replaces_nothing_but_a_stale_socket() -> Result {
    let bed = testbed!();
    let (first, second) = (bed.host("first")?, bed.host("second")?);
    let daemon = Daemon::start(&first, MAP_SERVER)?;
    assert_eq!(
        fs::metadata(first.control_socket())?.permissions().mode() & 0o777,
        0o600
    );
    let same_socket = format!(
        "control-socket = {:?}\n{MAP_SERVER}",
        first.control_socket()
    );
    assert_refused(
        &second,
        &same_socket,
        &["in use by another daemon", "control-socket"],
    );
    daemon.show("status")?;

    fs::write(second.control_socket(), "precious")?;
    assert_refused(&second, MAP_SERVER, &["is not a socket"]);
    assert_eq!(fs::read(second.control_socket())?, b"precious");
    Ok(())
}

#[test]
fn a_damaged_or_newer_store_is_refused_and_left_as_it_is() -> Result {
    let bed = testbed!();
    let node = bed.host("server")?;
    Daemon::start(&node, MAP_SERVER)?.stop()?;
    let path = node.state_dir().join("state.redb");
    let sound = fs::read(&path)?;

    let mark_newer = || -> std::result::Result<(), redb::Error> {
        let transaction = redb::Database::open(&path)?.begin_write()?;
        transaction
            .open_table(redb::TableDefinition::<&str, u128>::new("meta"))?
            .insert("format", 99)?;
        Ok(transaction.commit()?)
    };
    mark_newer().expect("the store opens");
    let newer = fs::read(&path)?;
    let overwritten = [&sound[..4096], &vec![0x5a; sound.len() - 4096]].concat();
    for (bytes, verdict) in [
        (&newer[..], "from a newer waypost"),
        (&sound[..sound.len() / 2], "is damaged"),
        (&overwritten, "is damaged"),
        (b"not a database", "is damaged"),
    ] {
        fs::write(&path, bytes)?;
        assert_refused(&node, MAP_SERVER, &[verdict, "state.redb"]);
        assert!(fs::read(&path)? == bytes, "{verdict}: the file changed");
    }
    fs::write(&path, sound)?;
    Daemon::start(&node, MAP_SERVER).map(drop)
}

#[test]
fn a_map_server_answers_only_where_it_is_told_to_listen() -> Result {
    let bed = testbed!();
    let map_server = "listen = '192.0.2.100'";
    let net = TwoSites::start(&bed, Options::default().map_server(map_server))?;
    net.a.ping(&net.b)?;
    // The port is still free on the other addresses.
    net.map_server.node.udp("127.0.0.1", 4342).map(drop)
}
