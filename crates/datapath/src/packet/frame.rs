//! Splitting what a TUN device gives into the packets that it stands for.

use etherparse::IpNumber;
use waypost_wire::{Eid, InstanceId};

use super::ip::{self, IPV4_ID, IPV4_LENGTH, Ip};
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

/// A frame in its instance.
#[derive(Clone, Copy)]
pub struct Inner<'a> {
    pub instance: InstanceId,
    pub frame: Frame<'a>,
}

impl Inner<'_> {
    pub fn source(&self) -> Eid {
        let (instance, address) = (self.instance, self.frame.ip.source);
        Eid { instance, address }
    }

    pub fn destination(&self) -> Eid {
        let (instance, address) = (self.instance, self.frame.ip.destination);
        Eid { instance, address }
    }
}

impl<'a> Frame<'a> {
    /// Parses one read from a TUN device, virtio header included.
    #[inline]
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (virtio, packet) = VirtioHeader::split(bytes)?;
        Self::parse(virtio, packet)
    }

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
        // A network card's GRO can leave a burst without checksum offsets. The kernel has verified
        // its packets, and the merged header's checksum field means nothing.
        let offsets_fit = !frame.needs_checksum() || (start, offset) == (frame.ip.transport, field);
        if !offsets_fit || frame.ip.fragment.is_some() || virtio.segment_size == 0 {
            return None;
        }
        frame.headers = frame.ip.transport + header;
        let payload = frame.bytes.get(frame.headers..)?;
        frame.packets = payload.len().div_ceil(virtio.segment_size.into()).max(1);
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
    #[inline]
    pub fn packet_length(&self, index: usize) -> usize {
        self.headers + self.chunk(index).len()
    }

    /// Writes a finished packet, as the kernel would, to a slice of exactly its length.
    #[inline]
    pub fn write(&self, index: usize, packet: &mut [u8]) {
        if self.headers < self.bytes.len() {
            return self.write_segment(index, packet);
        }
        packet.copy_from_slice(self.bytes);
        if self.needs_checksum() {
            let (start, offset) = self.checksum_position();
            let field = checksum::transport_field(checksum::sum(&self.bytes[start..]));
            put_u16(packet, start + offset, field);
        }
    }

    /// The checksum is that of the frame's own header, corrected for each field that changes:
    /// reading back what was just written would stall the CPU.
    #[inline]
    fn write_segment(&self, index: usize, packet: &mut [u8]) {
        let (start, is_udp) = (self.ip.transport, self.ip.protocol == IpNumber::UDP);
        let field = if is_udp { udp::CHECKSUM } else { tcp::CHECKSUM };
        let (whole, length) = (&self.bytes[start..], (packet.len() - start) as u16);
        packet[..self.headers].copy_from_slice(&self.bytes[..self.headers]);
        if self.ip.source.is_ipv4() {
            let id = get_u16(self.bytes, IPV4_ID).wrapping_add(index as u16);
            ip::replace_word(packet, IPV4_ID, id);
            ip::replace_word(packet, IPV4_LENGTH, packet.len() as u16);
        } else {
            ip::set_length(packet);
        }
        let (header, payload) = packet[start..].split_at_mut(self.headers - start);
        let mut replace = |at: usize, value: u16| {
            put_u16(header, at, value);
            checksum::add([!get_u16(whole, at), value])
        };
        let changes = if is_udp {
            replace(udp::LENGTH, length)
        } else {
            let advance = index as u32 * u32::from(self.virtio.segment_size);
            let sequence = get_u32(whole, tcp::SEQUENCE).wrapping_add(advance);
            let mut flags = whole[tcp::FLAGS];
            if index > 0 {
                flags &= !tcp::CWR;
            }
            if index + 1 < self.packets {
                flags &= !(tcp::FIN | tcp::PSH);
            }
            checksum::add([
                replace(tcp::SEQUENCE, (sequence >> 16) as u16),
                replace(tcp::SEQUENCE + 2, sequence as u16),
                replace(
                    tcp::FLAGS - 1,
                    u16::from_be_bytes([whole[tcp::FLAGS - 1], flags]),
                ),
            ])
        };
        // The sender's own sum of the pseudo-header is kept, since it honours routing headers.
        let pseudo_header = match self.needs_checksum() {
            true => 0,
            false => checksum::add([!get_u16(whole, field), self.ip.pseudo_header(self.bytes)]),
        };
        let sum = checksum::add([
            pseudo_header,
            checksum::sum_header(&whole[..header.len()]),
            !(whole.len() as u16),
            length,
            changes,
            checksum::copy(self.chunk(index), payload),
        ]);
        put_u16(header, field, checksum::transport_field(sum));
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
