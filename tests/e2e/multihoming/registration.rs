//! An ETR and its Map-Servers.

use waypost_wire::Message;

use super::*;

/// The Map-Replies that reached site 1 during its first ping: who sent each, and if it was signed.
fn replies_to_a_first_ping(options: Options) -> Result<Vec<(IpAddr, bool)>> {
    let sites = TwoSites::start(&Testbed::for_test(WAYPOST)?, options)?;
    let capture = Capture::start(&sites.a.router, "wan")?;
    sites.a.ping(&sites.b)?;
    let replies = control_messages(&capture)
        .into_iter()
        .filter_map(|(from, to, message)| match message {
            Message::Reply(reply) if to == sites.a.rloc && !reply.probe => {
                Some((from, reply.security.is_some()))
            }
            _ => None,
        });
    Ok(replies.collect())
}

#[test]
fn the_etr_replies_itself_and_signs_under_lisp_sec() -> Result {
    require_root();
    let etr = Family::V4.rloc(2).addr();
    let plain = Options::default()
        .without_pubsub()
        .b("[map-server]\nproxy-reply = false");
    assert_eq!(replies_to_a_first_ping(plain)?, [(etr, false)]);
    let secured = Options {
        a: "[map-resolver]\nlisp-sec-key = { secret = 'wrapping key' }\npubsub = false",
        map_server: "[subscriber]\nlisp-sec-key = { secret = 'wrapping key' }",
        ..plain
    };
    assert_eq!(replies_to_a_first_ping(secured)?, [(etr, true)]);
    Ok(())
}

#[test]
fn every_map_server_is_told_and_a_dead_one_delays_nothing() -> Result {
    let bed = testbed!();
    let b =
        format!("[[map-server]]\naddress = '192.0.2.101'\nkey = {{ secret = '{SITE_SECRET}' }}");
    let options = Options::default()
        .a("[map-resolver]\naddress = '192.0.2.101'")
        .b(&b);
    let mut sites = TwoSites::start(&bed, options)?;
    let second = bed.host("second-server")?;
    sites.core.join(&second, Family::V4.rloc(101))?;
    let _second = Daemon::start(&second, &sites.map_server.config)?;
    let (a, b) = (&sites.a, &sites.b);
    b.daemon.wait_for_row("database", |row| {
        row["map_servers"][1]["state"] == "registered"
    })?;
    a.ping(b)?;

    sites.map_server.daemon.kill()?;
    wait_for_locator(&a.daemon, move_rloc(&b.router, Family::V4, 2)?)?;
    let row = b.daemon.wait_for_row("database", |row| {
        row["map_servers"][1]["state"] == "registered"
    })?;
    assert_eq!(row["map_servers"][0]["state"], "pending");
    assert!(reaches(&a.host, &b.host, b.eid, PATIENCE)?);
    Ok(())
}

#[test]
fn a_site_key_is_rotated_without_a_gap_whichever_end_goes_first() -> Result {
    let bed = testbed!();
    let mut sites = TwoSites::start(&bed, Options::default())?;
    let TwoSites {
        a, b, map_server, ..
    } = &mut sites;
    let flows = a.flow_to(b)?;
    let old = format!("{{ secret = '{SITE_SECRET}' }}");
    let new = "{ id = 1, algorithm = 'hmac-sha256-hkdf', secret = 'next key' }";
    let steps = [
        (true, format!("[{new}, {old}]")),
        (false, format!("[{new}]")),
        (true, format!("[{new}]")),
        (false, format!("[{old}, {new}]")),
        (true, format!("[{old}]")),
    ];
    let mut etr_config = String::new();
    for (step, (at_etr, keys)) in steps.into_iter().enumerate() {
        // A new prefix shows that the two ends still agree.
        let added = format!("10.0.{}.0/24", 100 + step);
        if at_etr {
            etr_config = merged(&b.config, &format!("[map-server]\nkey = {keys}"))?;
        } else {
            let config = merged(&map_server.config, &format!("[site]\nkey = {keys}"))?;
            map_server.node.write_config(&config)?;
            map_server.daemon.cli(&["reload"])?;
        }
        b.daemon.reload(&merged(
            &etr_config,
            &format!("[[database]]\nprefix = '{added}'"),
        )?)?;
        b.daemon.wait_for_row("database", |row| {
            row["prefix"] == added && row["state"] == "registered"
        })?;
    }
    assert_eq!(flows.stop()[0].lost(), 0);
    Ok(())
}

#[test]
fn a_registration_that_fails_says_why() -> Result {
    let bed = testbed!();
    let b = format!(
        "[[database]]
        prefix = '10.7.0.0/24'
        [[map-server]]
        address = '198.51.100.1'
        key = {{ secret = '{SITE_SECRET}' }}"
    );
    let sites = TwoSites::start(&bed, Options::default().b(&b))?;
    let daemon = &sites.b.daemon;
    let refused = daemon.wait_for_row("database", |row| {
        row["map_servers"][0]["state"] == "refused"
    })?;
    assert_eq!(refused["prefix"], "10.7.0.0/24");
    assert!(
        refused["reason"].to_string().contains("instance ID"),
        "{refused}"
    );
    // There is no route to the second server, so nothing for it reaches the wire.
    assert_eq!(refused["map_servers"][1]["state"], "pending");
    wait_for_count(daemon, "control/send-errors", 1)
}

#[test]
fn many_prefixes_are_registered_in_messages_within_the_mtu() -> Result {
    let bed = testbed!();
    let mut sites = TwoSites::start(&bed, Options::default())?;
    let capture = Capture::start(&sites.map_server.node, "wan")?;
    let prefixes: String = (0..1000)
        .map(|n| {
            format!(
                "[[database]]\nprefix = '10.0.{}.{}'\n",
                100 + n / 250,
                n % 250
            )
        })
        .collect();
    sites
        .b
        .daemon
        .reload(&merged(&sites.b.config, &prefixes)?)?;
    wait_until("every prefix to be registered", || {
        let rows = sites.b.daemon.show("database")?;
        let rows = rows.as_array().into_iter().flatten();
        Ok(rows.filter(|row| row["state"] == "registered").count() == 1001)
    })?;
    let largest = capture
        .packets()
        .iter()
        .map(|packet| packet.bytes.len())
        .max();
    assert!((1200..=1280).contains(&largest.unwrap_or(0)), "{largest:?}");
    Ok(())
}
