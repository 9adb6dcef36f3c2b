//! Subscriptions that are configured at the Map-Server: the draft's explicit subscriptions.

use crate::world::*;

const INITIAL: Nonce = Nonce(5000);

fn world(locked: bool, accepting: bool) -> World {
    let mut world =
        World::with(|_, itr| itr.resolvers[0].accept_unsolicited = accepting.then_some(INITIAL));
    let configured = ConfiguredSubscription {
        prefix: prefix(SITE),
        xtr_id: world.nodes[ITR].identity.xtr_id,
        rlocs: vec![rloc(2)],
        initial_nonce: INITIAL,
        pubsub_keys: vec![key("pubsub")],
        locked,
    };
    world.reconfigure(SERVER, |settings| {
        server(settings).subscriptions.push(configured)
    });
    world.run(MOMENT);
    world
}

fn unsubscription(world: &World) -> MapRequest {
    let request = subscription(
        world.nodes[ITR].identity,
        rloc(2),
        INITIAL.plus(10),
        &[SITE],
    );
    MapRequest {
        itr_rlocs: vec![Address::None],
        ..request
    }
}

#[test]
fn explicit_subscription_counts_from_its_initial_nonce() {
    let mut world = world(false, true);
    assert_eq!(world.last(Packet::ack).nonce, INITIAL.plus(1));
    assert_eq!(world.route(ITR, HOST), to(1));
    world.move_etr(ETR, 11);
    assert_eq!(world.last(Packet::ack).nonce, INITIAL.plus(2));
    assert_eq!(world.route(ITR, HOST), to(11));
    assert!(world.log(Packet::request).is_empty());
}

#[test]
fn unsolicited_publications_are_refused_by_default() {
    let world = world(false, false);
    assert_eq!(world.route(ITR, HOST), Route::Miss);
    let sent = world.log(Packet::notify).len() as u64;
    assert!(sent > 0 && world.rejected(ITR, Reject::Unsolicited) == sent);
}

#[test]
fn an_explicit_subscription_survives_restarts_and_refuses_replays() {
    let mut world = world(false, true);
    world.reconfigure(SERVER, |settings| settings.rfc_timers = true);
    let old = world.last_packet(Packet::notify);
    world.move_etr(ETR, 11);
    world.start(SERVER);
    world.start(ITR);
    world.inject(old);
    assert_eq!(world.route(ITR, HOST), Route::Miss);
    world.move_etr(ETR, 12);
    assert_eq!(world.route(ITR, HOST), to(12));
}

#[test]
fn an_xtr_may_end_an_explicit_subscription() {
    let mut world = world(false, true);
    let request = unsubscription(&world);
    assert!(world.ask(rloc(2), &request)[0].notify().is_some());
    assert!(world.scopes().is_empty());
}

#[test]
fn a_locked_subscription_can_be_neither_changed_nor_ended() {
    let mut world = world(true, true);
    let ending = unsubscription(&world);
    let changing = MapRequest {
        itr_rlocs: vec![rloc(3).into()],
        ..ending.clone()
    };
    for request in [ending, changing] {
        assert_eq!(refusal(&world.ask(rloc(2), &request)), Action::PolicyDenied);
    }
    assert_eq!(world.subscribers(SERVER)[0].rlocs, [rloc(2)]);
}

#[test]
fn an_explicit_subscription_goes_on_around_one_that_the_itr_makes() {
    let mut world = world(false, true);
    let other = world.add_etr(3, &["10.0.1.8", "10.0.1.9"]);
    world.command(Command::Subscribe(prefix("10.0.1.8")));
    world.move_etr(other, 13);
    assert_eq!(
        ["10.0.1.8", "10.0.1.9"].map(|host| world.route(ITR, host)),
        [to(13), to(13)]
    );
}
