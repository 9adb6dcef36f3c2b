//! What a thread has read from its devices and sockets, and has not forwarded yet.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::Socket;
use waypost_wire::{ControlPacket, DataHeader, InstanceId};

use super::sockets;
use crate::counters::{DropReason, ThreadCounters};
use crate::forward::{Burst, PacketIo, Received};
use crate::packet::flow::{self, FlowHasher};
use crate::packet::frame::Frame;
use crate::packet::ip::{self, Ip};
use crate::packet::virtio::VirtioHeader;
use crate::queue::{BufferPool, FairQueue, SparseFlows};
use crate::sys::{self, Receiver};

/// At either limit, further packets wait in the kernel. The bytes cover a TCP stream's window.
const MAX_ENTRIES: usize = 8192;
const MAX_BYTES: usize = 8 << 20;
/// The most that is read from one descriptor between two bursts.
const READ_ENTRIES: usize = 512;
const READ_BYTES: usize = 512 << 10;
const RECEIVE_BATCH: usize = 32;
/// A longer gap between two bursts counts as this. The thread had no CPU, and what piled up
/// meanwhile is not a standing queue.
const MAX_GAP: Duration = Duration::from_millis(2);

pub struct Backlog<'a> {
    queue: FairQueue<Entry>,
    sparse_flows: SparseFlows,
    pool: BufferPool,
    classifier: Classifier,
    frame: Vec<u8>,
    receiver: Receiver,
    burst: Vec<Entry>,
    counters: &'a ThreadCounters,
    /// The time by which waits are measured, and the real time when it was last advanced.
    now: Duration,
    advanced_at: Duration,
}

/// One frame, or datagrams of one inner flow that arrived as one.
struct Entry {
    source: Source,
    bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Source {
    Device(InstanceId),
    Tunnel {
        outer: Received,
        interface: Option<u32>,
        datagram_size: usize,
    },
}

impl<'a> Backlog<'a> {
    pub fn new(counters: &'a ThreadCounters) -> Self {
        Self {
            queue: FairQueue::new(MAX_ENTRIES),
            sparse_flows: SparseFlows::new(),
            pool: BufferPool::new(MAX_BYTES),
            classifier: Classifier {
                flows: FlowHasher::new(),
                salt: RandomState::new().hash_one(()),
            },
            frame: BufferPool::read_buffer(),
            receiver: Receiver::new((0..RECEIVE_BATCH).map(|_| BufferPool::read_buffer())),
            burst: Vec::new(),
            counters,
            now: Duration::ZERO,
            advanced_at: Duration::ZERO,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.len() == 0
    }

    pub fn has_sparse_flows(&self) -> bool {
        self.sparse_flows.are_active(self.advanced_at)
    }

    /// Call it once before each round of reading and forwarding.
    pub fn advance_clock(&mut self, real_time: Duration) {
        self.now += (real_time - self.advanced_at).min(MAX_GAP);
        self.advanced_at = real_time;
    }

    /// Reads what waits at an instance's TUN queue.
    pub fn read(&mut self, queue: &impl AsRawFd, instance: InstanceId) -> io::Result<()> {
        let limit = self.read_limit();
        while self.is_below(limit) {
            match sys::read(queue, &mut self.frame).map_err(|error| (error.kind(), error)) {
                Ok(()) => {}
                // The kernel could not describe one packet in a virtio header, and has dropped it.
                Err((ErrorKind::InvalidInput, _)) => self.frame.clear(),
                Err((ErrorKind::WouldBlock | ErrorKind::Interrupted, _)) => break,
                Err((_, error)) => return Err(error),
            }
            let packet = self.frame.get(VirtioHeader::LENGTH..).unwrap_or_default();
            let flow = self.classifier.flow(instance, packet);
            let (source, bytes) = (Source::Device(instance), self.pool.keep(&mut self.frame));
            let entry = Entry { source, bytes };
            entry.note_in(
                &mut self.sparse_flows,
                self.queue.is_idle(flow),
                self.advanced_at,
            );
            self.queue.push(flow, entry.bytes.len(), self.now, entry);
        }
        Ok(())
    }

    /// Receives what waits at a socket of the data port.
    pub fn receive(&mut self, listener: &Socket) {
        let (limit, mut drained) = (self.read_limit(), false);
        while !drained && self.is_below(limit) {
            // An error on an unconnected UDP socket concerns one datagram at most.
            let Ok(datagrams) = self.receiver.receive(listener) else {
                return;
            };
            drained = datagrams.len() < RECEIVE_BATCH;
            for datagram in datagrams {
                let (outer, segment_size) = sockets::outer_header(&datagram);
                let datagram_size = segment_size.unwrap_or(usize::MAX);
                let interface = sockets::interface_of(&datagram);
                let source = Source::Tunnel {
                    outer,
                    interface,
                    datagram_size,
                };
                let mut push = |flow, bytes: Vec<u8>| {
                    let entry = Entry { source, bytes };
                    entry.note_in(
                        &mut self.sparse_flows,
                        self.queue.is_idle(flow),
                        self.advanced_at,
                    );
                    self.queue.push(flow, entry.bytes.len(), self.now, entry);
                };
                // The kernel merges by the outer headers, which several inner flows can share.
                let (payload, mut start, mut current) = (datagram.payload, 0, 0);
                for (index, part) in payload.chunks(datagram_size).enumerate() {
                    let (flow, at) = (self.classifier.inner_flow(part), index * datagram_size);
                    if at > 0 && flow != current {
                        push(current, self.pool.copy(&payload[start..at]));
                        start = at;
                    }
                    current = flow;
                }
                match start {
                    0 => push(current, self.pool.keep(payload)),
                    _ => push(current, self.pool.copy(&payload[start..])),
                }
            }
        }
    }

    /// Gives `burst` the packets whose turn it is. LISP packets must have come by an interface in
    /// `underlay`, if there is one.
    pub fn forward(&mut self, burst: &mut Burst<impl PacketIo>, underlay: Option<&BTreeSet<u32>>) {
        let is_full = !self.is_below((MAX_ENTRIES, MAX_BYTES));
        let bytes = self.sparse_flows.next_burst_bytes(self.advanced_at);
        let mut dropped = |entry: Entry| {
            self.counters
                .discard(DropReason::StandingQueue, entry.packets());
            self.pool.give_back(entry.bytes);
        };
        if is_full {
            self.queue.shorten_longest(&mut dropped);
        }
        self.queue
            .take_burst(self.now, bytes, &mut self.burst, dropped);
        for entry in &mut self.burst {
            let Source::Tunnel {
                outer,
                interface,
                datagram_size,
            } = entry.source
            else {
                continue;
            };
            if underlay
                .zip(interface)
                .is_some_and(|(underlay, index)| !underlay.contains(&index))
            {
                self.counters
                    .discard(DropReason::FromTenant, entry.packets());
            } else if entry.bytes.is_empty() {
                self.counters.discard(DropReason::Malformed, 1);
            } else {
                let datagrams = entry.bytes.chunks_mut(datagram_size);
                datagrams.for_each(|datagram| burst.accept_datagram(outer, datagram));
            }
        }
        burst.accept_frames(self.burst.iter().filter_map(|entry| match entry.source {
            Source::Device(instance) => Some((instance, entry.bytes.as_slice())),
            Source::Tunnel { .. } => None,
        }));
        self.burst
            .drain(..)
            .for_each(|entry| self.pool.give_back(entry.bytes));
    }

    fn read_limit(&self) -> (usize, usize) {
        let entries = MAX_ENTRIES.min(self.queue.len() + READ_ENTRIES);
        (entries, MAX_BYTES.min(self.pool.lent_bytes() + READ_BYTES))
    }

    fn is_below(&self, (entries, bytes): (usize, usize)) -> bool {
        self.queue.len() < entries && self.pool.lent_bytes() < bytes
    }
}

impl Entry {
    /// A relay's keepalives and the kernel's router solicitations are not forwarded, and so are no
    /// flow.
    #[inline]
    fn note_in(&self, sparse_flows: &mut SparseFlows, goes_first: bool, now: Duration) {
        let header = match self.source {
            Source::Device(_) => VirtioHeader::LENGTH,
            Source::Tunnel { .. } if ControlPacket::is_in(&self.bytes) => return,
            Source::Tunnel { .. } => DataHeader::LEN,
        };
        let packet = self.bytes.get(header..).unwrap_or_default();
        if let Some(ip) = Ip::parse(packet).filter(|ip| ip::is_routable(ip.destination)) {
            sparse_flows.note(
                flow::connection_hash(&ip, packet),
                packet.len(),
                goes_first,
                now,
            );
        }
    }

    fn packets(&self) -> usize {
        match self.source {
            Source::Device(_) => Frame::read(&self.bytes).map_or(1, |frame| frame.packets()),
            Source::Tunnel { datagram_size, .. } => self.bytes.len().div_ceil(datagram_size).max(1),
        }
    }
}

/// Says which flow a packet queues in. Malformed packets share one.
struct Classifier {
    flows: FlowHasher,
    /// Keeps a sender from choosing ports that share another flow's queue.
    salt: u64,
}

impl Classifier {
    #[inline]
    fn flow(&mut self, instance: InstanceId, packet: &[u8]) -> u32 {
        let hash = Ip::parse(packet).map_or(0, |ip| self.flows.hash(&ip, packet));
        (flow::hash_word(self.salt, u64::from(instance.0) << 32 | u64::from(hash)) >> 32) as u32
    }

    #[inline]
    fn inner_flow(&mut self, datagram: &[u8]) -> u32 {
        datagram.split_first_chunk().map_or(0, |(header, packet)| {
            self.flow(DataHeader::from_bytes(*header).instance(), packet)
        })
    }
}
