use super::*;
use crate::roaming::frames::tests::{HOST_MAC, data, question};

const ROUTER_MAC: Mac = [2, 0, 0, 0, 0, 1];

/// For each family: the link, and the addresses of the gateway, a host and another host.
fn links() -> [(Neighbours, [IpAddr; 3]); 2] {
    [("10.0.9.", "0/24"), ("fd00:9::", "/64")].map(|(network, rest)| {
        let addresses = [1, 5, 6].map(|n| format!("{network}{n}").parse().unwrap());
        let prefix = format!("{network}{rest}").parse().unwrap();
        let mut link = Neighbours::default();
        link.set_ranges(vec![DynamicEidRange::new(prefix, "lan".into())]);
        link.set_interface(ROUTER_MAC, vec![addresses[0]]);
        (link, addresses)
    })
}

fn eid(address: IpAddr) -> Eid {
    Eid {
        instance: Default::default(),
        address,
    }
}

#[test]
fn data_is_reported_once_until_the_host_has_left() {
    for (mut link, [gateway, host, _]) in links() {
        let (frame, now) = (data(ROUTER_MAC, host, gateway), Instant::now());
        let seen = Some(HostEvent::Seen {
            host: eid(host),
            evidence: Evidence::Packet,
        });
        assert_eq!(link.receive(&frame, now), seen);
        assert_eq!(link.receive(&frame, now), None);
        link.act(
            HostAction::Left {
                host: eid(host),
                moved: true,
            },
            now,
        );
        assert_eq!(link.receive(&frame, now), seen);
    }
}

#[test]
fn only_absent_hosts_are_answered_for() {
    for (mut link, [gateway, host, other]) in links() {
        let now = Instant::now();
        link.receive(&question(host, other), now);
        assert_eq!(
            link.take_frames(),
            [link.builder.answer(other, host, HOST_MAC).unwrap()]
        );
        link.act(HostAction::Arrived(eid(other)), now);
        link.take_frames();
        link.receive(&question(host, other), now);
        link.receive(&question(host, gateway), now);
        assert!(link.take_frames().is_empty());
    }
}

#[test]
fn duplicate_address_detection_is_never_contradicted() {
    for (mut link, [_, host, _]) in links() {
        let nobody = if host.is_ipv4() { "0.0.0.0" } else { "::" }
            .parse()
            .unwrap();
        let now = Instant::now();
        if link.receive(&question(nobody, host), now).is_some() {
            link.act(
                HostAction::Left {
                    host: eid(host),
                    moved: true,
                },
                now,
            );
        }
        assert!(link.take_frames().is_empty());
    }
}

#[test]
fn a_packet_for_another_mac_only_leads_to_a_probe_and_a_correction() {
    for (mut link, [_, host, other]) in links() {
        let (frame, now) = (data([2; 6], host, other), Instant::now());
        assert_eq!(link.receive(&frame, now), None);
        assert_eq!(link.take_frames(), [link.builder.probe(host)]);
        link.act(HostAction::Arrived(eid(host)), now);
        link.take_frames();
        link.receive(&frame, now);
        link.receive(&frame, now);
        assert_eq!(
            link.take_frames(),
            [link.builder.announce(other, false, Some(HOST_MAC))]
        );
    }
}

#[test]
fn each_stale_peer_is_corrected_and_a_lost_probe_or_correction_is_repeated() {
    for (mut link, [gateway, host, other]) in links() {
        let now = Instant::now();
        let third = format!("{other}7").parse().unwrap();
        let talk = |link: &mut Neighbours| {
            for peer in [gateway, other, other, third] {
                link.receive(&data([2; 6], host, peer), now);
            }
            link.take_frames()
        };
        assert!(talk(&mut link).contains(&link.builder.probe(host)));
        assert!(talk(&mut link).is_empty());
        link.muted.tick();
        assert!(talk(&mut link).contains(&link.builder.probe(host)));

        link.act(HostAction::Arrived(eid(host)), now);
        link.take_frames();
        let corrections =
            [other, third].map(|peer| link.builder.announce(peer, false, Some(HOST_MAC)));
        assert_eq!(talk(&mut link), corrections);
        link.muted.tick();
        assert_eq!(talk(&mut link), corrections);
    }
}
