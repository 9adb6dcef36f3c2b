//! When a router leaves its relay or its uplink, and when it must not.

use super::*;

#[test]
fn another_relay_takes_over_within_3_seconds_when_sending_and_20_when_silent() {
    for (sending, limit) in [(true, secs(3)), (false, secs(20))] {
        let (mut world, laptop) = with_laptop(&[101, 102]);
        let in_use = world.router(laptop).nat()[0].relay;
        let relay = (0..laptop).find(|&id| Some(world.address(id)) == in_use);
        world.kill(relay.unwrap());
        assert!(outage(&mut world, laptop, sending) < limit);
    }
}

#[test]
fn a_public_uplink_stays_registered_when_the_relay_of_the_other_dies() {
    let (mut world, laptop) = with_laptop(&[101]);
    world.set_addresses(laptop, vec![PRIVATE.into(), rloc(9)]);
    world.run(2.0);
    assert_eq!(
        world.route(ITR, LAPTOP),
        Route::To(vec![rloc(9), rloc(101)])
    );
    world.kill(laptop - 1);
    world.run(20.0);
    assert_eq!(world.route(ITR, LAPTOP), to(9));
}

/// The node of the relay that the laptop uses.
fn relay_in_use(world: &World, laptop: usize) -> usize {
    let in_use = world.router(laptop).nat()[0].relay;
    (0..laptop)
        .find(|&id| Some(world.address(id)) == in_use)
        .unwrap()
}

#[test]
fn a_relay_that_answers_keepalives_but_binds_nothing_is_given_up() {
    let faults: [fn(&mut Settings); 2] = [
        |settings| settings.nat.max_bindings = 0,
        |settings| settings.nat.relay_for[0].keys = vec![key("guess")],
    ];
    for fault in faults {
        let (mut world, laptop) = with_laptop(&[101, 102]);
        let relay = relay_in_use(&world, laptop);
        fault(&mut world.nodes[relay].settings);
        world.start(relay);
        assert!(outage(&mut world, laptop, false) < secs(20));
        let changes = world.counted(laptop, Counter::RelayChanges);
        world.run(900.0);
        assert_eq!(world.counted(laptop, Counter::RelayChanges), changes);
    }
}

#[test]
fn a_relay_that_loses_its_map_server_is_left_before_the_registration_ends() {
    let (mut world, laptop) = with_laptop(&[101, 102]);
    let relay = world.address(relay_in_use(&world, laptop));
    world.lose(move |packet| packet.from.ip() == relay && packet.to.ip() == rloc(100));
    for _ in 0..400 {
        world.run(1.0);
        world.send(LAPTOP);
        assert!(world.delivers(ITR, LAPTOP, laptop));
    }
}

#[test]
fn a_second_map_server_that_is_dead_does_not_count_against_the_relay() {
    let (mut world, laptop) = with_laptop(&[101, 102]);
    world.reconfigure(laptop, |settings| {
        let servers = &mut settings.etr.as_mut().unwrap().map_servers;
        servers.push(Registrar {
            address: rloc(99),
            ..servers[0].clone()
        });
    });
    let changes = world.counted(laptop, Counter::RelayChanges);
    world.run(900.0);
    assert_eq!(world.counted(laptop, Counter::RelayChanges), changes);
}

#[test]
fn a_new_prefix_does_not_hide_that_the_relay_has_restarted() {
    let (mut world, laptop) = with_laptop(&[101]);
    world.start(laptop - 1);
    world.set_database(laptop, &[LAPTOP, "10.0.8.2"]);
    assert!(outage(&mut world, laptop, false) < secs(20));
}

#[test]
fn the_subscription_leaves_an_uplink_whose_nat_has_lost_its_upstream() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.set_addresses(laptop, vec![PRIVATE.into(), [192, 168, 2, 2].into()]);
    world.input(laptop, Input::Command(Command::Subscribe(prefix(SITE))));
    world.run(2.0);
    world.nodes[laptop].nat.as_mut().unwrap().cut_off = Some(PRIVATE.into());
    for _ in 0..50 {
        world.mark_sending(laptop);
        world.run(0.1);
    }
    assert!(world.binding(SERVER, LAPTOP).is_some());
    world.move_etr(ETR, 7);
    assert_eq!(world.route(laptop, HOST), to(7));
}

#[test]
fn a_map_server_that_is_down_costs_no_relay_and_no_uplink() {
    for seconds in [5.0, 20.0, 70.0, 100.0, 170.0] {
        let (mut world, laptop) = with_laptop(&[101, 102]);
        world.set_addresses(laptop, vec![PRIVATE.into(), rloc(9)]);
        world.run(2.0);
        let changes = world.counted(laptop, Counter::RelayChanges);
        let route = world.route(ITR, LAPTOP);
        world.kill(SERVER);
        world.run(seconds);
        world.start(SERVER);
        world.run(100.0);
        assert_eq!(
            world.counted(laptop, Counter::RelayChanges),
            changes,
            "{seconds}"
        );
        assert_eq!(world.send(LAPTOP), route);
    }
}
