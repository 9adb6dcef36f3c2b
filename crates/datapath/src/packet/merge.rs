//! Merging a flow's packets into one TUN write.
//!
//! Packets merge only if splitting the result gives them back bit for bit. The kernel does not
//! verify the checksums of a merged packet, so each segment is verified here, and one that fails
//! goes through alone and unchanged.

use etherparse::IpNumber;
use waypost_wire::InstanceId;

use super::buffer::LazyBuffer;
use super::ip::{self, IPV4_ID, Ip};
use super::virtio::VirtioHeader;
use super::{MAX_UDP_SEGMENTS, UDP_HEADER, checksum, flow, get_u16, get_u32, put_u16, tcp, udp};

/// Flows that can be merging at once.
const FLOWS: usize = 8;
const MAX_MERGED: usize = u16::MAX as usize;

/// Where packets go, merged or not.
pub trait Sink: FnMut(InstanceId, VirtioHeader, &[u8]) {}
impl<F: FnMut(InstanceId, VirtioHeader, &[u8])> Sink for F {}

pub struct Merger {
    pub tcp: bool,
    pub udp: bool,
    flows: [Merging; FLOWS],
}

/// Consecutive packets of one flow: the first whole, then the payloads of the others.
struct Merging {
    buffer: LazyBuffer,
    length: usize,
    first: Option<Segment>,
    packets: usize,
}

/// A packet of a kind that can be merged.
#[derive(Clone, Copy)]
struct Segment {
    instance: InstanceId,
    ip: Ip,
    headers: usize,
}

impl Merger {
    pub fn new(tcp: bool, udp: bool) -> Self {
        let merged = |_| Merging {
            buffer: LazyBuffer::new(MAX_MERGED),
            length: 0,
            first: None,
            packets: 0,
        };
        Self {
            tcp,
            udp,
            flows: std::array::from_fn(merged),
        }
    }

    /// Takes a packet whose IP header is intact. Each flow reaches `sink` in order.
    pub fn push(&mut self, instance: InstanceId, ip: &Ip, packet: &[u8], sink: &mut impl Sink) {
        let enabled = match ip.protocol {
            IpNumber::TCP => self.tcp,
            IpNumber::UDP => self.udp,
            _ => false,
        };
        if !enabled || ip.fragment.is_some() {
            self.flush(sink);
            return sink(instance, VirtioHeader::default(), packet);
        }
        let merged = &mut self.flows[flow::hash(ip, packet) as usize % FLOWS];
        let segment = Segment::new(instance, ip, packet);
        if segment.is_some_and(|segment| merged.extend(&segment, packet, sink)) {
            return;
        }
        merged.flush(sink);
        if segment.is_some_and(|segment| !segment.has_psh(packet)) && packet.len() <= MAX_MERGED {
            merged.buffer.at(0..packet.len()).copy_from_slice(packet);
            (merged.first, merged.packets, merged.length) = (segment, 1, packet.len());
        } else {
            sink(instance, VirtioHeader::default(), packet);
        }
    }

    pub fn flush(&mut self, sink: &mut impl Sink) {
        for merged in &mut self.flows {
            merged.flush(sink);
        }
    }
}

impl Merging {
    /// Adds `packet` if it is the next of this flow.
    fn extend(&mut self, segment: &Segment, packet: &[u8], sink: &mut impl Sink) -> bool {
        let Some(first) = &self.first else {
            return false;
        };
        let mergeable = self.is_continued_by(first, segment, packet)
            && (self.packets > 1 || first.checksum_is_right(self.bytes(), checksum::sum));
        let place = self.length..self.length + packet.len() - segment.headers;
        let copy = |payload: &[u8]| checksum::copy(payload, self.buffer.at(place));
        if !(mergeable && segment.checksum_is_right(packet, copy)) {
            return false;
        }
        self.length += packet.len() - segment.headers;
        self.packets += 1;
        let has_psh = segment.has_psh(packet);
        if has_psh {
            self.buffer.at(0..segment.headers)[segment.ip.transport + tcp::FLAGS] |= tcp::PSH;
        }
        let full = !segment.is_tcp() && self.packets == MAX_UDP_SEGMENTS;
        if has_psh || full || packet.len() < first.ip.length {
            self.flush(sink);
        }
        true
    }

    fn is_continued_by(&self, first: &Segment, segment: &Segment, packet: &[u8]) -> bool {
        let (merged, at) = (self.bytes(), first.ip.transport);
        let alike = (first.instance, at, first.headers)
            == (segment.instance, segment.ip.transport, segment.headers)
            && packet.len() <= first.ip.length
            && merged.len() + packet.len() - segment.headers <= MAX_MERGED;
        if !alike || !same::<4>(merged, packet, at) {
            return false;
        }
        let same_network = if first.ip.source.is_ipv4() {
            let id = get_u16(merged, IPV4_ID).wrapping_add(self.packets as u16);
            same::<2>(merged, packet, 0)
                && same::<4>(merged, packet, 6)
                && same::<8>(merged, packet, 12)
                && get_u16(packet, IPV4_ID) == id
        } else {
            same::<4>(merged, packet, 0)
                && same::<2>(merged, packet, 6)
                && same::<32>(merged, packet, 8)
        };
        if !same_network || !first.is_tcp() {
            return same_network;
        }
        let sequence = get_u32(merged, at + tcp::SEQUENCE);
        let expected = sequence.wrapping_add((merged.len() - first.headers) as u32);
        get_u32(packet, at + tcp::SEQUENCE) == expected
            && merged[at + tcp::FLAGS] == packet[at + tcp::FLAGS] & !tcp::PSH
            && same::<5>(merged, packet, at + tcp::ACKNOWLEDGMENT)
            && same::<2>(merged, packet, at + tcp::WINDOW)
            && same::<2>(merged, packet, at + tcp::URGENT)
            && (tcp::MIN_HEADER / 4..(first.headers - at) / 4)
                .all(|word| same::<4>(merged, packet, at + 4 * word))
    }

    fn flush(&mut self, sink: &mut impl Sink) {
        let Some(first) = self.first.take() else {
            return;
        };
        let virtio = match self.packets {
            1 => VirtioHeader::default(),
            _ => first.write_merged_headers(self.buffer.at(0..self.length)),
        };
        sink(first.instance, virtio, self.bytes());
    }

    fn bytes(&self) -> &[u8] {
        &self.buffer.bytes()[..self.length]
    }
}

impl Segment {
    #[inline]
    fn new(instance: InstanceId, ip: &Ip, packet: &[u8]) -> Option<Self> {
        let transport = &packet[ip.transport..];
        let header = if ip.protocol == IpNumber::TCP {
            let header = tcp::header_length(transport)?;
            let ordinary = transport[tcp::FLAGS] & !(tcp::PSH | tcp::ECE) == tcp::ACK;
            ordinary.then_some(header)?
        } else {
            let stated = usize::from(get_u16(transport.get(..UDP_HEADER)?, udp::LENGTH));
            (stated == transport.len()).then_some(UDP_HEADER)?
        };
        let segment = Self {
            instance,
            ip: *ip,
            headers: ip.transport + header,
        };
        // Splitting never writes a zero checksum, which to UDP means that there is none.
        let checksummed = get_u16(transport, segment.checksum_offset()) != 0;
        (ip.has_no_options() && checksummed && transport.len() > header).then_some(segment)
    }

    fn is_tcp(&self) -> bool {
        self.ip.protocol == IpNumber::TCP
    }

    fn has_psh(&self, packet: &[u8]) -> bool {
        self.is_tcp() && packet[self.ip.transport + tcp::FLAGS] & tcp::PSH != 0
    }

    fn checksum_offset(&self) -> usize {
        if self.is_tcp() {
            tcp::CHECKSUM
        } else {
            udp::CHECKSUM
        }
    }

    #[inline]
    fn checksum_is_right(&self, packet: &[u8], sum_payload: impl FnOnce(&[u8]) -> u16) -> bool {
        let header = checksum::sum_header(&packet[self.ip.transport..self.headers]);
        let payload = sum_payload(&packet[self.headers..]);
        checksum::add([self.ip.pseudo_header(packet), header, payload]) == checksum::VALID
    }

    /// Turns the headers of this first packet into those of the merged frame.
    fn write_merged_headers(&self, merged: &mut [u8]) -> VirtioHeader {
        let at = self.ip.transport;
        ip::set_length(merged);
        put_u16(
            merged,
            at + self.checksum_offset(),
            self.ip.pseudo_header(merged),
        );
        let gso_type = match (self.is_tcp(), self.ip.source.is_ipv4()) {
            (true, true) => VirtioHeader::GSO_TCP_V4,
            (true, false) => VirtioHeader::GSO_TCP_V6,
            (false, _) => {
                put_u16(merged, at + udp::LENGTH, (merged.len() - at) as u16);
                VirtioHeader::GSO_UDP
            }
        };
        VirtioHeader {
            flags: VirtioHeader::NEEDS_CHECKSUM,
            gso_type,
            header_length: self.headers as u16,
            segment_size: (self.ip.length - self.headers) as u16,
            checksum_start: at as u16,
            checksum_offset: self.checksum_offset() as u16,
        }
    }
}

/// With a constant length, the comparison is an instruction or two and not a call.
#[inline(always)]
fn same<const N: usize>(one: &[u8], other: &[u8], at: usize) -> bool {
    one[at..].first_chunk::<N>() == other[at..].first_chunk::<N>()
}
