//! What a Map-Server lets sites register and subscribers read.

use waypost_wire::{Action, MacLength, MapRegister, Message, Record};

use super::GUEST_SITE;
use crate::support::visitor::*;
use crate::support::*;

fn signed(register: &MapRegister, secret: &str) -> Vec<u8> {
    register.encode(&default_key(secret), MacLength::Full)
}

#[test]
fn a_site_cannot_register_or_withdraw_anothers_prefix_or_instance() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default().map_server(GUEST_SITE))?;
    let (server, guest) = (&net.map_server, Visitor::join(&bed, &net.core, 9)?);

    guest.send(
        server.address,
        &signed(&guest.register(1, &["10.0.2.0/24"]), "guest key"),
    )?;
    wait_for_count(&server.daemon, "rejected/auth-failure", 1)?;

    // Beside a record of its own, the others pass authentication.
    let prefixes = [
        "10.0.9.0/24",
        "10.0.2.0/24",
        "10.0.2.2/32",
        "10.0.8.0/23",
        "[7]10.0.9.0/24",
    ];
    let mut register = guest.register(2, &prefixes);
    register.records.push(Record {
        ttl_minutes: 0,
        ..guest.claim("10.0.2.0/24")
    });
    guest.send(server.address, &signed(&register, "guest key"))?;
    let Message::Notify(confirmation, _) = guest.receive()? else {
        panic!("no confirmation")
    };
    assert_eq!(confirmation.records, [guest.claim("10.0.9.0/24")]);
    assert_eq!(counter(&server.daemon, "rejected/not-in-site")?, 5);

    let locators = |eid| {
        guest
            .ask(server.address, &guest.request(7, eid, false))
            .map(|answer| answer.locators())
    };
    assert_eq!(locators("10.0.9.1")?, [guest.address]);
    assert_eq!(locators("10.0.2.2")?, [net.b.rloc]);
    assert!(locators("10.0.8.1")?.is_empty() && locators("[7]10.0.9.1")?.is_empty());
    net.a.ping(&net.b)
}

#[test]
fn a_recorded_register_cannot_be_played_again_even_after_a_crash() -> Result {
    let bed = testbed!();
    let core = bed.switch("core")?;
    let mut server = MapServer::start(&bed, &core, Options::default())?;
    let site = Visitor::join(&bed, &core, 9)?;
    let recorded = signed(&site.register(1, &["10.0.9.0/24"]), SITE_SECRET);
    let mut withdrawal = site.register(2, &["10.0.9.0/24"]);
    withdrawal.records[0].ttl_minutes = 0;
    for datagram in [&recorded, &signed(&withdrawal, SITE_SECRET)] {
        site.send(server.address, datagram)?;
        assert!(matches!(site.receive()?, Message::Notify(..)));
    }

    server.daemon.restart()?;
    site.send(server.address, &recorded)?;
    wait_for_count(&server.daemon, "rejected/replay", 1)?;
    let sites = server.daemon.show("sites")?;
    assert_eq!(sites.as_array().map(Vec::len), Some(1));
    assert_eq!(sites[0]["state"], "unregistered");
    Ok(())
}

#[test]
fn a_subscriber_cannot_read_outside_its_policy() -> Result {
    let bed = testbed!();
    let map_server = r#"
        [server]
        answer-anyone = false
        [subscriber]
        rlocs = ["192.0.2.0/29"]
        prefixes = ["10.0.1.0/24"]
    "#;
    let net = TwoSites::start(&bed, Options::default().map_server(map_server))?;
    let server = net.map_server.address;
    let (listed, unlisted) = (
        Visitor::join(&bed, &net.core, 5)?,
        Visitor::join(&bed, &net.core, 66)?,
    );

    let allowed = listed.ask(server, &listed.request(1, "10.0.1.2", true))?;
    assert!(allowed.subscribed);
    assert_eq!(allowed.locators(), [net.a.rloc]);

    let mut nonces = (1..).map(|step| step << 40);
    for (visitor, prefix) in [
        (&listed, "10.0.2.2"),
        (&listed, "10.0.0.0/16"),
        (&listed, "[7]10.0.1.2"),
        (&unlisted, "10.0.1.2"),
    ] {
        for (notify, nonce) in [true, false].into_iter().zip(&mut nonces) {
            let answer = visitor.ask(server, &visitor.request(nonce, prefix, notify))?;
            assert!(
                !answer.subscribed && answer.locators().is_empty(),
                "{prefix}: {answer:?}"
            );
            assert_eq!(answer.records[0].action, Action::PolicyDenied, "{prefix}");
        }
    }

    // Nor does naming a listed subscriber's RLOC and IDs subscribe anyone.
    let denied = counter(&net.map_server.daemon, "rejected/policy-denied")?;
    unlisted.send(
        server,
        &unlisted.encapsulate(listed.request(1 << 50, "10.0.1.0/25", true).encode()),
    )?;
    wait_for_count(&net.map_server.daemon, "rejected/policy-denied", denied + 1)?;
    assert_eq!(
        net.map_server
            .daemon
            .show("subscribers")?
            .as_array()
            .map(Vec::len),
        Some(1)
    );
    Ok(())
}
