//! Rate limits that allow one second's worth at once.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use crate::Moment;

/// A token bucket, kept as the time at which it is full again. The rate is passed with each call,
/// so a reload changes it without visiting every bucket.
#[derive(Clone, Copy, Debug, Default)]
pub struct TokenBucket {
    full_at: Moment,
}

impl TokenBucket {
    /// The earliest time at which one more may go.
    pub fn ready_at(self, per_second: u32) -> Moment {
        let burst = interval(per_second) * per_second.saturating_sub(1);
        Moment::from_origin(self.full_at.since_origin().saturating_sub(burst))
    }

    pub fn spend(&mut self, now: Moment, per_second: u32) {
        self.full_at = self.full_at.max(now) + interval(per_second);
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

/// A limit for each key, such as an address, in fixed memory. Keys that collide share a bucket,
/// and a secret salt keeps a sender from choosing whose.
pub struct KeyedBuckets {
    salt: u64,
    buckets: Vec<TokenBucket>,
}

impl KeyedBuckets {
    pub fn new(salt: u64) -> Self {
        Self::with_slots(4096, salt)
    }

    /// All keys together get at most `slots` times the rate.
    pub fn with_slots(slots: usize, salt: u64) -> Self {
        let buckets = vec![TokenBucket::default(); slots];
        Self { salt, buckets }
    }

    pub fn admit(&mut self, key: impl Hash, now: Moment, per_second: u32) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.salt, key).hash(&mut hasher);
        let slot = hasher.finish() as usize % self.buckets.len();
        self.buckets[slot].admit(now, per_second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_allows_a_burst_and_then_its_rate() {
        let start = Moment::from_origin(Duration::from_secs(5));
        let mut bucket = TokenBucket::default();
        assert_eq!((0..20).filter(|_| bucket.admit(start, 10)).count(), 10);
        assert_eq!(bucket.ready_at(10), start + Duration::from_millis(100));
        let later = start + Duration::from_millis(350);
        assert_eq!((0..20).filter(|_| bucket.admit(later, 10)).count(), 3);
    }
}
