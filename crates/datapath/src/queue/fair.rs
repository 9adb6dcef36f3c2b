//! Deficit round robin over flows, with idle flows first (RFC 8290 §4).

use std::collections::VecDeque;
use std::time::Duration;

use super::codel::Codel;

/// Flows whose hashes agree in this many values share a queue.
const FLOWS: usize = 1024;
/// The bytes in one flow's turn. A 64 KB frame fits, with the headers that it gains as datagrams.
/// Less would keep its packets from being merged, and more would make other flows wait longer.
pub(super) const QUANTUM: usize = 72 << 10;
/// Forwarding a small packet takes as long as if it had this many bytes.
const MIN_COST: usize = QUANTUM / 512;

pub struct FairQueue<T> {
    flows: Vec<Flow>,
    /// Flows that were idle until now, and have not had a whole turn yet. They go first.
    new_flows: VecDeque<usize>,
    old_flows: VecDeque<usize>,
    /// Every flow's queue is a list linked through these.
    slots: Vec<Slot<T>>,
    free_slots: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
struct Flow {
    /// The first and the last of its slots.
    ends: Option<(u32, u32)>,
    backlog: usize,
    /// What is left of its turn. `None` if it is in neither list of flows.
    deficit: Option<i32>,
    codel: Codel,
}

struct Slot<T> {
    item: Option<T>,
    cost: usize,
    arrived: Duration,
    next: u32,
}

impl<T> FairQueue<T> {
    /// It allocates only when given more than `capacity` items.
    pub fn new(capacity: usize) -> Self {
        Self {
            flows: vec![Flow::default(); FLOWS],
            new_flows: VecDeque::with_capacity(FLOWS),
            old_flows: VecDeque::with_capacity(FLOWS),
            slots: Vec::with_capacity(capacity),
            free_slots: Vec::with_capacity(capacity),
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    /// Whether the flow's next item would go first.
    pub fn is_idle(&self, flow_hash: u32) -> bool {
        self.flows[flow_hash as usize % FLOWS].deficit.is_none()
    }

    pub fn push(&mut self, flow_hash: u32, bytes: usize, now: Duration, item: T) {
        let cost = bytes.max(MIN_COST);
        let slot = Slot {
            item: Some(item),
            cost,
            arrived: now,
            next: 0,
        };
        let place = self.free_slots.pop().unwrap_or(self.slots.len());
        match self.slots.get_mut(place) {
            Some(free) => *free = slot,
            None => self.slots.push(slot),
        }
        let (index, place) = (flow_hash as usize % FLOWS, place as u32);
        let flow = &mut self.flows[index];
        let (first, last) = flow.ends.unwrap_or((place, place));
        self.slots[last as usize].next = place;
        (flow.ends, flow.backlog) = (Some((first, place)), flow.backlog + cost);
        if flow.deficit.is_none() {
            flow.deficit = Some(QUANTUM as i32);
            self.new_flows.push_back(index);
        }
    }

    /// Takes the next `bytes` to be forwarded, and gives `dropped` what has waited too long.
    pub fn take_burst(
        &mut self,
        now: Duration,
        bytes: usize,
        burst: &mut Vec<T>,
        mut dropped: impl FnMut(T),
    ) {
        let mut taken = 0;
        while let Some((index, first)) = self.current_flow() {
            let Slot { cost, arrived, .. } = self.slots[first];
            if taken > 0 && taken + cost > bytes {
                return;
            }
            let Some(item) = self.pop(index) else { return };
            let flow = &mut self.flows[index];
            // With nothing behind it, the packet waited for the CPU and not for its own flow.
            let waited = flow
                .ends
                .map_or(Duration::ZERO, |_| now.saturating_sub(arrived));
            if flow.codel.drops(now, waited) {
                dropped(item);
            } else {
                flow.deficit = flow.deficit.map(|deficit| deficit - cost as i32);
                taken += cost;
                burst.push(item);
            }
        }
    }

    /// Drops up to one turn from the longest queue, if that is a standing one. This makes room for
    /// other flows beside a sender that does not slow down.
    pub fn shorten_longest(&mut self, mut dropped: impl FnMut(T)) {
        let active = self.new_flows.iter().chain(&self.old_flows).copied();
        let longest = active.max_by_key(|index| self.flows[*index].backlog);
        let Some(index) = longest.filter(|index| self.flows[*index].codel.is_dropping()) else {
            return;
        };
        let kept = self.flows[index]
            .backlog
            .saturating_sub(QUANTUM)
            .max(QUANTUM);
        while self.flows[index].backlog > kept
            && let Some(item) = self.pop(index)
        {
            dropped(item);
        }
    }

    /// The flow whose turn it is, and its first slot.
    fn current_flow(&mut self) -> Option<(usize, usize)> {
        loop {
            let is_new = !self.new_flows.is_empty();
            let list = if is_new {
                &mut self.new_flows
            } else {
                &mut self.old_flows
            };
            let index = *list.front()?;
            let flow = &mut self.flows[index];
            flow.deficit = match (flow.deficit, flow.ends) {
                (Some(1..), Some((first, _))) => return Some((index, first as usize)),
                (Some(spent), Some(_)) => Some(spent + QUANTUM as i32),
                // If it could be new again at once, a steady flow could starve the old ones.
                (deficit, None) if is_new => deficit,
                _ => None,
            };
            list.pop_front();
            if flow.deficit.is_some() {
                self.old_flows.push_back(index);
            }
        }
    }

    fn pop(&mut self, index: usize) -> Option<T> {
        let flow = &mut self.flows[index];
        let (first, last) = flow.ends?;
        let slot = &mut self.slots[first as usize];
        flow.ends = (first != last).then_some((slot.next, last));
        flow.backlog -= slot.cost;
        self.free_slots.push(first as usize);
        slot.item.take()
    }
}
