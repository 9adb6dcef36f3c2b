//! Who can make or move a binding, and the limits of a relay.

use super::*;

fn relayed_register(packet: &Packet) -> Option<(RelayEcm, MapRegister)> {
    let NatMessage::Ecm(ecm, _) = NatMessage::decode(&packet.bytes).ok()?? else {
        return None;
    };
    let Message::Register(register, _) = Message::decode(&ecm.packet.payload).ok()? else {
        return None;
    };
    (ecm.hop == RelayHop::ToRelay).then_some((ecm, register))
}

/// A Map-Register for the relay at 192.0.2.100 as the draft has it, with no signed address.
fn unsigned_address_register(
    from: SocketAddr,
    identity: Identity,
    nonce: u64,
    eid: &str,
    secret: &str,
) -> Packet {
    let register = MapRegister {
        proxy_reply: true,
        want_notify: true,
        nonce: Nonce(nonce),
        records: vec![record(eid, 100)],
        identity: Some(identity),
        ..MapRegister::default()
    };
    let to = (rloc(100), CONTROL_PORT).into();
    let packet = ControlPacket {
        source: (PRIVATE, CONTROL_PORT).into(),
        destination: to,
        payload: register.encode(&key(secret), MacLength::Full),
    };
    let hop = RelayHop::ToRelay;
    let bytes = RelayEcm { hop, packet }.encode(None);
    Packet {
        from,
        ..Packet::new(from.ip(), to.ip(), bytes)
    }
}

#[test]
fn a_copy_of_a_map_register_from_elsewhere_moves_no_binding_even_if_it_comes_first() {
    let (mut world, laptop) = with_laptop(&[100]);
    let binding = world.binding(SERVER, LAPTOP);
    world.lose(|packet| relayed_register(packet).is_some());
    world.sent.clear();
    world.run(60.0);
    let unseen = world
        .sent
        .iter()
        .rfind(|packet| relayed_register(packet).is_some());
    let unseen = unseen.unwrap().clone();
    let (ecm, register) = relayed_register(&unseen).unwrap();
    let from = STRANGER.into();

    world.inject(Packet {
        from,
        ..unseen.clone()
    });
    assert_eq!(world.rejected(SERVER, Reject::WrongSource), 1);
    // Nor can the signed address be cut off.
    let mut cut = ecm;
    let (_, length, _) = NatInfo::decode_after_message(&cut.packet.payload).unwrap();
    cut.packet.payload.truncate(length);
    world.inject(Packet {
        from,
        bytes: cut.encode(None),
        ..unseen.clone()
    });
    assert_eq!(world.rejected(SERVER, Reject::AuthFailure), 1);
    assert_eq!(world.binding(SERVER, LAPTOP), binding);

    // The real one then has a rival with its nonce at the relay, and is still confirmed.
    let accepted = world.counted(SERVER, Counter::RegistersAccepted);
    world.inject(unseen);
    assert_eq!(
        world.counted(SERVER, Counter::RegistersAccepted),
        accepted + 1
    );
    let answer = world
        .sent
        .iter()
        .rfind(|packet| ControlPacket::is_in(&packet.bytes))
        .unwrap();
    let inside = ControlPacket::decode_data(&answer.bytes).unwrap().payload;
    assert!(
        matches!(Message::decode(&inside), Ok(Message::Notify(it, _)) if it.nonce == register.nonce)
    );
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn an_old_map_register_from_its_own_address_does_not_bring_that_binding_back() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| {
        server(settings).sites[0].replay_check = false
    });
    let old = world
        .sent
        .iter()
        .rfind(|packet| relayed_register(packet).is_some());
    let old = old.unwrap().clone();
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    world.run(MOMENT);
    world.inject(old);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn without_a_signed_address_a_replay_and_a_close_race_bind_nothing() {
    let (mut world, _) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| {
        server(settings).sites[0].replay_check = false
    });
    let (home, eid) = (SocketAddr::from((rloc(60), 4341)), "10.0.8.2");
    let register =
        |from, nonce| unsigned_address_register(from, Identity::default(), nonce, eid, "site");
    world.inject(register(home, 77));
    assert_eq!(world.binding(SERVER, eid), Some(home));

    world.inject(register(STRANGER.into(), 77));
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);
    world.deliver_after(DELAY, register(STRANGER.into(), 5));
    world.inject(register(home, 5));
    assert!(world.rejected(SERVER, Reject::WrongSource) > 0);
    assert_eq!(world.binding(SERVER, eid), Some(home));
}

#[test]
fn a_site_cannot_move_anothers_binding_by_using_its_ids() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| {
        server(settings).sites.push(Site {
            name: "other".into(),
            prefixes: vec![prefix("172.16.0.0/24")],
            keys: vec![key("other")],
            replay_check: true,
            proxy_reply: false,
        });
    });
    let identity = world.nodes[laptop].identity;
    for (nonce, eid) in [(1 << 40, "172.16.0.1"), (1 << 41, LAPTOP)] {
        world.inject(unsigned_address_register(
            STRANGER.into(),
            identity,
            nonce,
            eid,
            "other",
        ));
    }
    assert_eq!(world.binding(SERVER, "172.16.0.1"), Some(STRANGER.into()));
    assert!(world.delivers(ITR, LAPTOP, laptop));
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    assert!(outage(&mut world, laptop, false) < secs(1));
}

#[test]
fn a_relay_serves_only_its_own_map_servers_under_their_key() {
    let (mut world, laptop) = with_laptop(&[101]);
    let relay = laptop - 1;
    let sent = world
        .sent
        .iter()
        .rfind(|packet| relayed_register(packet).is_some());
    let sent = sent.unwrap().clone();
    let (mut ecm, _) = relayed_register(&sent).unwrap();
    ecm.packet.destination = STRANGER.into();
    world.inject(Packet {
        bytes: ecm.encode(None),
        ..sent
    });
    assert_eq!(world.rejected(relay, Reject::PolicyDenied), 1);

    world.reconfigure(SERVER, |settings| {
        settings.nat.relays[0].keys = vec![key("guess")]
    });
    let binding = world.binding(relay, LAPTOP);
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    world.run(MOMENT);
    assert!(world.rejected(relay, Reject::AuthFailure) > 0);
    assert_eq!(world.binding(relay, LAPTOP), binding);
}

#[test]
fn bindings_have_a_limit_that_spares_those_that_exist() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| settings.nat.max_bindings = 2);
    world.set_database(laptop, &[LAPTOP, "10.0.8.2", "10.0.8.3"]);
    assert_eq!(world.router(SERVER).sizes().bindings, 2);
    assert_eq!(world.rejected(SERVER, Reject::BindingsFull), 1);
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    assert!(outage(&mut world, laptop, false) < secs(1));
    world.input(laptop, Input::Stop);
    world.run(MOMENT);
    assert_eq!(world.router(SERVER).sizes().bindings, 0);
}

#[test]
fn a_move_notice_passes_the_relay_and_the_newer_site_gets_the_binding() {
    let (mut world, laptop) = with_laptop(&[100]);
    let other = world.add(rloc(9), laptop_settings("10.0.8.2"));
    world.roam(other, rloc(52), Some(PRIVATE.into()));
    world.run(2.0);
    world.set_database(other, &[LAPTOP]);
    world.run(200.0);
    assert!(world.delivers(ITR, LAPTOP, other));

    world.add_etr(10, &[LAPTOP]);
    let moved = |event: &Event| matches!(event, Event::MovedAway { locators, .. } if *locators == [rloc(10)]);
    assert!(
        [laptop, other]
            .iter()
            .all(|&id| world.nodes[id].events.iter().any(moved))
    );
}

#[test]
fn info_replies_are_no_amplifier() {
    let (mut world, _) = with_laptop(&[100, 101, 102]);
    let request = Info {
        nonce: Nonce(7),
        prefix: prefix(LAPTOP).into(),
        ..Info::default()
    };
    let (site, guess) = (key("site"), key("guess"));
    let signed = |key| Some((key, MacLength::Full));
    let to_relay = |payload| {
        let (source, destination) = (STRANGER.into(), (rloc(100), CONTROL_PORT).into());
        let packet = ControlPacket {
            source,
            destination,
            payload,
        };
        let hop = RelayHop::ToRelay;
        RelayEcm { hop, packet }.encode(None)
    };
    // Each request is sent three times. The numbers are the answers, and those that are larger.
    for (bytes, expected) in [
        (request.encode(None), (0, 0)),
        (request.encode_request(None, rloc(100), 0), (3, 0)),
        (request.encode_request(signed(&guess), rloc(100), 8), (0, 0)),
        (request.encode_request(signed(&site), rloc(100), 8), (3, 0)),
        (request.encode(signed(&site)), (1, 1)),
        (to_relay(request.encode(None)), (0, 0)),
        (to_relay(request.encode_request(None, rloc(100), 2)), (3, 0)),
    ] {
        world.sent.clear();
        (0..3).for_each(|_| world.inject(Packet::new(STRANGER.0.into(), rloc(100), bytes.clone())));
        let answers = world
            .sent
            .iter()
            .filter(|packet| packet.to.ip() == IpAddr::from(STRANGER.0));
        let larger = answers
            .clone()
            .filter(|packet| packet.bytes.len() > bytes.len());
        assert_eq!((answers.count(), larger.count()), expected);
    }
}

#[test]
fn an_old_map_register_is_not_passed_on_again() {
    let (mut world, _) = with_laptop(&[100]);
    let old = world.sent.iter().find(|it| relayed_register(it).is_some());
    let old = old.unwrap().clone();
    world.run(6.0);
    let relayed = world.counted(SERVER, Counter::RegistersRelayed);
    world.inject(old);
    assert_eq!(world.counted(SERVER, Counter::RegistersRelayed), relayed);
}

#[test]
fn a_notice_is_passed_to_only_a_few_routers_that_share_its_nonce() {
    let (mut world, _) = with_laptop(&[100]);
    for number in 1..50 {
        let identity = Identity {
            xtr_id: XtrId([100 + number; 16]),
            site_id: SiteId(0),
        };
        let eid = format!("10.0.9.{number}");
        world.inject(unsigned_address_register(
            STRANGER.into(),
            identity,
            77,
            &eid,
            "site",
        ));
    }
    let notice = MapNotify {
        nonce: Nonce(77),
        records: vec![record("10.0.9.1", 66)],
        identity: None,
    };
    world.sent.clear();
    let forged = notice.encode(&key("guess"), MacLength::Full);
    world.inject(Packet::new(rloc(100), rloc(100), forged));
    let copies = world.sent.iter().filter(|it| it.to == STRANGER.into());
    assert_eq!(copies.count(), 4);
}

#[test]
fn a_map_register_that_is_taken_out_of_its_ecm_uses_up_no_nonce() {
    let (mut world, laptop) = with_laptop(&[101]);
    world.fate =
        Box::new(|packet| Vec::from_iter(relayed_register(packet).is_none().then_some(DELAY)));
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    world.run(MOMENT);
    let unseen = world.sent.iter().rfind(|it| relayed_register(it).is_some());
    let unseen = unseen.unwrap().clone();
    let (ecm, _) = relayed_register(&unseen).unwrap();
    world.inject(Packet::new(
        STRANGER.0.into(),
        rloc(100),
        ecm.packet.payload,
    ));
    assert_eq!(world.rejected(SERVER, Reject::WrongSource), 1);
    world.inject(unseen);
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn a_flood_from_behind_the_same_nat_does_not_silence_the_relay() {
    let (mut world, laptop) = with_laptop(&[100]);
    let is_keepalive = |it: &&Packet| {
        it.from == world.binding(SERVER, LAPTOP).unwrap() && relayed_register(it).is_none()
    };
    let own = world.sent.iter().find(is_keepalive).unwrap().clone();
    let from = (rloc(51), 666).into();
    (0..2000).for_each(|_| {
        world.deliver_after(
            DELAY,
            Packet {
                from,
                ..own.clone()
            },
        )
    });
    world.deliver_after(DELAY, own.clone());
    world.sent.clear();
    world.run(MOMENT);
    assert!(world.rejected(SERVER, Reject::RateLimited) > 900);
    assert!(world.sent.iter().any(|packet| packet.to == own.from));
    assert!(world.delivers(ITR, LAPTOP, laptop));
}
