//! Peers that follow the letter of the RFCs, and know none of our conventions.

use crate::world::*;

fn identity(number: u8) -> Identity {
    Identity {
        xtr_id: XtrId([number; 16]),
        site_id: SiteId(number.into()),
    }
}

fn ack(packet: &Packet) -> Packet {
    let bytes = packet
        .notify()
        .unwrap()
        .encode_ack(&key("pubsub"), MacLength::Full);
    Packet {
        from: packet.to,
        to: packet.from,
        bytes,
        at: packet.at,
    }
}

/// Subscribes from an RLOC, and acks the confirmation, which it returns.
fn subscribe(world: &mut World, number: u8, nonce: u64, wanted: &str) -> MapNotify {
    let answers = world.ask(
        rloc(number),
        &subscription(identity(number), rloc(number), Nonce(nonce), &[wanted]),
    );
    world.inject(ack(&answers[0]));
    answers[0].notify().unwrap()
}

fn sent_to(world: &World, number: u8) -> Vec<Packet> {
    world
        .sent
        .iter()
        .filter(|packet| packet.to.ip() == rloc(number))
        .cloned()
        .collect()
}

#[test]
fn one_subscribers_ack_does_not_stand_for_anothers_at_the_same_nonce() {
    let mut world = World::new();
    world.reconfigure(SERVER, |settings| settings.rfc_timers = true);
    subscribe(&mut world, 50, 1, SITE);
    subscribe(&mut world, 51, 1, SITE);
    world.sent.clear();
    world.move_etr(ETR, 11);
    for _ in 0..2 {
        let ack = ack(&sent_to(&world, 50)[0]);
        world.inject(ack);
    }
    world.run(4.0);
    assert_eq!(
        (sent_to(&world, 50).len(), sent_to(&world, 51).len()),
        (1, 2)
    );
}

#[test]
fn a_subscriber_that_asks_from_one_port_and_listens_on_the_control_port_is_found() {
    let mut world = World::new();
    let payload = subscription(identity(50), rloc(50), Nonce(1), &[SITE]).encode();
    let mut ecm = encapsulated(rloc(50), rloc(100), payload).ecm().unwrap();
    ecm.source.set_port(50_000);
    world.inject(Packet::new(rloc(50), rloc(100), ecm.encode()));
    world.run(3.0);
    let heard = sent_to(&world, 50)
        .into_iter()
        .find(|packet| packet.to.port() == CONTROL_PORT);
    world.inject(ack(&heard.unwrap()));
    world.sent.clear();
    world.move_etr(ETR, 11);
    assert_eq!(sent_to(&world, 50)[0].to.port(), CONTROL_PORT);
}

#[test]
fn two_hosts_of_one_prefix_can_each_be_subscribed_to_with_a_first_nonce() {
    let mut world = World::new();
    for host in ["10.0.1.5", "10.0.1.6"] {
        assert_eq!(
            subscribe(&mut world, 50, 1, host).records[0].prefix,
            prefix(SITE).into()
        );
        world.run(10.0);
    }
}

#[test]
fn a_refresh_just_after_a_restart_is_told_what_has_been_registered() {
    let mut world = World::new();
    subscribe(&mut world, 50, 1, SITE);
    world.start(SERVER);
    world.move_etr(ETR, 11);
    let last = sent_to(&world, 50).pop().unwrap().notify().unwrap();
    assert_eq!(
        subscribe(&mut world, 50, last.nonce.0 + 1, SITE).records,
        last.records
    );
}

#[test]
fn etrs_of_different_sites_may_have_the_same_xtr_id() {
    let mut world = World::subscribed();
    let old = world.add_etr(3, &[HOST]);
    let new = world.add_etr(4, &[]);
    world.nodes[new].identity.xtr_id = world.nodes[old].identity.xtr_id;
    world.start(new);
    world.set_database(new, &[HOST]);
    world.set_database(old, &[]);
    assert_eq!(world.route(ITR, HOST), to(4));
}

#[test]
fn an_etr_is_passed_only_the_records_that_the_asker_may_read() {
    let mut world = World::with(|server, _| server.subscribers[0].prefixes = vec![prefix(SITE)]);
    world.set_database(ETR, &[SITE, "10.0.3.0/24"]);
    world.reconfigure(ETR, |settings| {
        etr(settings).map_servers[0].proxy_reply = false
    });
    world.run(2.0);
    let request = MapRequest {
        identity: None,
        ..subscription(identity(50), rloc(50), Nonce(1), &[HOST, "10.0.3.1"])
    };
    let records = world
        .ask(rloc(50), &request)
        .into_iter()
        .flat_map(|packet| packet.reply().unwrap().records);
    let told: Vec<Prefix> = records
        .filter(|record| !record.locators.is_empty())
        .map(|record| record.prefix)
        .collect();
    assert_eq!(told, [prefix(SITE).into()]);
}
