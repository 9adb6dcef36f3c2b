//! The Ethernet frames of ARP (RFC 826, RFC 5227) and ND (RFC 4861), and what each one says.

mod station;
#[cfg(test)]
pub mod tests;

use std::net::{IpAddr, Ipv6Addr};

pub use self::station::Station;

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
