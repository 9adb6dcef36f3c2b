//! Control messages on their way through a relay: in an ECM (§4.3, §4.4), and from the relay to
//! the xTR in a data packet (§4.5).

use std::net::SocketAddr;

use crate::auth::write_mac_field;
use crate::ecm::{read_inner, write_inner};
use crate::header::{ECM, Header, MAP_REQUEST, bit, flag};
use crate::reader::Reader;
use crate::{DataHeader, DecodeError, InstanceId, Key, MacLength, Nonce};

const SECURITY: u32 = bit(4);
/// RFC 9301 has given the draft's positions to other flags. These are Open Overlay Router's.
const TO_RELAY: u32 = bit(9);
const FROM_RELAY: u32 = bit(10);

const RTR_AUTHENTICATION: u8 = 2;
const SALT: &[u8] = b"MS-RTR Authentication";

/// A control message inside its own IP and UDP headers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlPacket {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelayHop {
    /// The R bit: from an xTR or a Map-Server.
    ToRelay,
    /// The N bit: on to a Map-Server.
    FromRelay,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelayEcm {
    pub hop: RelayHop,
    pub packet: ControlPacket,
}

/// The MAC by which a Map-Server vouches for a Map-Notify to a relay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RelayAuth {
    ids: [u8; 2],
    mac: Vec<u8>,
}

impl ControlPacket {
    /// The instance that marks a data packet as holding a control message.
    pub const INSTANCE: InstanceId = InstanceId::MAX;

    pub fn encode_as_data(&self) -> Vec<u8> {
        let header = DataHeader::default().with_instance(Self::INSTANCE);
        let mut out = header.to_bytes().to_vec();
        self.write(&mut out);
        out
    }

    /// Whether a datagram to the data port is one of these.
    #[inline]
    pub fn is_in(datagram: &[u8]) -> bool {
        let header = datagram.first_chunk();
        header.is_some_and(|&header| DataHeader::from_bytes(header).instance() == Self::INSTANCE)
    }

    pub fn decode_data(datagram: &[u8]) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(datagram);
        reader.bytes(DataHeader::LEN, "data header")?;
        Self::read(reader)
    }

    fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let (source, destination) = read_inner(reader)?;
        Ok(Self {
            source,
            destination,
            payload: reader.rest().to_vec(),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        write_inner(self.source, self.destination, &self.payload, out);
    }
}

impl RelayEcm {
    /// The most that a relay's headers, its MAC and a trailer add to a message.
    pub const OVERHEAD: usize = 144;

    /// The MAC covers the payload alone, not the inner headers (§4.4).
    pub fn encode(&self, key: Option<&Key>) -> Vec<u8> {
        let hop = match self.hop {
            RelayHop::ToRelay => TO_RELAY,
            RelayHop::FromRelay => FROM_RELAY,
        };
        let header = Header::new(ECM, hop | flag(key.is_some(), SECURITY), 0);
        let mut out = header.0.to_be_bytes().to_vec();
        if let Some(key) = key {
            out.extend([RTR_AUTHENTICATION, 0, 0, 0]);
            let field = write_mac_field(Some((key, MacLength::Full)), &mut out);
            let mac = key.signer(Nonce(0), SALT).mac_of(&self.packet.payload);
            out[field.clone()].copy_from_slice(&mac[..field.len()]);
        }
        self.packet.write(&mut out);
        out
    }

    /// `None` for any other ECM. To RFC 9301 the two bits are reserved, so a Map-Request may have them.
    pub(super) fn read(header: Header, reader: &mut Reader) -> Option<(Self, Option<RelayAuth>)> {
        let hop = match (header.has(TO_RELAY), header.has(FROM_RELAY)) {
            (_, true) => RelayHop::FromRelay,
            (true, _) => RelayHop::ToRelay,
            _ => return None,
        };
        let auth = match header.has(SECURITY) {
            true => Some(RelayAuth::read(reader)?),
            false => None,
        };
        let packet = ControlPacket::read(reader).ok()?;
        (packet.payload.first()? >> 4 != MAP_REQUEST).then_some((Self { hop, packet }, auth))
    }
}

impl RelayAuth {
    #[must_use]
    pub fn verify(&self, ecm: &RelayEcm, key: &Key) -> bool {
        let signer = key.signer(Nonce(0), SALT);
        self.ids == [key.id(), key.algorithm() as u8]
            && signer.verify_apart(&ecm.packet.payload, &self.mac)
    }

    fn read(reader: &mut Reader) -> Option<Self> {
        const FIELD: &str = "MS-RTR authentication data";
        let [RTR_AUTHENTICATION, _, _, _, key_id, algorithm_id] = reader.array(FIELD).ok()? else {
            return None;
        };
        let length = reader.u16(FIELD).ok()?;
        Some(Self {
            ids: [key_id, algorithm_id],
            mac: reader.bytes(length.into(), FIELD).ok()?.to_vec(),
        })
    }
}
