//! Changing the configuration under traffic, and stopping.

use serde_json::json;

use crate::support::*;

fn flows(net: &TwoSites) -> Result<[Flows; 2]> {
    Ok([net.a.flow_to(&net.b)?, net.b.flow_to(&net.a)?])
}

/// By SIGHUP, and waits until it is applied.
fn reload(daemon: &mut Daemon, config: &str) -> Result {
    let before = counter(daemon, "control/reloads")?;
    daemon.reload(config)?;
    wait_for_count(daemon, "control/reloads", before + 1)
}

#[test]
fn keys_prefixes_locators_and_servers_change_without_losing_a_packet_or_a_subscription() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let second = bed.host("second-server")?;
    net.core.join(&second, "192.0.2.101/24")?;
    let second = Daemon::start(&second, &net.map_server.config)?;
    let (flows, subscribers) = (flows(&net)?, net.map_server.daemon.monitor()?);

    let keys = "key = [{ id = 1, secret = 'next' }, { secret = 'site key' }]";
    reload(
        &mut net.map_server.daemon,
        &merged(&net.map_server.config, &format!("[site]\n{keys}"))?,
    )?;
    let mut config = net.b.config.clone();
    for change in [
        "[map-server]\nkey = { id = 1, secret = 'next' }",
        "eid-space = ['10.0.0.0/15']\n[[database]]\nprefix = '10.0.22.0/24'",
        "[rloc]\nweight = 7",
        "[[map-server]]\naddress = '192.0.2.101'\nkey = { secret = 'site key' }",
        "[[map-resolver]]\naddress = '192.0.2.101'\npubsub-key = { secret = 'subscriber key' }",
        "[routing]\ntable = 9000\npriority = 900",
        "[forwarding]\nsource-ports = 3\n[offloads]\ngso = false\n[log]\nlevel = 'debug'",
    ] {
        config = merged(&config, change)?;
        reload(&mut net.b.daemon, &config)?;
    }

    net.a
        .daemon
        .wait_for_row("map-cache", |row| row["locators"][0]["weight"] == 7)?;
    for server in [&net.map_server.daemon, &second] {
        server.wait_for_row("sites", |row| {
            row["prefix"] == "10.0.22.0/24" && row["state"] == "registered"
        })?;
    }
    assert!(
        net.b
            .router
            .exec("ip route get 10.1.0.1")?
            .contains("lisp0 table 9000")
    );
    assert!(!net.b.router.exec("ip rule")?.contains("4341"));
    flows.into_iter().try_for_each(assert_lossless)?;
    // Events come in order, so this subscription has to be the first that the Map-Server mentions.
    net.a.daemon.cli(&["subscribe", "10.0.22.0/24"])?;
    let first = subscribers.wait_for(|event| event["event"].to_string().contains("subscriber-"))?;
    assert_eq!(first["prefix"], "10.0.22.0/24", "{first}");
    Ok(())
}

#[test]
fn a_bad_file_leaves_the_old_configuration_running_and_says_so() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let (flows, daemon) = (flows(&net)?, &mut net.a.daemon);
    let good = merged(&net.a.config, "[[database]]\nprefix = '10.0.11.0/24'")?;
    for (bad, complaint) in [
        (good.clone() + "= oops", "line"),
        (
            merged(&good, "site-id = 5")?,
            "`site-id` cannot change while the daemon runs",
        ),
        (merged(&good, "device = 'lan'")?, "already exists"),
    ] {
        daemon.reload(&bad)?;
        daemon.wait_for_log(complaint)?;
        let status = daemon.show("status")?;
        assert!(
            status["reload_error"]
                .as_str()
                .is_some_and(|error| error.contains(complaint)),
            "{status}"
        );
        assert!(daemon.show("database")?[1].is_null());
    }
    assert!(daemon.log().contains("the old configuration keeps running"));

    reload(daemon, &good)?;
    assert!(daemon.show("status")?["reload_error"].is_null());
    assert_eq!(daemon.show("database")?[1]["prefix"], "10.0.11.0/24");
    flows.into_iter().try_for_each(assert_lossless)
}

#[test]
fn either_signal_withdraws_registrations_and_subscriptions() -> Result {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let bed = testbed!();
        let mut net = TwoSites::start(&bed, Options::default())?;
        net.a.ping(&net.b)?;
        let xtr_id = net.b.daemon.show("status")?["xtr_id"].take();
        let server = &net.map_server.daemon;
        let mentions_b = |table| -> Result<bool> {
            Ok(server
                .show(table)?
                .as_array()
                .into_iter()
                .flatten()
                .any(|row| row["xtr_id"] == xtr_id))
        };
        assert!(mentions_b("sites")? && mentions_b("subscribers")?);

        net.b.daemon.signal(signal)?;
        assert!(net.b.daemon.wait()?.success());
        wait_until("the withdrawals", || {
            Ok(!mentions_b("sites")? && !mentions_b("subscribers")?)
        })?;
        wait_until("the other site to hear", || {
            let cached = net.a.daemon.show("map-cache 10.0.2.2")?;
            Ok(cached == json!([]) || cached[0]["locators"] == json!([]))
        })?;
    }
    Ok(())
}

#[test]
fn relative_paths_mean_the_same_at_a_reload() -> Result {
    let bed = testbed!();
    let node = bed.router("router")?;
    let paths = "state-dir = 'state'\ncontrol-socket = 'control.sock'\n";
    node.write_config(&(paths.to_owned() + &router_config(1, Options::default())?))?;
    let mut command = node.waypost(&["run", "--config", "waypost.toml"]);
    command.current_dir(node.directory());
    Daemon::start_command(&node, command)?
        .cli(&["reload"])
        .map(drop)
}

#[test]
fn the_service_manager_hears_of_each_stage() -> Result {
    let bed = testbed!();
    let node = bed.router("router")?;
    node.write_config(&router_config(1, Options::default())?)?;
    let path = node.directory().join("notify");
    let manager = std::os::unix::net::UnixDatagram::bind(&path)?;
    manager.set_read_timeout(Some(PATIENCE))?;
    let hears = |wanted: &str| -> Result {
        let mut message = [0; 256];
        let length = manager.recv(&mut message)?;
        let message = String::from_utf8_lossy(&message[..length]);
        assert!(message.starts_with(wanted), "{message}");
        Ok(())
    };
    let mut command = node.run_command();
    command.env("NOTIFY_SOCKET", path);
    let mut daemon = node.spawn(command)?;
    hears("READY=1")?;
    assert!(node.exec("ip route get 10.0.2.2")?.contains("lisp0"));
    daemon.signal(Signal::SIGHUP)?;
    hears("RELOADING=1\nMONOTONIC_USEC=")?;
    hears("READY=1")?;
    daemon.stop()?;
    hears("STOPPING=1")
}
