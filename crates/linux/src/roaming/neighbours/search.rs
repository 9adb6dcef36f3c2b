//! Finds the addresses of a MAC that was announced without any, as a migrated guest's is.
//!
//! No question makes every host tell its addresses. So the MAC, and nobody else, is probed for
//! each address that it is likely to have.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_control::DynamicEidRange;
use waypost_map_cache::Mappings;
use waypost_time::Moment;

use crate::roaming::frames::{Mac, address_from_mac};

const MAX_SEARCHES: usize = 1024;
/// A range with at most this many host bits is probed whole.
const WHOLE_RANGE_BITS: u8 = 12;
const MAX_CANDIDATES: usize = 65_536;
/// 10,000 probes a second, in slices that fit a guest's receive ring.
const SLICE: usize = 100;
const SLICE_PAUSE: Duration = Duration::from_millis(10);
/// A hypervisor may announce a guest before it runs, so a search without result is repeated.
const ATTEMPTS: u8 = 2;
/// Between attempts. It also covers the hypervisor's repeats of one announcement.
const ATTEMPT_PAUSE: Duration = Duration::from_secs(1);

struct Search {
    mac: Mac,
    due: Moment,
    attempts: u8,
    found: bool,
    remaining: std::vec::IntoIter<IpAddr>,
}

pub struct Slice {
    pub mac: Mac,
    pub begins_attempt: bool,
    pub addresses: Vec<IpAddr>,
}

#[derive(Default)]
pub struct Searches {
    /// In order of `due`. Only the first can be in the middle of an attempt.
    queue: VecDeque<Search>,
    paused_until: Moment,
    pub dropped: u64,
}

impl Searches {
    pub fn start(&mut self, mac: Mac, now: Moment) {
        if self.queue.iter().any(|search| search.mac == mac) {
            return;
        }
        if self.queue.len() >= MAX_SEARCHES {
            self.dropped += 1;
            return;
        }
        self.enqueue(Search {
            mac,
            due: now,
            attempts: 0,
            found: false,
            remaining: Vec::new().into_iter(),
        });
    }

    /// An address of `mac` was heard. Returns whether it was being searched for.
    pub fn found(&mut self, mac: Mac) -> bool {
        let search = self.queue.iter_mut().find(|search| search.mac == mac);
        search.map(|search| search.found = true).is_some()
    }

    /// The host has left, so its next announcement is not a repeat.
    pub fn forget(&mut self, mac: Mac) {
        self.queue.retain(|search| search.mac != mac);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        Some(self.queue.front()?.due.max(self.paused_until))
    }

    pub fn next_slice(
        &mut self,
        ranges: &[DynamicEidRange],
        mappings: &Mappings,
        now: Moment,
    ) -> Option<Slice> {
        self.next_deadline().filter(|&at| at <= now)?;
        let mut search = self.queue.pop_front()?;
        let (mac, begins_attempt) = (search.mac, search.remaining.len() == 0);
        if begins_attempt {
            if search.attempts == ATTEMPTS || search.attempts > 0 && search.found {
                return None;
            }
            search.attempts += 1;
            search.remaining = candidates(mac, ranges, mappings).into_iter();
        }
        let addresses = search.remaining.by_ref().take(SLICE).collect();
        self.paused_until = now + SLICE_PAUSE;
        if search.remaining.len() > 0 {
            self.queue.push_front(search);
        } else {
            (search.due, search.remaining) = (now + ATTEMPT_PAUSE, Vec::new().into_iter());
            self.enqueue(search);
        }
        Some(Slice {
            mac,
            begins_attempt,
            addresses,
        })
    }

    fn enqueue(&mut self, search: Search) {
        let place = self
            .queue
            .partition_point(|queued| queued.due <= search.due);
        self.queue.insert(place, search);
    }
}

/// The hosts that the map-cache lists come first, since a guest that moves is registered somewhere.
fn candidates(mac: Mac, ranges: &[DynamicEidRange], mappings: &Mappings) -> Vec<IpAddr> {
    let cached = (ranges.iter())
        .flat_map(|range| mappings.within(range.prefix))
        .filter(|(prefix, mapping)| prefix.is_host() && mapping.locator_set().is_some())
        .map(|(prefix, _)| prefix.first().address);
    let networks = ranges.iter().map(|range| range.prefix.net());
    let derived = networks.clone().filter_map(|net| match net {
        IpNet::V6(net) => Some(address_from_mac(net.network(), mac).into()),
        IpNet::V4(_) => None,
    });
    let small = networks.filter(|net| net.max_prefix_len() - net.prefix_len() <= WHOLE_RANGE_BITS);
    // A range can be part of a subnet, so its first and last address can be hosts too.
    let whole = small.flat_map(|net| net.subnets(net.max_prefix_len()).into_iter().flatten());
    let mut listed = BTreeSet::new();
    (cached.chain(derived).chain(whole.map(|host| host.addr())))
        .filter(|&address| listed.insert(address))
        .take(MAX_CANDIDATES)
        .collect()
}
