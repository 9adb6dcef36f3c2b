//! The round trip to one peer, and how long to wait for its answer (RFC 8085 §3.1.1).

use std::time::Duration;

/// The least that a timeout exceeds the round trip by. It covers the peer's scheduling.
const MARGIN: Duration = Duration::from_millis(10);
/// Early retransmissions fall within this time of the first transmission. RFC 9301's own timers
/// begin there.
const EARLY_PERIOD: Duration = Duration::from_secs(1);

/// A smoothed round trip and its variation, as in RFC 6298.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrip {
    /// In microseconds, and 0 until the first sample.
    smoothed: u32,
    variation: u32,
    /// Answers in a row that could not be timed.
    untimed: u8,
    silent: bool,
}

impl RoundTrip {
    /// Takes the time from a message to an answer that can belong to no other transmission.
    pub fn sample(&mut self, elapsed: Duration) {
        let sample = elapsed.as_micros().clamp(1, 60_000_000) as u32;
        // Samples can be a minute apart, so one late answer must not weigh on the next dozen.
        if self.smoothed == 0 || sample < self.smoothed / 2 {
            (self.smoothed, self.variation) = (sample, sample / 2);
        } else {
            self.variation = (3 * self.variation + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (7 * self.smoothed + sample) / 8;
        }
        (self.untimed, self.silent) = (0, false);
    }

    /// Notes an answer that cannot be timed, such as one to a message that was sent twice with the
    /// same nonce. Several in a row suggest that the path has become slower than the timeout, so
    /// each further one doubles the timeout until a sample comes (Karn's algorithm).
    pub fn answered_untimed(&mut self) {
        (self.untimed, self.silent) = (self.untimed.saturating_add(1), false);
    }

    /// Like [`Self::answered_untimed`], for an answer that came `elapsed` after the last
    /// retransmission. If that is the usual round trip, the message was lost and the path is no
    /// slower. Backing off then would make a run of losses cost ever more, and at last seconds.
    pub fn answered_after_retransmission(&mut self, elapsed: Duration) {
        if elapsed.abs_diff(Duration::from_micros(self.smoothed.into())) <= MARGIN / 2 {
            self.silent = false;
        } else {
            self.answered_untimed();
        }
    }

    /// Notes that the peer has answered none of a message's early retransmissions. It gets no more
    /// of them until it answers again.
    pub fn unanswered(&mut self) {
        self.silent = true;
    }

    /// How long an answer may take before its message counts as lost. `None` before any sample.
    pub fn timeout(&self) -> Option<Duration> {
        let micros = |count: u32| Duration::from_micros(count.into());
        let timeout = micros(self.smoothed) + MARGIN.max(4 * micros(self.variation));
        let doublings = self.untimed.saturating_sub(1).min(8);
        (self.smoothed > 0).then(|| timeout * (1 << doublings))
    }

    /// The wait before the next early retransmission, when `sent` of them have gone. It doubles each
    /// time. `None` when there are no more.
    pub fn early_wait(&self, sent: u32) -> Option<Duration> {
        let timeout = self.timeout().filter(|_| !self.silent)?;
        let wait = timeout * (1 << sent.min(16));
        (2 * wait - timeout < EARLY_PERIOD).then_some(wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(samples: &[u64]) -> RoundTrip {
        let mut round_trip = RoundTrip::default();
        for &sample in samples {
            round_trip.sample(Duration::from_millis(sample));
        }
        round_trip
    }

    fn waits(round_trip: RoundTrip) -> Vec<u128> {
        let waits = (0..).map_while(|sent| round_trip.early_wait(sent));
        waits.map(|wait| wait.as_millis()).collect()
    }

    #[test]
    fn early_waits_double_and_end_within_a_second() {
        assert_eq!(waits(after(&[20; 10])), [30, 60, 120, 240, 480]);
        assert_eq!(waits(after(&[20])), [60, 120, 240, 480]);
        assert_eq!(waits(after(&[0])).len(), 6);
    }

    #[test]
    fn an_unmeasured_slow_or_silent_peer_gets_none() {
        let mut silent = after(&[20]);
        silent.unanswered();
        for round_trip in [after(&[]), after(&[400]), silent] {
            assert_eq!(round_trip.early_wait(0), None);
        }
        silent.answered_untimed();
        assert_eq!(waits(silent), waits(after(&[20])));
    }

    #[test]
    fn one_late_answer_is_forgotten_at_the_next_prompt_one() {
        assert_eq!(waits(after(&[20, 5000])), []);
        assert_eq!(waits(after(&[20, 5000, 20])), waits(after(&[20])));
    }

    #[test]
    fn a_run_of_losses_on_an_unchanged_path_does_not_back_off() {
        let (mut lossy, mut slower) = (after(&[20; 10]), after(&[20; 10]));
        for _ in 0..10 {
            lossy.answered_after_retransmission(Duration::from_millis(22));
            slower.answered_after_retransmission(Duration::from_millis(50));
        }
        assert_eq!(waits(lossy), waits(after(&[20; 10])));
        assert_eq!(waits(slower), []);
    }

    #[test]
    fn untimed_answers_in_a_row_back_off_until_a_sample() {
        let mut round_trip = after(&[20; 10]);
        (0..3).for_each(|_| round_trip.answered_untimed());
        assert_eq!(waits(round_trip)[0], 120);
        round_trip.sample(Duration::from_millis(20));
        assert_eq!(waits(round_trip)[0], 30);
    }
}
