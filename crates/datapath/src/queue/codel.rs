//! When to drop from one flow's queue (RFC 8289 §5).

use std::time::Duration;

/// The wait that a flow may keep up for good.
const TARGET: Duration = Duration::from_millis(5);
/// A queue that drains within this time is a burst, and loses nothing.
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
pub struct Codel {
    state: State,
    next_drop: Duration,
    /// Sets the pace of drops: the next comes after `INTERVAL` over the square root of this.
    drops: u32,
    drops_at_start: u32,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    BelowTarget,
    AboveTarget {
        since: Duration,
    },
    Dropping,
}

impl Codel {
    pub fn is_dropping(&self) -> bool {
        matches!(self.state, State::Dropping)
    }

    /// Whether to drop the packet that leaves the queue `now`, after it has `waited`.
    pub fn drops(&mut self, now: Duration, waited: Duration) -> bool {
        match self.state {
            _ if waited < TARGET => self.state = State::BelowTarget,
            State::BelowTarget => self.state = State::AboveTarget { since: now },
            State::AboveTarget { since } if now >= since + INTERVAL => {
                // If the queue is back soon, start at the pace that emptied it the last time.
                let recent = now < self.next_drop + 16 * INTERVAL;
                let earlier = if recent {
                    self.drops - self.drops_at_start
                } else {
                    0
                };
                (self.drops, self.drops_at_start) = (earlier.max(1), earlier.max(1));
                (self.state, self.next_drop) = (State::Dropping, now + self.pause());
                return true;
            }
            State::Dropping if now >= self.next_drop => {
                self.drops = self.drops.saturating_add(1);
                self.next_drop += self.pause();
                return true;
            }
            State::AboveTarget { .. } | State::Dropping => {}
        }
        false
    }

    fn pause(&self) -> Duration {
        INTERVAL.div_f64(f64::from(self.drops).sqrt())
    }
}
