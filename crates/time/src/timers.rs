//! A timer queue.

use std::collections::BTreeSet;

use crate::Moment;

/// The most timers that [`Timers::due`] returns at once, so that datagrams get their turn.
pub const TIMERS_PER_TURN: usize = 1024;

/// Keys in the order of their deadlines.
///
/// The queue has no index by key, which would double its size at a Map-Server with millions of
/// registrations. Instead the owner of each key keeps an [`Alarm`], and passes it in.
pub struct Timers<K>(BTreeSet<(Moment, K)>);

/// The deadline under which one key is queued.
#[derive(Debug, Default)]
pub struct Alarm(Option<Moment>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Clone + Ord> Timers<K> {
    /// Moves the key's deadline to `at`.
    pub fn set(&mut self, key: K, alarm: &mut Alarm, at: Moment) {
        self.cancel(key.clone(), alarm);
        self.0.insert((at, key));
        alarm.0 = Some(at);
    }

    /// Moves the key's deadline to `at` only if that is earlier. Postponing then costs nothing,
    /// but the owner must check what is really due when it is woken.
    pub fn wake_by(&mut self, key: K, alarm: &mut Alarm, at: Moment) {
        if alarm.0.is_none_or(|set| at < set) {
            self.set(key, alarm, at);
        }
    }

    pub fn cancel(&mut self, key: K, alarm: &mut Alarm) {
        if let Some(set) = alarm.0.take() {
            self.0.remove(&(set, key));
        }
    }

    pub fn next(&self) -> Option<Moment> {
        self.0.first().map(|(at, _)| *at)
    }

    /// Takes the key that has been due for longest. Its alarm still holds the old deadline, so
    /// [`Timers::wake_by`] has no effect until the owner has called [`Timers::cancel`].
    pub fn pop_due(&mut self, now: Moment) -> Option<K> {
        self.next().filter(|&at| at <= now)?;
        self.0.pop_first().map(|(_, key)| key)
    }

    /// [`Timers::pop_due`], up to [`TIMERS_PER_TURN`] times.
    pub fn due(&mut self, now: Moment) -> Vec<K> {
        let due = std::iter::from_fn(|| self.pop_due(now));
        due.take(TIMERS_PER_TURN).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn set_moves_a_deadline_either_way_and_wake_by_only_earlier() {
        let at = |seconds| Moment::from_origin(Duration::from_secs(seconds));
        let (mut timers, mut alarm) = (Timers::default(), Alarm::default());
        for seconds in [5, 3, 4] {
            timers.wake_by('a', &mut alarm, at(seconds));
        }
        assert_eq!(timers.next(), Some(at(3)));
        timers.set('a', &mut alarm, at(9));
        assert_eq!(timers.pop_due(at(8)), None);
        assert_eq!(timers.due(at(9)), ['a']);
    }
}
