//! Fragmenting an IPv4 packet before it is encapsulated (RFC 9300 §7.1, RFC 791 §3.2).

use super::ip::{self, IPV4_HEADER, Ip};
use super::{get_u16, put_u16};

const FLAGS_AND_OFFSET: usize = 6;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const COPIED: u8 = 0x80;

/// The fewest fragments that fit, as equal in size as can be.
pub struct Fragments<'a> {
    header: &'a [u8],
    payload: &'a [u8],
    size: usize,
}

impl<'a> Fragments<'a> {
    /// `packet` is IPv4 and longer than `mtu`, which is at least 68. Fails for a packet that is
    /// itself a fragment and reaches beyond the largest datagram.
    pub fn new(ip: &Ip, packet: &'a [u8], mtu: usize) -> Option<Self> {
        let (header, payload) = packet.split_at(ip.transport);
        let offset = usize::from(get_u16(header, FLAGS_AND_OFFSET) & OFFSET) * 8;
        let count = payload.len().div_ceil((mtu - header.len()) & !7);
        let size = payload.len().div_ceil(count).next_multiple_of(8);
        (offset + payload.len() <= u16::MAX.into()).then_some(Self {
            header,
            payload,
            size,
        })
    }

    pub fn count(&self) -> usize {
        self.payload.len().div_ceil(self.size)
    }

    pub fn length(&self, index: usize) -> usize {
        self.header.len() + self.size.min(self.payload.len() - index * self.size)
    }

    /// Writes a fragment to a slice of exactly its length.
    pub fn write(&self, index: usize, fragment: &mut [u8]) {
        let (header, payload) = fragment.split_at_mut(self.header.len());
        header.copy_from_slice(self.header);
        payload.copy_from_slice(&self.payload[index * self.size..][..payload.len()]);
        let mut field = get_u16(header, FLAGS_AND_OFFSET) + (index * self.size / 8) as u16;
        if index + 1 < self.count() {
            field |= MORE_FRAGMENTS;
        }
        put_u16(header, FLAGS_AND_OFFSET, field);
        if index > 0 {
            blank_uncopied_options(&mut header[IPV4_HEADER..]);
        }
        ip::set_length(fragment);
    }
}

fn blank_uncopied_options(mut options: &mut [u8]) {
    loop {
        let length = match *options {
            [NO_OPERATION, ..] => 1,
            [kind, length @ 2..=u8::MAX, ..] if kind != END_OF_OPTIONS => usize::from(length),
            _ => return,
        };
        let Some((option, rest)) = options.split_at_mut_checked(length) else {
            return;
        };
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}
