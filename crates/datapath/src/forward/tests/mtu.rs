use super::*;

fn of_size(flow: &Flow, size: usize) -> Vec<u8> {
    flow.packet(&vec![7; size - flow.packet(b"").len()])
}

#[test]
fn too_big_states_what_fits_in_each_combination_of_families() {
    for (locator, fits) in [(REMOTE, 1464), ("2001:db8::2", 1444)] {
        let mut router = Router::new();
        router.map("10.0.2.0/24", &[locator]);
        router.map("fd00:2::/64", &[locator]);
        for (flow, kind, code) in [
            (Flow::udp(HOST, PEER), 3, 4),
            (Flow::udp("fd00:1::1", "fd00:2::1"), 2, 0),
        ] {
            assert_eq!(router.send(&of_size(&flow, fits)), sent(locator));
            assert_eq!(
                router.send(&of_size(&flow, fits + 1)),
                dropped(DropReason::TooBig)
            );
            assert_eq!(router.icmp_error(), (kind, code, fits as u32));
            assert_eq!(
                Ip::parse(&router.io.delivered[0]).unwrap().destination,
                flow.source
            );
        }
    }
}

#[test]
fn icmp_errors_are_rate_limited_for_each_sender() {
    let mut router = Router::new();
    let errors = |router: &mut Router, source| {
        let packet = of_size(&Flow::udp(source, PEER), 1500);
        let before = router.counters().count(Traffic::IcmpSent);
        (0..100).for_each(|_| drop(router.send(&packet)));
        router.counters().count(Traffic::IcmpSent) - before
    };
    assert_eq!(errors(&mut router, HOST), 20);
    assert_eq!(errors(&mut router, "10.0.1.2"), 20);
    router.now = 100;
    assert_eq!(errors(&mut router, HOST), 2);
}

#[test]
fn an_icmp_error_draws_no_error() {
    let mut router = Router::new();
    router.send(&of_size(&Flow::udp("10.0.1.2", PEER), 1500));
    let error = router.io.delivered.remove(0);
    router.snapshot.local = Default::default();
    router.policy.settings.roles.pitr = true;
    router.cache("10.0.1.0/24", Forwarding::Negative(Action::Drop));
    assert_eq!(router.send(&error), dropped(DropReason::NegativeMapping));
    assert_eq!(router.counters().count(Traffic::IcmpSent), 1);
}

#[test]
fn a_burst_is_fragmented_exactly_as_its_packets_would_be() {
    let flow = Flow {
        dont_fragment: false,
        ..Flow::udp(HOST, PEER)
    };
    let (mut offloaded, mut plain) = (Router::new(), Router::new());
    offloaded
        .burst()
        .accept_frames([(InstanceId(0), &flow.burst(&[7; 4000], 1472)[..])]);
    let mut expected = Vec::new();
    for packet in flow.packets(&[7; 4000], 1472) {
        plain.send(&packet);
        expected.append(&mut plain.io.sent);
    }
    let lengths: Vec<_> = expected
        .iter()
        .map(|(_, datagram)| datagram.len() - 8)
        .collect();
    assert_eq!(lengths, [764, 756, 764, 756, 1084]);
    assert_eq!(offloaded.io.sent, expected);
}

#[test]
fn a_refused_send_lowers_one_locators_mtu_until_the_kernel_forgets_it() {
    let mut router = Router::new();
    router.map("10.0.3.0/24", &["192.0.2.3"]);
    let packet = of_size(&Flow::udp(HOST, PEER), 1464);
    router.send(&packet);
    let (outer, datagram) = router.io.sent.remove(0);
    router.io.path_mtu = Some(1400);
    assert_eq!(
        router.fate(|rig| rig.burst().accept_refused(outer, &datagram)),
        dropped(DropReason::TooBig)
    );
    assert_eq!(router.icmp_error(), (3, 4, 1364));
    assert_eq!(router.send(&packet), dropped(DropReason::TooBig));
    assert_eq!(
        router.send(&of_size(&Flow::udp(HOST, "10.0.3.1"), 1464)),
        sent("192.0.2.3")
    );

    (router.now, router.io.path_mtu) = (1000, Some(1500));
    assert_eq!(router.send(&packet), sent(REMOTE));
}

#[test]
fn ipv6s_minimum_crosses_a_narrower_path_in_outer_fragments() {
    let mut router = Router::new();
    router.policy.settings.mtu = Some(1280);
    let flow = Flow::udp("fd00:1::1", "fd00:2::1");
    assert_eq!(router.send(&of_size(&flow, 1280)), sent(REMOTE));
    assert!(router.last_sent().0.may_fragment);
    router.send(&of_size(&flow, 1281));
    assert_eq!(router.icmp_error(), (2, 0, 1280));
}

#[test]
fn an_rtr_sends_too_big_back_through_the_tunnel() {
    let mut router = Router::new();
    router.policy.settings.roles.rtr = true;
    router.map("10.0.3.0/24", &["2001:db8::3"]);
    let datagram = [vec![0; 8], of_size(&Flow::udp(PEER, "10.0.3.1"), 1464)].concat();
    router.receive_from(REMOTE, 64, 0, &datagram);
    let (outer, _, error) = router.last_sent();
    assert_eq!(
        (outer.destination, &error[20..22], &error[26..28]),
        (address(REMOTE), &[3, 4][..], &1444u16.to_be_bytes()[..])
    );
}
