//! The Map-Server with routers that do things otherwise than ours.

use crate::world::*;

/// A Map-Register without IDs, from the ETR at this address, for `SITE` at that same address.
fn register(number: u8, nonce: u64, change: impl FnOnce(&mut MapRegister)) -> Packet {
    let mut register = MapRegister {
        nonce: Nonce(nonce),
        records: vec![record(SITE, number)],
        proxy_reply: true,
        ..MapRegister::default()
    };
    change(&mut register);
    Packet::new(
        rloc(number),
        rloc(100),
        register.encode(&key("site"), MacLength::Full),
    )
}

/// Our ETR has stopped, and left `SITE` unregistered.
fn without_etr(change: impl FnOnce(&mut MapServerSettings, &mut ItrSettings)) -> World {
    let mut world = World::with(change);
    world.set_database(ETR, &[]);
    world.kill(ETR);
    world.sent.clear();
    world
}

fn sent_to(world: &World, number: u8) -> Vec<Packet> {
    let sent = world.sent.iter().filter(|p| p.to.ip() == rloc(number));
    sent.cloned().collect()
}

fn sites(world: &World) -> Vec<SiteRow> {
    let page = world.router(SERVER).sites(Cursor::default(), world.now);
    page.unwrap().rows
}

fn use_lisp_sec(itr: &mut ItrSettings, pubsub: bool) {
    itr.resolvers = vec![Resolver {
        lisp_sec_keys: vec![key("lisp-sec")],
        pubsub,
        ..Resolver::new(rloc(100))
    }];
}

#[test]
fn two_etrs_without_xtr_ids_are_told_apart() {
    let mut world = without_etr(|_, _| {});
    world.inject(register(51, 500, |_| {}));
    world.inject(register(52, 7, |_| {}));
    assert_eq!(world.rejected(SERVER, Reject::Replay), 0);
    let notice = sent_to(&world, 51)[0].notify().unwrap();
    assert_eq!(notice.records[0].locators[0].address, rloc(52).into());
    // Neither the old ETR's late refresh nor its withdrawal touches the new one's registration.
    world.inject(register(51, 501, |_| {}));
    assert_eq!(world.send(HOST), to(52));
    world.inject(register(51, 502, |r| r.records[0].ttl_minutes = 0));
    assert_eq!(world.route(ITR, HOST), to(52));
}

#[test]
fn a_map_register_without_an_xtr_id_cannot_be_replayed_from_another_address() {
    let mut world = without_etr(|_, _| {});
    let old = register(51, 1, |_| {});
    world.inject(old.clone());
    world.inject(register(52, 1, |_| {}));
    world.start(SERVER);
    world.inject(Packet::new(rloc(66), rloc(100), old.bytes.clone()));
    world.inject(old);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 2);
}

#[test]
fn an_etr_without_an_xtr_id_can_return_to_an_earlier_address() {
    let mut world = without_etr(|_, _| {});
    for (nonce, number) in (1..).zip([51, 52, 51, 52]) {
        world.inject(register(number, nonce, |_| {}));
        assert_eq!(world.send(HOST), to(number));
        world.run(11.0);
    }
}

#[test]
fn random_nonces_are_named_with_their_setting_and_a_mere_replay_is_not() {
    let mut world = without_etr(|_, _| {});
    for nonce in [9, 8] {
        world.inject(register(51, nonce, |_| {}));
    }
    assert!(!sites(&world)[0].random_nonces);
    for nonce in [
        0x67ab_931f_9e8b_974a,
        0x3e3b_d1d1_f80a_12da,
        0x7b03_36b1_8e10_a8c4,
    ] {
        world.inject(register(51, nonce, |_| {}));
    }
    let reason = sites(&world)[0].reason.clone().unwrap();
    assert!(reason.contains("192.0.2.51 are random") && reason.contains("replay-check = false"));
    let logged = |event: &&Event| matches!(event, Event::RandomNonces { .. });
    assert_eq!(world.nodes[SERVER].events.iter().filter(logged).count(), 1);
}

#[test]
fn a_plain_request_is_answered_under_the_lisp_sec_key_of_an_entry_with_only_ids() {
    for pubsub in [false, true] {
        let mut world = World::with(|server, itr| {
            let entry = &mut server.subscribers[0];
            (entry.xtr_id, entry.rlocs) = (Some(XtrId([ITR as u8; 16])), Vec::new());
            entry.prefixes = vec![prefix(SITE)];
            (server.answer_anyone, server.max_subscriptions) = (false, 0);
            use_lisp_sec(itr, pubsub);
        });
        assert_eq!(world.send(HOST), to(1));
        world.run(2.0);
        world.command(Command::Clear(None));
        world.command(Command::Lookup(prefix(HOST)));
        assert_eq!(world.route(ITR, HOST), to(1));
        world.command(Command::Lookup(prefix("10.0.3.1")));
        assert_eq!(
            world.last(Packet::reply).records[0].action,
            Action::PolicyDenied
        );
        assert_eq!(world.rejected(SERVER, Reject::AuthFailure), 0);
    }
}

/// Sends a request from port 50000, and returns the ports that were answered and the first answer.
fn ask_from_another_port(
    world: &mut World,
    number: u8,
    request: &MapRequest,
) -> (Vec<u16>, Packet) {
    let mut packet = encapsulated(rloc(number), rloc(100), request.encode());
    let mut ecm = packet.ecm().unwrap();
    ecm.source.set_port(50_000);
    (packet.from, packet.bytes) = (ecm.source, ecm.encode());
    world.sent.clear();
    world.inject(packet);
    let answers = sent_to(world, number);
    (
        answers.iter().map(|p| p.to.port()).collect(),
        answers[0].clone(),
    )
}

#[test]
fn an_xtr_that_asks_from_another_port_is_answered_on_4342_too() {
    let mut world = World::with(|server, _| server.subscribers[0].prefixes = vec![prefix(SITE)]);
    let request = |nonce, text| subscription(Identity::default(), rloc(50), Nonce(nonce), &[text]);
    let (ports, confirmation) = ask_from_another_port(&mut world, 50, &request(1, SITE));
    assert_eq!(ports, [50_000, CONTROL_PORT]);
    // Its ack from 4342 settles where it listens.
    let ack = (confirmation.notify().unwrap()).encode_ack(&key("pubsub"), MacLength::Full);
    world.inject(Packet::new(rloc(50), rloc(100), ack.clone()));
    world.sent.clear();
    world.set_addresses(ETR, vec![rloc(11)]);
    world.run(0.005);
    let ports: Vec<u16> = sent_to(&world, 50).iter().map(|p| p.to.port()).collect();
    assert_eq!(ports, [CONTROL_PORT]);

    let unsubscription = MapRequest {
        itr_rlocs: vec![Address::None],
        ..request(10, SITE)
    };
    for request in [unsubscription, request(20, "10.0.3.0/24")] {
        assert_eq!(
            ask_from_another_port(&mut world, 50, &request).0,
            [50_000, CONTROL_PORT]
        );
    }
}

#[test]
fn a_router_gets_no_copy_of_what_lig_beside_it_asked_for() {
    let mut world = World::new();
    let request = subscription(Identity::default(), rloc(2), Nonce(1), &[SITE]);
    let (ports, _) = ask_from_another_port(&mut world, 2, &request);
    assert!(ports.iter().all(|&port| port == 50_000));
}

#[test]
fn the_one_time_key_of_a_plain_request_cannot_make_a_subscription() {
    let mut world = World::new();
    let answers = [false, true].map(|notify| {
        let mut request = subscription(Identity::default(), rloc(50), Nonce(1), &[SITE]);
        request.records[0].notify = notify;
        let mut ecm = encapsulated(rloc(50), rloc(100), request.encode())
            .ecm()
            .unwrap();
        ecm.security = Some(EcmSecurity::request(
            &Otk::new([7; 16]),
            Nonce(1),
            &key("lisp-sec"),
        ));
        world.inject(Packet::new(rloc(50), rloc(100), ecm.encode()));
        world.sent.pop().unwrap()
    });
    assert!(!answers[0].reply().unwrap().records[0].locators.is_empty());
    assert_eq!(refusal(&answers[1..]), Action::AuthFailure);
    assert!(world.scopes().is_empty());
}

#[test]
fn two_etrs_of_one_site_id_without_proxy_replies_both_serve_the_prefix() {
    for (site_id, moves) in [(9, false), (0, true)] {
        let mut world = without_etr(|_, itr| use_lisp_sec(itr, false));
        for number in [51, 52] {
            world.inject(register(number, 1, |register| {
                let (xtr_id, site_id) = (XtrId([number; 16]), SiteId(site_id));
                register.identity = Some(Identity { xtr_id, site_id });
                (register.proxy_reply, register.lisp_sec) = (false, number == 51);
            }));
        }
        world.send(HOST);
        let to_older = sent_to(&world, 51);
        assert_eq!(to_older.iter().any(|p| p.notify().is_some()), moves);
        let passed_on = to_older.iter().find_map(Packet::ecm);
        assert_eq!(passed_on.is_none(), moves);
        if let Some(security) = passed_on.and_then(|ecm| ecm.security) {
            let nonce = world.last(Packet::request).nonce;
            let otk = security.unwrap_otk(nonce, &key("site")).unwrap();
            let reply = MapReply {
                nonce,
                ..MapReply::default()
            };
            let signed = Packet::new(
                rloc(51),
                rloc(2),
                reply.encode_as_etr(&security, &otk).unwrap(),
            );
            assert!(signed.reply().unwrap().security.unwrap().etr_cant_sign());
        }
    }
}

#[test]
fn a_request_for_a_source_dest_lcaf_gets_a_negative_reply() {
    let mut world = World::new();
    let mut request = subscription(Identity::default(), rloc(50), Nonce(1), &[SITE]);
    // RFC 8060 §5.3: type 12, from 10.0.2.0/24 to 10.0.1.0/24.
    let lcaf = [
        0, 0, 12, 0, 0, 16, 0, 0, 24, 24, 0, 1, 10, 0, 2, 0, 0, 1, 10, 0, 1, 0,
    ];
    request.records[0].prefix.address = Address::Other(16387, lcaf.into());
    for notify in [true, false] {
        request.records[0].notify = notify;
        let answers = world.ask(rloc(50), &request);
        assert_eq!(refusal(&answers), Action::NativelyForward);
        let asked = world
            .sent
            .pop()
            .unwrap()
            .reply()
            .unwrap()
            .records
            .remove(0)
            .prefix;
        let sent = encapsulated(rloc(50), rloc(100), request.encode())
            .request()
            .unwrap();
        assert_eq!(asked, sent.records[0].prefix);
    }
}

#[test]
fn a_site_can_have_the_server_reply_for_etrs_that_do_not_ask() {
    for proxy_reply in [false, true] {
        let mut world = without_etr(|server, _| server.sites[0].proxy_reply = proxy_reply);
        world.inject(register(51, 1, |register| register.proxy_reply = false));
        assert_eq!(world.send(HOST) == to(51), proxy_reply);
        assert_eq!(sent_to(&world, 51).is_empty(), proxy_reply);
        assert_eq!(world.scopes().len(), usize::from(proxy_reply));
    }
}
