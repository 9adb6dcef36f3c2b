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
