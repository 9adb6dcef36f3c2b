//! Packets that wait for a mapping (RFC 9300 §6).
//!
//! Each thread holds its own, and releases them before it forwards anything else by a new
//! snapshot. A flow stays on one thread, so no later packet can overtake a held one, as it could
//! if another thread emptied a shared table.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use waypost_map_cache::Observation;
use waypost_wire::Eid;

use super::io::{Millis, PacketIo};
use super::route::Arrival;
use crate::packet::frame::{Frame, Inner};
use crate::packet::virtio::VirtioHeader;

const LIMIT: Usage = Usage {
    destinations: 4096,
    frames: 8192,
    bytes: 4 << 20,
};
/// Keeps a host that scans the network from taking all the room.
const SOURCE_LIMIT: Usage = Usage {
    destinations: 1024,
    frames: 4096,
    bytes: 2 << 20,
};
/// Keeps a flood to one address that never resolves from doing so.
const DESTINATION_LIMIT: Usage = Usage {
    destinations: 1,
    frames: 1024,
    bytes: 1 << 20,
};

const ASK_INTERVAL: Millis = 1000;

#[derive(Default)]
pub struct Held {
    /// In order of arrival.
    frames: VecDeque<HeldFrame>,
    destinations: HashMap<Eid, Unresolved>,
    sources: HashMap<Eid, Usage>,
    total: Usage,
}

pub struct HeldFrame {
    source: Eid,
    destination: Eid,
    pub arrival: Arrival,
    virtio: VirtioHeader,
    bytes: Box<[u8]>,
    packets: usize,
    expires: Millis,
}

struct Unresolved {
    /// The first frame's source, against whose limit the destination counts.
    source: Eid,
    arrival: Arrival,
    usage: Usage,
    ask_at: Millis,
    resolved: bool,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    destinations: usize,
    frames: usize,
    bytes: usize,
}

impl HeldFrame {
    pub fn inner(&self) -> Option<Inner<'_>> {
        let (instance, frame) = (
            self.source.instance,
            Frame::parse(self.virtio, &self.bytes)?,
        );
        Some(Inner { instance, frame })
    }
}

impl Held {
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// Holds a frame, and reports the miss if that is due. Returns `false` if there is no room.
    pub fn push(
        &mut self,
        inner: &Inner,
        arrival: Arrival,
        now: Millis,
        hold_time: Duration,
        io: &mut impl PacketIo,
    ) -> bool {
        let expires = now + hold_time.as_millis().min(1 << 32) as Millis;
        let waiting = self.insert(inner, arrival, expires);
        waiting
            .map(|waiting| waiting.ask(inner.destination(), now, io))
            .is_some()
    }

    /// Removes the frames whose destination `is_resolved`, in order of arrival.
    pub fn take_resolved(
        &mut self,
        is_resolved: impl Fn(Eid, Arrival) -> bool,
    ) -> VecDeque<HeldFrame> {
        let mut any = false;
        for (destination, waiting) in &mut self.destinations {
            waiting.resolved = is_resolved(*destination, waiting.arrival);
            any |= waiting.resolved;
        }
        if !any {
            return VecDeque::new();
        }
        let (resolved, waiting): (VecDeque<_>, _) = std::mem::take(&mut self.frames)
            .into_iter()
            .partition(|frame| self.destinations[&frame.destination].resolved);
        self.frames = waiting;
        resolved.iter().for_each(|frame| self.uncount(frame));
        resolved
    }

    /// Returns how many packets waited too long. Reports the misses of the others again.
    pub fn expire(&mut self, now: Millis, io: &mut impl PacketIo) -> usize {
        let mut expired = 0;
        while let Some(frame) = self.frames.pop_front_if(|frame| frame.expires <= now) {
            self.uncount(&frame);
            expired += frame.packets;
        }
        for (destination, waiting) in &mut self.destinations {
            waiting.ask(*destination, now, io);
        }
        expired
    }

    fn insert(
        &mut self,
        inner: &Inner,
        arrival: Arrival,
        expires: Millis,
    ) -> Option<&mut Unresolved> {
        let (source, destination, frame) = (inner.source(), inner.destination(), &inner.frame);
        let waiting = self
            .destinations
            .get(&destination)
            .map(|waiting| waiting.usage);
        let cost = Usage {
            destinations: waiting.is_none().into(),
            frames: 1,
            bytes: frame.bytes.len(),
        };
        let usage = waiting.unwrap_or_default().plus(cost, DESTINATION_LIMIT)?;
        let used = self.sources.get(&source).copied().unwrap_or_default();
        let (used, total) = (
            used.plus(cost, SOURCE_LIMIT)?,
            self.total.plus(cost, LIMIT)?,
        );
        self.sources.insert(source, used);
        self.total = total;
        self.frames.push_back(HeldFrame {
            source,
            destination,
            arrival,
            virtio: frame.virtio,
            bytes: frame.bytes.into(),
            packets: frame.packets(),
            expires,
        });
        let first = Unresolved {
            source,
            arrival,
            usage,
            ask_at: 0,
            resolved: false,
        };
        let waiting = self.destinations.entry(destination).or_insert(first);
        waiting.usage = usage;
        Some(waiting)
    }

    /// Takes a frame that has left the queue out of every usage.
    fn uncount(&mut self, frame: &HeldFrame) {
        let cost = Usage {
            destinations: 0,
            frames: 1,
            bytes: frame.bytes.len(),
        };
        self.subtract(frame.source, cost);
        if let Entry::Occupied(mut waiting) = self.destinations.entry(frame.destination) {
            waiting.get_mut().usage.subtract(cost);
            if waiting.get().usage.frames == 0 {
                let charged = waiting.remove().source;
                self.subtract(
                    charged,
                    Usage {
                        destinations: 1,
                        ..Usage::default()
                    },
                );
            }
        }
    }

    fn subtract(&mut self, source: Eid, amount: Usage) {
        self.total.subtract(amount);
        if let Entry::Occupied(mut used) = self.sources.entry(source) {
            used.get_mut().subtract(amount);
            if used.get().frames + used.get().destinations == 0 {
                used.remove();
            }
        }
    }
}

impl Unresolved {
    fn ask(&mut self, destination: Eid, now: Millis, io: &mut impl PacketIo) {
        let miss = Observation::Miss {
            source: self.source,
            destination,
        };
        if self.ask_at <= now && io.observe(miss) {
            self.ask_at = now + ASK_INTERVAL;
        }
    }
}

impl Usage {
    fn plus(self, cost: Self, limit: Self) -> Option<Self> {
        let add =
            |used: usize, cost: usize, limit: usize| Some(used + cost).filter(|n| *n <= limit);
        Some(Self {
            destinations: add(self.destinations, cost.destinations, limit.destinations)?,
            frames: add(self.frames, cost.frames, limit.frames)?,
            bytes: add(self.bytes, cost.bytes, limit.bytes)?,
        })
    }

    fn subtract(&mut self, amount: Self) {
        self.destinations -= amount.destinations;
        self.frames -= amount.frames;
        self.bytes -= amount.bytes;
    }
}
