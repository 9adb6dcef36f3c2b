//! Gathering a burst's datagrams into as few sends as possible.
//!
//! Datagrams with the same outer headers form a train, which the kernel carries as one packet
//! for as long as it can (`UDP_SEGMENT`). All are of one size, but for a shorter last one.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;

use socket2::Socket;
use waypost_wire::DataHeader;

use super::plan::Fallback;
use super::sockets::{self, SourcePorts};
use crate::counters::Tally;
use crate::forward::Outer;
use crate::packet::room::Room;
use crate::packet::{MAX_UDP_SEGMENTS, UDP_HEADER, flow, ip};
use crate::sys::{Message, Sender};
use crate::{DropReason, Traffic, Uplink};

const MAX_BYTES: usize = 320 << 10;
/// Past this, the next new train sends the others off: none is cut short, and their bytes are
/// still in the CPU's cache.
const ENOUGH_BYTES: usize = 120 << 10;
const MAX_DATAGRAMS: usize = 1024;
/// A train must fit one IP packet of either family.
const MAX_TRAIN_BYTES: usize = u16::MAX as usize - ip::IPV6_HEADER - UDP_HEADER;
const SLOTS: usize = 1024;

/// What sending takes.
pub struct Way<'a> {
    pub source_ports: &'a SourcePorts,
    pub destination_port: u16,
    pub uplinks: &'a [Uplink],
    pub gso: &'a Fallback,
    pub tally: &'a Tally,
}

pub struct Outbox {
    store: Store,
    trains: Vec<Train>,
    /// The newest train among those whose port and destination hash to each slot. Only that one
    /// is ever extended, so a flow's datagrams stay in order. Entries may be out of date.
    newest: [u16; SLOTS],
    sender: Sender,
    /// Datagrams that the kernel found too big for their path, and those that must not pass them.
    pub refused: Vec<(Outer, Vec<u8>)>,
}

struct Store {
    room: Room,
    used: usize,
    pieces: Vec<Piece>,
    datagrams: usize,
}

/// Whole datagrams of one train that lie end to end.
struct Piece {
    range: Range<usize>,
    next: Option<usize>,
}

struct Train {
    outer: Outer,
    segment_size: usize,
    datagrams: usize,
    bytes: usize,
    first: usize,
    last: usize,
}

impl Outbox {
    pub fn new() -> Self {
        let pieces = Vec::with_capacity(MAX_DATAGRAMS);
        Self {
            store: Store {
                room: Room::new(MAX_BYTES),
                used: 0,
                pieces,
                datagrams: 0,
            },
            trains: Vec::with_capacity(MAX_DATAGRAMS),
            newest: [0; SLOTS],
            sender: Sender::new(MAX_DATAGRAMS),
            refused: Vec::new(),
        }
    }

    /// Returns the room for one more datagram.
    #[inline]
    pub fn push(&mut self, way: &Way, outer: &Outer, length: usize) -> &mut [u8] {
        let slot = (flow::mix(0, outer.destination) >> 32) as usize + usize::from(outer.port);
        let (slot, used) = (slot % SLOTS, self.store.used);
        let newest = self.trains.get(usize::from(self.newest[slot]));
        let extends = newest.is_some_and(|train| train.takes(outer, length)) && way.gso.is_on();
        let limit = if extends { MAX_BYTES } else { ENOUGH_BYTES };
        if used + length > limit || self.store.datagrams == MAX_DATAGRAMS {
            self.flush(way);
        }
        let (store, newest) = (&mut self.store, &mut self.newest[slot]);
        let range = store.used..store.used + length;
        (store.used, store.datagrams) = (range.end, store.datagrams + 1);
        match self.trains.get_mut(usize::from(*newest)) {
            Some(train) if extends => {
                train.last = store.append(train.last, range.clone());
                (train.datagrams, train.bytes) = (train.datagrams + 1, train.bytes + length);
            }
            _ => {
                *newest = self.trains.len() as u16;
                let first = store.add(range.clone());
                let (outer, segment_size, bytes) = (*outer, length, length);
                self.trains.push(Train {
                    outer,
                    segment_size,
                    datagrams: 1,
                    bytes,
                    first,
                    last: first,
                });
            }
        }
        store.room.at(range)
    }

    /// Sends everything, in one call for each socket.
    pub fn flush(&mut self, way: &Way) {
        let socket_of = |Train { outer, .. }: &Train| {
            (
                outer.destination.is_ipv6(),
                (!outer.may_fragment).then_some(outer.port),
            )
        };
        let mut trains = std::mem::take(&mut self.trains);
        trains.sort_unstable_by_key(|train| (socket_of(train), train.first));
        for group in trains.chunk_by(|one, other| socket_of(one) == socket_of(other)) {
            match way.source_ports.socket(&group[0].outer) {
                Some(socket) => self.send(way, socket, group),
                None => group.iter().for_each(|train| way.lost(train.datagrams)),
            }
        }
        trains.clear();
        self.trains = trains;
        self.store.pieces.clear();
        (self.store.used, self.store.datagrams) = (0, 0);
    }

    fn send(&mut self, way: &Way, socket: &Socket, mut trains: &[Train]) {
        let mut at_once = trains.len();
        while let Some(first) = trains.first() {
            if !self.refused.is_empty() {
                at_once = 1;
                let same_path =
                    |(outer, _): &(Outer, _)| outer.destination == first.outer.destination;
                if self.refused.iter().rev().any(same_path) {
                    let datagrams = self.store.datagrams_of(first);
                    self.refused
                        .extend(datagrams.map(|datagram| (first.outer, datagram.to_vec())));
                    trains = &trains[1..];
                    continue;
                }
            }
            let messages = trains.iter().take(at_once).map(|train| {
                let segment_size = (train.datagrams > 1).then_some(train.segment_size as u16);
                way.message(&train.outer, segment_size, self.store.pieces(train))
            });
            let done = match self.sender.send(socket, messages) {
                Ok(sent) => {
                    trains[..sent]
                        .iter()
                        .for_each(|train| way.sent(train.datagrams, train.bytes));
                    // A long batch is not built again for each of many failures.
                    at_once = 2 * sent;
                    sent
                }
                Err(error) => {
                    self.recover(way, socket, first, &error);
                    at_once = 1;
                    1
                }
            };
            trains = &trains[done..];
        }
    }

    /// Sends a refused train's datagrams one by one, if its being a train may have been the cause.
    #[cold]
    fn recover(&mut self, way: &Way, socket: &Socket, train: &Train, error: &io::Error) {
        // Older kernels answer EINVAL, not EMSGSIZE, to a train whose datagrams are too big.
        let mut too_big = error.raw_os_error() == Some(libc::EMSGSIZE);
        let as_a_train =
            train.datagrams > 1 && matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL));
        if !(too_big || as_a_train) {
            return way.lost(train.datagrams);
        }
        let mut sent = 0;
        for datagram in self.store.datagrams_of(train) {
            if !too_big {
                let message = way.message(&train.outer, None, std::iter::once(datagram));
                match self.sender.send(socket, std::iter::once(message)) {
                    Ok(_) => {
                        way.sent(1, datagram.len());
                        sent += 1;
                    }
                    Err(error) if error.raw_os_error() == Some(libc::EMSGSIZE) => too_big = true,
                    Err(_) => way.lost(1),
                }
            }
            if too_big {
                self.refused.push((train.outer, datagram.to_vec()));
            }
        }
        if sent == train.datagrams {
            way.gso.give_up(error);
        }
    }
}

impl Train {
    fn takes(&self, outer: &Outer, length: usize) -> bool {
        self.outer == *outer
            && !outer.may_fragment
            && length <= self.segment_size
            && self.bytes == self.datagrams * self.segment_size
            && self.datagrams < MAX_UDP_SEGMENTS
            && self.bytes + length <= MAX_TRAIN_BYTES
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

    fn datagrams_of(&self, train: &Train) -> impl Iterator<Item = &[u8]> + use<'_> {
        let size = train.segment_size;
        self.pieces(train).flat_map(move |piece| piece.chunks(size))
    }

    fn pieces(&self, train: &Train) -> impl Iterator<Item = &[u8]> + use<'_> {
        std::iter::successors(Some(train.first), |index| self.pieces[*index].next)
            .map(|index| &self.room.bytes()[self.pieces[index].range.clone()])
    }
}

impl Way<'_> {
    fn message<I>(&self, outer: &Outer, segment_size: Option<u16>, pieces: I) -> Message<I> {
        let uplink = &self.uplinks[usize::from(outer.uplink)];
        Message {
            destination: SocketAddr::new(outer.destination, self.destination_port).into(),
            ancillary: sockets::prescribe(outer, uplink, segment_size),
            pieces,
        }
    }

    fn sent(&self, datagrams: usize, bytes: usize) {
        self.tally.count(Traffic::EncapsulatedPackets, datagrams);
        self.tally.count(
            Traffic::EncapsulatedBytes,
            bytes - datagrams * DataHeader::LEN,
        );
    }

    fn lost(&self, datagrams: usize) {
        self.tally.discard(DropReason::SendFailed, datagrams);
    }
}
