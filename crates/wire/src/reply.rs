//! Map-Reply (RFC 9301 §5.4).

use crate::header::{Header, MAP_REPLY, bit, flag};
use crate::reader::Reader;
use crate::{
    DecodeError, EcmSecurity, EidPrefix, Nonce, Otk, Record, ReplySecurity, SecurityError,
};

const PROBE: u32 = bit(4);
const ECHO_NONCE: u32 = bit(5);
const SECURITY: u32 = bit(6);

/// The answer to a Map-Request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapReply {
    pub probe: bool,
    pub echo_nonce: bool,
    pub nonce: Nonce,
    pub records: Vec<Record>,
    /// The LISP-SEC data of a received reply. Encoding ignores it.
    pub security: Option<ReplySecurity>,
}

impl MapReply {
    /// The bytes before the records.
    pub const OVERHEAD: usize = 12;

    /// Encodes the reply without LISP-SEC.
    pub fn encode(&self) -> Vec<u8> {
        self.encode_records(false)
    }

    /// Encodes a Map-Server's protected answer to `request` (RFC 9303 §6.7.2).
    pub fn encode_as_proxy(
        &self,
        request: &EcmSecurity,
        itr_otk: &Otk,
        authorized: &[EidPrefix],
        etr_cant_sign: bool,
    ) -> Vec<u8> {
        let reply = self.encode_records(true);
        ReplySecurity::sign_as_proxy(reply, request, itr_otk, authorized, etr_cant_sign)
    }

    /// Encodes an ETR's protected answer to a `request` from its Map-Server (RFC 9303 §6.8).
    pub fn encode_as_etr(
        &self,
        request: &EcmSecurity,
        ms_otk: &Otk,
    ) -> Result<Vec<u8>, SecurityError> {
        ReplySecurity::sign_as_etr(self.encode_records(true), request, ms_otk)
            .ok_or(SecurityError::NotAuthorized)
    }

    /// Checks both HMACs of `datagram`, which this reply was decoded from (RFC 9303 §6.9), and
    /// returns the prefixes that the Map-Server authorized. Accept no record outside them.
    pub fn verify(&self, datagram: &[u8], itr_otk: &Otk) -> Result<Vec<EidPrefix>, SecurityError> {
        let security = self.security.as_ref().ok_or(SecurityError::Unprotected)?;
        security.verify(datagram, itr_otk)
    }

    /// Everything up to the end of the last record.
    fn encode_records(&self, security_follows: bool) -> Vec<u8> {
        let flags = flag(self.probe, PROBE)
            | flag(self.echo_nonce, ECHO_NONCE)
            | flag(security_follows, SECURITY);
        let mut out = Header::new(MAP_REPLY, flags, self.records.len()).start(self.nonce);
        Record::write_all(&self.records, &mut out);
        out
    }

    pub(crate) fn read(header: Header, reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok(Self {
            probe: header.has(PROBE),
            echo_nonce: header.has(ECHO_NONCE),
            nonce: Nonce(reader.u64("nonce")?),
            records: reader.list(header.record_count(), Record::read)?,
            security: header
                .has(SECURITY)
                .then(|| ReplySecurity::read(reader))
                .transpose()?,
        })
    }
}
