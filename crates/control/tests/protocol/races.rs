//! The races that a literal reading of RFC 9437 gets wrong, numbered as in `docs/internals/subscriptions.md`.

use std::collections::BTreeSet;

use crate::world::*;

#[test]
fn race_1_a_duplicate_after_a_lost_ack_is_acked_again() {
    let mut world = World::subscribed();
    world.reconfigure(SERVER, |settings| settings.rfc_timers = true);
    world.lose(is_ack);
    world.move_etr(ETR, 11);
    world.heal();
    world.run(30.0);
    assert_eq!(world.counted(SERVER, Counter::Retransmissions), 1);
    assert_eq!(world.counted(ITR, Counter::PublicationsApplied), 1);
    assert_eq!(world.rejected(ITR, Reject::Replay), 0);
}

#[test]
fn race_2_a_removal_is_acted_on_once() {
    let mut world = World::subscribed();
    let nonce = world.last(Packet::notify).nonce;
    let removal = vec![Record::negative(prefix(SITE), Action::AuthFailure, 0)];
    world.sent.clear();
    for _ in 0..3 {
        world.publish(nonce, removal.clone(), &key("pubsub"));
        world.run(2.0);
        assert_eq!(world.route(ITR, HOST), to(1));
    }
    assert_eq!(world.log(Packet::request).len(), 1);
    assert_eq!(world.rejected(ITR, Reject::Replay), 2);
}

#[test]
fn race_3_a_later_publication_carries_the_lost_one() {
    let mut world = World::new();
    let other = world.add_etr(3, &["10.0.3.0/24"]);
    world.command(Command::Subscribe(prefix("10.0.0.0/16")));
    world.lose(is_notify_to_itr);
    world.move_etr(ETR, 11);
    // With requests lost, only the publication itself can put it right.
    world.lose(|packet| packet.request().is_some());
    world.move_etr(other, 13);
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "10.0.3.1")),
        (to(11), to(13))
    );
}

#[test]
fn race_3_a_gap_in_the_nonces_is_followed_by_a_refresh() {
    let mut world = World::subscribed();
    let skipping = world.last(Packet::notify).nonce.plus(2);
    world.publish(skipping, vec![record("10.0.1.9", 9)], &key("pubsub"));
    assert_eq!(world.last(Packet::request).nonce, skipping.plus(1));
}

#[test]
fn race_4_a_notification_for_another_subscriber_is_refused() {
    let mut world = World::subscribed();
    for number in 20..36 {
        let other = world.add(rloc(number), itr_settings(rloc(100)));
        world.forward(other, HOST.parse().unwrap());
    }
    world.run(MOMENT);
    let to_others = |packet: &&Packet| packet.to.ip() > rloc(2) && packet.notify().is_some();
    let captured: Vec<Packet> = world.sent.iter().filter(to_others).cloned().collect();
    let ours = world.last(Packet::notify).nonce;
    assert!(
        captured
            .iter()
            .any(|packet| packet.notify().unwrap().nonce.is_after(ours))
    );

    world.move_etr(ETR, 11);
    world.nodes[ITR].deltas.clear();
    for packet in captured {
        world.inject(Packet::new(rloc(100), rloc(2), packet.bytes));
    }
    assert!(world.nodes[ITR].deltas.is_empty());
}

#[test]
fn race_5_a_refresh_crosses_a_publication() {
    let mut world = World::subscribed();
    world.lose(|packet| packet.request().is_some());
    world.sent.clear();
    while world.log(Packet::request).is_empty() {
        world.run(0.1);
    }
    let refresh = world.last_packet(Packet::request);
    world.heal();
    world.move_etr(ETR, 11);
    assert_eq!(
        world.last(Packet::notify).nonce,
        refresh.request().unwrap().nonce
    );
    world.inject(refresh);
    assert_eq!(world.route(ITR, HOST), to(11));
    world.move_etr(ETR, 12);
    assert_eq!(world.route(ITR, HOST), to(12));
}

#[test]
fn race_5_an_itr_whose_nonce_fell_behind_recovers() {
    let mut world = World::with(|_, itr| itr.refresh_interval = secs(300));
    world.send(HOST);
    world.lose(is_notify_to_itr);
    for number in 11..41 {
        world.move_etr(ETR, number);
        world.run(1.0);
    }
    world.run(60.0);
    assert!(world.scopes().is_empty());
    world.heal();
    world.keep_sending(HOST, 215);
    assert!(world.rejected(SERVER, Reject::Replay) > 0);
    assert_eq!(world.route(ITR, HOST), to(40));
}

#[test]
fn race_6_two_misses_in_one_prefix_end_on_one_nonce() {
    for (requests_swapped, answers_swapped) in
        [(false, false), (false, true), (true, false), (true, true)]
    {
        let mut world = World::new();
        let (mut requests, mut answers) = (0, 0);
        world.fate = Box::new(move |packet| {
            let (seen, swapped) = match packet.message() {
                Some(Message::Ecm(_)) => (&mut requests, requests_swapped),
                Some(Message::Notify(..)) => (&mut answers, answers_swapped),
                _ => return vec![DELAY],
            };
            *seen += 1;
            vec![if swapped && *seen == 1 {
                10 * DELAY
            } else {
                DELAY
            }]
        });
        world.forward(ITR, "10.0.1.8".parse().unwrap());
        world.send(HOST);
        world.run(MOMENT);
        world.move_etr(ETR, 11);
        assert_eq!(world.route(ITR, HOST), to(11));
        assert_eq!(world.scopes(), [SITE]);
    }
}

#[test]
fn race_7_nested_subscriptions_agree_on_nonce_and_key() {
    for lisp_sec_keys in [vec![], vec![key("lisp-sec")]] {
        let mut world = World::with(|_, itr| itr.resolvers[0].lisp_sec_keys = lisp_sec_keys);
        world.send(HOST);
        // The inner subscription lives on at the server, which then publishes on both.
        world.lose(|packet| {
            packet
                .request()
                .is_some_and(|request| request.itr_rlocs == [Address::None])
        });
        world.command(Command::Subscribe(prefix("10.0.0.0/16")));
        assert_eq!(world.scopes(), ["10.0.0.0/16", SITE]);
        world.heal();
        for number in [11, 12] {
            world.move_etr(ETR, number);
            assert_eq!(world.route(ITR, HOST), to(number));
        }
        world.run(70.0);
        assert_eq!(world.scopes(), ["10.0.0.0/16"]);
        assert_eq!(world.route(ITR, HOST), to(12));
    }
}

#[test]
fn race_8_restarts_neither_reuse_nor_accept_an_old_nonce() {
    let mut world = World::subscribed();
    let old_request = world.last_packet(Packet::request);
    let old_notify = world.last_packet(Packet::notify);
    for number in 11..15 {
        world.move_etr(ETR, number);
        assert_eq!(world.route(ITR, HOST), to(number));
        world.start(SERVER);
    }
    world.inject(old_request);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);

    world.move_etr(ETR, 15);
    world.start(ITR);
    assert_eq!(world.send(HOST), to(15));
    world.inject(old_notify);
    assert_eq!(world.route(ITR, HOST), to(15));
    let notifies = world.log(Packet::notify);
    let nonces: BTreeSet<Nonce> = notifies.iter().map(|(_, notify)| notify.nonce).collect();
    assert_eq!(nonces.len(), notifies.len());
}

#[test]
fn race_8_a_publication_writes_nothing_about_its_subscription() {
    let mut world = World::subscribed();
    let before = (
        world.nodes[SERVER].store.clone(),
        world.nodes[ITR].store.clone(),
    );
    world.move_etr(ETR, 11);
    let changed = world.nodes[SERVER]
        .store
        .iter()
        .filter(|(key, value)| before.0.get(*key) != Some(value));
    assert_eq!(changed.count(), 2, "only the ETR's nonce and address");
    assert_eq!(world.nodes[ITR].store, before.1);
}

#[test]
fn race_8_a_restarted_server_waits_for_sites_to_register_again() {
    let mut world = World::with(|_, itr| itr.refresh_interval = secs(5));
    let gone = world.add_etr(3, &["10.0.3.0/24"]);
    world.send(HOST);
    world.send("10.0.3.1");
    world.kill(gone);
    world.start(SERVER);
    world.nodes[ITR].deltas.clear();
    world.run(74.0);
    assert!(world.nodes[ITR].deltas.is_empty());
    world.run(2.0);
    assert_eq!(world.route(ITR, HOST), to(1));
    assert_ne!(world.route(ITR, "10.0.3.1"), to(3));
}

#[test]
fn race_9_a_forgetful_server_is_found_out_by_the_refresh() {
    let mut world = World::subscribed();
    world.nodes[SERVER].store.clear();
    world.start(SERVER);
    world.move_etr(ETR, 11);
    world.keep_sending(HOST, 61);
    assert_eq!(world.route(ITR, HOST), to(11));
}

#[test]
fn race_9_a_dead_server_is_replaced_while_forwarding_goes_on() {
    let mut world = World::with(|_, itr| itr.resolvers.push(resolver(rloc(101))));
    let second = world.add(rloc(101), server_settings());
    world.reconfigure(ETR, |settings| {
        etr(settings)
            .map_servers
            .push(Registrar::new(rloc(101), vec![key("site")]))
    });
    world.send(HOST);
    world.kill(SERVER);
    world.nodes[ITR].deltas.clear();
    world.keep_sending(HOST, 65);
    assert!(world.nodes[ITR].deltas.is_empty());
    assert_eq!(world.subscribers(second).len(), 1);
    let states: Vec<_> = world
        .router(ITR)
        .resolvers()
        .into_iter()
        .map(|row| (row.state, row.in_use))
        .collect();
    assert_eq!(states, [("silent".into(), false), ("up".into(), true)]);
    world.move_etr(ETR, 11);
    assert_eq!(world.route(ITR, HOST), to(11));
}

#[test]
fn race_10_a_forged_request_with_a_huge_nonce_locks_nobody_out() {
    let mut world = World::subscribed();
    let huge = world.last(Packet::notify).nonce.plus(1 << 62);
    let forged = subscription(world.nodes[ITR].identity, rloc(66), huge, &[SITE]);
    world.ask(rloc(66), &forged);
    assert_eq!(world.subscribers(SERVER)[0].rlocs, [rloc(66)]);
    world.keep_sending(HOST, 62);
    world.move_etr(ETR, 11);
    assert_eq!(world.route(ITR, HOST), to(11));
}

#[test]
fn race_10_a_forged_nonce_just_ahead_does_not_lock_out_an_xtr_that_adds_one() {
    let mut world = World::new();
    let mut is_confirmed = |nonce| {
        let request = subscription(Identity::default(), rloc(50), Nonce(nonce), &[SITE]);
        !world.ask(rloc(50), &request).is_empty()
    };
    assert!([10_000, 1, 2, 3].into_iter().all(&mut is_confirmed));
    assert!(!is_confirmed(10_000));
}

#[test]
fn race_11_a_late_refresh_does_not_win_back_a_host() {
    let mut world = World::subscribed();
    let old = world.add_etr(3, &[HOST]);
    // The host is in the old ETR's configuration, so it goes on refreshing.
    world.add_etr(4, &[HOST]);
    world.nodes[ITR].deltas.clear();
    let registers = world.counted(old, Counter::RegistersSent);
    world.keep_sending(HOST, 130);
    assert!(world.counted(old, Counter::RegistersSent) > registers);
    assert!(world.nodes[ITR].deltas.is_empty());
    assert_eq!(world.route(ITR, HOST), to(4));
}
