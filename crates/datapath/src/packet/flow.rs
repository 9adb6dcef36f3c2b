//! The flow hash that picks a locator and a source port (RFC 9300 §12).

use std::net::IpAddr;

use etherparse::IpNumber;

use super::get_u32;
use super::ip::Ip;

/// Fragmented datagrams remembered at once.
const DATAGRAMS: usize = 256;

/// Over the addresses and the protocol, and the ports if the packet shows them.
#[inline]
pub fn hash(ip: &Ip, packet: &[u8]) -> u32 {
    (with_addresses(ip, ports(ip, packet)) >> 32) as u32
}

/// Like [`hash`], but the same for both directions of a connection.
#[inline]
pub fn connection_hash(ip: &Ip, packet: &[u8]) -> u32 {
    let (ports, protocol) = (u64::from(ports(ip, packet)), u64::from(ip.protocol.0) << 16);
    let end = |address, port: u64| mix(hash_word(0, protocol | port), address);
    (end(ip.source, ports >> 16).wrapping_add(end(ip.destination, ports & 0xffff)) >> 32) as u32
}

/// The source port and then the destination port, or zero.
#[inline]
fn ports(ip: &Ip, packet: &[u8]) -> u32 {
    let has_ports = matches!(ip.protocol, IpNumber::TCP | IpNumber::UDP | IpNumber::SCTP)
        && ip.fragment.is_none_or(|fragment| fragment.first)
        && packet.len() >= ip.transport + 4;
    if has_ports {
        get_u32(packet, ip.transport)
    } else {
        0
    }
}

/// Hashes `address` into `state`.
#[inline]
pub fn mix(state: u64, address: IpAddr) -> u64 {
    match address {
        IpAddr::V4(address) => hash_word(state, address.to_bits().into()),
        IpAddr::V6(address) => {
            let bits = address.to_bits();
            hash_word(hash_word(state, (bits >> 64) as u64), bits as u64)
        }
    }
}

/// Only a first fragment has ports. This gives the others its hash, so that a flow keeps to one
/// path whether its datagrams are fragmented or not.
pub struct FlowHasher {
    datagrams: [(u32, u32); DATAGRAMS],
}

impl FlowHasher {
    pub fn new() -> Self {
        Self {
            datagrams: [(0, 0); DATAGRAMS],
        }
    }

    #[inline]
    pub fn hash(&mut self, ip: &Ip, packet: &[u8]) -> u32 {
        let hash = hash(ip, packet);
        let Some(fragment) = ip.fragment else {
            return hash;
        };
        let datagram = with_addresses(ip, fragment.id);
        let (known, remembered) = &mut self.datagrams[(datagram >> 32) as usize % DATAGRAMS];
        if fragment.first || *known != datagram as u32 {
            (*known, *remembered) = (datagram as u32, hash);
        }
        *remembered
    }
}

#[inline]
fn with_addresses(ip: &Ip, value: u32) -> u64 {
    let start = hash_word(0, u64::from(ip.protocol.0) << 32 | u64::from(value));
    mix(mix(start, ip.source), ip.destination)
}

/// A folded multiplication by 2^64 over the golden ratio.
#[inline]
pub fn hash_word(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}
