//! Gathering a burst's datagrams into as few sends as possible.
//!
//! Datagrams with the same outer headers form a batch, which the kernel carries as one packet
//! for as long as it can (`UDP_SEGMENT`). All are of one size, but for a shorter last one.

use std::io;
use std::iter::once;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::OnceLock;

use socket2::Socket;
use waypost_wire::DataHeader;

use super::nat::ControlPlane;
use super::offload::OffloadSwitch;
use super::sockets::{self, SourcePorts};
use crate::counters::ThreadCounters;
use crate::forward::Outer;
use crate::packet::buffer::LazyBuffer;
use crate::packet::{MAX_UDP_SEGMENTS, UDP_HEADER, flow, ip};
use crate::sys::{Message, Sender};
use crate::{DropReason, Traffic, Uplink};

const MAX_BYTES: usize = 320 << 10;
/// Past this, the waiting batches are sent before a new one is started. So no batch is cut short,
/// and their bytes are still in the CPU's cache.
const ENOUGH_BYTES: usize = 120 << 10;
const MAX_DATAGRAMS: usize = 1024;
/// A batch must fit one IP packet of either family.
const MAX_BATCH_BYTES: usize = u16::MAX as usize - ip::IPV6_HEADER - UDP_HEADER;
const SLOTS: usize = 1024;
/// Another ICMP error can arrive between two tries.
const ICMP_RETRIES: usize = 3;

/// The sockets and settings that datagrams are sent with.
pub struct Egress<'a> {
    pub source_ports: &'a SourcePorts,
    pub control_plane: &'a OnceLock<ControlPlane>,
    pub destination_port: u16,
    pub uplinks: &'a [Uplink],
    pub gso: &'a OffloadSwitch,
    pub counters: &'a ThreadCounters,
}

pub struct SendBuffer {
    store: Store,
    batches: Vec<Batch>,
    /// The newest batch among those whose port and destination hash to each slot. Only that one
    /// is ever extended, so a flow's datagrams stay in order. Entries may be out of date.
    newest: [u16; SLOTS],
    sender: Sender,
    /// Datagrams that the kernel found too big for their path, and those that must not pass them.
    refused: Vec<(Outer, Vec<u8>)>,
}

struct Store {
    buffer: LazyBuffer,
    used: usize,
    pieces: Vec<Piece>,
    datagrams: usize,
}

/// Whole datagrams of one batch that lie end to end.
struct Piece {
    range: Range<usize>,
    next: Option<usize>,
}

struct Batch {
    outer: Outer,
    segment_size: usize,
    datagrams: usize,
    bytes: usize,
    first: usize,
    last: usize,
}

impl SendBuffer {
    pub fn new() -> Self {
        let pieces = Vec::with_capacity(MAX_DATAGRAMS);
        Self {
            store: Store {
                buffer: LazyBuffer::new(MAX_BYTES),
                used: 0,
                pieces,
                datagrams: 0,
            },
            batches: Vec::with_capacity(MAX_DATAGRAMS),
            newest: [0; SLOTS],
            sender: Sender::new(MAX_DATAGRAMS),
            refused: Vec::new(),
        }
    }

    /// Returns the buffer for one more datagram.
    #[inline]
    pub fn push(&mut self, egress: &Egress, outer: &Outer, length: usize) -> &mut [u8] {
        let slot = (flow::mix(0, outer.destination) >> 32) as usize + usize::from(outer.port);
        let (slot, used) = (slot % SLOTS, self.store.used);
        let newest = self.batches.get(usize::from(self.newest[slot]));
        let extends = newest.is_some_and(|batch| batch.takes(outer, length)) && egress.gso.is_on();
        let limit = if extends { MAX_BYTES } else { ENOUGH_BYTES };
        if used + length > limit || self.store.datagrams == MAX_DATAGRAMS {
            self.flush(egress);
        }
        let (store, newest) = (&mut self.store, &mut self.newest[slot]);
        let range = store.used..store.used + length;
        (store.used, store.datagrams) = (range.end, store.datagrams + 1);
        match self.batches.get_mut(usize::from(*newest)) {
            Some(batch) if extends => {
                batch.last = store.append(batch.last, range.clone());
                (batch.datagrams, batch.bytes) = (batch.datagrams + 1, batch.bytes + length);
            }
            _ => {
                *newest = self.batches.len() as u16;
                let first = store.add(range.clone());
                let (outer, segment_size, bytes) = (*outer, length, length);
                self.batches.push(Batch {
                    outer,
                    segment_size,
                    datagrams: 1,
                    bytes,
                    first,
                    last: first,
                });
            }
        }
        store.buffer.at(range)
    }

    pub fn take_refused(&mut self) -> Vec<(Outer, Vec<u8>)> {
        std::mem::take(&mut self.refused)
    }

    /// Sends everything, in one call for each socket.
    pub fn flush(&mut self, egress: &Egress) {
        let socket_of = |Batch { outer, .. }: &Batch| {
            (
                outer.destination.is_ipv6(),
                outer.nat_port.is_some(),
                (!outer.may_fragment).then_some(outer.port),
            )
        };
        let mut batches = std::mem::take(&mut self.batches);
        batches.sort_unstable_by_key(|batch| (socket_of(batch), batch.first));
        for group in batches.chunk_by(|one, other| socket_of(one) == socket_of(other)) {
            match egress.socket(&group[0].outer) {
                Some(socket) => self.send(egress, socket, group),
                None => group.iter().for_each(|batch| egress.lost(batch.datagrams)),
            }
        }
        batches.clear();
        self.batches = batches;
        self.store.pieces.clear();
        (self.store.used, self.store.datagrams) = (0, 0);
    }

    fn send(&mut self, egress: &Egress, socket: &Socket, mut batches: &[Batch]) {
        let mut at_once = batches.len();
        while let Some(first) = batches.first() {
            if !self.refused.is_empty() {
                at_once = 1;
                let same_path =
                    |(outer, _): &(Outer, _)| outer.destination == first.outer.destination;
                if self.refused.iter().rev().any(same_path) {
                    let datagrams = self.store.datagrams_of(first);
                    self.refused
                        .extend(datagrams.map(|datagram| (first.outer, datagram.to_vec())));
                    batches = &batches[1..];
                    continue;
                }
            }
            let messages = batches.iter().take(at_once).map(|batch| {
                let segment_size = (batch.datagrams > 1).then_some(batch.segment_size as u16);
                egress.message(&batch.outer, segment_size, self.store.pieces(batch))
            });
            let done = match past_icmp_errors(|| self.sender.send(socket, messages.clone())) {
                Ok(sent) => {
                    batches[..sent]
                        .iter()
                        .for_each(|batch| egress.sent(batch.datagrams, batch.bytes));
                    // Grow slowly, so that many failures do not each rebuild the whole list.
                    at_once = 2 * sent;
                    sent
                }
                Err(error) => {
                    self.recover(egress, socket, first, &error);
                    at_once = 1;
                    1
                }
            };
            batches = &batches[done..];
        }
    }

    /// Sends a refused batch's datagrams one by one, if batching may have been the cause.
    #[cold]
    fn recover(&mut self, egress: &Egress, socket: &Socket, batch: &Batch, error: &io::Error) {
        // Older kernels answer EINVAL, not EMSGSIZE, to a batch whose datagrams are too big.
        let mut too_big = error.raw_os_error() == Some(libc::EMSGSIZE);
        let as_a_batch =
            batch.datagrams > 1 && matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL));
        if !(too_big || as_a_batch) {
            return egress.lost(batch.datagrams);
        }
        let mut sent = 0;
        for datagram in self.store.datagrams_of(batch) {
            if !too_big {
                let message = || egress.message(&batch.outer, None, once(datagram));
                match past_icmp_errors(|| self.sender.send(socket, once(message()))) {
                    Ok(_) => {
                        egress.sent(1, datagram.len());
                        sent += 1;
                    }
                    Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => too_big = true,
                    Err(_) => egress.lost(1),
                }
            }
            if too_big {
                self.refused.push((batch.outer, datagram.to_vec()));
            }
        }
        if sent == batch.datagrams {
            egress.gso.give_up(error);
        }
    }
}

/// A socket reports an ICMP error about an earlier datagram by failing its next send, to whatever
/// destination. That clears the error, so only one that comes again is about this send.
fn past_icmp_errors(mut send: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    const NEVER_ICMP: [i32; 4] = [libc::ENOBUFS, libc::EAGAIN, libc::EIO, libc::EINVAL];
    let may_be_icmp = |error: &io::Error| !NEVER_ICMP.contains(&error.raw_os_error().unwrap_or(0));
    let mut outcome = send();
    for _ in 0..ICMP_RETRIES {
        if outcome.as_ref().is_err_and(may_be_icmp) {
            outcome = send();
        }
    }
    outcome
}

impl Batch {
    fn takes(&self, outer: &Outer, length: usize) -> bool {
        self.outer == *outer
            && !outer.may_fragment
            && length <= self.segment_size
            && self.bytes == self.datagrams * self.segment_size
            && self.datagrams < MAX_UDP_SEGMENTS
            && self.bytes + length <= MAX_BATCH_BYTES
    }
}

impl Store {
    fn add(&mut self, range: Range<usize>) -> usize {
        self.pieces.push(Piece { range, next: None });
        self.pieces.len() - 1
    }

    /// Returns the new last piece.
    fn append(&mut self, last: usize, range: Range<usize>) -> usize {
        if self.pieces[last].range.end == range.start {
            self.pieces[last].range.end = range.end;
            return last;
        }
        let added = self.add(range);
        self.pieces[last].next = Some(added);
        added
    }

    fn datagrams_of(&self, batch: &Batch) -> impl Iterator<Item = &[u8]> + use<'_> {
        let size = batch.segment_size;
        self.pieces(batch).flat_map(move |piece| piece.chunks(size))
    }

    fn pieces(&self, batch: &Batch) -> impl Iterator<Item = &[u8]> + use<'_> {
        std::iter::successors(Some(batch.first), |index| self.pieces[*index].next)
            .map(|index| &self.buffer.bytes()[self.pieces[index].range.clone()])
    }
}

impl<'a> Egress<'a> {
    fn socket(&self, outer: &Outer) -> Option<&'a Socket> {
        match outer.nat_port {
            Some(_) => {
                self.control_plane.get()?.sockets[usize::from(outer.destination.is_ipv6())].as_ref()
            }
            None => self.source_ports.socket(outer),
        }
    }

    fn message<I>(&self, outer: &Outer, segment_size: Option<u16>, pieces: I) -> Message<I> {
        let uplink = &self.uplinks[usize::from(outer.uplink)];
        Message {
            destination: SocketAddr::new(
                outer.destination,
                outer.nat_port.unwrap_or(self.destination_port),
            )
            .into(),
            ancillary: sockets::ancillary_for(outer, uplink, segment_size),
            pieces,
        }
    }

    fn sent(&self, datagrams: usize, bytes: usize) {
        self.counters.count(Traffic::EncapsulatedPackets, datagrams);
        self.counters.count(
            Traffic::EncapsulatedBytes,
            bytes - datagrams * DataHeader::LEN,
        );
    }

    fn lost(&self, datagrams: usize) {
        self.counters.discard(DropReason::SendFailed, datagrams);
    }
}
