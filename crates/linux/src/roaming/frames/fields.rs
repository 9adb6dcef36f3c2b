//! The values of the fields in ARP and ND frames.

use std::net::Ipv6Addr;

pub type Mac = [u8; 6];

pub const BROADCAST: Mac = [0xff; 6];
/// In the unused target field of our announcements, so that the site's other routers do not take
/// them for the host's own.
pub const ON_BEHALF: Mac = *b"\x02LISP\x00";

pub const IPV4: [u8; 2] = [0x08, 0x00];
pub const ARP: [u8; 2] = [0x08, 0x06];
pub const IPV6: [u8; 2] = [0x86, 0xdd];
pub const ARP_FOR_ETHERNET_AND_IPV4: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
pub const ARP_REQUEST: u8 = 1;
pub const ARP_REPLY: u8 = 2;

pub const ICMPV6: u8 = 58;
pub const ON_LINK_HOP_LIMIT: u8 = 255;
pub const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
pub const ROUTER: u8 = 0x80;
pub const SOLICITED: u8 = 0x40;
pub const OVERRIDE: u8 = 0x20;
pub const SOURCE_MAC_OPTION: u8 = 1;
pub const TARGET_MAC_OPTION: u8 = 2;
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
