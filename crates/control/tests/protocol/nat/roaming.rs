//! Finding a NAT, keeping it open, and how soon a site is reached after a change.

use super::*;

#[test]
fn a_move_to_or_from_a_nat_takes_at_most_four_round_trips() {
    for relay in [100, 101] {
        let (mut world, laptop) = with_laptop(&[relay]);
        for (public, private) in [
            (9, None),
            (52, Some(PRIVATE)),
            (53, Some(PRIVATE)),
            (10, None),
        ] {
            world.run(2.0);
            world.roam(laptop, rloc(public), private.map(IpAddr::from));
            // One more round trip takes a packet by way of the relay.
            assert!(
                outage(&mut world, laptop, false) <= 3 * 2 * DELAY,
                "{relay} {public}"
            );
            let row = world.router(laptop).nat().remove(0);
            assert_eq!(row.relay, private.map(|_| rloc(relay)));
            assert_eq!(row.public_address, Some(rloc(public)));
        }
        assert_eq!(world.rejected(laptop, Reject::Unsolicited), 0);
    }
}

#[test]
fn a_lost_binding_is_back_within_2_seconds_when_sending_and_20_when_silent() {
    for (sending, limit) in [(true, secs(2)), (false, secs(20))] {
        let (mut world, laptop) = with_laptop(&[100]);
        // The pauses put the fault at every phase of the keepalive.
        for turn in 0..45 {
            world.send(LAPTOP);
            world.run(11.0 + 0.37 * f64::from(turn));
            let nat = world.nodes[laptop].nat.as_mut().unwrap();
            match turn % 3 {
                0 => nat.forget(),
                1 => nat.public = rloc(150 + turn),
                _ => world.start(SERVER),
            }
            assert!(outage(&mut world, laptop, sending) < limit, "turn {turn}");
        }
    }
}

#[test]
fn an_idle_site_keeps_its_binding_and_its_subscription_with_few_messages() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.input(laptop, Input::Command(Command::Subscribe(prefix(SITE))));
    let (binding, asked) = (
        world.binding(SERVER, LAPTOP),
        world.counted(laptop, Counter::InfoRequestsSent),
    );
    world.run(615.0);
    assert_eq!(world.binding(SERVER, LAPTOP), binding);
    assert_eq!(
        world.counted(laptop, Counter::InfoRequestsSent) - asked,
        2 * 41
    );
    world.move_etr(ETR, 7);
    assert_eq!(world.route(laptop, HOST), to(7));

    world.kill(laptop);
    world.run(211.0);
    assert_eq!(world.binding(SERVER, LAPTOP), None);
}

#[test]
fn a_server_that_answers_no_info_request_gets_the_rloc_itself() {
    let mut world = World::new();
    world.lose(|packet| matches!(NatMessage::decode(&packet.bytes), Ok(Some(_))));
    let laptop = world.add(rloc(8), laptop_settings(LAPTOP));
    world.run(2.0);
    assert_eq!(world.send(LAPTOP), to(8));
    assert_eq!(world.router(laptop).nat()[0].state, "unchecked");
}

#[test]
fn another_nat_in_front_of_the_same_address_is_found_at_once() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.nodes[laptop].nat = Some(NatBox::new(rloc(52), 9000));
    world.set_addresses(laptop, vec![PRIVATE.into()]);
    assert!(outage(&mut world, laptop, false) <= 3 * 2 * DELAY);
}

#[test]
fn a_first_prefix_that_the_map_server_does_not_know_hides_no_nat() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.set_database(laptop, &["203.0.113.0/24", LAPTOP]);
    world.start(laptop);
    world.run(2.0);
    assert_eq!(world.router(laptop).nat()[0].state, "behind-nat");
    let asked = world.counted(laptop, Counter::InfoRequestsSent);
    world.run(45.0);
    assert_eq!(
        world.counted(laptop, Counter::InfoRequestsSent) - asked,
        2 * 3
    );
}

#[test]
fn on_a_slow_link_keepalives_are_soon_sent_only_once() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.fate = Box::new(|_| vec![Duration::from_millis(300)]);
    world.run(30.0);
    let asked = world.counted(laptop, Counter::InfoRequestsSent);
    world.run(150.0);
    assert_eq!(
        world.counted(laptop, Counter::InfoRequestsSent) - asked,
        2 * 10
    );
}
