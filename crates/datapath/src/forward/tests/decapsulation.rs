use super::*;

const ROAMER: &str = "10.0.9.1";

#[test]
fn only_packets_for_this_site_and_instance_are_accepted() {
    let mut router = Router::new();
    let (flow, instance) = (Flow::udp(PEER, HOST), |id| {
        DataHeader::default().with_instance(InstanceId(id))
    });
    assert_eq!(router.receive(instance(0), &flow), Fate::Delivered);
    assert_eq!(router.io.delivered, [flow.packet(b"data")]);
    assert_eq!(
        router.receive(instance(7), &flow),
        dropped(DropReason::NotOurEid)
    );
    assert_eq!(
        router.receive(instance(8), &flow),
        dropped(DropReason::UnknownInstance)
    );
    assert_eq!(
        router.receive_for("10.0.2.2"),
        dropped(DropReason::NotOurEid)
    );
    assert_eq!(
        router.receive_for("224.0.0.1"),
        dropped(DropReason::NotUnicast)
    );
    let encrypted = DataHeader::from_bytes([1, 0, 0, 0, 0, 0, 0, 0]);
    assert_eq!(
        router.receive(encrypted, &flow),
        dropped(DropReason::Encrypted)
    );
}

#[test]
fn truncated_packets_and_damaged_headers_are_malformed() {
    let mut router = Router::new();
    let mut fate = |datagram: &[u8]| router.fate(|rig| rig.receive_from(REMOTE, 9, 0, datagram));
    let mut datagram = [vec![0; 8], Flow::udp(PEER, HOST).packet(b"data")].concat();
    assert!(
        (0..datagram.len()).all(|end| fate(&datagram[..end]) == dropped(DropReason::Malformed))
    );
    datagram[8 + 4] ^= 1;
    assert_eq!(fate(&datagram), dropped(DropReason::Malformed));
}

#[test]
fn ttl_dscp_and_ecn_follow_rfc_9300_and_rfc_6040() {
    // Figure 4 of RFC 6040, by codepoint: Not-ECT, ECT(1), ECT(0), CE.
    const ECN: [[Option<u8>; 4]; 4] = [
        [Some(0), Some(0), Some(0), None],
        [Some(1), Some(1), Some(1), Some(3)],
        [Some(2), Some(1), Some(2), Some(3)],
        [Some(3), Some(3), Some(3), Some(3)],
    ];
    let mut router = Router::new();
    for flow in [Flow::udp(PEER, HOST), Flow::tcp("fd00:2::1", "fd00:1::1")] {
        for (inner, outer, outer_ttl) in (0..32).map(|n| (n % 4, n / 4 % 4, [9, 200][n / 16])) {
            let marked = |ttl, traffic_class| {
                Flow {
                    ttl,
                    traffic_class,
                    ..flow.clone()
                }
                .packet(b"data")
            };
            let datagram = [vec![0; 8], marked(64, 0x20 | inner as u8)].concat();
            let fate = router
                .fate(|rig| rig.receive_from(REMOTE, outer_ttl, 0xb8 | outer as u8, &datagram));
            match ECN[inner][outer] {
                Some(ecn) => {
                    assert_eq!(router.io.delivered, [marked(outer_ttl.min(64), 0xb8 | ecn)])
                }
                None => assert_eq!(fate, dropped(DropReason::Congestion)),
            }
        }
    }
}

#[test]
fn a_correspondent_is_reported_at_once_and_then_seldom() {
    let mut router = Router::new();
    for now in [0, 1, 19_999, 20_000] {
        router.now = now;
        router.receive_for(HOST);
    }
    let (source, destination, from) = (eid(PEER), eid(HOST), address(REMOTE));
    assert_eq!(
        router.io.observed,
        [Observation::Correspondent {
            source,
            destination,
            from
        }; 2]
    );
}

#[test]
fn packets_in_flight_follow_a_host_that_has_left() {
    let mut router = Router::new();
    let moved_to = router.locators(&["192.0.2.3"]);
    router.host("10.0.9.1/32", Presence::Away(Some(moved_to)));
    router.map("10.0.9.1/32", &[OWN]);
    assert_eq!(router.receive_for(ROAMER), sent("192.0.2.3"));
    assert_eq!(router.last_sent().0.ttl, 63);
    let (source, destination, from) = (eid(PEER), eid(ROAMER), address(REMOTE));
    assert_eq!(
        router.io.observed,
        [Observation::Away {
            source,
            destination,
            from
        }]
    );

    assert_eq!(router.send_to(ROAMER), sent("192.0.2.3"));
    router.map("10.0.9.1/32", &["192.0.2.4"]);
    assert_eq!(router.send_to(ROAMER), sent("192.0.2.4"));
}

#[test]
fn a_host_in_no_known_place_is_sought_through_the_map_cache() {
    let negative = || Forwarding::Negative(Action::NativelyForward);
    for (presence, if_mapped_here, if_unmapped) in [
        (Presence::Roaming, Fate::Delivered, Fate::Delivered),
        (
            Presence::Away(None),
            Fate::Held,
            dropped(DropReason::HostAway),
        ),
    ] {
        let mut router = Router::new();
        router.host("10.0.9.0/24", presence);
        assert_eq!(router.receive_for(ROAMER), Fate::Held);
        router.map("10.0.9.0/24", &["192.0.2.3"]);
        assert_eq!(router.receive_for(ROAMER), sent("192.0.2.3"));
        router.map("10.0.9.0/24", &[OWN]);
        assert_eq!(router.receive_for(ROAMER), if_mapped_here);
        router.cache("10.0.9.0/24", negative());
        assert_eq!(router.receive_for(ROAMER), if_unmapped);
    }
}

#[test]
fn a_petr_serves_only_its_clients() {
    let mut router = Router::new();
    router.policy.settings.roles.petr = true;
    let refused = || dropped(DropReason::SourceRefused);
    for (eids, rlocs, fate) in [
        (None, None, refused()),
        (Some("10.0.2.0/24"), None, Fate::Delivered),
        (Some("[7]10.0.2.0/24"), None, refused()),
        (None, Some("192.0.2.0/24"), Fate::Delivered),
        (Some("10.0.2.0/24"), Some("198.51.100.0/24"), refused()),
    ] {
        router.policy.settings.clients = crate::Clients {
            eids: eids.iter().map(|text| text.parse().unwrap()).collect(),
            rlocs: rlocs.iter().map(|text| text.parse().unwrap()).collect(),
        };
        assert_eq!(
            router.receive_for("203.0.113.1"),
            fate,
            "{eids:?} {rlocs:?}"
        );
    }
}

#[test]
fn an_rtr_reaches_only_mapped_eids_and_counts_its_hop() {
    let mut router = Router::new();
    router.policy.settings.roles.rtr = true;
    router.map("10.0.3.0/24", &["192.0.2.3"]);
    router.cache("128.0.0.0/1", Forwarding::Negative(Action::NativelyForward));
    let with_ttl = |ttl| Flow {
        ttl,
        ..Flow::udp(PEER, "10.0.3.1")
    };
    assert_eq!(
        router.receive(DataHeader::default(), &with_ttl(2)),
        sent("192.0.2.3")
    );
    assert_eq!(router.last_sent().0.ttl, 1);
    assert_eq!(
        router.receive(DataHeader::default(), &with_ttl(1)),
        dropped(DropReason::TtlExpired)
    );
    assert_eq!(
        router.receive_for("203.0.113.1"),
        dropped(DropReason::NotOurEid)
    );
    assert_eq!(router.receive_for("10.0.4.1"), Fate::Held);
}
