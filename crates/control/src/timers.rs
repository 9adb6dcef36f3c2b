//! Deadlines for many things, each of which remembers its own in an [`Alarm`].

use std::collections::BTreeSet;

use waypost_map_cache::Moment;

/// The most timers that one input serves, so that datagrams get their turn.
pub(crate) const SLICE: usize = 1024;

pub(crate) struct Timers<K>(BTreeSet<(Moment, K)>);

/// When its owner is next woken. An alarm only moves earlier: the owner looks at what is really
/// due when it rings, which keeps postponing free.
#[derive(Debug, Default)]
pub(crate) struct Alarm(Option<Moment>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Copy + Ord> Timers<K> {
    pub fn wake_by(&mut self, key: K, alarm: &mut Alarm, at: Moment) {
        if alarm.0.is_none_or(|set| at < set) {
            self.cancel(key, alarm);
            self.0.insert((at, key));
            alarm.0 = Some(at);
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

    /// Takes the keys whose alarms have rung. Each owner must then [`Timers::cancel`] its alarm.
    pub fn due(&mut self, now: Moment) -> Vec<K> {
        let mut due = Vec::new();
        while due.len() < SLICE && self.next().is_some_and(|at| at <= now) {
            due.extend(self.0.pop_first().map(|(_, key)| key));
        }
        due
    }
}
