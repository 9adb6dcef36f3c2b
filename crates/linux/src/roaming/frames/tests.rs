use std::net::IpAddr;

use etherparse::PacketBuilder;

use super::fields::{ARP_REQUEST, BROADCAST};
use super::*;

pub const HOST_MAC: Mac = [2, 0, 0, 0, 0, 5];

pub fn data(to: Mac, source: IpAddr, destination: IpAddr) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2(HOST_MAC, to);
    let ip = match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("mixed families"),
    };
    let mut frame = Vec::new();
    ip.udp(1, 2).write(&mut frame, b"data").unwrap();
    frame
}

/// A host's ARP request or neighbour solicitation.
pub fn question(sender: IpAddr, target: IpAddr) -> Vec<u8> {
    match (sender, target) {
        (IpAddr::V4(sender), IpAddr::V4(target)) => {
            FrameBuilder::new(HOST_MAC, &[]).arp(BROADCAST, ARP_REQUEST, sender, [0; 6], target)
        }
        (IpAddr::V6(link_local), _) => FrameBuilder {
            mac: HOST_MAC,
            link_local,
        }
        .probe(target),
        _ => panic!("mixed families"),
    }
}

#[test]
fn one_routers_frames_are_never_a_host_to_another() {
    let router = FrameBuilder::new([2; 6], &[]);
    for (host, asker) in [("10.0.9.5", "10.0.9.6"), ("fd00:9::5", "fd00:9::6")] {
        let (host, asker) = (host.parse().unwrap(), asker.parse().unwrap());
        let answer = router.answer(host, asker, HOST_MAC).unwrap();
        assert_eq!(LinkFrame::parse(&answer), None);
        let announcement = LinkFrame::parse(&router.announce(host, false, None));
        assert!(
            announcement.is_none_or(|frame| frame.content == Content::UnverifiedAnnouncement(host))
        );
    }
}

#[test]
fn a_frame_cut_before_its_addresses_is_ignored() {
    let frame = question("10.0.9.5".parse().unwrap(), "10.0.9.1".parse().unwrap());
    assert!(LinkFrame::parse(&frame).is_some());
    assert!((0..frame.len()).all(|length| LinkFrame::parse(&frame[..length]).is_none()));
}
