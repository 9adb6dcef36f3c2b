//! The EID-AD (RFC 9303 §6.1): the Map-Server's signed list of the prefixes that a reply may map.

use super::otk::Otk;
use super::registry::{SHA256_ID, hash_id};
use crate::header::flag;
use crate::mac::Hash;
use crate::reader::Reader;
use crate::{DecodeError, EidPrefix, MAX_RECORDS, MacLength, RequestRecord, SecurityError};

/// The length and the KDF ID, which are all that an ITR sends.
pub(super) const EMPTY_LEN: u16 = 4;
const ETR_CANT_SIGN: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Authorization {
    /// As the Map-Server signed them, so that an ETR passes them on unchanged.
    bytes: Vec<u8>,
    mac_offset: usize,
    kdf_id: u16,
    hmac_id: u16,
    prefixes: Vec<EidPrefix>,
    pub etr_cant_sign: bool,
}

impl Authorization {
    pub fn sign(
        itr_otk: &Otk,
        kdf: Hash,
        hmac: Hash,
        mac_length: MacLength,
        prefixes: &[EidPrefix],
        etr_cant_sign: bool,
    ) -> Self {
        let prefixes = prefixes[..prefixes.len().min(MAX_RECORDS)].to_vec();
        let (kdf_id, hmac_id) = (hash_id(kdf), hash_id(hmac));
        let mut bytes = vec![0, 0];
        bytes.extend(kdf_id.to_be_bytes());
        bytes.extend([prefixes.len() as u8, flag(etr_cant_sign, ETR_CANT_SIGN)]);
        bytes.extend(hmac_id.to_be_bytes());
        for &prefix in &prefixes {
            RequestRecord {
                prefix: prefix.into(),
                notify: false,
            }
            .write(&mut bytes);
        }
        let mac_offset = bytes.len();
        let length = mac_offset + hmac.mac_len(mac_length);
        bytes.resize(length, 0);
        bytes[..2].copy_from_slice(&(length as u16).to_be_bytes());
        itr_otk.signer(hmac).sign(&mut bytes, mac_offset..length);
        Self {
            bytes,
            mac_offset,
            kdf_id,
            hmac_id,
            prefixes,
            etr_cant_sign,
        }
    }

    /// The prefixes, if the holder of `itr_otk` signed them with the algorithms that we request.
    ///
    /// §6.9 has the ITR zero the "EID HMAC ID" first, which could never match what §6.7.1 has the
    /// Map-Server compute. It is the EID HMAC that both sides zero.
    pub fn verify(&self, itr_otk: &Otk) -> Result<&[EidPrefix], SecurityError> {
        if (self.kdf_id, self.hmac_id) != (SHA256_ID, SHA256_ID) {
            return Err(SecurityError::OtherAlgorithm);
        }
        let field = self.mac_offset..self.bytes.len();
        if !itr_otk.signer(Hash::Sha256).verify(&self.bytes, field) {
            return Err(SecurityError::EidHmac);
        }
        Ok(&self.prefixes)
    }

    pub fn kdf_id(&self) -> u16 {
        self.kdf_id
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let length = reader.clone().u16("EID-AD")?;
        let bytes = reader.bytes(length.into(), "EID-AD")?;
        let inner = &mut Reader::new(bytes);
        inner.u16("EID-AD")?;
        let kdf_id = inner.u16("EID-AD")?;
        let [record_count, flags] = inner.array("EID-AD")?;
        let hmac_id = inner.u16("EID-AD")?;
        let records = inner.list(record_count, RequestRecord::read)?;
        Ok(Self {
            bytes: bytes.to_vec(),
            mac_offset: bytes.len() - inner.rest().len(),
            kdf_id,
            hmac_id,
            prefixes: records
                .iter()
                .filter_map(|record| record.prefix.eid_prefix())
                .collect(),
            etr_cant_sign: flags & ETR_CANT_SIGN != 0,
        })
    }
}
