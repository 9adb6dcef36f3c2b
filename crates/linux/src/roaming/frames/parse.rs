//! What a frame that was received says.

use std::net::IpAddr;

use super::fields::*;

#[derive(Debug, PartialEq)]
pub struct LinkFrame {
    pub to: Mac,
    /// For a host's ARP, the MAC that it gives as its own.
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
    /// An answer to a question about the address.
    Answer(IpAddr),
    /// The owner of the address says that it is here.
    Announcement(IpAddr),
    /// A host is about to take the address, and gives it up if anyone else speaks for it.
    DuplicateCheck(IpAddr),
    /// An unsolicited advertisement from another address than its target. A proxy may have sent
    /// it, so the host has to be probed.
    UnverifiedAnnouncement(IpAddr),
    /// RARP, by which a hypervisor announces a guest whose IP addresses it does not know.
    MacAnnouncement,
    /// ARP from another Waypost router. `sender` is given if it is that router's own address.
    Waypost {
        sender: Option<IpAddr>,
        is_hello: bool,
    },
    /// The master of a VRRP group lists the group's addresses.
    Vrrp {
        sender: IpAddr,
        addresses: Vec<IpAddr>,
    },
}

impl LinkFrame {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (packet, mut from) = (bytes.get(14..)?, field(bytes, 6)?);
        let content = match field(bytes, 12)? {
            ARP => {
                let content = parse_arp(packet)?;
                if !matches!(content, Content::Waypost { .. }) {
                    from = field(packet, 8)?;
                }
                content
            }
            RARP => Content::MacAnnouncement,
            IPV4 => parse_ipv4(packet)?,
            IPV6 => parse_ipv6(packet)?,
            _ => return None,
        };
        let to = field(bytes, 0)?;
        // No interface has a group address as its own.
        (from[0] & 1 == 0).then_some(Self { to, from, content })
    }
}

fn parse_arp(packet: &[u8]) -> Option<Content> {
    let [operation] = field(packet.strip_prefix(&ARP_FOR_ETHERNET_AND_IPV4)?, 0)?;
    let sender = IpAddr::from(field::<4>(packet, 14)?);
    let target = IpAddr::from(field::<4>(packet, 24)?);
    let is_marked = |offset| field(packet, offset) == Some(ROUTER_MARK);
    match operation {
        _ if is_marked(18) || is_marked(28) => Some(Content::Waypost {
            sender: (operation == ARP_REQUEST && sender != target).then_some(sender),
            is_hello: target == DUMMY_ADDRESS,
        }),
        ARP_REQUEST if sender.is_unspecified() => Some(Content::DuplicateCheck(target)),
        _ if sender == target => Some(Content::Announcement(sender)),
        ARP_REQUEST => Some(Content::Question { sender, target }),
        ARP_REPLY => Some(Content::Answer(sender)),
        _ => None,
    }
}

fn parse_ipv4(packet: &[u8]) -> Option<Content> {
    let source = field::<4>(packet, 12)?.into();
    let destination = field::<4>(packet, 16)?.into();
    match packet[9] {
        VRRP => parse_vrrp::<4>(source, packet.get(4 * usize::from(packet[0] & 15)..)?),
        _ => Some(Content::Data {
            source,
            destination,
        }),
    }
}

/// Versions 2 and 3 have the count and the addresses in the same places.
fn parse_vrrp<const N: usize>(sender: IpAddr, message: &[u8]) -> Option<Content>
where
    IpAddr: From<[u8; N]>,
{
    let [0x21 | 0x31, _, _, count] = field(message, 0)? else {
        return None;
    };
    let listed = (0..count.into()).map_while(|index: usize| field(message, 8 + N * index));
    let addresses = listed.map(IpAddr::from).collect();
    Some(Content::Vrrp { sender, addresses })
}

fn parse_ipv6(packet: &[u8]) -> Option<Content> {
    let source = IpAddr::from(field::<16>(packet, 8)?);
    let destination = IpAddr::from(field::<16>(packet, 24)?);
    if packet[6] == VRRP {
        return parse_vrrp::<16>(source, packet.get(40..)?);
    }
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
        _ if source != target => Content::UnverifiedAnnouncement(target),
        _ => Content::Announcement(target),
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
