//! Flap damping: a few changes go at once, further ones at a steady rate, and the last is
//! always sent.

use waypost_time::{Moment, TokenBucket};

#[derive(Default)]
pub(super) struct Damper {
    bucket: TokenBucket,
    last_turn: Moment,
}

impl Damper {
    /// When a change made now may be sent. Changes that have to wait are sent together.
    pub fn next_turn(&mut self, now: Moment, per_second: u32) -> Moment {
        if self.last_turn <= now {
            self.last_turn = self.bucket.ready_at(per_second).max(now);
            self.bucket.spend(self.last_turn, per_second);
        }
        self.last_turn
    }
}
