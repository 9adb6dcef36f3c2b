use std::net::IpAddr;

use etherparse::PacketBuilder;

use super::fields::*;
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
        (IpAddr::V4(sender), IpAddr::V4(target)) => FrameBuilder::new(HOST_MAC, Vec::new()).arp(
            BROADCAST,
            ARP_REQUEST,
            (HOST_MAC, sender),
            ([0; 6], target),
        ),
        (IpAddr::V6(sender), IpAddr::V6(target)) => {
            let (macs, header) = ([HOST_MAC, BROADCAST], [SOLICITATION, 0]);
            build::discovery(macs, [sender, ALL_NODES], header, target, HOST_MAC)
        }
        _ => panic!("mixed families"),
    }
}

/// The ARP reply or solicited advertisement of the owner of `address`.
pub fn reply([from, to]: [Mac; 2], address: IpAddr, asker: IpAddr) -> Vec<u8> {
    match (address, asker) {
        (IpAddr::V4(address), IpAddr::V4(asker)) => {
            FrameBuilder::new(from, Vec::new()).arp(to, ARP_REPLY, (from, address), (to, asker))
        }
        (IpAddr::V6(address), IpAddr::V6(asker)) => {
            let header = [ADVERTISEMENT, SOLICITED | OVERRIDE];
            build::discovery([from, to], [address, asker], header, address, from)
        }
        _ => panic!("mixed families"),
    }
}

pub fn rarp() -> Vec<u8> {
    [&BROADCAST[..], &HOST_MAC, &RARP].concat()
}

/// A VRRP advertisement from `HOST_MAC`.
pub fn vrrp(sender: IpAddr, address: IpAddr) -> Vec<u8> {
    let mut frame = data(BROADCAST, sender, sender);
    let (protocol, header, octets) = match address {
        IpAddr::V4(address) => (9, 20, address.octets().to_vec()),
        IpAddr::V6(address) => (6, 40, address.octets().to_vec()),
    };
    frame[14 + protocol] = VRRP;
    [
        &frame[..14 + header],
        &[0x31, 1, 100, 1, 0, 100, 0, 0],
        &octets,
    ]
    .concat()
}

#[test]
fn a_frame_cut_before_its_addresses_is_ignored() {
    let frame = question("10.0.9.5".parse().unwrap(), "10.0.9.1".parse().unwrap());
    assert!(LinkFrame::parse(&frame).is_some());
    assert!((0..frame.len()).all(|length| LinkFrame::parse(&frame[..length]).is_none()));
}

#[test]
fn a_vrrp_advertisement_that_is_cut_short_lists_no_address() {
    for address in ["10.0.9.1", "fd00:9::1"].map(|text| text.parse().unwrap()) {
        let frame = vrrp(address, address);
        let listed = |length| match LinkFrame::parse(&frame[..length]) {
            Some(LinkFrame {
                content: Content::Vrrp { addresses, .. },
                ..
            }) => addresses,
            _ => Vec::new(),
        };
        assert_eq!(listed(frame.len()), [address]);
        assert!((0..frame.len()).all(|length| listed(length).is_empty()));
    }
}
