//! What a subscription covers, and how long it lives.

use crate::world::*;

const WIDE: &str = "10.0.0.0/16";

#[test]
fn a_miss_is_answered_with_the_best_match_and_its_more_specifics() {
    let mut world = World::new();
    world.add_etr(3, &["10.0.1.128/25", "10.0.1.9"]);
    world.send(HOST);
    assert_eq!(
        [HOST, "10.0.1.9", "10.0.1.200"].map(|host| world.route(ITR, host)),
        [to(1), to(3), to(3)]
    );
}

#[test]
fn a_more_specific_is_published_and_its_withdrawal_removes_it_alone() {
    let mut world = World::subscribed();
    let other = world.add_etr(3, &[HOST]);
    assert_eq!(world.last(Packet::notify).records.len(), 1);
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "10.0.1.8")),
        (to(3), to(1))
    );
    world.set_database(other, &[]);
    assert_eq!(world.route(ITR, HOST), to(1));
}

#[test]
fn a_miss_among_many_hosts_gets_one_record_that_follows_its_cover() {
    let mut world = World::new();
    world.set_database(ETR, &[WIDE]);
    world.add_hosts(3, 1000);
    assert_eq!(world.send("10.0.200.1"), to(1));
    assert_eq!(world.scopes(), ["10.0.128.0/17"]);
    assert_eq!(world.send("10.0.64.5"), to(3));
    assert_eq!(world.router(ITR).sizes().map_cache, 2);
    world.move_etr(ETR, 11);
    assert_eq!(world.route(ITR, "10.0.200.1"), to(11));
}

#[test]
fn a_wide_subscription_gets_everything_and_no_packet_goes_astray_meanwhile() {
    let mut world = World::new();
    world.set_database(ETR, &[WIDE]);
    let hosts = world.add_hosts(3, 2000);
    let mut seen = 0;
    world.lose(move |_| {
        seen += 1;
        seen % 7 == 0
    });
    world.input(ITR, Input::Command(Command::Subscribe(prefix(WIDE))));
    let until = world.now + secs(100);
    while world.step(until).is_some() {
        for host in ["10.0.64.0", "10.0.68.1", "10.0.71.207"] {
            assert!([Route::Miss, to(3)].contains(&world.route(ITR, host)));
        }
    }
    assert_eq!(world.router(ITR).sizes().map_cache, 2001);

    // A refresh does not send it all again, and a change of all of it arrives.
    world.heal();
    world.sent.clear();
    world.run(61.0);
    assert!(world.log(Packet::notify).len() <= 2);
    world.move_etr(hosts, 13);
    world.run(5.0);
    let snapshot = world.router(ITR).snapshot();
    assert_eq!(
        snapshot
            .mappings
            .iter()
            .filter(|(_, m)| Route::of(Some(m)) == to(13))
            .count(),
        2000
    );
}

#[test]
fn a_prefix_registered_inside_a_negative_entry_is_reached_at_once() {
    let mut world = World::new();
    assert_eq!(world.send("10.0.3.1"), NATIVE);
    // The least specific prefix that holds no registration.
    assert_eq!(world.scopes(), ["10.0.2.0/23"]);
    assert_eq!(world.last(Packet::notify).records[0].ttl_minutes, 15);
    world.add_etr(3, &["10.0.3.0/24"]);
    assert_eq!(
        (world.route(ITR, "10.0.3.1"), world.route(ITR, "10.0.2.1")),
        (to(3), NATIVE)
    );
}

#[test]
fn a_temporary_subscription_ends_after_its_configured_time() {
    let mut world = World::with(|server, itr| {
        (server.temporary_ttl, itr.refresh_interval) = (secs(120), secs(600))
    });
    assert_eq!(world.send("172.16.0.1"), NATIVE);
    assert_eq!(world.last(Packet::notify).records[0].ttl_minutes, 2);
    world.run(119.0);
    assert_eq!(world.scopes(), ["128.0.0.0/1"]);
    world.run(2.0);
    assert!(world.scopes().is_empty());
    assert_eq!(world.route(ITR, "172.16.0.1"), Route::Miss);
}

#[test]
fn a_carved_out_prefix_is_not_published_until_it_is_subscribed_to() {
    let mut world = World::new();
    let other = world.add_etr(3, &["10.0.3.0/24"]);
    world.command(Command::Subscribe(prefix(WIDE)));
    world.command(Command::Unsubscribe(prefix(SITE)));
    world.run(65.0);
    world.sent.clear();
    world.move_etr(ETR, 11);
    assert!(world.log(Packet::notify).is_empty());
    assert_eq!(world.route(ITR, HOST), Route::Miss);
    world.move_etr(other, 13);
    assert_eq!(world.route(ITR, "10.0.3.1"), to(13));

    world.command(Command::Subscribe(prefix(SITE)));
    world.run(2.0);
    assert_eq!(world.route(ITR, HOST), to(11));
    assert!(
        world
            .subscribers(SERVER)
            .iter()
            .all(|row| row.carved_out.is_empty())
    );
    world.move_etr(ETR, 12);
    assert_eq!(world.route(ITR, HOST), to(12));
}

#[test]
fn an_idle_entry_is_unsubscribed_and_a_busy_one_never_lapses() {
    let mut world = World::with(|_, itr| itr.subscribe = vec![prefix("10.0.4.0/24")]);
    world.reconfigure(ETR, |settings| etr(settings).database[0].ttl_minutes = 1);
    world.add_etr(3, &["10.0.3.0/24"]);
    world.send("10.0.3.1");
    world.send(HOST);
    world.nodes[ITR].deltas.clear();
    world.keep_sending(HOST, 2000);
    assert_eq!(world.scopes(), [SITE, "10.0.4.0/22"]);
    let changed: Vec<EidPrefix> = world.nodes[ITR]
        .deltas
        .iter()
        .map(|(prefix, _)| *prefix)
        .collect();
    assert_eq!(changed, [prefix("10.0.3.0/24")]);
}

#[test]
fn eviction_takes_a_prefix_together_with_its_more_specifics() {
    let mut world = World::with(|_, itr| itr.cache_limit = 4);
    world.add_etr(3, &["10.0.1.8", "10.0.1.9"]);
    world.add_etr(4, &["10.0.4.0/24", "10.0.5.0/24"]);
    world.send(HOST);
    world.send("10.0.4.1");
    world.keep_sending("10.0.4.1", 2);
    assert_eq!(world.send("10.0.5.1"), to(4));
    assert_eq!(
        [HOST, "10.0.1.8"].map(|host| world.route(ITR, host)),
        [Route::Miss, Route::Miss]
    );
    assert_eq!(world.scopes(), ["10.0.4.0/24", "10.0.5.0/24"]);
}

#[test]
fn a_scope_larger_than_the_cache_never_sends_a_packet_by_its_cover() {
    let mut world = World::with(|_, itr| itr.cache_limit = 100);
    world.set_database(ETR, &[WIDE]);
    world.add_hosts(3, 300);
    world.command(Command::Subscribe(prefix(WIDE)));
    world.run(2.0);
    assert!(world.router(ITR).sizes().map_cache <= 101);
    assert_ne!(world.route(ITR, "10.0.64.0"), to(1));
    assert_eq!(world.subscriptions(ITR)[0].state, "stale");
}

#[test]
fn a_publication_outside_every_subscription_is_refused() {
    let mut world = World::subscribed();
    let next = world.last(Packet::notify).nonce.plus(1);
    world.publish(next, vec![record("10.0.3.0/24", 66)], &key("pubsub"));
    assert_eq!(world.rejected(ITR, Reject::Unsolicited), 1);
    world.publish(
        next,
        vec![record(SITE, 11), record("10.0.3.0/24", 66)],
        &key("pubsub"),
    );
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "10.0.3.1")),
        (to(11), Route::Miss)
    );
}

#[test]
fn one_request_can_subscribe_to_several_prefixes() {
    let mut world = World::new();
    world.add_etr(3, &["10.0.3.0/24"]);
    let request = subscription(
        Identity::default(),
        rloc(50),
        Nonce(7),
        &[SITE, "10.0.3.0/24"],
    );
    let answers = world.ask(rloc(50), &request);
    assert!(
        answers
            .iter()
            .all(|packet| packet.notify().unwrap().nonce == Nonce(7))
    );
    assert_eq!(world.scopes(), [SITE, "10.0.3.0/24"]);
}

#[test]
fn instances_are_kept_apart() {
    let mut world = World::with(|server, _| server.sites[0].prefixes.push(prefix("[7]10.0.0.0/8")));
    let tenant = world.add_etr(3, &["[7]10.0.1.0/24"]);
    assert_eq!(
        [HOST, "[7]10.0.1.7", "[8]10.0.1.7"].map(|host| world.send(host)),
        [to(1), to(3), NATIVE]
    );
    world.move_etr(tenant, 13);
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "[7]10.0.1.7")),
        (to(1), to(13))
    );
}

#[test]
fn a_clean_stop_unsubscribes_and_an_unchanged_reload_is_silent() {
    let mut world = World::subscribed();
    world.sent.clear();
    world.reconfigure(ITR, |settings| itr(settings).cache_limit = 1000);
    world.reconfigure(SERVER, |settings| server(settings).reply_rate = 10);
    world.run(2.0);
    assert!(world.sent.is_empty());
    world.input(ITR, Input::Stop);
    world.run(MOMENT);
    assert!(world.scopes().is_empty());
}

#[test]
fn verifying_a_mapping_does_not_start_a_transfer_again() {
    let mut world = World::with(|server, _| server.notify_rate_per_xtr = 5);
    world.add_hosts(3, 2000);
    world.command(Command::Subscribe(prefix(WIDE)));
    for _ in 0..15 {
        let destination = "10.0.71.207".parse().unwrap();
        world.input(
            ITR,
            Input::Observed(waypost_map_cache::Observation::NoLocator { destination }),
        );
        world.run(1.0);
    }
    assert_eq!(world.router(ITR).sizes().map_cache, 2002);
}

/// An ITR that is also an ETR, and subscribes to its own prefix.
fn with_xtr() -> (World, usize) {
    let mut world = World::new();
    let mut settings = Settings {
        etr: etr_settings(rloc(100), &["10.0.3.0/24", "10.0.3.7"]).etr,
        ..itr_settings(rloc(100))
    };
    itr(&mut settings).subscribe = vec![prefix(WIDE)];
    let xtr = world.add(rloc(3), settings);
    world.run(5.0);
    (world, xtr)
}

#[test]
fn an_xtr_that_stops_is_not_crossed_by_its_own_withdrawal_or_by_a_burst() {
    for busy in [false, true] {
        let (mut world, xtr) = with_xtr();
        if busy {
            world.move_etr(ETR, 11);
            world.set_addresses(ETR, vec![rloc(12)]);
        }
        world.input(xtr, Input::Stop);
        world.kill(xtr);
        world.run(MOMENT);
        assert!(world.scopes().is_empty());
    }
}

#[test]
fn a_move_away_from_a_subscriber_raises_no_alarm() {
    let (mut world, xtr) = with_xtr();
    world.add_etr(4, &["10.0.3.7"]);
    world.run(5.0);
    assert_eq!(world.route(xtr, "10.0.3.7"), to(4));
    assert_eq!(world.rejected(SERVER, Reject::Replay), 0);
}
