//! The header in front of every packet on a TUN device (`struct virtio_net_hdr`).

/// Describes the checksum and segmentation that are still to be done to a packet.
/// The default says that there is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VirtioHeader {
    pub flags: u8,
    pub gso_type: u8,
    pub header_length: u16,
    pub segment_size: u16,
    pub checksum_start: u16,
    pub checksum_offset: u16,
}

impl VirtioHeader {
    pub const LENGTH: usize = 10;

    /// The checksum field holds only the pseudo-header's sum.
    pub const NEEDS_CHECKSUM: u8 = 1;

    pub const GSO_NONE: u8 = 0;
    pub const GSO_TCP_V4: u8 = 1;
    pub const GSO_TCP_V6: u8 = 4;
    pub const GSO_UDP: u8 = 5;
    /// Added to a TCP type when the first segment carries CWR.
    pub const GSO_ECN: u8 = 0x80;

    /// Splits what was read from the device into header and packet.
    pub fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (raw, packet) = bytes.split_first_chunk::<{ Self::LENGTH }>()?;
        let word = |at: usize| u16::from_ne_bytes([raw[at], raw[at + 1]]);
        let header = Self {
            flags: raw[0],
            gso_type: raw[1],
            header_length: word(2),
            segment_size: word(4),
            checksum_start: word(6),
            checksum_offset: word(8),
        };
        Some((header, packet))
    }

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        let mut raw = [self.flags, self.gso_type, 0, 0, 0, 0, 0, 0, 0, 0];
        let words = [
            self.header_length,
            self.segment_size,
            self.checksum_start,
            self.checksum_offset,
        ];
        for (bytes, word) in raw[2..].as_chunks_mut().0.iter_mut().zip(words) {
            *bytes = word.to_ne_bytes();
        }
        raw
    }
}
