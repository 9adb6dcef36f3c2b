//! Map-Notify and Map-Notify-Ack (RFC 9301 §5.7), which differ only in their type.

use crate::auth::Body;
use crate::header::{Header, MAP_NOTIFY, MAP_NOTIFY_ACK, bit, flag};
use crate::reader::Reader;
use crate::{Auth, DecodeError, Identity, Key, MacLength, Nonce, Record};

/// RFC 9301 copies the IDs from the Map-Register but gives them no flag. Deployed routers use this.
const ID_PRESENT: u32 = bit(4);

/// A confirmation or a publication, or the acknowledgement of one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapNotify {
    pub nonce: Nonce,
    pub records: Vec<Record>,
    pub identity: Option<Identity>,
}

impl MapNotify {
    /// The most bytes that are not records: the header, the longest MAC and the IDs.
    pub const OVERHEAD: usize = crate::auth::MAX_OVERHEAD;

    pub fn encode(&self, key: &Key, mac_length: MacLength) -> Vec<u8> {
        self.encode_as(MAP_NOTIFY, Some((key, mac_length)))
    }

    /// Encodes the Map-Notify-Ack for this message.
    pub fn encode_ack(&self, key: &Key, mac_length: MacLength) -> Vec<u8> {
        self.encode_as(MAP_NOTIFY_ACK, Some((key, mac_length)))
    }

    /// Encodes a Map-Notify-Ack with algorithm 0 and no IDs, for a Map-Notify that had no MAC.
    pub fn encode_unauthenticated_ack(&self) -> Vec<u8> {
        self.encode_as(MAP_NOTIFY_ACK, None)
    }

    fn encode_as(&self, message_type: u8, key: Option<(&Key, MacLength)>) -> Vec<u8> {
        let (nonce, records, identity) = (self.nonce, &*self.records, key.and(self.identity));
        let flags = flag(identity.is_some(), ID_PRESENT);
        Body {
            nonce,
            records,
            identity,
        }
        .encode(message_type, flags, key, &[])
    }

    pub(crate) fn read(header: Header, reader: &mut Reader) -> Result<(Self, Auth), DecodeError> {
        let has_identity = |rest| header.has(ID_PRESENT) || rest == Identity::ENCODED_LEN;
        let (body, auth) = Body::read(header, reader, has_identity)?;
        let notify = Self {
            nonce: body.nonce,
            records: body.records,
            identity: body.identity,
        };
        Ok((notify, auth))
    }
}
