//! Map-Notify and Map-Notify-Ack (RFC 9301 §5.7), which differ only in their type.

use crate::auth::encode_signed;
use crate::message::{Header, MAP_NOTIFY, MAP_NOTIFY_ACK, bit, flag};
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
        self.encode_as(MAP_NOTIFY, key, mac_length)
    }

    /// Encodes the Map-Notify-Ack for this message.
    pub fn encode_ack(&self, key: &Key, mac_length: MacLength) -> Vec<u8> {
        self.encode_as(MAP_NOTIFY_ACK, key, mac_length)
    }

    /// Encodes a Map-Notify-Ack with algorithm 0, for a Map-Notify that had no MAC either.
    pub fn encode_unauthenticated_ack(&self) -> Vec<u8> {
        let mut out = Header::new(MAP_NOTIFY_ACK, 0, self.records.len()).start(self.nonce);
        out.extend([0; 4]);
        Record::write_all(&self.records, &mut out);
        out
    }

    fn encode_as(&self, message_type: u8, key: &Key, mac_length: MacLength) -> Vec<u8> {
        let flags = flag(self.identity.is_some(), ID_PRESENT);
        let header = Header::new(message_type, flags, self.records.len());
        encode_signed(
            header,
            self.nonce,
            &self.records,
            self.identity,
            key,
            mac_length,
        )
    }

    pub(crate) fn read(header: Header, reader: &mut Reader) -> Result<(Self, Auth), DecodeError> {
        let nonce = Nonce(reader.u64("nonce")?);
        let auth = Auth::read(header, nonce, reader)?;
        let records = reader.list(header.record_count(), Record::read)?;
        let has_identity = header.has(ID_PRESENT) || reader.rest().len() == Identity::ENCODED_LEN;
        let identity = has_identity.then(|| Identity::read(reader)).transpose()?;
        Ok((
            Self {
                nonce,
                records,
                identity,
            },
            auth,
        ))
    }
}
