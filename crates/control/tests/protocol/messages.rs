//! Rules of RFC 9301 and RFC 9303 about single messages, which no flow of its own exercises.

use crate::world::*;

const STRANGER: u8 = 50;

fn plain_request(text: &str) -> MapRequest {
    MapRequest {
        nonce: Nonce(7),
        itr_rlocs: vec![rloc(STRANGER).into()],
        records: vec![RequestRecord {
            prefix: prefix(text).into(),
            notify: false,
        }],
        ..MapRequest::default()
    }
}

/// Sends `request` to RLOC `number` without an ECM, and returns the Map-Replies.
fn send_bare(world: &mut World, number: u8, request: &MapRequest) -> Vec<MapReply> {
    world.sent.clear();
    world.inject(Packet::new(rloc(STRANGER), rloc(number), request.encode()));
    world.sent.iter().filter_map(Packet::reply).collect()
}

fn probe() -> MapRequest {
    MapRequest {
        probe: true,
        ..plain_request(SITE)
    }
}

#[test]
fn a_map_server_drops_a_probe_whether_or_not_it_is_encapsulated() {
    let mut world = World::new();
    assert!(send_bare(&mut world, 100, &probe()).is_empty());
    assert_eq!(world.rejected(SERVER, Reject::WrongRole), 1);
    assert!(world.ask(rloc(STRANGER), &probe()).is_empty());
    assert_eq!(world.rejected(SERVER, Reject::Malformed), 1);
}

#[test]
fn a_petr_or_rtr_answers_a_probe_with_the_probed_locator() {
    let mut world = World::new();
    let mut settings = Settings::default();
    settings.reachability.serves_other_prefixes = true;
    world.add(rloc(10), settings);
    let [reply] = &send_bare(&mut world, 10, &probe())[..] else {
        panic!("not one reply")
    };
    let record = &reply.records[0];
    assert!(reply.probe && record.authoritative && record.locators[0].probed);
    assert_eq!(record.prefix, prefix(SITE).into());
    assert_eq!(record.locators[0].address, rloc(10).into());
}

#[test]
fn a_message_with_an_unknown_afi_is_dropped_and_logged() {
    let mut world = World::new();
    let request = MapRequest {
        source_eid: Address::Other(999, [0; 4].into()),
        ..plain_request(HOST)
    };
    assert!(world.ask(rloc(STRANGER), &request).is_empty());
    let rejected = Event::Rejected {
        from: rloc(STRANGER),
        reason: Reject::Malformed,
    };
    assert!(world.nodes[SERVER].events.contains(&rejected));
}

#[test]
fn a_request_without_an_itr_rloc_is_dropped() {
    let mut world = World::new();
    let request = MapRequest {
        itr_rlocs: vec![],
        ..plain_request(HOST)
    };
    assert!(world.ask(rloc(STRANGER), &request).is_empty());
    assert!(send_bare(&mut world, 1, &request).is_empty());
}

#[test]
fn reserved_bits_are_ignored() {
    let mut world = World::new();
    let mut bytes = plain_request(HOST).encode();
    (bytes[1], bytes[2]) = (bytes[1] | 0x2f, bytes[2] | 0x80);
    let mut packet = encapsulated(rloc(STRANGER), rloc(100), bytes);
    (packet.bytes[2], packet.bytes[3]) = (0xff, 0xff);
    world.inject(packet);
    assert!(world.sent.iter().any(|packet| packet.reply().is_some()));
}

#[test]
fn a_mapping_in_a_request_is_not_cached() {
    let mut world = World::new();
    let request = MapRequest {
        mapping: Some(record("10.0.9.0/24", STRANGER)),
        ..probe()
    };
    assert_eq!(send_bare(&mut world, 2, &request).len(), 1);
    assert_eq!(world.route(ITR, "10.0.9.1"), Route::Miss);
}

#[test]
fn a_proxy_reply_is_sorted_and_has_none_of_the_etrs_own_bits() {
    let mut world = World::new();
    let addresses = ["2001:db8::5", "192.0.2.9", "192.0.2.5"].map(|text| text.parse().unwrap());
    let locators = addresses.map(|address| Locator {
        local: true,
        probed: true,
        ..Locator::new(address, 1, 100)
    });
    let register = MapRegister {
        proxy_reply: true,
        nonce: Nonce(1),
        records: vec![Record {
            authoritative: true,
            ..Record::positive(prefix("10.0.5.0/24"), locators.to_vec(), 10)
        }],
        ..MapRegister::default()
    };
    let bytes = register.encode(&key("site"), MacLength::Full);
    world.inject(Packet::new(rloc(5), rloc(100), bytes));
    let answers = world.ask(rloc(STRANGER), &plain_request("10.0.5.1"));
    let record = answers[0].reply().unwrap().records.remove(0);
    let sorted = [2, 1, 0].map(|index| Locator::new(addresses[index], 1, 100));
    assert_eq!(
        (record.authoritative, record.locators),
        (false, sorted.to_vec())
    );
}

#[test]
fn our_messages_have_the_fields_that_the_rfcs_require() {
    let mut world = World::subscribed();
    world.move_etr(ETR, 11);
    let (mut requests, mut registers) = (0, 0);
    for packet in &world.sent {
        assert_eq!(packet.from.port(), CONTROL_PORT);
        if let (Some(ecm), Some(request)) = (packet.ecm(), packet.request()) {
            assert_eq!(request.records.len(), 1);
            assert_eq!(request.itr_rlocs, [rloc(2).into()]);
            assert!(ecm.source.port() != DATA_PORT && ecm.destination.port() == CONTROL_PORT);
            let inner_checksum = packet.bytes.len() - ecm.payload.len() - 2;
            assert_ne!(packet.bytes[inner_checksum..][..2], [0, 0]);
            requests += 1;
        }
        if let Some(Message::Register(register, _)) = packet.message() {
            assert!(register.lisp_sec && register.identity.is_some());
            assert!(!register.records[0].locators[0].probed);
            registers += 1;
        }
    }
    assert!(requests > 0 && registers > 0);
}

#[test]
fn an_answer_goes_to_the_port_that_a_nat_chose() {
    let mut world = World::new();
    let mut packet = Packet::new(rloc(STRANGER), rloc(1), plain_request(HOST).encode());
    packet.from.set_port(40_000);
    world.inject(packet);
    let reply = world.sent.iter().find(|packet| packet.reply().is_some());
    assert_eq!(reply.unwrap().to.port(), 40_000);
}
