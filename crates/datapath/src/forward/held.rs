//! Packets that wait for a mapping (RFC 9300 §6).
//!
//! Each thread holds its own, and releases them before it forwards anything else by a new
//! snapshot. A flow stays on one thread, so no later packet can overtake a held one, as it could
//! if another thread emptied a shared table.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use waypost_map_cache::Observation;
use waypost_wire::Eid;

use super::encapsulate::Inner;
use super::route::{Arrival, Route};
use super::{Burst, Millis, Ports};
use crate::packet::frame::Frame;
use crate::packet::virtio::VirtioHeader;
use crate::{DropReason, Traffic};

const LIMIT: Usage = Usage {
    destinations: 4096,
    frames: 8192,
    bytes: 4 << 20,
};
/// A host that scans the network leaves room for the others.
const SOURCE_LIMIT: Usage = Usage {
    destinations: 1024,
    frames: 4096,
    bytes: 2 << 20,
};
/// So does a flood to one address that never resolves.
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

struct HeldFrame {
    source: Eid,
    destination: Eid,
    arrival: Arrival,
    virtio: VirtioHeader,
    bytes: Box<[u8]>,
    packets: usize,
    expires: Millis,
}

struct Unresolved {
    /// Of the first frame. It is charged for the destination.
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

impl<P: Ports> Burst<'_, P> {
    /// Forwards, in order of arrival, the held packets that the snapshot now has an answer for.
    pub fn release_held(&mut self) {
        let mut destinations = std::mem::take(&mut self.state.held.destinations);
        let mut any = false;
        for (destination, waiting) in &mut destinations {
            waiting.resolved = !matches!(self.route(*destination, waiting.arrival, 0), Route::Hold);
            any |= waiting.resolved;
        }
        self.state.held.destinations = destinations;
        if !any {
            return;
        }
        for held in self.state.held.take_resolved() {
            let Some(frame) = Frame::parse(held.virtio, &held.bytes) else {
                continue;
            };
            self.forward(
                &Inner {
                    instance: held.source.instance,
                    frame,
                },
                held.arrival,
            );
            // Batching keeps the order within a flow only.
            self.ports.flush();
        }
    }

    /// Gives up on packets that have waited too long, and asks again for the others.
    pub fn tend_held(&mut self) {
        let (held, now) = (&mut self.state.held, self.now);
        while let Some(frame) = held.frames.pop_front_if(|frame| frame.expires <= now) {
            held.refund(&frame);
            self.state
                .tally
                .discard(DropReason::Unresolved, frame.packets);
        }
        for (destination, waiting) in &mut held.destinations {
            waiting.ask(*destination, now, self.ports);
        }
    }

    #[cold]
    pub(super) fn hold(&mut self, inner: &Inner, arrival: Arrival) {
        let (frame, destination) = (&inner.frame, inner.destination());
        let expires = self.now + self.policy.settings.hold_time.as_millis().min(1 << 32) as Millis;
        if let Some(waiting) = self.state.held.push(inner, arrival, expires) {
            waiting.ask(destination, self.now, self.ports);
            self.count(Traffic::Held, frame.packets());
        } else {
            self.report(Observation::Miss {
                source: inner.source(),
                destination,
            });
            self.discard(DropReason::HoldFull, frame.packets());
        }
    }
}

impl Held {
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    /// Fails if a limit would be passed.
    fn push(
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

    fn take_resolved(&mut self) -> VecDeque<HeldFrame> {
        let (resolved, waiting): (VecDeque<_>, _) = std::mem::take(&mut self.frames)
            .into_iter()
            .partition(|frame| self.destinations[&frame.destination].resolved);
        self.frames = waiting;
        resolved.iter().for_each(|frame| self.refund(frame));
        resolved
    }

    /// Settles the accounts for a frame that has left the queue.
    fn refund(&mut self, frame: &HeldFrame) {
        let cost = Usage {
            destinations: 0,
            frames: 1,
            bytes: frame.bytes.len(),
        };
        self.credit(frame.source, cost);
        if let Entry::Occupied(mut waiting) = self.destinations.entry(frame.destination) {
            waiting.get_mut().usage.subtract(cost);
            if waiting.get().usage.frames == 0 {
                let charged = waiting.remove().source;
                self.credit(
                    charged,
                    Usage {
                        destinations: 1,
                        ..Usage::default()
                    },
                );
            }
        }
    }

    fn credit(&mut self, source: Eid, amount: Usage) {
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
    fn ask(&mut self, destination: Eid, now: Millis, ports: &mut impl Ports) {
        let miss = Observation::Miss {
            source: self.source,
            destination,
        };
        if self.ask_at <= now && ports.observe(miss) {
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
