//! Flap damping: a few changes go at once, further ones at a steady pace, and none is left out.

use waypost_map_cache::Moment;

use crate::rate::Pace;

#[derive(Default)]
pub(super) struct Damper {
    pace: Pace,
    last_turn: Moment,
}

impl Damper {
    /// When a change made now may be sent. Changes that wait share one turn.
    pub fn next_turn(&mut self, now: Moment, per_second: u32) -> Moment {
        if self.last_turn <= now {
            self.last_turn = self.pace.ready_at(per_second).max(now);
            self.pace.spend(self.last_turn, per_second);
        }
        self.last_turn
    }
}
