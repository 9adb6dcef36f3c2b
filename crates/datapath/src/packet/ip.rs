//! The fields of an IPv4 or IPv6 header that forwarding needs.

use std::net::IpAddr;

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::{checksum, get_u16, get_u32, put_u16};

pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
/// The largest IP packet short of a jumbogram: an IPv6 header and a full payload.
pub const MAX_PACKET: usize = IPV6_HEADER + u16::MAX as usize;
pub const IPV4_LENGTH: usize = 2;
pub const IPV4_ID: usize = 4;
pub const IPV4_TTL: usize = 8;
const IPV4_CHECKSUM: usize = 10;

#[derive(Clone, Copy, Debug)]
pub struct Ip {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Of the whole packet, as its header states.
    pub length: usize,
    pub ttl: u8,
    pub traffic_class: u8,
    /// The upper-layer protocol, and where its header starts. In an IPv6 fragment, whatever
    /// follows the Fragment header.
    pub protocol: IpNumber,
    pub transport: usize,
    pub fragment: Option<Fragment>,
    /// Whether a router may fragment it: IPv4 without DF.
    pub may_fragment: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub id: u32,
    pub first: bool,
}

impl Ip {
    /// Reads the packet at the start of `bytes`, which must hold all of it.
    #[inline]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        match bytes.first()? >> 4 {
            4 => Self::parse_v4(bytes),
            6 => Self::parse_v6(bytes),
            _ => None,
        }
    }

    /// Whether neither IPv4 options nor IPv6 extension headers are present.
    pub fn has_no_options(&self) -> bool {
        self.transport
            == if self.source.is_ipv4() {
                IPV4_HEADER
            } else {
                IPV6_HEADER
            }
    }

    #[inline]
    pub fn header_is_intact(&self, packet: &[u8]) -> bool {
        self.source.is_ipv6() || checksum::sum_header(&packet[..self.transport]) == checksum::VALID
    }

    /// The sum of the pseudo-header of a packet without options.
    #[inline(always)]
    pub fn pseudo_header(&self, packet: &[u8]) -> u16 {
        let addresses = if self.source.is_ipv4() {
            checksum::sum_header(&packet[12..20])
        } else {
            checksum::sum_header(&packet[8..40])
        };
        let length = (packet.len() - self.transport) as u16;
        checksum::add([addresses, self.protocol.0.into(), length])
    }

    #[inline]
    fn parse_v4(bytes: &[u8]) -> Option<Self> {
        let header = Ipv4HeaderSlice::from_slice(bytes).ok()?;
        let (length, transport) = (usize::from(header.total_len()), header.slice().len());
        (transport..=bytes.len()).contains(&length).then(|| Self {
            source: header.source_addr().into(),
            destination: header.destination_addr().into(),
            length,
            ttl: header.ttl(),
            traffic_class: bytes[1],
            protocol: header.protocol(),
            transport,
            fragment: header.is_fragmenting_payload().then(|| Fragment {
                id: header.identification().into(),
                first: header.fragments_offset().value() == 0,
            }),
            may_fragment: !header.dont_fragment(),
        })
    }

    #[inline]
    fn parse_v6(bytes: &[u8]) -> Option<Self> {
        let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
        let packet = bytes.get(..IPV6_HEADER + usize::from(header.payload_length()))?;
        let (mut protocol, mut transport) = (header.next_header(), IPV6_HEADER);
        let mut fragment = None;
        while fragment.is_none() {
            let extension = &packet[transport..];
            let length = match protocol {
                IpNumber::IPV6_HEADER_HOP_BY_HOP
                | IpNumber::IPV6_ROUTE_HEADER
                | IpNumber::IPV6_DESTINATION_OPTIONS => 8 + 8 * usize::from(*extension.get(1)?),
                IpNumber::IPV6_FRAGMENTATION_HEADER => 8,
                _ => break,
            };
            let extension = extension.get(..length)?;
            if protocol == IpNumber::IPV6_FRAGMENTATION_HEADER {
                let first = get_u16(extension, 2) >> 3 == 0;
                fragment = Some(Fragment {
                    id: get_u32(extension, 4),
                    first,
                });
            }
            (protocol, transport) = (IpNumber(extension[0]), transport + length);
        }
        Some(Self {
            source: header.source_addr().into(),
            destination: header.destination_addr().into(),
            length: packet.len(),
            ttl: header.hop_limit(),
            traffic_class: header.traffic_class(),
            protocol,
            transport,
            fragment,
            may_fragment: false,
        })
    }
}

/// Whether `address` names one node, and has a meaning beyond its own link.
pub fn is_routable(address: IpAddr) -> bool {
    let scoped = match address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !(scoped || address.is_multicast() || address.is_unspecified() || address.is_loopback())
}

/// Makes the header of `packet` state the slice's length, and renews its checksum.
pub fn set_length(packet: &mut [u8]) {
    let length = packet.len();
    if packet[0] >> 4 == 6 {
        return put_u16(packet, 4, (length - IPV6_HEADER) as u16);
    }
    put_u16(packet, IPV4_LENGTH, length as u16);
    put_u16(packet, IPV4_CHECKSUM, 0);
    let header = usize::from(packet[0] & 0x0f) * 4;
    put_u16(
        packet,
        IPV4_CHECKSUM,
        !checksum::sum_header(&packet[..header]),
    );
}

/// Replaces a 16-bit word of an IPv4 header, and corrects its checksum (RFC 1624).
#[inline(always)]
pub fn replace_word(header: &mut [u8], at: usize, value: u16) {
    let sum = checksum::add([!get_u16(header, IPV4_CHECKSUM), !get_u16(header, at), value]);
    put_u16(header, at, value);
    put_u16(header, IPV4_CHECKSUM, !sum);
}
