//! The authentication data of an Encapsulated Map-Request (RFC 9303 §6.1).

use super::authorization::{Authorization, EMPTY_LEN};
use super::otk::{Otk, WrappedOtk};
use super::registry::{AD_TYPE, SHA256_ID, choose_hash, read_ad_type};
use crate::mac::Hash;
use crate::reader::Reader;
use crate::{DecodeError, EidPrefix, Key, MacLength, Nonce, SecurityError};

const NULL_KEY_WRAP: u8 = 1;
const AES_KEY_WRAP_HKDF_SHA256: u8 = 2;

/// The OTK-AD as Figure 1 draws it, with its first word. The text can be read as leaving that word
/// out, so both lengths are accepted.
const OTK_AD_LEN: u16 = 28;
const BARE_OTK_AD_LEN: u16 = 24;

/// The wrapped one-time key and, on the way to an ETR, the Map-Server's authorization.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EcmSecurity {
    requested_hmac_id: u16,
    key_id: u8,
    wrap_id: u8,
    wrapped_otk: WrappedOtk,
    kdf_id: u16,
    pub(super) authorization: Option<Authorization>,
    /// Of the HMACs that are made in answer to this request. It is not part of the message.
    pub(super) mac_length: MacLength,
}

impl EcmSecurity {
    /// What an ITR sends (§6.4). `nonce` is the Map-Request's.
    pub fn request(otk: &Otk, nonce: Nonce, key: &Key) -> Self {
        Self {
            requested_hmac_id: SHA256_ID,
            key_id: key.id(),
            wrap_id: AES_KEY_WRAP_HKDF_SHA256,
            wrapped_otk: otk.wrap(nonce, key),
            kdf_id: SHA256_ID,
            authorization: None,
            mac_length: MacLength::Full,
        }
    }

    /// The same request, to be answered with HMACs of this length (RFC 9303 §8.3).
    #[must_use]
    pub fn with_mac_length(&self, mac_length: MacLength) -> Self {
        Self {
            mac_length,
            ..self.clone()
        }
    }

    pub fn key_id(&self) -> u8 {
        self.key_id
    }

    /// An unencrypted key is refused, as §6.5 requires where there is no DTLS.
    pub fn unwrap_otk(&self, nonce: Nonce, key: &Key) -> Result<Otk, SecurityError> {
        match self.wrap_id {
            NULL_KEY_WRAP => Err(SecurityError::NullKeyWrap),
            AES_KEY_WRAP_HKDF_SHA256 if self.key_id != key.id() => Err(SecurityError::WrongKey),
            AES_KEY_WRAP_HKDF_SHA256 => Otk::unwrap(&self.wrapped_otk, nonce, key),
            other => Err(SecurityError::UnknownKeyWrap(other)),
        }
    }

    /// What a Map-Resolver passes to a Map-Server (§6.6): the same request under another key.
    #[must_use]
    pub fn rewrapped(&self, otk: &Otk, nonce: Nonce, key: &Key) -> Self {
        Self {
            requested_hmac_id: self.requested_hmac_id,
            kdf_id: self.kdf_id,
            ..Self::request(otk, nonce, key)
        }
    }

    /// What a Map-Server passes to an ETR (§6.7.1). The ETR gets only the derived MS-OTK, so it
    /// cannot add to `authorized`.
    #[must_use]
    pub fn for_etr(
        &self,
        itr_otk: &Otk,
        nonce: Nonce,
        site_key: &Key,
        authorized: &[EidPrefix],
        etr_cant_sign: bool,
    ) -> Self {
        let (authorization, ms_otk) = self.authorize(itr_otk, authorized, etr_cant_sign);
        Self {
            kdf_id: authorization.kdf_id(),
            authorization: Some(authorization),
            ..self.rewrapped(&ms_otk, nonce, site_key)
        }
    }

    /// The Map-Server's part: the signed EID-AD and the MS-OTK.
    pub(super) fn authorize(
        &self,
        itr_otk: &Otk,
        prefixes: &[EidPrefix],
        etr_cant_sign: bool,
    ) -> (Authorization, Otk) {
        let kdf = choose_hash(self.kdf_id);
        let authorization = Authorization::sign(
            itr_otk,
            kdf,
            self.hmac(),
            self.mac_length,
            prefixes,
            etr_cant_sign,
        );
        (authorization, itr_otk.for_etr(kdf))
    }

    pub(super) fn hmac(&self) -> Hash {
        choose_hash(self.requested_hmac_id)
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let requested_hmac_id = read_ad_type(reader)?;
        if !matches!(reader.u16("OTK-AD")?, OTK_AD_LEN | BARE_OTK_AD_LEN) {
            return Err(DecodeError::Length("OTK-AD"));
        }
        let [key_id, wrap_id] = reader.array("OTK-AD")?;
        let wrapped_otk = reader.array("OTK-AD")?;
        let (kdf_id, authorization) = if reader.clone().u16("EID-AD")? == EMPTY_LEN {
            (reader.u32("EID-AD")? as u16, None)
        } else {
            let authorization = Authorization::read(reader)?;
            (authorization.kdf_id(), Some(authorization))
        };
        Ok(Self {
            requested_hmac_id,
            key_id,
            wrap_id,
            wrapped_otk,
            kdf_id,
            authorization,
            mac_length: MacLength::Full,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend([AD_TYPE, 0]);
        out.extend(self.requested_hmac_id.to_be_bytes());
        out.extend(OTK_AD_LEN.to_be_bytes());
        out.extend([self.key_id, self.wrap_id]);
        out.extend(self.wrapped_otk);
        match &self.authorization {
            Some(authorization) => out.extend(authorization.bytes()),
            None => out.extend(
                [EMPTY_LEN, self.kdf_id]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            ),
        }
    }
}
