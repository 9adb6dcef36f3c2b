//! Merging a flow's packets into one TUN write.
//!
//! Packets merge only if splitting the result gives them back bit for bit. The kernel does not
//! verify the checksums of a merged packet, so each part is verified here, and one that fails
//! goes through alone and unchanged.

use etherparse::IpNumber;
use waypost_wire::InstanceId;

use super::ip::{self, IPV4_ID, Ip};
use super::room::Room;
use super::virtio::VirtioHeader;
use super::{MAX_UDP_SEGMENTS, UDP_HEADER, checksum, flow, get_u16, get_u32, put_u16, tcp, udp};

/// Flows that can be merging at once.
const RUNS: usize = 8;
const MAX_MERGED: usize = u16::MAX as usize;

/// Where packets go, merged or not.
pub trait Sink: FnMut(InstanceId, VirtioHeader, &[u8]) {}
impl<F: FnMut(InstanceId, VirtioHeader, &[u8])> Sink for F {}

pub struct Merger {
    pub tcp: bool,
    pub udp: bool,
    runs: [Run; RUNS],
}

/// Consecutive packets of one flow: the first whole, then the payloads of the others.
struct Run {
    buffer: Room,
    length: usize,
    first: Option<Part>,
    packets: usize,
}

/// A packet of a kind that can be merged.
#[derive(Clone, Copy)]
struct Part {
    instance: InstanceId,
    ip: Ip,
    headers: usize,
}

impl Merger {
    pub fn new(tcp: bool, udp: bool) -> Self {
        let run = |_| Run {
            buffer: Room::new(MAX_MERGED),
            length: 0,
            first: None,
            packets: 0,
        };
        Self {
            tcp,
            udp,
            runs: std::array::from_fn(run),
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
        let run = &mut self.runs[flow::hash(ip, packet) as usize % RUNS];
        let part = Part::new(instance, ip, packet);
        if part.is_some_and(|part| run.extend(&part, packet, sink)) {
            return;
        }
        run.flush(sink);
        if part.is_some_and(|part| !part.pushes(packet)) && packet.len() <= MAX_MERGED {
            run.buffer.at(0..packet.len()).copy_from_slice(packet);
            (run.first, run.packets, run.length) = (part, 1, packet.len());
        } else {
            sink(instance, VirtioHeader::default(), packet);
        }
    }

    pub fn flush(&mut self, sink: &mut impl Sink) {
        for run in &mut self.runs {
            run.flush(sink);
        }
    }
}

impl Run {
    /// Adds `packet` if it is the next of this run.
    fn extend(&mut self, part: &Part, packet: &[u8], sink: &mut impl Sink) -> bool {
        let Some(first) = &self.first else {
            return false;
        };
        let mergeable = self.is_continued_by(first, part, packet)
            && (self.packets > 1 || first.checksum_is_right(self.bytes(), checksum::sum));
        let place = self.length..self.length + packet.len() - part.headers;
        let copy = |payload: &[u8]| checksum::copy(payload, self.buffer.at(place));
        if !(mergeable && part.checksum_is_right(packet, copy)) {
            return false;
        }
        self.length += packet.len() - part.headers;
        self.packets += 1;
        let pushes = part.pushes(packet);
        if pushes {
            self.buffer.at(0..part.headers)[part.ip.transport + tcp::FLAGS] |= tcp::PSH;
        }
        let full = !part.is_tcp() && self.packets == MAX_UDP_SEGMENTS;
        if pushes || full || packet.len() < first.ip.length {
            self.flush(sink);
        }
        true
    }

    fn is_continued_by(&self, first: &Part, part: &Part, packet: &[u8]) -> bool {
        let (run, at) = (self.bytes(), first.ip.transport);
        let alike = (first.instance, at, first.headers)
            == (part.instance, part.ip.transport, part.headers)
            && packet.len() <= first.ip.length
            && run.len() + packet.len() - part.headers <= MAX_MERGED;
        if !alike || !same::<4>(run, packet, at) {
            return false;
        }
        let same_network = if first.ip.source.is_ipv4() {
            let id = get_u16(run, IPV4_ID).wrapping_add(self.packets as u16);
            same::<2>(run, packet, 0)
                && same::<4>(run, packet, 6)
                && same::<8>(run, packet, 12)
                && get_u16(packet, IPV4_ID) == id
        } else {
            same::<4>(run, packet, 0) && same::<2>(run, packet, 6) && same::<32>(run, packet, 8)
        };
        if !same_network || !first.is_tcp() {
            return same_network;
        }
        let sequence = get_u32(run, at + tcp::SEQUENCE);
        let expected = sequence.wrapping_add((run.len() - first.headers) as u32);
        get_u32(packet, at + tcp::SEQUENCE) == expected
            && run[at + tcp::FLAGS] == packet[at + tcp::FLAGS] & !tcp::PSH
            && same::<5>(run, packet, at + tcp::ACKNOWLEDGMENT)
            && same::<2>(run, packet, at + tcp::WINDOW)
            && same::<2>(run, packet, at + tcp::URGENT)
            && (tcp::MIN_HEADER / 4..(first.headers - at) / 4)
                .all(|word| same::<4>(run, packet, at + 4 * word))
    }

    fn flush(&mut self, sink: &mut impl Sink) {
        let Some(first) = self.first.take() else {
            return;
        };
        let virtio = match self.packets {
            1 => VirtioHeader::default(),
            _ => first.seal_merged(self.buffer.at(0..self.length)),
        };
        sink(first.instance, virtio, self.bytes());
    }

    fn bytes(&self) -> &[u8] {
        &self.buffer.bytes()[..self.length]
    }
}

impl Part {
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
        let part = Self {
            instance,
            ip: *ip,
            headers: ip.transport + header,
        };
        // Splitting never writes a zero checksum, which to UDP means that there is none.
        let checksummed = get_u16(transport, part.checksum_offset()) != 0;
        (ip.is_bare() && checksummed && transport.len() > header).then_some(part)
    }

    fn is_tcp(&self) -> bool {
        self.ip.protocol == IpNumber::TCP
    }

    fn pushes(&self, packet: &[u8]) -> bool {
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

    /// Turns the headers of this first packet into those of the whole run.
    fn seal_merged(&self, run: &mut [u8]) -> VirtioHeader {
        let at = self.ip.transport;
        ip::seal(run);
        put_u16(run, at + self.checksum_offset(), self.ip.pseudo_header(run));
        let gso_type = match (self.is_tcp(), self.ip.source.is_ipv4()) {
            (true, true) => VirtioHeader::GSO_TCP_V4,
            (true, false) => VirtioHeader::GSO_TCP_V6,
            (false, _) => {
                put_u16(run, at + udp::LENGTH, (run.len() - at) as u16);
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
