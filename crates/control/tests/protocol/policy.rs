//! Who may subscribe, at what pace, and under which keys.

use crate::world::*;

#[test]
fn the_source_rlocs_ids_and_prefix_must_all_be_on_the_subscriber_list() {
    let allowed = Identity {
        xtr_id: XtrId([7; 16]),
        site_id: SiteId(7),
    };
    let mut world = World::with(|server, _| {
        let subscriber = &mut server.subscribers[0];
        (subscriber.xtr_id, subscriber.site_id) = (Some(allowed.xtr_id), Some(allowed.site_id));
        subscriber.prefixes = vec![prefix(SITE)];
    });
    let (inside, outside) = (rloc(50), [198, 51, 100, 1].into());
    for (source, identity, itr_rloc, wanted) in [
        (outside, allowed, inside, SITE),
        (inside, allowed, outside, SITE),
        (
            inside,
            Identity {
                xtr_id: XtrId([8; 16]),
                ..allowed
            },
            inside,
            SITE,
        ),
        (
            inside,
            Identity {
                site_id: SiteId(8),
                ..allowed
            },
            inside,
            SITE,
        ),
        (inside, allowed, inside, "10.0.0.0/16"),
    ] {
        let answers = world.ask(
            source,
            &subscription(identity, itr_rloc, Nonce(1), &[wanted]),
        );
        assert_eq!(refusal(&answers), Action::PolicyDenied);
    }
    assert!(world.scopes().is_empty());
    world.ask(inside, &subscription(allowed, inside, Nonce(1), &[SITE]));
    assert_eq!(world.scopes(), [SITE]);
}

#[test]
fn a_subscriber_without_a_key_is_refused_with_act_5() {
    let mut world = World::with(|server, _| server.subscribers[0].pubsub_keys.clear());
    let answers = world.ask(
        rloc(50),
        &subscription(Identity::default(), rloc(50), Nonce(1), &[SITE]),
    );
    assert_eq!(refusal(&answers), Action::AuthFailure);
}

#[test]
fn a_refused_itr_says_why_and_goes_on_with_plain_requests() {
    let mut world = World::with(|server, _| server.subscribers.clear());
    world.keep_sending(HOST, 2);
    assert_eq!(world.route(ITR, HOST), to(1));
    let row = &world.subscriptions(ITR)[0];
    assert_eq!(row.state, "refused");
    assert!(row.reason.as_ref().unwrap().contains("policy"));
}

#[test]
fn a_wrong_pubsub_key_is_named_as_the_reason() {
    let mut world = World::with(|_, itr| itr.resolvers[0].pubsub_keys = vec![key("typo")]);
    assert_eq!(world.send(HOST), Route::Miss);
    assert!(
        world.subscriptions(ITR)[0]
            .reason
            .as_ref()
            .unwrap()
            .contains("compare the keys")
    );
}

#[test]
fn a_request_whose_ids_are_missing_is_dropped_and_logged() {
    let mut world = World::new();
    let whole = subscription(Identity::default(), rloc(50), Nonce(1), &[SITE]).encode();
    for missing in [8, 24] {
        world.inject(encapsulated(
            rloc(50),
            rloc(100),
            whole[..whole.len() - missing].to_vec(),
        ));
        let logged = Event::Rejected {
            from: rloc(50),
            reason: Reject::Malformed,
        };
        assert_eq!(world.nodes[SERVER].events.pop(), Some(logged));
    }
    assert!(world.sent.is_empty());
}

#[test]
fn past_a_limit_on_subscriptions_the_answer_is_a_map_reply() {
    let limits: [fn(&mut MapServerSettings); 2] = [
        |s| s.max_subscriptions = 1,
        |s| s.max_subscriptions_per_xtr = 1,
    ];
    for limit in limits {
        let mut world = World::with(|server, _| limit(server));
        world.add_etr(3, &["10.0.3.0/24"]);
        world.send(HOST);
        assert_eq!(world.send("10.0.3.1"), to(3));
        assert_eq!(world.log(Packet::reply).len(), 1);
        assert_eq!(world.scopes(), [SITE]);
        assert_eq!(world.rejected(SERVER, Reject::SubscriptionsFull), 1);
    }
}

#[test]
fn over_the_pace_a_subscriber_gets_a_map_reply_and_subscribes_later() {
    let mut world = World::with(|server, _| server.notify_rate_per_xtr = 1);
    world.add_etr(3, &["10.0.3.0/24"]);
    world.send(HOST);
    assert_eq!(world.send("10.0.3.1"), to(3));
    assert_eq!(world.log(Packet::reply).len(), 1);
    world.keep_sending("10.0.3.1", 62);
    assert_eq!(world.scopes(), [SITE, "10.0.3.0/24"]);
}

#[test]
fn the_pace_never_delays_the_first_change_and_merges_the_rest() {
    let paces: [fn(&mut MapServerSettings); 2] =
        [|s| s.notify_rate_per_xtr = 1, |s| s.notify_rate = 1];
    for pace in paces {
        let mut world = World::with(|server, _| pace(server));
        world.send(HOST);
        world.run(2.0);
        world.sent.clear();
        for number in 3..8 {
            world.add_etr(number, &[&format!("10.0.1.{number}")]);
        }
        assert_eq!(
            (world.route(ITR, "10.0.1.3"), world.route(ITR, "10.0.1.4")),
            (to(3), to(1))
        );
        world.run(2.0);
        let [(first, _), (second, merged)] = &world.log(Packet::notify)[..] else {
            panic!("not two")
        };
        assert_eq!(
            (second.at.since(first.at), merged.records.len()),
            (secs(1), 4)
        );
    }
}

#[test]
fn every_algorithm_works_at_both_mac_lengths() {
    for algorithm in Algorithm::ALL {
        for mac_length in [MacLength::Full, MacLength::Truncated] {
            let keys = vec![Key::new(3, algorithm, b"secret")];
            let mut world = World::with(|server, itr| {
                (
                    server.subscribers[0].pubsub_keys,
                    server.subscribers[0].mac_length,
                ) = (keys.clone(), mac_length);
                itr.resolvers[0].pubsub_keys = keys;
            });
            assert_eq!(world.send(HOST), to(1));
            let Message::NotifyAck(_, auth) = world.last(Packet::message) else {
                panic!("no ack")
            };
            assert_eq!(auth.mac_length(), mac_length);
        }
    }
}

#[test]
fn a_key_rotates_without_a_gap() {
    let (old, new) = (
        key("pubsub"),
        Key::new(1, Algorithm::HmacSha256Hkdf, b"new"),
    );
    let mut world = World::subscribed();
    let steps = [
        (ITR, vec![old.clone(), new.clone()]),
        (SERVER, vec![new.clone(), old]),
        (ITR, vec![new.clone()]),
        (SERVER, vec![new]),
    ];
    for (number, (node, keys)) in (11..).zip(steps) {
        world.reconfigure(node, |settings| match node {
            ITR => itr(settings).resolvers[0].pubsub_keys = keys,
            _ => server(settings).subscribers[0].pubsub_keys = keys,
        });
        world.move_etr(ETR, number);
        assert_eq!(world.route(ITR, HOST), to(number));
        world.run(4.0);
    }
    assert_eq!(world.counted(SERVER, Counter::Retransmissions), 0);
    assert_eq!(world.log(Packet::request).len(), 1);
}

#[test]
fn a_subscriber_taken_off_the_list_is_told_and_hears_no_more() {
    let mut world = World::subscribed();
    world.reconfigure(SERVER, |settings| server(settings).subscribers.clear());
    world.run(2.0);
    world.move_etr(ETR, 11);
    assert_eq!(
        world.last(Packet::notify).records[0].action,
        Action::AuthFailure
    );
    assert_eq!(world.route(ITR, HOST), Route::Miss);
}

#[test]
fn an_xtr_id_that_one_entry_names_is_closed_to_the_others() {
    let named = Identity {
        xtr_id: XtrId([7; 16]),
        site_id: SiteId(7),
    };
    let mut world = World::with(|server, _| {
        let rlocs = vec!["198.51.100.0/24".parse().unwrap()];
        server.subscribers.push(Subscriber {
            rlocs,
            xtr_id: Some(named.xtr_id),
            ..server.subscribers[0].clone()
        });
    });
    let answers = world.ask(rloc(50), &subscription(named, rloc(50), Nonce(1), &[SITE]));
    assert_eq!(refusal(&answers), Action::PolicyDenied);
}

#[test]
fn a_map_reply_that_guesses_the_nonce_of_a_refresh_changes_nothing() {
    let mut world = World::subscribed();
    let nonce = world.last(Packet::notify).nonce.plus(1);
    world.kill(SERVER);
    world.keep_sending(HOST, 60);
    assert!(
        world
            .log(Packet::request)
            .iter()
            .any(|(_, request)| request.nonce == nonce)
    );
    let forged = MapReply {
        nonce,
        records: vec![record(SITE, 66)],
        ..MapReply::default()
    };
    world.inject(Packet::new(rloc(66), rloc(2), forged.encode()));
    assert_eq!(world.route(ITR, HOST), to(1));
}
