//! The parts of RFC 9301 that PubSub stands on, and falls back to.

use crate::world::*;

fn world() -> World {
    World::with(|_, itr| itr.resolvers[0].pubsub_keys.clear())
}

/// Answers the ITR's next request about `HOST` in the server's place.
fn answer(world: &mut World, records: Vec<Record>) {
    let nonce = world.last(Packet::request).nonce;
    world.inject(Packet::new(
        rloc(100),
        rloc(2),
        MapReply {
            nonce,
            records,
            ..MapReply::default()
        }
        .encode(),
    ));
}

#[test]
fn a_plain_answer_lasts_for_its_ttl_unless_it_is_in_use() {
    let mut world = world();
    world.reconfigure(ETR, |settings| etr(settings).database[0].ttl_minutes = 1);
    world.run(MOMENT);
    assert_eq!(world.send(HOST), to(1));
    let request = world.last(Packet::request);
    assert!(!request.records[0].notify && request.identity.is_none());
    world.nodes[ITR].deltas.clear();
    world.keep_sending(HOST, 200);
    assert!(world.nodes[ITR].deltas.is_empty());
    world.run(125.0);
    assert_eq!(world.route(ITR, HOST), Route::Miss);
}

#[test]
fn negative_replies_have_the_widest_prefix_and_the_right_ttl() {
    let mut world = world();
    for (host, widest, minutes) in [
        ("10.0.3.1", "10.0.2.0/23", 1),
        ("11.0.0.1", "11.0.0.0/8", 15),
    ] {
        assert_eq!(world.send(host), NATIVE);
        let expected = Record::negative(prefix(widest), Action::NativelyForward, minutes);
        assert_eq!(world.last(Packet::reply).records, [expected]);
    }
}

#[test]
fn every_negative_action_is_cached_as_given() {
    use Action::*;
    for action in [
        NoAction,
        NativelyForward,
        SendMapRequest,
        Drop,
        PolicyDenied,
        AuthFailure,
    ] {
        let mut world = world();
        world.kill(SERVER);
        world.send(HOST);
        answer(&mut world, vec![Record::negative(prefix(SITE), action, 5)]);
        let expected = if action == SendMapRequest {
            Route::Miss
        } else {
            Route::Negative(action)
        };
        assert_eq!(
            (world.route(ITR, HOST), world.router(ITR).sizes().map_cache),
            (expected, 1)
        );
    }
}

#[test]
fn a_reply_with_ttl_0_removes_the_entry() {
    let mut world = world();
    world.send(HOST);
    world.kill(SERVER);
    world.command(Command::Lookup(prefix(SITE)));
    answer(
        &mut world,
        vec![Record {
            ttl_minutes: 0,
            ..record(SITE, 1)
        }],
    );
    assert_eq!(world.route(ITR, HOST), Route::Miss);
}

#[test]
fn a_server_without_pubsub_answers_a_subscription_with_a_map_reply() {
    let mut world = World::new();
    world.kill(SERVER);
    world.send(HOST);
    answer(&mut world, vec![record(SITE, 1), record("10.0.3.0/24", 66)]);
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "10.0.3.1")),
        (to(1), Route::Miss)
    );
    assert_eq!(world.subscriptions(ITR)[0].state, "plain");
}

#[test]
fn a_site_that_wants_no_proxy_answers_for_itself_and_is_not_subscribed_to() {
    let mut world = World::new();
    world.reconfigure(ETR, |settings| {
        etr(settings).map_servers[0].proxy_reply = false
    });
    world.run(2.0);
    assert_eq!(world.send(HOST), to(1));
    assert_eq!(world.last_packet(Packet::reply).from.ip(), rloc(1));
    assert!(world.scopes().is_empty());
}

#[test]
fn requests_for_one_prefix_go_once_a_second_with_a_pause_after_ten_retries() {
    let mut world = world();
    world.kill(SERVER);
    let start = world.now;
    for _ in 0..420 {
        world.forward(ITR, HOST.parse().unwrap());
        world.run(0.1);
    }
    let times: Vec<u64> = world
        .log(Packet::request)
        .iter()
        .map(|(packet, _)| packet.at.since(start).as_secs())
        .collect();
    assert_eq!(times[..13], [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 40, 41]);
}

#[test]
fn the_second_resolver_is_used_when_the_first_is_down() {
    let mut world = World::with(|_, itr| itr.resolvers.insert(0, resolver(rloc(101))));
    world.keep_sending(HOST, 2);
    assert_eq!(world.route(ITR, HOST), to(1));
    assert_eq!(world.send("10.0.3.1"), NATIVE);
}

#[test]
fn replies_to_one_address_are_limited() {
    let mut world = World::with(|server, _| server.reply_rate = 10);
    let request = MapRequest {
        identity: None,
        ..subscription(Identity::default(), rloc(50), Nonce(1), &[HOST])
    };
    for number in 0..100 {
        world.deliver_after(
            DELAY,
            encapsulated(rloc(150 + number), rloc(100), request.encode()),
        );
    }
    world.run(MOMENT);
    assert_eq!(
        (
            world.sent.len(),
            world.rejected(SERVER, Reject::RateLimited)
        ),
        (10, 90)
    );
}

#[test]
fn the_xtrs_of_a_site_merge_their_locators_on_request() {
    let mut world = World::subscribed();
    world.reconfigure(ETR, |settings| etr(settings).map_servers[0].merge = true);
    let settings = world.nodes[ETR].settings.clone();
    let second = world.add(rloc(3), settings);
    world.run(2.0);
    assert_eq!(
        world.route(ITR, HOST),
        to(3),
        "under another Site-ID it is a move"
    );
    world.input(second, Input::Stop);
    world.run(MOMENT);
    world.nodes[second].identity.site_id = world.nodes[ETR].identity.site_id;
    world.start(second);
    world.run(2.0);
    assert_eq!(world.route(ITR, HOST), Route::To(vec![rloc(1), rloc(3)]));
    world.input(second, Input::Stop);
    world.run(MOMENT);
    assert_eq!(world.route(ITR, HOST), to(1));
}

#[test]
fn a_map_register_needs_the_key_the_prefix_and_a_new_nonce() {
    let mut world = World::subscribed();
    let register = |text: &str, nonce: u64, secret: &str| {
        let register = MapRegister {
            proxy_reply: true,
            nonce: Nonce(nonce),
            records: vec![record(text, 66)],
            ..MapRegister::default()
        };
        Packet::new(
            rloc(66),
            rloc(100),
            register.encode(&key(secret), MacLength::Full),
        )
    };
    world.inject(register("10.0.3.0/24", 5, "site"));
    for (packet, reason) in [
        (register(SITE, 6, "guess"), Reject::AuthFailure),
        (register("11.0.0.0/24", 6, "site"), Reject::NotInSite),
        (register(SITE, 5, "site"), Reject::Replay),
    ] {
        world.inject(packet);
        assert_eq!(world.rejected(SERVER, reason), 1);
    }
    assert_eq!(world.router(SERVER).sizes().registrations, 2);

    world.reconfigure(SERVER, |settings| {
        server(settings).sites[0].replay_check = false
    });
    world.inject(register(SITE, 5, "site"));
    assert_eq!(world.route(ITR, HOST), to(66));
}

#[test]
fn a_static_entry_outranks_what_is_learned_for_its_prefix() {
    let locators = vec![Locator::new(rloc(9), 1, 1)];
    let fixed = StaticMapping {
        prefix: prefix(SITE),
        locators,
        action: Action::NoAction,
    };
    let mut world = World::with(|_, itr| itr.static_mappings = vec![fixed]);
    world.command(Command::Subscribe(prefix("10.0.0.0/16")));
    assert_eq!(world.route(ITR, HOST), to(9));
    world.reconfigure(ITR, |settings| itr(settings).static_mappings.clear());
    world.run(2.0);
    assert_eq!(world.route(ITR, HOST), to(1));
}

#[test]
fn while_every_locator_is_down_the_itr_asks_again_with_back_off() {
    let mut world = world();
    world.send(HOST);
    world.run(2.0);
    world.sent.clear();
    let start = world.now;
    for _ in 0..40 {
        let destination = HOST.parse().unwrap();
        world.input(
            ITR,
            Input::Observed(waypost_map_cache::Observation::NoLocator { destination }),
        );
        world.run(1.0);
    }
    let times: Vec<u64> = world
        .log(Packet::request)
        .iter()
        .map(|(packet, _)| packet.at.since(start).as_secs())
        .collect();
    assert_eq!(times, [0, 1, 3, 7, 15, 31]);
}

#[test]
fn an_smr_only_prompts_a_request_which_names_the_source_eid() {
    let mut world = world();
    world.send(HOST);
    world.run(2.0);
    let own: Eid = "10.0.2.5".parse().unwrap();
    let smr = MapRequest {
        smr: true,
        source_eid: HOST.parse::<Eid>().unwrap().into(),
        itr_rlocs: vec![rloc(66).into()],
        records: vec![RequestRecord {
            prefix: EidPrefix::host(own).into(),
            notify: false,
        }],
        mapping: Some(record(SITE, 66)),
        ..MapRequest::default()
    };
    world.inject(Packet::new(rloc(66), rloc(2), smr.encode()));
    let request = world.last(Packet::request);
    assert!(request.smr_invoked && request.source_eid.eid() == Some(own));
    assert_eq!(world.route(ITR, HOST), to(1));
}

#[test]
fn the_server_shows_whose_a_map_register_was() {
    let mut world = World::with(|server, _| {
        let site = |name: &str, own| Site {
            name: name.into(),
            prefixes: vec![prefix(own), prefix("10.0.9.0/24")],
            ..server.sites[0].clone()
        };
        server.sites = vec![site("a", SITE), site("b", "10.0.3.0/24")];
    });
    let second = world.add_etr(3, &["10.0.3.0/24"]);
    world.set_database(second, &["10.0.3.0/24", "10.0.9.7"]);
    world.add_etr(4, &["11.0.0.0/24"]);
    let rows = world
        .router(SERVER)
        .sites(Cursor::default(), world.now)
        .unwrap()
        .rows;
    let row = |text: &str| {
        rows.iter()
            .find(|row| row.prefix == prefix(text).net())
            .unwrap()
    };
    assert_eq!(row("10.0.9.7").site, "b");
    assert!(row(SITE).reason.as_ref().unwrap().ends_with("not-in-site"));
}
