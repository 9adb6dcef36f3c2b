//! Telling control messages apart, and the first word and nonce that they share.

use crate::reader::Reader;
use crate::{
    Auth, DecodeError, Ecm, MAX_RECORDS, MapNotify, MapRegister, MapReply, MapRequest, Nonce,
};

pub(crate) const MAP_REQUEST: u8 = 1;
pub(crate) const MAP_REPLY: u8 = 2;
pub(crate) const MAP_REGISTER: u8 = 3;
pub(crate) const MAP_NOTIFY: u8 = 4;
pub(crate) const MAP_NOTIFY_ACK: u8 = 5;
pub(crate) const ECM: u8 = 8;

/// Room for a typical message, so that encoding allocates once.
const TYPICAL_LEN: usize = 192;

/// Anything that arrives on the control port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(MapRequest),
    Reply(MapReply),
    Register(MapRegister, Auth),
    Notify(MapNotify, Auth),
    NotifyAck(MapNotify, Auth),
    Ecm(Ecm),
}

impl Message {
    /// Reads one UDP payload. Reserved bits and bytes after the message are ignored.
    pub fn decode(datagram: &[u8]) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(datagram);
        let header = Header::read(reader)?;
        match header.message_type() {
            MAP_REQUEST => MapRequest::read(header, reader, true).map(Self::Request),
            MAP_REPLY => MapReply::read(header, reader).map(Self::Reply),
            MAP_REGISTER => MapRegister::read(header, reader)
                .map(|(register, auth)| Self::Register(register, auth)),
            MAP_NOTIFY => {
                MapNotify::read(header, reader).map(|(notify, auth)| Self::Notify(notify, auth))
            }
            MAP_NOTIFY_ACK => {
                MapNotify::read(header, reader).map(|(ack, auth)| Self::NotifyAck(ack, auth))
            }
            ECM => Ecm::read(header, reader).map(Self::Ecm),
            other => Err(DecodeError::UnexpectedType(other)),
        }
    }
}

/// A message's first 32 bits: its type, flags and record count.
#[derive(Clone, Copy)]
pub(crate) struct Header(pub u32);

impl Header {
    pub fn new(message_type: u8, flags: u32, record_count: usize) -> Self {
        Self(u32::from(message_type) << 28 | flags | record_count.min(MAX_RECORDS) as u32)
    }

    pub fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        reader.u32("header").map(Self)
    }

    pub fn message_type(self) -> u8 {
        (self.0 >> 28) as u8
    }

    pub fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }

    pub fn record_count(self) -> u8 {
        self.0 as u8
    }

    /// Begins a message with this header and its nonce.
    pub fn start(self, nonce: Nonce) -> Vec<u8> {
        let mut out = Vec::with_capacity(TYPICAL_LEN);
        out.extend(self.0.to_be_bytes());
        out.extend(nonce.0.to_be_bytes());
        out
    }
}

/// A bit of a 32-bit word, numbered from the left as in the RFCs' figures.
pub(crate) const fn bit(position: u32) -> u32 {
    1 << (31 - position)
}

pub(crate) fn flag<T: Default>(set: bool, mask: T) -> T {
    if set { mask } else { T::default() }
}
