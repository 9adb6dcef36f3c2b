//! ICMP errors for the sender of a dropped packet (RFC 792, RFC 1191, RFC 4443).

use std::net::IpAddr;

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::icmpv6::DestUnreachableCode;
use etherparse::{
    Icmpv4Type, Icmpv6Type, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, PacketBuilder,
};

use super::ip::{self, IPV4_HEADER, IPV6_HEADER, Ip};

/// The sizes that every host accepts, and that an error is kept within.
pub const IPV4_MINIMUM: usize = 576;
pub const IPV6_MINIMUM: usize = 1280;

const ICMP_HEADER: usize = 8;
const TTL: u8 = 64;

#[derive(Clone, Copy, Debug)]
pub enum Problem {
    TooBig { mtu: u16 },
    Unreachable,
    Prohibited,
}

/// Builds the error about `packet` in `buffer`, unless none may be sent (RFC 1812 §4.3.2.7).
///
/// Its source is the packet's destination, as with the kernel's own tunnels: the router may have
/// no address that the sender accepts, and this one passes reverse-path filters.
pub fn error<'a>(
    problem: Problem,
    ip: &Ip,
    packet: &[u8],
    buffer: &'a mut [u8; IPV6_MINIMUM],
) -> Option<&'a [u8]> {
    let later_fragment = ip.fragment.is_some_and(|fragment| !fragment.first);
    // No router splits an IPv6 fragment that is too big, so its sender has to be told.
    let must_tell = ip.source.is_ipv6() && matches!(problem, Problem::TooBig { .. });
    let silent = if later_fragment {
        !must_tell
    } else {
        is_error(ip, packet)
    };
    if silent || !ip::is_routable(ip.source) {
        return None;
    }
    let quote = |room: usize| &packet[..packet.len().min(room - ICMP_HEADER)];
    let mut unused = &mut buffer[..];
    match (ip.destination, ip.source) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            PacketBuilder::ipv4(source.octets(), destination.octets(), TTL)
                .icmpv4(problem.icmpv4())
                .write(&mut unused, quote(IPV4_MINIMUM - IPV4_HEADER))
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            PacketBuilder::ipv6(source.octets(), destination.octets(), TTL)
                .icmpv6(problem.icmpv6())
                .write(&mut unused, quote(IPV6_MINIMUM - IPV6_HEADER))
        }
        _ => return None,
    }
    .ok()?;
    let length = IPV6_MINIMUM - unused.len();
    Some(&buffer[..length])
}

/// Where the packet that an ICMP error quotes was going.
pub fn quoted_destination(ip: &Ip, packet: &[u8]) -> Option<IpAddr> {
    let quoted = packet.get(ip.transport + ICMP_HEADER..)?;
    if !is_error(ip, packet) || ip.fragment.is_some() {
        return None;
    }
    Some(match ip.source {
        IpAddr::V4(_) => Ipv4HeaderSlice::from_slice(quoted)
            .ok()?
            .destination_addr()
            .into(),
        IpAddr::V6(_) => Ipv6HeaderSlice::from_slice(quoted)
            .ok()?
            .destination_addr()
            .into(),
    })
}

fn is_error(ip: &Ip, packet: &[u8]) -> bool {
    let kind = packet.get(ip.transport);
    match ip.protocol {
        IpNumber::ICMP => matches!(kind, None | Some(3..=5 | 11 | 12)),
        IpNumber::IPV6_ICMP => matches!(kind, None | Some(0..128)),
        _ => false,
    }
}

impl Problem {
    fn icmpv4(self) -> Icmpv4Type {
        Icmpv4Type::DestinationUnreachable(match self {
            Self::TooBig { mtu } => {
                DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu }
            }
            Self::Unreachable => DestUnreachableHeader::Host,
            Self::Prohibited => DestUnreachableHeader::FilterProhibited,
        })
    }

    fn icmpv6(self) -> Icmpv6Type {
        match self {
            Self::TooBig { mtu } => Icmpv6Type::PacketTooBig { mtu: mtu.into() },
            Self::Unreachable => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::NoRoute),
            Self::Prohibited => Icmpv6Type::DestinationUnreachable(DestUnreachableCode::Prohibited),
        }
    }
}
