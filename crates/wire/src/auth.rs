//! Authentication of Map-Register, Map-Notify and Map-Notify-Ack (RFC 9301 §5.6).
//!
//! The MAC covers the whole datagram, trailing IDs included. RFC 9301 §5.6 stops at the last record
//! while §9 covers the entire message; other implementations follow §9.

use serde::{Deserialize, Serialize};

use crate::mac::{Hash, MAX_MAC_LEN};
use crate::message::{Header, MAP_NOTIFY, MAP_REGISTER};
use crate::reader::Reader;
use crate::{DecodeError, Identity, Key, Nonce, Record};

const MAC_OFFSET: usize = 16;
pub(crate) const MAX_OVERHEAD: usize = MAC_OFFSET + MAX_MAC_LEN + Identity::ENCODED_LEN;

/// How much of the HMAC's output a message carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MacLength {
    /// 20 or 32 bytes, as other implementations expect.
    #[default]
    Full,
    /// 12 or 16 bytes, as the algorithms' registered names say.
    Truncated,
}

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

    pub(crate) fn read(
        header: Header,
        nonce: Nonce,
        reader: &mut Reader,
    ) -> Result<Self, DecodeError> {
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
}

/// Encodes the layout that the three authenticated messages share.
pub(crate) fn encode_signed(
    header: Header,
    nonce: Nonce,
    records: &[Record],
    identity: Option<Identity>,
    key: &Key,
    mac_length: MacLength,
) -> Vec<u8> {
    let mac_len = key.algorithm().hash().mac_len(mac_length);
    let mut out = header.start(nonce);
    out.extend([key.id(), key.algorithm() as u8]);
    out.extend((mac_len as u16).to_be_bytes());
    out.resize(MAC_OFFSET + mac_len, 0);
    Record::write_all(records, &mut out);
    if let Some(identity) = identity {
        identity.write(&mut out);
    }
    key.signer(nonce, salt(header.message_type()))
        .sign(&mut out, MAC_OFFSET..MAC_OFFSET + mac_len);
    out
}

fn salt(message_type: u8) -> &'static [u8] {
    match message_type {
        MAP_REGISTER => b"Map-Register Authentication",
        MAP_NOTIFY => b"Map-Notify Authentication",
        _ => b"Map-Notify-Ack Authentication",
    }
}
