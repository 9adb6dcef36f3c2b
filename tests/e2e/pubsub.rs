//! RFC 9437 between real daemons. The control crate's own tests go through every rule and race.

use waypost_wire::{MacLength, MapNotify, Message};

use crate::support::visitor::{Visitor, default_key};
use crate::support::*;

/// Site b gets a new RLOC, and site a hears of it without asking.
fn a_move_is_published(net: &TwoSites) -> Result {
    net.a.ping(&net.b)?;
    let requests = counter(&net.a.daemon, "control/map-requests-sent")?;
    let moved = move_rloc(&net.b.router, Family::V4, 2)?;
    wait_for_locator(&net.a.daemon, moved)?;
    assert!(counter(&net.a.daemon, "control/publications-applied")? > 0);
    assert_eq!(
        counter(&net.a.daemon, "control/map-requests-sent")?,
        requests
    );
    net.a.ping(&net.b)
}

const NO_SMR: &str = "[smr]\nsend = false\n";

#[test]
fn a_move_is_published_under_a_key_from_lisp_sec() -> Result {
    let bed = testbed!();
    let key = r#"lisp-sec-key = { secret = "one-time key wrap" }"#;
    let options = Options {
        without_pubsub: true,
        routers: &format!("{NO_SMR}[map-resolver]\n{key}"),
        map_server: &format!("[subscriber]\n{key}"),
        ..Options::default()
    };
    a_move_is_published(&TwoSites::start(&bed, options)?)
}

#[test]
fn a_move_is_published_under_a_single_nonce_and_a_truncated_hkdf_mac() -> Result {
    let bed = testbed!();
    let key = r#"pubsub-key = { id = 4, algorithm = "hmac-sha256-hkdf", secret = "derived" }"#;
    let options = Options {
        routers: &format!("{NO_SMR}[map-cache]\nsingle-nonce = true\n[map-resolver]\n{key}"),
        map_server: &format!(
            "[server]\nsingle-nonce = true\n[subscriber]\nmac-length = 'truncated'\n{key}"
        ),
        ..Options::default()
    };
    a_move_is_published(&TwoSites::start(&bed, options)?)
}

#[test]
fn a_subscription_configured_at_the_map_server_needs_no_request() -> Result {
    let bed = testbed!();
    let xtr_id = "xtr-id = '000102030405060708090a0b0c0d0e0f'";
    let options = Options {
        routers: NO_SMR,
        a: &format!(
            "{xtr_id}\n[map-cache]\nclear-at-start = false\n[map-resolver]\naccept-unsolicited = true\ninitial-nonce = 7"
        ),
        map_server: &format!(
            "[[static-subscription]]\n{xtr_id}\nprefix = '10.0.2.0/24'\nrlocs = '192.0.2.1'\ninitial-nonce = 7\nlocked = true\npubsub-key = {{ secret = '{PUBSUB_SECRET}' }}"
        ),
        ..Options::default()
    };
    let net = TwoSites::start(&bed, options)?;
    wait_for_locator(&net.a.daemon, net.b.rloc)?;
    a_move_is_published(&net)?;
    assert_eq!(counter(&net.a.daemon, "control/map-requests-sent")?, 0);
    Ok(())
}

#[test]
fn a_map_resolver_passes_subscriptions_on_to_the_map_server() -> Result {
    let bed = testbed!();
    let options = Options {
        a: "[map-resolver]\naddress = '192.0.2.101'\n[map-cache]\nclear-at-start = false",
        routers: NO_SMR,
        map_server: "[[trusted-resolver]]\naddress = '192.0.2.101'",
        ..Options::default()
    };
    let net = TwoSites::start(&bed, options)?;
    let node = bed.host("map-resolver")?;
    net.core.join(&node, Family::V4.rloc(101))?;
    let resolver = Daemon::start(
        &node,
        &format!(
            r#"
        roles = ["map-server"]
        [[subscriber]]
        rlocs = ["192.0.2.0/24"]
        pubsub-key = {{ secret = "{PUBSUB_SECRET}" }}
        [[delegation]]
        address = "192.0.2.100"
        prefixes = ["10.0.0.0/16"]
        "#
        ),
    )?;
    a_move_is_published(&net)?;
    assert!(counter(&resolver, "control/map-requests-forwarded")? > 0);
    Ok(())
}

#[test]
fn a_wide_subscription_gets_thousands_of_prefixes_and_their_withdrawal() -> Result {
    const HOSTS: usize = 3000;
    let bed = testbed!();
    let hosts = (0..HOSTS).map(|n| {
        format!(
            "[[database]]\nprefix = '10.0.{}.{}'\n",
            64 + n / 256,
            n % 256
        )
    });
    let options = Options {
        b: &hosts.collect::<String>(),
        ..Options::default()
    };
    let mut net = TwoSites::start(&bed, options)?;
    net.a.daemon.cli(&["subscribe", "10.0.0.0/16"])?;
    let cached = |count: usize| {
        wait_until(&format!("{count} entries"), || {
            Ok(net.a.daemon.show("status")?["sizes"]["map_cache"] == count)
        })
    };
    // Both sites' own prefixes, and the negative entry around them.
    cached(HOSTS + 3)?;
    net.b.daemon.reload(&router_config(2, options)?)?;
    cached(3)
}

#[test]
fn a_site_that_appears_inside_a_negative_entry_is_reached_at_once() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    net.a
        .host
        .udp("0.0.0.0", 0)?
        .send_to(b"anyone?", "10.0.9.2:9")?;
    net.a
        .daemon
        .wait_for_row("map-cache", |row| row["action"] == "natively-forward")?;
    let requests = counter(&net.a.daemon, "control/map-requests-sent")?;

    let late = Site::start(&bed, &net.core, 9, Options::default(), "")?;
    wait_for_locator(&net.a.daemon, late.rloc)?;
    net.a.ping(&late)?;
    assert_eq!(
        counter(&net.a.daemon, "control/map-requests-sent")?,
        requests
    );
    Ok(())
}

#[test]
fn a_forged_or_replayed_map_notify_changes_nothing_and_is_counted_and_logged() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default().routers(NO_SMR))?;
    let capture = Capture::start(&net.a.router, "wan")?;
    a_move_is_published(&net)?;
    let about_b = |notify: &MapNotify| {
        notify
            .records
            .iter()
            .any(|r| r.prefix.to_string() == "10.0.2.0/24")
    };
    let notifies: Vec<MapNotify> = (control_messages(&capture).into_iter())
        .filter_map(|(.., message)| match message {
            Message::Notify(notify, _) if about_b(&notify) => Some(notify),
            _ => None,
        })
        .collect();
    let locators = || {
        Ok::<_, waypost_testbed::Error>(
            net.a.daemon.show("map-cache 10.0.2.2")?[0]["locators"].clone(),
        )
    };
    let before = locators()?;
    assert!(before.is_array());

    let visitor = Visitor::join(&bed, &net.core, 66)?;
    let nonce = notifies[notifies.len() - 1].nonce.plus(1);
    let forged = MapNotify {
        nonce,
        records: vec![visitor.claim("10.0.2.0/24")],
        identity: None,
    };
    for (notify, secret, reason) in [
        (&notifies[0], PUBSUB_SECRET, "replay"),
        (&forged, "guess", "auth-failure"),
    ] {
        visitor.send(
            net.a.rloc,
            &notify.encode(&default_key(secret), MacLength::Full),
        )?;
        wait_for_count(&net.a.daemon, &format!("rejected/{reason}"), 1)?;
        wait_until("the log line", || Ok(net.a.daemon.log().contains(reason)))?;
    }
    assert_eq!(locators()?, before);
    Ok(())
}
