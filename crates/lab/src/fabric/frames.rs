//! The ARP and ND frames of the hosts that the fabric plays.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder};

pub type Mac = [u8; 6];

/// The EtherType of ARP, and the header of a message for IPv4 over Ethernet, up to its opcode.
const ARP: [u8; 9] = [8, 6, 0, 1, 8, 0, 6, 4, 0];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const NEIGHBOR_SOLICITATION: u8 = 135;
const NEIGHBOR_ADVERTISEMENT: u8 = 136;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// An ARP request or a Neighbor Solicitation.
pub struct Question {
    pub target: IpAddr,
    asker: IpAddr,
    asker_mac: Mac,
}

/// A gratuitous ARP (RFC 5227 §2.3) or an unsolicited advertisement (RFC 4861 §7.2.6).
pub fn announcement(mac: Mac, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => {
            let (header, address) = (
                [&[0xff; 6][..], &mac, &ARP, &[ARP_REQUEST]],
                address.octets(),
            );
            [&header.concat()[..], &mac, &address, &[0; 6], &address].concat()
        }
        IpAddr::V6(address) => advertisement(
            (mac, address),
            ([0x33, 0x33, 0, 0, 0, 1], ALL_NODES),
            OVERRIDE,
        ),
    }
}

impl Question {
    pub fn parse(frame: &[u8]) -> Option<Self> {
        fn at<const N: usize>(frame: &[u8], offset: usize) -> Option<[u8; N]> {
            frame.get(offset..)?.first_chunk().copied()
        }
        let (asker, target) = if at(frame, 12) == Some(ARP) && at(frame, 21) == Some([ARP_REQUEST])
        {
            (at::<4>(frame, 28)?.into(), at::<4>(frame, 38)?.into())
        } else if at(frame, 12) == Some([0x86, 0xdd])
            && at(frame, 20) == Some([58])
            && at(frame, 54) == Some([NEIGHBOR_SOLICITATION])
        {
            (at::<16>(frame, 22)?.into(), at::<16>(frame, 62)?.into())
        } else {
            return None;
        };
        Some(Self {
            target,
            asker,
            asker_mac: at(frame, 6)?,
        })
    }

    /// From the target, which has this MAC.
    pub fn answer(&self, mac: Mac) -> Vec<u8> {
        match (self.target, self.asker) {
            (IpAddr::V4(target), IpAddr::V4(asker)) => {
                let header = [&self.asker_mac[..], &mac, &ARP, &[ARP_REPLY]].concat();
                [
                    &header[..],
                    &mac,
                    &target.octets(),
                    &self.asker_mac,
                    &asker.octets(),
                ]
                .concat()
            }
            (IpAddr::V6(target), IpAddr::V6(asker)) if !asker.is_unspecified() => {
                advertisement((mac, target), (self.asker_mac, asker), SOLICITED | OVERRIDE)
            }
            // A check for duplicates is answered to all nodes (RFC 4861 §7.2.4).
            _ => announcement(mac, self.target),
        }
    }
}

fn advertisement(from: (Mac, Ipv6Addr), to: (Mac, Ipv6Addr), flags: u8) -> Vec<u8> {
    let header = Icmpv6Type::Unknown {
        type_u8: NEIGHBOR_ADVERTISEMENT,
        code_u8: 0,
        bytes5to8: [flags, 0, 0, 0],
    };
    let target = [&from.1.octets()[..], &[2, 1], &from.0].concat();
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(from.0, to.0)
        .ipv6(from.1.octets(), to.1.octets(), 255)
        .icmpv6(header)
        .write(&mut frame, &target)
        .expect("a message of fixed size fits an IPv6 packet");
    frame
}

#[cfg(test)]
mod tests {
    use etherparse::{ArpOperation, NetSlice, SlicedPacket, TransportSlice};

    use super::*;

    const ROUTER: Mac = [2, 0, 0, 0, 0, 1];
    const HOST: Mac = [2, 1, 0, 0, 0, 9];

    #[test]
    fn an_arp_request_is_answered_to_its_sender() {
        let mut request = announcement(ROUTER, [10, 0, 0, 1].into());
        request[41] = 9;
        let reply = Question::parse(&request).unwrap().answer(HOST);
        let Some(NetSlice::Arp(arp)) = SlicedPacket::from_ethernet(&reply).unwrap().net else {
            panic!("no ARP");
        };
        assert_eq!(arp.operation(), ArpOperation::REPLY);
        assert_eq!(
            (arp.sender_hw_addr(), &reply[..6]),
            (&HOST[..], &ROUTER[..])
        );
        assert_eq!(
            [arp.sender_protocol_addr(), arp.target_protocol_addr()],
            [[10, 0, 0, 9], [10, 0, 0, 1]]
        );
        assert!(Question::parse(&reply).is_none());
    }

    #[test]
    fn a_neighbor_solicitation_is_answered_to_its_sender() {
        let [router, host] = ["fd00::1", "fd00::9"].map(|text| text.parse::<Ipv6Addr>().unwrap());
        let mut solicitation = Vec::new();
        PacketBuilder::ethernet2(ROUTER, HOST)
            .ipv6(router.octets(), host.octets(), 255)
            .icmpv6_raw(NEIGHBOR_SOLICITATION, 0, [0; 4])
            .write(&mut solicitation, &host.octets())
            .unwrap();
        let reply = Question::parse(&solicitation).unwrap().answer(HOST);
        let parsed = SlicedPacket::from_ethernet(&reply).unwrap();
        let Some(TransportSlice::Icmpv6(icmp)) = parsed.transport else {
            panic!("no ICMPv6");
        };
        assert!(icmp.is_checksum_valid(host.octets(), router.octets()));
        assert_eq!((icmp.type_u8(), icmp.bytes5to8()[0]), (136, 0x60));
        assert!(icmp.payload().starts_with(&host.octets()));
    }
}
