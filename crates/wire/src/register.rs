//! Map-Register (RFC 9301 §5.6).

use crate::auth::Body;
use crate::header::{Header, MAP_REGISTER, bit, flag};
use crate::reader::Reader;
use crate::{Auth, DecodeError, Identity, Key, MacLength, Nonce, Record};

const PROXY_REPLY: u32 = bit(4);
const LISP_SEC: u32 = bit(5);
const ID_PRESENT: u32 = bit(6);
const USE_TTL: u32 = bit(20);
const MERGE: u32 = bit(21);
const WANT_NOTIFY: u32 = bit(23);

/// An ETR's mappings, sent to a Map-Server.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRegister {
    pub proxy_reply: bool,
    pub lisp_sec: bool,
    /// T: the registration lasts for each record's TTL.
    pub use_ttl: bool,
    pub merge: bool,
    pub want_notify: bool,
    pub nonce: Nonce,
    pub records: Vec<Record>,
    pub identity: Option<Identity>,
}

impl MapRegister {
    /// The most bytes that are not records: the header, the longest MAC and the IDs.
    pub const OVERHEAD: usize = crate::auth::MAX_OVERHEAD;

    pub fn encode(&self, key: &Key, mac_length: MacLength) -> Vec<u8> {
        self.encode_with_trailer(key, mac_length, &[])
    }

    /// The MAC covers `trailer`, which follows the IDs. Receivers that do not know it ignore it.
    pub fn encode_with_trailer(&self, key: &Key, mac_length: MacLength, trailer: &[u8]) -> Vec<u8> {
        let flags = flag(self.proxy_reply, PROXY_REPLY)
            | flag(self.lisp_sec, LISP_SEC)
            | flag(self.identity.is_some(), ID_PRESENT)
            | flag(self.use_ttl, USE_TTL)
            | flag(self.merge, MERGE)
            | flag(self.want_notify, WANT_NOTIFY);
        let body = Body {
            nonce: self.nonce,
            records: &*self.records,
            identity: self.identity,
        };
        body.encode(MAP_REGISTER, flags, Some((key, mac_length)), trailer)
    }

    pub(crate) fn read(header: Header, reader: &mut Reader) -> Result<(Self, Auth), DecodeError> {
        let (body, auth) = Body::read(header, reader, |_| header.has(ID_PRESENT))?;
        let register = Self {
            proxy_reply: header.has(PROXY_REPLY),
            lisp_sec: header.has(LISP_SEC),
            use_ttl: header.has(USE_TTL),
            merge: header.has(MERGE),
            want_notify: header.has(WANT_NOTIFY),
            nonce: body.nonce,
            records: body.records,
            identity: body.identity,
        };
        Ok((register, auth))
    }
}
