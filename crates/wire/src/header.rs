//! The first word of a control message, and the nonce that follows it.

use crate::reader::Reader;
use crate::{DecodeError, MAX_RECORDS, Nonce};

pub(crate) const MAP_REQUEST: u8 = 1;
pub(crate) const MAP_REPLY: u8 = 2;
pub(crate) const MAP_REGISTER: u8 = 3;
pub(crate) const MAP_NOTIFY: u8 = 4;
pub(crate) const MAP_NOTIFY_ACK: u8 = 5;
pub(crate) const INFO: u8 = 7;
pub(crate) const ECM: u8 = 8;

/// Room for a typical message, so that encoding allocates once.
const TYPICAL_LEN: usize = 192;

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
