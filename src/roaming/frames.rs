//! Reads and writes the Ethernet frames of ARP (RFC 826, RFC 5227) and ND (RFC 4861).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder};

pub type Mac = [u8; 6];

const BROADCAST: Mac = [0xff; 6];
/// In the unused target field of our announcements, so that the site's other routers do not take
/// them for the host's own.
const ON_BEHALF: Mac = *b"\x02LISP\x00";

const IPV4: [u8; 2] = [0x08, 0x00];
const ARP: [u8; 2] = [0x08, 0x06];
const IPV6: [u8; 2] = [0x86, 0xdd];
const ARP_FOR_ETHERNET_AND_IPV4: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;

const ICMPV6: u8 = 58;
const ON_LINK_HOP_LIMIT: u8 = 255;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Debug, PartialEq)]
pub struct Frame {
    pub to: Mac,
    pub from: Mac,
    pub content: Content,
}

#[derive(Debug, PartialEq)]
pub enum Content {
    Data {
        source: IpAddr,
        destination: IpAddr,
    },
    /// `sender` asks who has `target`.
    Question {
        sender: IpAddr,
        target: IpAddr,
    },
    /// The owner of the address answers a probe.
    Answer(IpAddr),
    /// The owner of the address says that it is here.
    Announcement(IpAddr),
    /// A host is about to take the address, and gives it up if anyone else speaks for it.
    DuplicateCheck(IpAddr),
    /// An announcement that may as well be a proxy's.
    Hearsay(IpAddr),
}

impl Frame {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let packet = bytes.get(14..)?;
        let content = match field(bytes, 12)? {
            ARP => parse_arp(packet)?,
            IPV4 => Content::Data {
                source: field::<4>(packet, 12)?.into(),
                destination: field::<4>(packet, 16)?.into(),
            },
            IPV6 => parse_ipv6(packet)?,
            _ => return None,
        };
        Some(Self {
            to: field(bytes, 0)?,
            from: field(bytes, 6)?,
            content,
        })
    }
}

fn parse_arp(packet: &[u8]) -> Option<Content> {
    let [operation] = field(packet.strip_prefix(&ARP_FOR_ETHERNET_AND_IPV4)?, 0)?;
    let sender = IpAddr::from(field::<4>(packet, 14)?);
    let target = IpAddr::from(field::<4>(packet, 24)?);
    match operation {
        _ if sender.is_unspecified() || field(packet, 18)? == ON_BEHALF => None,
        _ if sender == target => Some(Content::Announcement(sender)),
        ARP_REQUEST => Some(Content::Question { sender, target }),
        // No proxy answers a probe. Any other reply could be one's.
        ARP_REPLY if target.is_unspecified() => Some(Content::Answer(sender)),
        _ => None,
    }
}

fn parse_ipv6(packet: &[u8]) -> Option<Content> {
    let source = IpAddr::from(field::<16>(packet, 8)?);
    let destination = IpAddr::from(field::<16>(packet, 24)?);
    let discovery = field(packet, 6)? == [ICMPV6, ON_LINK_HOP_LIMIT];
    let Some([kind @ (SOLICITATION | ADVERTISEMENT), 0, _, _, flags]) =
        field(packet, 40).filter(|_| discovery)
    else {
        return Some(Content::Data {
            source,
            destination,
        });
    };
    let target = IpAddr::from(field::<16>(packet, 48)?);
    Some(match kind {
        SOLICITATION if source.is_unspecified() => Content::DuplicateCheck(target),
        SOLICITATION => Content::Question {
            sender: source,
            target,
        },
        // A proxy's answer. Probing again because of it would never end.
        _ if flags & (SOLICITED | OVERRIDE) == SOLICITED && source != target => return None,
        _ if flags & SOLICITED != 0 => Content::Answer(target),
        _ if source != target => Content::Hearsay(target),
        _ => Content::Announcement(target),
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// This router on one link.
pub struct Station {
    pub mac: Mac,
    link_local: Ipv6Addr,
}

impl Default for Station {
    fn default() -> Self {
        Self::new([0; 6], &[])
    }
}

impl Station {
    pub fn new(mac: Mac, addresses: &[IpAddr]) -> Self {
        let assigned = addresses.iter().find_map(|address| match address {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(*address),
            _ => None,
        });
        let [a, b, c, d, e, f] = mac;
        let derived = [
            0xfe,
            0x80,
            0,
            0,
            0,
            0,
            0,
            0,
            a ^ 2,
            b,
            c,
            0xff,
            0xfe,
            d,
            e,
            f,
        ];
        Self {
            mac,
            link_local: assigned.unwrap_or(derived.into()),
        }
    }

    /// Asks who has `target`, in a way that needs no address of ours in its subnet.
    pub fn probe(&self, target: IpAddr) -> Vec<u8> {
        match target {
            IpAddr::V4(target) => self.arp(
                BROADCAST,
                ARP_REQUEST,
                Ipv4Addr::UNSPECIFIED,
                [0; 6],
                target,
            ),
            IpAddr::V6(target) => {
                let solicited_node = 0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff;
                self.discovery(
                    None,
                    Ipv6Addr::from_bits(solicited_node),
                    SOLICITATION,
                    0,
                    target,
                )
            }
        }
    }

    /// Tells `asker` that `target` is reached through us.
    pub fn answer(&self, target: IpAddr, asker: IpAddr, asker_mac: Mac) -> Option<Vec<u8>> {
        match (target, asker) {
            (IpAddr::V4(target), IpAddr::V4(asker)) => {
                Some(self.arp(asker_mac, ARP_REPLY, target, asker_mac, asker))
            }
            // RFC 4861 §7.2.8: a proxy does not override the owner's own answer.
            (IpAddr::V6(target), IpAddr::V6(asker)) => {
                Some(self.discovery(Some(asker_mac), asker, ADVERTISEMENT, SOLICITED, target))
            }
            _ => None,
        }
    }

    /// Has one host, or all, replace a cached MAC for `address` with ours.
    pub fn announce(&self, address: IpAddr, is_router: bool, to: Option<Mac>) -> Vec<u8> {
        match address {
            IpAddr::V4(address) => self.arp(
                to.unwrap_or(BROADCAST),
                ARP_REQUEST,
                address,
                ON_BEHALF,
                address,
            ),
            IpAddr::V6(address) => {
                let flags = if is_router {
                    ROUTER | OVERRIDE
                } else {
                    OVERRIDE
                };
                self.discovery(to, ALL_NODES, ADVERTISEMENT, flags, address)
            }
        }
    }

    fn arp(
        &self,
        to: Mac,
        operation: u8,
        sender: Ipv4Addr,
        target_mac: Mac,
        target: Ipv4Addr,
    ) -> Vec<u8> {
        let header = [
            &to[..],
            &self.mac,
            &ARP,
            &ARP_FOR_ETHERNET_AND_IPV4,
            &[operation],
        ]
        .concat();
        [
            &header[..],
            &self.mac,
            &sender.octets(),
            &target_mac,
            &target.octets(),
        ]
        .concat()
    }

    /// Without `to`, `destination` is a multicast group.
    fn discovery(
        &self,
        to: Option<Mac>,
        destination: Ipv6Addr,
        kind: u8,
        flags: u8,
        target: Ipv6Addr,
    ) -> Vec<u8> {
        let [.., a, b, c, d] = destination.octets();
        let option = if kind == SOLICITATION {
            SOURCE_MAC_OPTION
        } else {
            TARGET_MAC_OPTION
        };
        let body = [&target.octets()[..], &[option, 1], &self.mac].concat();
        let mut frame = Vec::new();
        PacketBuilder::ethernet2(self.mac, to.unwrap_or([0x33, 0x33, a, b, c, d]))
            .ipv6(
                self.link_local.octets(),
                destination.octets(),
                ON_LINK_HOP_LIMIT,
            )
            .icmpv6(Icmpv6Type::Unknown {
                type_u8: kind,
                code_u8: 0,
                bytes5to8: [flags, 0, 0, 0],
            })
            .write(&mut frame, &body)
            .expect("a message of fixed size fits an IPv6 packet");
        frame
    }
}

#[cfg(test)]
pub mod tests {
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
                Station::new(HOST_MAC, &[]).arp(BROADCAST, ARP_REQUEST, sender, [0; 6], target)
            }
            (IpAddr::V6(link_local), _) => Station {
                mac: HOST_MAC,
                link_local,
            }
            .probe(target),
            _ => panic!("mixed families"),
        }
    }

    #[test]
    fn one_routers_frames_are_never_a_host_to_another() {
        let router = Station::new([2; 6], &[]);
        for (host, asker) in [("10.0.9.5", "10.0.9.6"), ("fd00:9::5", "fd00:9::6")] {
            let (host, asker) = (host.parse().unwrap(), asker.parse().unwrap());
            let answer = router.answer(host, asker, HOST_MAC).unwrap();
            assert_eq!(Frame::parse(&answer), None);
            let announcement = Frame::parse(&router.announce(host, false, None));
            assert!(announcement.is_none_or(|frame| frame.content == Content::Hearsay(host)));
        }
    }

    #[test]
    fn a_frame_cut_before_its_addresses_is_ignored() {
        let frame = question("10.0.9.5".parse().unwrap(), "10.0.9.1".parse().unwrap());
        assert!(Frame::parse(&frame).is_some());
        assert!((0..frame.len()).all(|length| Frame::parse(&frame[..length]).is_none()));
    }
}
