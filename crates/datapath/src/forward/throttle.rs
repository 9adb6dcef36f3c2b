//! Rate limits on the observations and ICMP errors that packets cause. Their memory is fixed.

use std::time::Duration;

use waypost_map_cache::Observation;
use waypost_time::{KeyedBuckets, Moment};
use waypost_wire::Eid;

use super::io::Millis;
use crate::packet::flow::mix;
use crate::packet::ip::Ip;

/// Lets each distinct observation through at once, and then once per interval.
pub struct Reports {
    correspondents: Recent,
    misses: Recent,
    /// Packets that show a stale mapping, here or at their sender.
    changes: Recent,
    /// Flows that the kernel path could take over.
    for_kernel: Recent,
}

impl Reports {
    pub fn new() -> Self {
        Self {
            correspondents: Recent::new(16_384, 20_000),
            misses: Recent::new(256, 1000),
            changes: Recent::new(1024, 100),
            for_kernel: Recent::new(256, 100),
        }
    }

    /// Calls `send` if `observation` is due. One that it could not send stays due.
    #[inline]
    pub fn report(
        &mut self,
        observation: Observation,
        now: Millis,
        send: impl FnOnce(Observation) -> bool,
    ) {
        let key = |salt: u64, eid: Eid| mix(salt << 32 | u64::from(eid.instance.0), eid.address);
        let (table, key) = match observation {
            Observation::Correspondent {
                destination, from, ..
            } => (&mut self.correspondents, mix(key(0, destination), from)),
            Observation::Encapsulated { destination } => {
                (&mut self.for_kernel, key(0, destination))
            }
            Observation::VxlanGpe {
                destination, from, ..
            } => (&mut self.for_kernel, mix(key(1, destination), from)),
            Observation::Miss { destination, .. } => (&mut self.misses, key(0, destination)),
            Observation::NoLocator { destination } => (&mut self.misses, key(1, destination)),
            Observation::Away {
                destination, from, ..
            } => (&mut self.changes, mix(key(0, destination), from)),
            Observation::MapVersions {
                destination, from, ..
            } => (&mut self.changes, mix(key(1, destination), from)),
            Observation::LocatorStatus { source, bits, .. } => (
                &mut self.changes,
                key(u64::from(!bits).wrapping_add(2), source),
            ),
        };
        table.once(key, now, || send(observation));
    }
}

/// Keys seen within the last interval. A key that finds no room waits for some, so at most
/// `capacity` pass in any interval.
struct Recent {
    /// The high bits of a slot say when it is free again, and the low bits are a hash of its key.
    sets: Vec<[u64; 4]>,
    interval: Millis,
}

impl Recent {
    const TAG_BITS: u32 = 24;
    const TAG: u64 = (1 << Self::TAG_BITS) - 1;

    fn new(capacity: usize, interval: Millis) -> Self {
        Self {
            sets: vec![[0; 4]; capacity / 4],
            interval,
        }
    }

    #[inline]
    fn once(&mut self, key: u64, now: Millis, act: impl FnOnce() -> bool) {
        let index = ((key >> 32) * self.sets.len() as u64) >> 32;
        let set = &mut self.sets[index as usize];
        let is_live = |slot: u64| slot >> Self::TAG_BITS > now;
        if set
            .iter()
            .any(|&slot| (slot ^ key) & Self::TAG == 0 && is_live(slot))
        {
            return;
        }
        if let Some(free) = set.iter_mut().find(|slot| !is_live(**slot))
            && act()
        {
            *free = (now + self.interval) << Self::TAG_BITS | key & Self::TAG;
        }
    }
}

/// Token buckets shared out by address pair, so that one noisy host does not use up the errors
/// that others need for path MTU discovery (RFC 4443 §2.4).
pub struct IcmpLimit(KeyedBuckets);

impl IcmpLimit {
    const PER_SECOND: u32 = 20;

    pub fn new() -> Self {
        Self(KeyedBuckets::with_slots(128, 0))
    }

    pub fn allows(&mut self, about: &Ip, now: Millis) -> bool {
        let now = Moment::from_origin(Duration::from_millis(now));
        let pair = (about.source, about.destination);
        self.0.admit(pair, now, Self::PER_SECOND)
    }
}
