use std::collections::HashSet;

use waypost_map_cache::PathState;

use super::*;

#[test]
fn the_inner_packet_is_unchanged_and_its_marks_are_copied_out() {
    let mut router = Router::new();
    for flow in [Flow::tcp(HOST, PEER), Flow::udp("fd00:1::1", "fd00:2::1")] {
        let packet = Flow {
            ttl: 9,
            traffic_class: 0xbb,
            ..flow
        }
        .packet(b"data");
        assert_eq!(router.send(&packet), sent(REMOTE));
        let (outer, header, inner) = router.last_sent();
        assert_eq!((outer.ttl, outer.traffic_class), (9, 0xbb));
        assert_eq!((header.to_bytes(), inner), ([0; 8], packet.as_slice()));
    }
}

#[test]
fn flows_spread_over_ports_and_locators_and_each_keeps_to_one() {
    let mut router = Router::new();
    router.map("10.0.2.0/24", &[REMOTE, "2001:db8::2"]);
    let mut way = |source_port, id| {
        router.send(
            &Flow {
                source_port,
                id,
                ..Flow::udp(HOST, PEER)
            }
            .packet(b"data"),
        );
        let (outer, ..) = router.last_sent();
        let source = router.policy.uplinks[usize::from(outer.uplink)].address;
        assert_eq!(source.is_ipv4(), outer.destination.is_ipv4());
        (outer.destination, outer.port)
    };
    assert!((0..100).all(|port| way(port, 1) == way(port, 2)));
    let ways: HashSet<_> = (0..1000).map(|port| way(port, 1)).collect();
    assert_eq!(ways.len(), 2 * router.policy.settings.source_ports);
}

#[test]
fn a_tenants_packet_is_looked_up_and_labelled_in_its_own_instance() {
    let mut router = Router::new();
    router.host("[7]10.0.1.0/24", Presence::Here);
    let frame = Flow::udp(HOST, PEER).burst(b"data", 100);
    let send = |rig: &mut Rig| rig.burst().accept_frames([(InstanceId(7), &frame[..])]);
    assert_eq!(router.fate(send), Fate::Held);
    router.map("[7]10.0.2.0/24", &["192.0.2.7"]);
    assert_eq!(router.fate(send), sent("192.0.2.7"));
    assert_eq!(router.last_sent().1.instance(), InstanceId(7));
}

#[test]
fn each_negative_action_is_obeyed() {
    let mut router = Router::new();
    let refused = || dropped(DropReason::NegativeMapping);
    for (action, fate, icmp_code) in [
        (Action::NativelyForward, Fate::Delivered, None),
        (Action::SendMapRequest, Fate::Held, None),
        (Action::NoAction, refused(), None),
        (Action::Drop, refused(), Some(1)),
        (Action::PolicyDenied, refused(), Some(13)),
        (Action::AuthFailure, refused(), Some(13)),
    ] {
        router.cache("10.0.3.0/24", Forwarding::Negative(action));
        assert_eq!(router.send_to("10.0.3.1"), fate, "{action:?}");
        if let Some(code) = icmp_code {
            assert_eq!(router.icmp_error(), (3, code, 0));
        }
    }
}

#[test]
fn a_petr_takes_native_traffic_and_locators_of_a_missing_family() {
    let mut router = Router::new();
    router.policy = Policy::new(router.policy.settings.clone(), vec![uplink(OWN)], 1);
    router.cache("10.0.3.0/24", Forwarding::Negative(Action::NativelyForward));
    router.map("10.0.4.0/24", &["2001:db8::4"]);
    assert_eq!(router.send_to("10.0.4.1"), dropped(DropReason::NoLocator));
    router.snapshot.petrs = Some(router.locators(&["192.0.2.9"]));
    assert_eq!(router.send_to("10.0.3.1"), sent("192.0.2.9"));
    assert_eq!(router.send_to("10.0.4.1"), sent("192.0.2.9"));
}

#[test]
fn a_mapping_with_every_locator_down_is_reported_once_a_second() {
    let mut router = Router::new();
    router.locators(&[REMOTE]).locators()[0]
        .path
        .set_state(PathState {
            reachable: false,
            ..PathState::INITIAL
        });
    for now in [0, 999, 1000] {
        router.now = now;
        assert_eq!(router.send_to(PEER), dropped(DropReason::NoLocator));
    }
    assert_eq!(
        router.io.observed,
        [Observation::NoLocator {
            destination: eid(PEER)
        }; 2]
    );
}

#[test]
fn only_a_pitr_encapsulates_for_strangers() {
    let mut router = Router::new();
    let from = |source| Flow::udp(source, PEER).packet(b"data");
    assert_eq!(router.send(&from(OWN)), sent(REMOTE));
    assert_eq!(router.send(&from("203.0.113.1")), Fate::Delivered);
    router.policy.settings.roles.pitr = true;
    assert_eq!(router.send(&from("203.0.113.1")), sent(REMOTE));
    router.policy.settings.roles = crate::Roles {
        etr: true,
        ..Default::default()
    };
    assert_eq!(router.send_to(PEER), dropped(DropReason::NotItr));
}

#[test]
fn nothing_is_encapsulated_to_this_router_itself() {
    let mut router = Router::new();
    router.map("10.0.0.0/16", &[OWN]);
    assert_eq!(router.send_to("10.0.1.2"), Fate::Delivered);
    assert_eq!(router.send_to("10.0.5.2"), dropped(DropReason::OwnLocator));
}

#[test]
fn of_several_uplinks_the_one_that_the_kernel_routes_by_is_used() {
    let mut router = Router::new();
    let uplinks = vec![uplink(OWN), uplink("198.51.100.1")];
    router.policy = Policy::new(router.policy.settings.clone(), uplinks, 1);
    for (now, routed, expected) in [(0, "198.51.100.1", 1), (500, OWN, 1), (1000, "10.9.9.9", 0)] {
        (router.now, router.io.source) = (now, Some(address(routed)));
        router.send_to(PEER);
        assert_eq!(router.last_sent().0.uplink, expected);
    }
}
