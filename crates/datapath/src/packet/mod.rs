//! Work on single packets: plain functions over slices, with no state beyond a few buffers.

pub mod buffer;
pub mod checksum;
pub mod flow;
pub mod fragment;
pub mod frame;
pub mod icmp;
pub mod ip;
pub mod marks;
pub mod merge;
pub mod unfinished;
pub mod virtio;

#[cfg(test)]
pub(crate) mod tests;

/// The most datagrams that every kernel takes in one segmented UDP packet.
pub const MAX_UDP_SEGMENTS: usize = 64;

pub const UDP_HEADER: usize = 8;

mod udp {
    pub const LENGTH: usize = 4;
    pub const CHECKSUM: usize = 6;
}

mod tcp {
    pub const MIN_HEADER: usize = 20;
    pub const SEQUENCE: usize = 4;
    pub const ACKNOWLEDGMENT: usize = 8;
    pub const FLAGS: usize = 13;
    pub const WINDOW: usize = 14;
    pub const CHECKSUM: usize = 16;
    pub const URGENT: usize = 18;
    pub const FIN: u8 = 0x01;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
    pub const ECE: u8 = 0x40;
    pub const CWR: u8 = 0x80;

    /// The length of the header that `segment` starts with, if it is all there.
    pub fn header_length(segment: &[u8]) -> Option<usize> {
        let length = usize::from(segment.get(12)? >> 4) * 4;
        (MIN_HEADER..=segment.len())
            .contains(&length)
            .then_some(length)
    }
}

#[inline(always)]
fn get_u16(bytes: &[u8], at: usize) -> u16 {
    let word = &bytes[at..at + 2];
    u16::from_be_bytes([word[0], word[1]])
}

#[inline(always)]
fn get_u32(bytes: &[u8], at: usize) -> u32 {
    let word = &bytes[at..at + 4];
    u32::from_be_bytes([word[0], word[1], word[2], word[3]])
}

#[inline(always)]
fn put_u16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
