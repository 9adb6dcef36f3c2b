//! Splitting what a TUN device gives into the packets that it stands for.

use etherparse::IpNumber;

use super::ip::{self, IPV4_ID, Ip};
use super::virtio::VirtioHeader;
use super::{UDP_HEADER, checksum, get_u16, get_u32, put_u16, tcp, udp};

/// One IP packet, or a burst of one flow's packets under a single set of headers.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub virtio: VirtioHeader,
    pub ip: Ip,
    pub bytes: &'a [u8],
    /// How much of `bytes` every packet repeats: all of it, if there is only one.
    headers: usize,
    packets: usize,
}

impl<'a> Frame<'a> {
    /// Checks everything that [`Self::write`] relies on.
    #[inline]
    pub fn parse(virtio: VirtioHeader, bytes: &'a [u8]) -> Option<Self> {
        let mut frame = Self {
            virtio,
            ..Self::plain(Ip::parse(bytes)?, bytes)
        };
        let (start, offset) = frame.checksum_position();
        if frame.needs_checksum() && start + offset + 2 > frame.ip.length {
            return None;
        }
        let (protocol, is_ipv4) = (frame.ip.protocol, frame.ip.source.is_ipv4());
        let transport = &frame.bytes[frame.ip.transport..];
        let (header, field) = match (virtio.gso_type & !VirtioHeader::GSO_ECN, protocol, is_ipv4) {
            (VirtioHeader::GSO_NONE, ..) => return Some(frame),
            (VirtioHeader::GSO_TCP_V4, IpNumber::TCP, true)
            | (VirtioHeader::GSO_TCP_V6, IpNumber::TCP, false) => {
                (tcp::header_length(transport)?, tcp::CHECKSUM)
            }
            (VirtioHeader::GSO_UDP, IpNumber::UDP, _) => (UDP_HEADER, udp::CHECKSUM),
            _ => return None,
        };
        let consistent = frame.needs_checksum()
            && (start, offset) == (frame.ip.transport, field)
            && frame.ip.fragment.is_none()
            && virtio.segment_size > 0;
        if !consistent {
            return None;
        }
        frame.headers = start + header;
        frame.packets = frame
            .payload()
            .len()
            .div_ceil(virtio.segment_size.into())
            .max(1);
        Some(frame)
    }

    /// A finished packet, of which `ip` is the view.
    #[inline]
    pub fn plain(ip: Ip, bytes: &'a [u8]) -> Self {
        let virtio = VirtioHeader::default();
        Self {
            virtio,
            ip,
            bytes: &bytes[..ip.length],
            headers: ip.length,
            packets: 1,
        }
    }

    pub fn packets(&self) -> usize {
        self.packets
    }

    /// No packet is longer than the first.
    pub fn packet_length(&self, index: usize) -> usize {
        self.headers + self.chunk(index).len()
    }

    /// Writes a finished packet, as the kernel would, to a slice of exactly its length.
    pub fn write(&self, index: usize, packet: &mut [u8]) {
        let (headers, payload) = packet.split_at_mut(self.headers);
        headers.copy_from_slice(&self.bytes[..self.headers]);
        if !payload.is_empty() {
            payload.copy_from_slice(self.chunk(index));
            self.adjust_headers(index, packet);
        }
        if self.needs_checksum() {
            let (start, offset) = self.checksum_position();
            let field = checksum::transport_field(checksum::sum(&packet[start..]));
            put_u16(packet, start + offset, field);
        }
    }

    fn adjust_headers(&self, index: usize, packet: &mut [u8]) {
        if self.ip.source.is_ipv4() {
            put_u16(
                packet,
                IPV4_ID,
                get_u16(self.bytes, IPV4_ID).wrapping_add(index as u16),
            );
        }
        ip::seal(packet);
        let (start, field) = self.checksum_position();
        let (whole, transport) = (&self.bytes[start..], &mut packet[start..]);
        let length = transport.len() as u16;
        if self.ip.protocol == IpNumber::UDP {
            put_u16(transport, udp::LENGTH, length);
        } else {
            let advance = index as u32 * u32::from(self.virtio.segment_size);
            let sequence = get_u32(whole, tcp::SEQUENCE).wrapping_add(advance);
            transport[tcp::SEQUENCE..][..4].copy_from_slice(&sequence.to_be_bytes());
            if index > 0 {
                transport[tcp::FLAGS] &= !tcp::CWR;
            }
            if index + 1 < self.packets {
                transport[tcp::FLAGS] &= !(tcp::FIN | tcp::PSH);
            }
        }
        // Correcting the sender's pseudo-header, not making a new one, honours routing headers.
        let pseudo_header = [get_u16(whole, field), !(whole.len() as u16), length];
        put_u16(transport, field, checksum::add(pseudo_header));
    }

    fn payload(&self) -> &'a [u8] {
        &self.bytes[self.headers..]
    }

    fn chunk(&self, index: usize) -> &'a [u8] {
        let size = usize::from(self.virtio.segment_size);
        let rest = &self.payload()[index * size..];
        &rest[..size.min(rest.len())]
    }

    fn needs_checksum(&self) -> bool {
        self.virtio.flags & VirtioHeader::NEEDS_CHECKSUM != 0
    }

    fn checksum_position(&self) -> (usize, usize) {
        (
            self.virtio.checksum_start.into(),
            self.virtio.checksum_offset.into(),
        )
    }
}
