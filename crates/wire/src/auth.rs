//! The layout and the MAC that Map-Register, Map-Notify and Map-Notify-Ack share (RFC 9301 §5.6).
//!
//! The MAC covers the whole datagram, trailing IDs included. RFC 9301 §5.6 stops at the last record
//! while §9 covers the entire message; other implementations follow §9.

use std::ops::Range;

use crate::header::{Header, INFO, MAP_NOTIFY, MAP_REGISTER};
use crate::mac::{Hash, MAX_MAC_LEN};
use crate::reader::Reader;
use crate::{DecodeError, Identity, Key, MacLength, Nonce, Record};

const MAC_OFFSET: usize = 16;
pub(crate) const MAX_OVERHEAD: usize = MAC_OFFSET + MAX_MAC_LEN + Identity::ENCODED_LEN;

/// What a received message claims about its MAC. It proves nothing until [`Auth::verify`] passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Auth {
    message_type: u8,
    nonce: Nonce,
    key_id: u8,
    algorithm_id: u8,
    mac_len: u16,
}

impl Auth {
    /// Reads from the nonce to the end of the MAC.
    pub(crate) fn read(header: Header, reader: &mut Reader) -> Result<Self, DecodeError> {
        let nonce = Nonce(reader.u64("nonce")?);
        let [key_id, algorithm_id] = reader.array("key ID")?;
        let mac_len = reader.u16("authentication data")?;
        reader.bytes(mac_len.into(), "authentication data")?;
        Ok(Self {
            message_type: header.message_type(),
            nonce,
            key_id,
            algorithm_id,
            mac_len,
        })
    }

    pub(crate) fn nonce(&self) -> Nonce {
        self.nonce
    }

    pub fn key_id(&self) -> u8 {
        self.key_id
    }

    /// Algorithm 0, which no key verifies.
    pub fn is_unauthenticated(&self) -> bool {
        self.algorithm_id == 0
    }

    pub fn mac_length(&self) -> MacLength {
        let truncated = [Hash::Sha1, Hash::Sha256].map(|hash| hash.mac_len(MacLength::Truncated));
        if truncated.contains(&self.mac_len.into()) {
            MacLength::Truncated
        } else {
            MacLength::Full
        }
    }

    /// Whether `datagram`, which this was decoded from, was signed with `key`. The key decides the
    /// algorithm: a message that names another one fails.
    #[must_use]
    pub fn verify(&self, datagram: &[u8], key: &Key) -> bool {
        let field = MAC_OFFSET..MAC_OFFSET + usize::from(self.mac_len);
        self.key_id == key.id()
            && self.algorithm_id == key.algorithm() as u8
            && key
                .signer(self.nonce, salt(self.message_type))
                .verify(datagram, field)
    }
}

/// All that follows the first word of the three messages. `R` owns the records or borrows them.
pub(crate) struct Body<R> {
    pub nonce: Nonce,
    pub records: R,
    pub identity: Option<Identity>,
}

impl Body<Vec<Record>> {
    /// `has_identity` is given the number of bytes that follow the last record.
    pub fn read(
        header: Header,
        reader: &mut Reader,
        has_identity: impl FnOnce(usize) -> bool,
    ) -> Result<(Self, Auth), DecodeError> {
        let auth = Auth::read(header, reader)?;
        let nonce = auth.nonce;
        let records = reader.list(header.record_count(), Record::read)?;
        let identity = has_identity(reader.rest().len())
            .then(|| Identity::read(reader))
            .transpose()?;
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

impl Body<&[Record]> {
    /// `trailer` follows the IDs, and the MAC covers it.
    pub fn encode(
        self,
        message_type: u8,
        flags: u32,
        key: Option<(&Key, MacLength)>,
        trailer: &[u8],
    ) -> Vec<u8> {
        let header = Header::new(message_type, flags, self.records.len());
        encode_signed(header, self.nonce, key, |out| {
            Record::write_all(self.records, out);
            if let Some(identity) = self.identity {
                identity.write(out);
            }
            out.extend_from_slice(trailer);
        })
    }
}

/// A message with its MAC, whose remainder `write_body` supplies. Without a key, it has algorithm 0
/// and no MAC.
pub(crate) fn encode_signed(
    header: Header,
    nonce: Nonce,
    key: Option<(&Key, MacLength)>,
    write_body: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut out = header.start(nonce);
    let field = write_mac_field(key, &mut out);
    write_body(&mut out);
    if let Some((key, _)) = key {
        key.signer(nonce, salt(header.message_type()))
            .sign(&mut out, field);
    }
    out
}

/// Writes the key's IDs, the MAC's length and zeros, and returns where the MAC goes.
pub(crate) fn write_mac_field(key: Option<(&Key, MacLength)>, out: &mut Vec<u8>) -> Range<usize> {
    let (ids, mac_len) = key.map_or(([0; 2], 0), |(key, length)| {
        let algorithm = key.algorithm();
        (
            [key.id(), algorithm as u8],
            algorithm.hash().mac_len(length),
        )
    });
    out.extend(ids);
    out.extend((mac_len as u16).to_be_bytes());
    let field = out.len()..out.len() + mac_len;
    out.resize(field.end, 0);
    field
}

fn salt(message_type: u8) -> &'static [u8] {
    match message_type {
        MAP_REGISTER => b"Map-Register Authentication",
        MAP_NOTIFY => b"Map-Notify Authentication",
        INFO => b"Info Authentication",
        _ => b"Map-Notify-Ack Authentication",
    }
}
