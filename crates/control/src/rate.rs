//! Rate limits that allow one second's worth at once.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::Duration;

use waypost_map_cache::Moment;

/// One sender's allowance, kept as the time at which it is whole again.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pace {
    whole_at: Moment,
}

impl Pace {
    /// The earliest time at which one more may go.
    pub fn ready_at(self, per_second: u32) -> Moment {
        let burst = interval(per_second) * per_second.saturating_sub(1);
        Moment::from_origin(self.whole_at.since_origin().saturating_sub(burst))
    }

    pub fn spend(&mut self, now: Moment, per_second: u32) {
        self.whole_at = self.whole_at.max(now) + interval(per_second);
    }

    pub fn admit(&mut self, now: Moment, per_second: u32) -> bool {
        let ready = self.ready_at(per_second) <= now;
        if ready {
            self.spend(now, per_second);
        }
        ready
    }
}

fn interval(per_second: u32) -> Duration {
    Duration::from_secs(1) / per_second.max(1)
}

/// A limit per address in fixed memory. Addresses that collide share an allowance, and the salt
/// keeps a stranger from choosing whose.
pub(crate) struct AddressLimiter {
    salt: u64,
    paces: Vec<Pace>,
}

impl AddressLimiter {
    const SLOTS: usize = 4096;

    pub fn new(salt: u64) -> Self {
        Self {
            salt,
            paces: vec![Pace::default(); Self::SLOTS],
        }
    }

    pub fn admit(&mut self, address: IpAddr, now: Moment, per_second: u32) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.salt, address).hash(&mut hasher);
        self.paces[hasher.finish() as usize % Self::SLOTS].admit(now, per_second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pace_allows_a_burst_and_then_its_rate() {
        let start = Moment::from_origin(Duration::from_secs(5));
        let mut pace = Pace::default();
        assert_eq!((0..20).filter(|_| pace.admit(start, 10)).count(), 10);
        assert_eq!(pace.ready_at(10), start + Duration::from_millis(100));
        let later = start + Duration::from_millis(350);
        assert_eq!((0..20).filter(|_| pace.admit(later, 10)).count(), 3);
    }
}
