//! Move notices as other Map-Servers send them: authentic, with a nonce of their own.

use crate::world::*;

const FOREIGN_SERVER: u8 = 101;

/// An ETR that registers `SITE` with a server that the test plays.
fn etr_of_foreign_server() -> (World, usize) {
    let mut world = World::new();
    let id = world.add(rloc(3), etr_settings(rloc(FOREIGN_SERVER), &[SITE]));
    world.run(MOMENT);
    (world, id)
}

/// Sends the notice, and answers the ETR's Map-Request with `locator`. Returns the acks.
fn notice_then_answer(world: &mut World, secret: &str, locator: u8) -> usize {
    let notice = MapNotify {
        nonce: Nonce(0x5eed << 48),
        records: vec![record(SITE, 9)],
        identity: None,
    };
    world.sent.clear();
    let bytes = notice.encode(&key(secret), MacLength::Full);
    world.inject(Packet::new(rloc(FOREIGN_SERVER), rloc(3), bytes));
    if let Some(request) = world.sent.iter().find_map(Packet::request) {
        let reply = MapReply {
            nonce: request.nonce,
            records: vec![record(SITE, locator)],
            ..MapReply::default()
        };
        world.inject(Packet::new(rloc(FOREIGN_SERVER), rloc(3), reply.encode()));
    }
    world.sent.iter().filter(|packet| is_ack(packet)).count()
}

fn has_moved(world: &World, id: usize) -> bool {
    let mut events = world.nodes[id].events.iter();
    events.any(|event| matches!(event, Event::MovedAway { .. }))
}

#[test]
fn a_foreign_move_notice_is_acknowledged_and_followed_once_the_server_agrees() {
    let (mut world, id) = etr_of_foreign_server();
    assert_eq!(notice_then_answer(&mut world, "site", 9), 1);
    assert!(has_moved(&world, id));
    assert_eq!(world.rejected(id, Reject::AuthFailure), 0);
}

#[test]
fn a_replayed_foreign_move_notice_changes_nothing() {
    // The prefix is still ours, or an unsigned reply names a place that the notice did not.
    for locator in [3, 66] {
        let (mut world, id) = etr_of_foreign_server();
        assert_eq!(notice_then_answer(&mut world, "site", locator), 1);
        assert!(world.sent.iter().any(|packet| packet.request().is_some()));
        assert!(!has_moved(&world, id));
    }
}

#[test]
fn a_forged_move_notice_is_neither_acknowledged_nor_checked() {
    let (mut world, id) = etr_of_foreign_server();
    assert_eq!(notice_then_answer(&mut world, "guess", 9), 0);
    assert!(!has_moved(&world, id));
    assert_eq!(world.rejected(id, Reject::AuthFailure), 1);
}

#[test]
fn our_own_servers_notice_cannot_be_replayed_once_the_prefix_is_back() {
    let mut world = World::new();
    let other = world.add_etr(3, &[SITE]);
    let is_notice = |packet: &&Packet| packet.to.ip() == rloc(1) && packet.notify().is_some();
    let notice = world.sent.iter().find(is_notice).unwrap().clone();
    world.set_database(other, &[]);
    world.run(65.0);
    world.nodes[ETR].events.clear();
    world.inject(notice);
    assert!(!has_moved(&world, ETR));
}
