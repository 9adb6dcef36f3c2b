use super::*;

#[test]
fn one_answer_releases_the_packets_to_a_whole_prefix_in_order() {
    let mut router = Router::new();
    let packet = |n: u8| Flow::udp(HOST, &format!("10.0.3.{}", 1 + n % 5)).packet(&[n]);
    let packets: Vec<_> = (0..50).map(packet).collect();
    for packet in &packets {
        assert_eq!(router.send(packet), Fate::Held);
        assert_eq!(router.send_to("10.0.4.1"), Fate::Held);
    }
    assert_eq!(router.io.observed.len(), 6);

    router.map("10.0.3.0/24", &[REMOTE]);
    router.burst().release_held();
    let released: Vec<_> = router
        .io
        .sent
        .iter()
        .map(|(_, datagram)| &datagram[8..])
        .collect();
    assert_eq!(released, packets);
    assert!(router.forwarder.has_held_packets());
}

#[test]
fn a_held_burst_is_released_as_its_packets() {
    let mut router = Router::new();
    let flow = Flow::tcp(HOST, "10.0.3.1");
    router
        .burst()
        .accept_frames([(InstanceId(0), &flow.burst(&[7; 5000], 1000)[..])]);
    router.map("10.0.3.0/24", &[REMOTE]);
    router.burst().release_held();
    let released: Vec<_> = router
        .io
        .sent
        .iter()
        .map(|(_, datagram)| &datagram[8..])
        .collect();
    assert_eq!(released, flow.packets(&[7; 5000], 1000));
}

#[test]
fn a_miss_is_repeated_each_second_until_the_packet_is_given_up() {
    let mut router = Router::new();
    router.send_to("10.0.3.1");
    for now in (0..=6000).step_by(100) {
        router.now = now;
        router.burst().expire_held();
    }
    let miss = Observation::Miss {
        source: eid(HOST),
        destination: eid("10.0.3.1"),
    };
    assert_eq!(router.io.observed, [miss; 5]);
    assert_eq!(router.counters().dropped(DropReason::Unresolved), 1);
    assert!(!router.forwarder.has_held_packets());
}

#[test]
fn a_scan_is_bounded_and_leaves_room_for_other_hosts() {
    let mut router = Router::new();
    let scan = |router: &mut Router, source: &str| {
        let probe = |n: u32| Flow::udp(source, &format!("11.{}.{}.1", n >> 8, n & 255)).packet(b"");
        (0..3000)
            .filter(|n| router.send(&probe(*n)) == Fate::Held)
            .count()
    };
    assert_eq!(scan(&mut router, "10.0.1.66"), 1024);
    assert!(router.io.observed.len() <= 1024 + 256);
    assert_eq!(router.send_to("10.0.3.1"), Fate::Held);

    router.now = 10_000;
    router.burst().expire_held();
    assert_eq!(
        scan(&mut router, "10.0.1.66"),
        1024,
        "all the room came back"
    );
}

#[test]
fn a_flood_to_one_address_leaves_room_for_others() {
    let mut router = Router::new();
    let packet = Flow::udp(HOST, "10.0.3.1").packet(&[0; 1400]);
    let held = (0..1000)
        .filter(|_| router.send(&packet) == Fate::Held)
        .count();
    assert_eq!(held, (1 << 20) / packet.len());
    assert_eq!(
        router.counters().dropped(DropReason::HoldFull),
        1000 - held as u64
    );
    assert_eq!(router.send_to("10.0.4.1"), Fate::Held);
}
