//! The values of the fields in ARP and ND frames.

use std::net::{Ipv4Addr, Ipv6Addr};

pub type Mac = [u8; 6];

pub const BROADCAST: Mac = [0xff; 6];
/// Tells the link's other routers that an ARP frame is a Waypost router's, and not a host's. A
/// request has it in the unused target MAC, and a reply in its padding.
pub const ROUTER_MARK: Mac = *b"\x02LISP\x00";
/// The sender of our ARP requests on a link where we have no IPv4 address (RFC 7600 §4.8).
pub const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

pub const IPV4: [u8; 2] = [0x08, 0x00];
pub const ARP: [u8; 2] = [0x08, 0x06];
pub const RARP: [u8; 2] = [0x80, 0x35];
pub const IPV6: [u8; 2] = [0x86, 0xdd];
pub const ARP_FOR_ETHERNET_AND_IPV4: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
pub const ARP_REQUEST: u8 = 1;
pub const ARP_REPLY: u8 = 2;

pub const VRRP: u8 = 112;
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
