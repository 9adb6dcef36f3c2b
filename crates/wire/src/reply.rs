//! Map-Reply (RFC 9301 §5.4). Signing and verifying one is in `lisp_sec`.

use crate::message::{Header, MAP_REPLY, bit, flag};
use crate::reader::Reader;
use crate::{DecodeError, Nonce, Record, ReplySecurity};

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

    /// Everything up to the end of the last record.
    pub(crate) fn encode_records(&self, security_follows: bool) -> Vec<u8> {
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
