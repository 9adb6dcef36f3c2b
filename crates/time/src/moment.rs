//! Time as a plain value, so that a simulation can supply it.

use std::ops::Add;
use std::time::Duration;

/// A point on a monotonic clock, in nanoseconds from an arbitrary origin.
///
/// Every mapping holds two, which is why it is half the size of a `Duration`. Arithmetic
/// saturates, 584 years after the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(u64);

impl Moment {
    pub fn from_origin(elapsed: Duration) -> Self {
        Self(u64::try_from(elapsed.as_nanos()).unwrap_or(u64::MAX))
    }

    pub fn since_origin(self) -> Duration {
        Duration::from_nanos(self.0)
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_origin(self.since_origin().saturating_add(duration))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_saturates() {
        let start = Moment::from_origin(Duration::from_secs(5));
        let later = start + Duration::from_millis(1);
        assert_eq!(later.since(start), Duration::from_millis(1));
        assert_eq!(start.since(later), Duration::ZERO);
        assert_eq!(start + Duration::MAX, Moment(u64::MAX));
    }
}
