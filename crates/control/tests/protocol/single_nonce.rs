//! One nonce for all of an xTR's prefixes, so that any request can share its nonce with a
//! publication.

use crate::world::*;

const WIDE: &str = "10.0.0.0/16";

fn with_single_nonce() -> World {
    World::with(|server, itr| (server.single_nonce, itr.single_nonce) = (true, true))
}

#[test]
fn a_single_nonce_counts_across_all_prefixes() {
    let mut world = with_single_nonce();
    let other = world.add_etr(3, &["10.0.3.0/24"]);
    world.send(HOST);
    world.send("10.0.3.1");
    world.move_etr(ETR, 11);
    world.move_etr(other, 13);
    world.move_etr(ETR, 12);
    let nonces: Vec<Nonce> = world
        .log(Packet::notify)
        .iter()
        .map(|(_, notify)| notify.nonce)
        .collect();
    assert_eq!(nonces, [0, 1, 2, 3, 4].map(|step| nonces[0].plus(step)));
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "10.0.3.1")),
        (to(12), to(13))
    );
}

#[test]
fn a_publication_that_passed_for_a_confirmation_is_made_good_by_one_transfer() {
    let mut world = with_single_nonce();
    world.set_database(ETR, &[WIDE]);
    world.add_hosts(3, 300);
    world.command(Command::Subscribe(prefix(WIDE)));
    world.run(5.0);

    // The Map-Server misses both the end of the subscription and the new request.
    world.lose(|packet| packet.request().is_some());
    world.command(Command::Clear(None));
    world.move_etr(ETR, 11);
    world.move_etr(ETR, 12);
    assert_eq!(world.route(ITR, "10.0.64.5"), to(12));
    world.heal();
    world.run(61.0);
    assert_eq!(world.route(ITR, "10.0.64.5"), to(3));

    world.sent.clear();
    world.run(61.0);
    assert!(world.log(Packet::notify).len() <= 2);
}

#[test]
fn an_entry_left_over_goes_even_if_the_scope_grows_large_before_it_is_asked_for_again() {
    let mut world = with_single_nonce();
    let other = world.add_etr(3, &[HOST]);
    world.command(Command::Subscribe(prefix(WIDE)));
    world.lose(|packet| is_notify_to_itr(packet) || packet.request().is_some());
    world.set_database(other, &[]);
    world.run(200.0);
    assert!(world.scopes().is_empty());

    world.heal();
    let until = world.now + secs(60);
    while world.scopes().is_empty() && world.step(until).is_some() {}
    world.run(MOMENT);
    assert_eq!(world.route(ITR, HOST), to(3));
    world.add_hosts(4, 300);
    world.run(5.0);
    assert_eq!(world.route(ITR, HOST), to(1));
}

#[test]
fn an_overtaken_publication_with_the_nonce_of_an_unsubscription_is_not_acked() {
    let mut world = with_single_nonce();
    world.set_database(ETR, &[WIDE]);
    world.command(Command::Subscribe(prefix(WIDE)));
    world.lose(|packet| is_notify_to_itr(packet) || packet.request().is_some());
    world.command(Command::Unsubscribe(prefix(SITE)));
    world.move_etr(ETR, 11);
    let publication = world.last_packet(Packet::notify);
    world.lose(is_ack);
    assert_eq!(world.send("172.16.0.1"), NATIVE);

    world.heal();
    world.inject(publication);
    world.run(10.0);
    assert_eq!(world.route(ITR, "10.0.3.1"), to(11));
}

/// A request in the ITR's name for a host outside its subscriptions, with a huge nonce.
fn forge_request(world: &mut World) {
    let huge = world.last(Packet::notify).nonce.plus(1 << 62);
    let forged = subscription(world.nodes[ITR].identity, rloc(66), huge, &["10.0.3.1"]);
    assert_eq!(world.ask(rloc(66), &forged).len(), 1);
}

#[test]
fn a_forged_request_does_not_let_in_a_replay() {
    let mut world = with_single_nonce();
    world.send(HOST);
    let request = world.last_packet(Packet::request);
    world.lose(|packet| packet.request().is_some());
    world.run(61.0);
    forge_request(&mut world);
    world.inject(request);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);
}

#[test]
fn a_late_ack_does_not_vouch_for_a_forged_request() {
    let mut world = with_single_nonce();
    world.send(HOST);
    world.lose(is_ack);
    world.move_etr(ETR, 11);
    let ack = world.last_packet(Packet::ack);
    forge_request(&mut world);
    world.lose(|packet| packet.request().is_some());
    world.move_etr(ETR, 12);
    world.inject(ack);

    world.start(SERVER);
    world.heal();
    world.keep_sending(HOST, 130);
    assert_eq!(world.route(ITR, HOST), to(12));
}

#[test]
fn a_late_request_does_not_take_the_count_back_but_a_forgery_holds_it_for_a_minute_at_most() {
    let mut world = with_single_nonce();
    world.reconfigure(SERVER, |settings| {
        server(settings).retransmit_interval = secs(30)
    });
    let identity = world.nodes[ITR].identity;
    let request = |nonce| subscription(identity, rloc(50), Nonce(nonce), &[SITE]);
    assert_eq!(world.ask(rloc(50), &request(1 << 34)).len(), 1);
    world.run(30.0);
    assert!(world.ask(rloc(50), &request(1 << 33)).is_empty());
    world.run(31.0);
    assert_eq!(world.ask(rloc(50), &request(1 << 33)).len(), 1);
}

#[test]
fn a_configured_subscription_does_not_keep_the_nonce_of_an_xtr_that_has_lost_it() {
    let mut world = with_single_nonce();
    let configured = ConfiguredSubscription {
        prefix: prefix("10.9.0.0/16"),
        xtr_id: world.nodes[ITR].identity.xtr_id,
        rlocs: vec![rloc(2)],
        initial_nonce: Nonce(5000),
        pubsub_keys: vec![key("pubsub")],
        locked: false,
    };
    world.reconfigure(SERVER, |settings| {
        server(settings).subscriptions.push(configured)
    });
    // Each new nonce is behind the server's about half of the time.
    for _ in 0..16 {
        world.nodes[ITR].store.clear();
        world.start(ITR);
        world.keep_sending(HOST, 3);
        assert_eq!(world.route(ITR, HOST), to(1));
    }
}
