//! Encapsulated Control Message (RFC 9301 §5.8).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, PacketBuilder};

use crate::header::{ECM, Header, bit, flag};
use crate::reader::Reader;
use crate::{DecodeError, EcmSecurity};

const SECURITY: u32 = bit(4);
const TO_ETR: u32 = bit(6);

const INNER_TTL: u8 = 64;
/// What fits in one UDP datagram over IPv4.
const MAX_PAYLOAD: usize = 65_507;

/// A control message inside its own IP and UDP headers, on its way through the mapping system.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ecm {
    /// The E bit of the drafts. RFC 9301 reserves it, and most Map-Servers leave it clear.
    pub to_etr: bool,
    pub security: Option<EcmSecurity>,
    /// The inner source, whose port receives the answer. If its family is not the destination's,
    /// the unspecified address is sent in its place.
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
}

impl Ecm {
    pub fn encode(&self) -> Vec<u8> {
        let flags = flag(self.security.is_some(), SECURITY) | flag(self.to_etr, TO_ETR);
        let mut out = Header::new(ECM, flags, 0).0.to_be_bytes().to_vec();
        if let Some(security) = &self.security {
            security.write(&mut out);
        }
        write_inner(self.source, self.destination, &self.payload, &mut out);
        out
    }

    pub(crate) fn read(header: Header, reader: &mut Reader) -> Result<Self, DecodeError> {
        let security = header
            .has(SECURITY)
            .then(|| EcmSecurity::read(reader))
            .transpose()?;
        let (source, destination) = read_inner(reader)?;
        Ok(Self {
            to_etr: header.has(TO_ETR),
            security,
            source,
            destination,
            payload: reader.rest().to_vec(),
        })
    }
}

/// Writes an IP and a UDP header, and the payload.
pub(crate) fn write_inner(
    source: SocketAddr,
    destination: SocketAddr,
    payload: &[u8],
    out: &mut Vec<u8>,
) {
    let ip = match (source.ip(), destination.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            PacketBuilder::ipv4(from.octets(), to.octets(), INNER_TTL)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            PacketBuilder::ipv6(from.octets(), to.octets(), INNER_TTL)
        }
        (_, IpAddr::V4(to)) => {
            PacketBuilder::ipv4(Ipv4Addr::UNSPECIFIED.octets(), to.octets(), INNER_TTL)
        }
        (_, IpAddr::V6(to)) => {
            PacketBuilder::ipv6(Ipv6Addr::UNSPECIFIED.octets(), to.octets(), INNER_TTL)
        }
    };
    ip.udp(source.port(), destination.port())
        .write(out, &payload[..payload.len().min(MAX_PAYLOAD)])
        .expect("the payload fits a datagram, and a vector accepts every write");
}

/// Reads an IP and a UDP header. Their lengths and checksums are not checked: the outer UDP header
/// already delimits and protects these bytes.
pub(crate) fn read_inner(reader: &mut Reader) -> Result<(SocketAddr, SocketAddr), DecodeError> {
    let (source, destination, ip_len) = inner_ip(reader.rest()).ok_or(DecodeError::InnerHeader)?;
    reader.bytes(ip_len, "inner IP header")?;
    let source = SocketAddr::new(source, reader.u16("inner UDP header")?);
    let destination = SocketAddr::new(destination, reader.u16("inner UDP header")?);
    reader.u32("inner UDP header")?;
    Ok((source, destination))
}

/// The source, destination and length of an IP header that UDP follows.
fn inner_ip(packet: &[u8]) -> Option<(IpAddr, IpAddr, usize)> {
    if let Ok(ip) = Ipv4HeaderSlice::from_slice(packet) {
        return (ip.protocol() == IpNumber::UDP && !ip.is_fragmenting_payload()).then(|| {
            (
                ip.source().into(),
                ip.destination().into(),
                ip.slice().len(),
            )
        });
    }
    let ip = Ipv6HeaderSlice::from_slice(packet).ok()?;
    (ip.next_header() == IpNumber::UDP).then(|| {
        (
            ip.source().into(),
            ip.destination().into(),
            ip.slice().len(),
        )
    })
}
