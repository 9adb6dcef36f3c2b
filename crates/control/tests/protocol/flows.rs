//! One test for each flow of draft-boucadair-lisp-pubsub-flow-examples, as RFC 9437 settles it.

use crate::world::*;

#[test]
fn initial_subscription() {
    let mut world = World::new();
    assert_eq!(world.send(HOST), to(1));

    let request = world.last(Packet::request);
    assert_eq!(request.identity, Some(world.nodes[ITR].identity));
    assert_eq!(
        request.records,
        [RequestRecord {
            prefix: prefix(HOST).into(),
            notify: true
        }]
    );
    assert_eq!(request.itr_rlocs, [rloc(2).into()]);
    let confirmation = world.last_packet(Packet::notify);
    let Some(Message::Notify(notify, auth)) = confirmation.message() else {
        unreachable!()
    };
    assert!(auth.verify(&confirmation.bytes, &key("pubsub")));
    assert_eq!(notify.nonce, request.nonce);
    assert_eq!(world.last(Packet::ack), notify);
    assert_eq!(world.scopes(), [SITE]);

    world.run(30.0);
    assert_eq!(world.log(Packet::notify).len(), 1);
}

#[test]
fn successful_notification() {
    let mut world = World::subscribed();
    let first = world.last(Packet::notify).nonce;
    for (step, number) in [(1, 11), (2, 12)] {
        world.move_etr(ETR, number);
        assert_eq!(world.route(ITR, HOST), to(number));
        assert_eq!(world.last(Packet::notify).nonce, first.plus(step));
        assert_eq!(world.last(Packet::ack).nonce, first.plus(step));
    }
    assert_eq!(world.log(Packet::request).len(), 1);
}

#[test]
fn notification_with_retransmission() {
    let mut world = World::subscribed();
    world.reconfigure(SERVER, |settings| settings.rfc_timers = true);
    world.sent.clear();
    world.lose(is_notify_to_itr);
    world.move_etr(ETR, 11);
    world.run(4.0);
    assert_eq!(world.route(ITR, HOST), to(1));
    world.heal();
    world.run(30.0);
    assert_eq!(world.route(ITR, HOST), to(11));
    let copies = world.log(Packet::notify);
    assert_eq!(copies.len(), 3);
    assert!(
        copies
            .iter()
            .all(|(packet, _)| packet.bytes == copies[0].0.bytes)
    );
}

#[test]
fn failed_notification_tries_every_itr_rloc_and_then_removes_the_subscription() {
    let mut world = World::new();
    world.reconfigure(SERVER, |settings| settings.rfc_timers = true);
    world.set_addresses(ITR, vec![rloc(2), rloc(3)]);
    world.send(HOST);
    world.kill(ITR);
    world.sent.clear();
    world.move_etr(ETR, 11);
    world.run(200.0);

    let mut copies = world.log(Packet::notify);
    let (_, removal) = copies.pop().unwrap();
    let start = copies[0].0.at;
    let schedule = |number| -> Vec<u64> {
        let sent = copies
            .iter()
            .filter(|(packet, _)| packet.to.ip() == rloc(number));
        sent.map(|(packet, _)| packet.at.since(start).as_secs())
            .collect()
    };
    // RFC 9301 §5.7: three retransmissions three seconds apart, then three with back-off.
    assert_eq!(schedule(2), [0, 3, 6, 9, 15, 27, 51]);
    assert_eq!(schedule(3), [54, 57, 60, 63, 69, 81, 105]);
    assert_eq!(removal.records[0].action, Action::AuthFailure);
    assert!(world.scopes().is_empty());
}

#[test]
fn subscription_update() {
    let mut world = World::subscribed();
    world.move_etr(ETR, 11);
    let publication = world.last(Packet::notify).nonce;
    world.keep_sending(HOST, 60);
    let refresh = world.last(Packet::request);
    assert_eq!(refresh.nonce, publication.plus(1));
    assert_eq!(world.last(Packet::ack).nonce, refresh.nonce);

    world.set_addresses(ITR, vec![rloc(3)]);
    world.run(2.0);
    assert_eq!(world.subscribers(SERVER)[0].rlocs, [rloc(3)]);
    world.move_etr(ETR, 12);
    assert_eq!(world.route(ITR, HOST), to(12));
}

#[test]
fn subscription_whose_acks_are_all_lost() {
    let mut world = World::with(|_, itr| itr.refresh_interval = secs(600));
    world.lose(is_ack);
    world.send(HOST);
    let first = world.last(Packet::request).nonce;
    world.run(53.0);
    world.heal();
    world.run(5.0);

    let notifies = world.log(Packet::notify);
    let removals: Vec<_> = notifies
        .iter()
        .filter(|(_, notify)| notify.records[0].locators.is_empty())
        .collect();
    let [(_, removal)] = removals[..] else {
        panic!("{} removals", removals.len())
    };
    assert_eq!(
        (removal.nonce, removal.records[0].action),
        (first, Action::AuthFailure)
    );
    assert_eq!(world.scopes(), [SITE]);
    assert_eq!(world.subscribers(SERVER)[0].state, "active");
}

#[test]
fn bootstrapping_clears_stale_state() {
    let mut world = World::subscribed();
    world.start(ITR);
    world.run(MOMENT);
    assert_eq!(world.last(Packet::request).itr_rlocs, [Address::None]);
    assert!(world.scopes().is_empty());

    // It is confirmed even when there is nothing to clear.
    world.start(ITR);
    world.run(MOMENT);
    assert_eq!(
        world.last(Packet::notify).nonce,
        world.last(Packet::request).nonce
    );
}

#[test]
fn stale_subscription_of_an_xtr_that_lost_its_nonces() {
    let mut world = World::subscribed();
    // Each new nonce is behind the server's about half of the time.
    for _ in 0..16 {
        world.nodes[ITR].store.clear();
        world.start(ITR);
        world.keep_sending(HOST, 3);
        assert_eq!(world.route(ITR, HOST), to(1));
    }
    world.move_etr(ETR, 11);
    assert_eq!(world.route(ITR, HOST), to(11));
}

#[test]
fn stale_subscription_is_overridden_by_a_new_key() {
    let mut world = World::with(|_, itr| {
        itr.clear_at_start = false;
        itr.resolvers[0].lisp_sec_keys = vec![key("lisp-sec")];
    });
    let mut nonces = Vec::new();
    for _ in 0..8 {
        world.nodes[ITR].store.clear();
        world.start(ITR);
        assert_eq!(world.send(HOST), to(1));
        nonces.push(world.last(Packet::request).nonce);
    }
    assert!(
        !nonces.is_sorted(),
        "no nonce went backwards, so nothing was shown"
    );
    assert_eq!(world.scopes(), [SITE]);
}

#[test]
fn xtr_triggered_withdrawal() {
    let mut world = World::subscribed();
    let last = world.last(Packet::notify).nonce;
    world.command(Command::Unsubscribe(prefix(SITE)));
    let request = world.last(Packet::request);
    assert_eq!(
        (request.nonce, &request.itr_rlocs[..]),
        (last.plus(1), &[Address::None][..])
    );
    assert!(request.records[0].notify);
    assert_eq!(world.last(Packet::notify).nonce, request.nonce);
    assert!(world.scopes().is_empty());
    assert_eq!(world.route(ITR, HOST), Route::Miss);

    world.sent.clear();
    world.move_etr(ETR, 11);
    world.run(10.0);
    assert!(world.log(Packet::message).is_empty());
}

#[test]
fn map_server_triggered_withdrawal() {
    let mut world = World::subscribed();
    world.set_database(ETR, &[]);
    assert_eq!(world.last(Packet::ack).records[0].ttl_minutes, 0);
    assert_eq!(world.route(ITR, HOST), Route::Miss);

    world.set_database(ETR, &[SITE]);
    assert_eq!(world.route(ITR, HOST), to(1));

    world.kill(ETR);
    world.sent.clear();
    world.keep_sending(HOST, 185);
    assert!(
        world
            .log(Packet::notify)
            .iter()
            .any(|(_, notify)| notify.records[0].ttl_minutes == 0)
    );
    assert_eq!(world.route(ITR, HOST), NATIVE);
}

#[test]
fn replayed_subscription_is_dropped_silently() {
    let mut world = World::subscribed();
    let captured = world.last_packet(Packet::request);
    world.sent.clear();
    world.inject(captured);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);
    assert!(world.sent.is_empty());
}

#[test]
fn replayed_subscription_from_other_addresses_reaches_nobody() {
    let mut world = World::subscribed();
    let captured = world.last_packet(Packet::request);
    world.sent.clear();
    for number in 50..60 {
        world.inject(Packet::new(rloc(number), rloc(100), captured.bytes.clone()));
    }
    assert_eq!(world.rejected(SERVER, Reject::Replay), 10);
    assert!(world.sent.is_empty());
}

#[test]
fn replays_do_not_use_up_the_rate_limit() {
    let mut world =
        World::with(|server, _| (server.notify_rate_per_xtr, server.reply_rate) = (1, 1));
    world.add_etr(3, &["10.0.3.0/24"]);
    world.send(HOST);
    world.run(2.0);
    let captured = world.last_packet(Packet::request);
    (0..100).for_each(|_| world.deliver_after(DELAY, captured.clone()));
    world.run(MOMENT);
    assert_eq!(world.send("10.0.3.1"), to(3));
    assert_eq!(world.scopes(), [SITE, "10.0.3.0/24"]);
}

#[test]
fn replayed_withdrawal_leaves_the_new_subscription() {
    let mut world = World::subscribed();
    let subscription = world.last_packet(Packet::request);
    world.command(Command::Unsubscribe(prefix(SITE)));
    let withdrawal = world.last_packet(Packet::request);
    // The last nonce outlives its subscription.
    world.inject(subscription);
    assert!(world.scopes().is_empty());

    world.keep_sending(HOST, 2);
    world.inject(withdrawal);
    assert_eq!(world.scopes(), [SITE]);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 2);
}

#[test]
fn replayed_notification_changes_nothing() {
    let mut world = World::subscribed();
    world.set_database(ETR, &[]);
    let withdrawal = world.last_packet(Packet::notify);
    world.set_database(ETR, &[SITE]);
    world.sent.clear();
    world.inject(withdrawal);
    assert_eq!(world.route(ITR, HOST), to(1));
    let logged = Event::Rejected {
        from: rloc(100),
        reason: Reject::Replay,
    };
    assert_eq!(world.nodes[ITR].events.last(), Some(&logged));
    assert!(world.sent.is_empty());
}

#[test]
fn forged_notification_changes_nothing() {
    let mut world = World::subscribed();
    let next = world.last(Packet::notify).nonce.plus(1);
    world.publish(next, vec![record(SITE, 66)], &key("guess"));
    world.publish(
        next,
        vec![record(SITE, 66)],
        &Key::new(0, Algorithm::HmacSha1, b"pubsub"),
    );
    assert_eq!(world.route(ITR, HOST), to(1));
    assert_eq!(world.rejected(ITR, Reject::AuthFailure), 2);

    world.publish(next, vec![record(SITE, 11)], &key("pubsub"));
    assert_eq!(world.route(ITR, HOST), to(11));
}
