//! Signing and verifying a Map-Reply (RFC 9303 §6.2, §6.7.2 to §6.9).

use super::authorization::Authorization;
use super::otk::Otk;
use super::registry::{AD_TYPE, SHA256_ID, hash_id, read_ad_type};
use super::request::EcmSecurity;
use crate::mac::Hash;
use crate::reader::Reader;
use crate::{DecodeError, EidPrefix, SecurityError};

/// The PKT-AD's length and HMAC ID.
const PKT_AD_HEADER_LEN: usize = 4;

/// The LISP-SEC data of a received Map-Reply. It proves nothing until it is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplySecurity {
    authorization: Authorization,
    hmac_id: u16,
    mac_len: usize,
}

impl ReplySecurity {
    /// The Map-Server's word that some ETR of the prefix does not do LISP-SEC.
    pub fn etr_cant_sign(&self) -> bool {
        self.authorization.etr_cant_sign
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        read_ad_type(reader)?;
        let authorization = Authorization::read(reader)?;
        let length = usize::from(reader.u16("PKT-AD")?);
        let hmac_id = reader.u16("PKT-AD")?;
        // The HMAC ends the message, so that no byte escapes it.
        let mac_len = reader.rest().len();
        if length != PKT_AD_HEADER_LEN + mac_len {
            return Err(DecodeError::Length("PKT-AD"));
        }
        Ok(Self {
            authorization,
            hmac_id,
            mac_len,
        })
    }

    pub(crate) fn verify(
        &self,
        datagram: &[u8],
        itr_otk: &Otk,
    ) -> Result<Vec<EidPrefix>, SecurityError> {
        if self.hmac_id != SHA256_ID {
            return Err(SecurityError::OtherAlgorithm);
        }
        let authorized = self.authorization.verify(itr_otk)?;
        let field = datagram.len().saturating_sub(self.mac_len)..datagram.len();
        let signer = itr_otk.for_etr(Hash::Sha256).signer(Hash::Sha256);
        if !signer.verify(datagram, field) {
            return Err(SecurityError::PacketHmac);
        }
        Ok(authorized.to_vec())
    }

    /// Completes a Map-Server's `reply`, which ends with its last record.
    pub(crate) fn sign_as_proxy(
        reply: Vec<u8>,
        request: &EcmSecurity,
        itr_otk: &Otk,
        authorized: &[EidPrefix],
        etr_cant_sign: bool,
    ) -> Vec<u8> {
        let (authorization, ms_otk) = request.authorize(itr_otk, authorized, etr_cant_sign);
        sign(reply, &authorization, request, &ms_otk)
    }

    /// Completes an ETR's `reply`, if a Map-Server authorized the request.
    pub(crate) fn sign_as_etr(
        reply: Vec<u8>,
        request: &EcmSecurity,
        ms_otk: &Otk,
    ) -> Option<Vec<u8>> {
        let authorization = request.authorization.as_ref()?;
        Some(sign(reply, authorization, request, ms_otk))
    }
}

fn sign(
    mut out: Vec<u8>,
    authorization: &Authorization,
    request: &EcmSecurity,
    ms_otk: &Otk,
) -> Vec<u8> {
    let hmac = request.hmac();
    let mac_len = hmac.mac_len(request.mac_length);
    out.extend([AD_TYPE, 0, 0, 0]);
    out.extend(authorization.bytes());
    out.extend(((PKT_AD_HEADER_LEN + mac_len) as u16).to_be_bytes());
    out.extend(hash_id(hmac).to_be_bytes());
    let field = out.len()..out.len() + mac_len;
    out.resize(field.end, 0);
    ms_otk.signer(hmac).sign(&mut out, field);
    out
}
