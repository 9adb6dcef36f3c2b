//! What a frame that was received says.

use std::net::IpAddr;

use super::fields::*;

#[derive(Debug, PartialEq)]
pub struct LinkFrame {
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
    /// An unsolicited advertisement from another address than its target. A proxy may have sent
    /// it, so the host has to be probed.
    UnverifiedAnnouncement(IpAddr),
}

impl LinkFrame {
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
        // Only the owner answers a probe. Any other ARP reply may come from a proxy.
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
        _ if source != target => Content::UnverifiedAnnouncement(target),
        _ => Content::Announcement(target),
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}
