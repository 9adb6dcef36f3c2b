//! Control messages that a socket refused, and those of them that wait for a route.
//!
//! A new uplink gets its address before its routes, and its first messages come in between.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use waypost_control::Datagram;

/// Datagrams that may wait for a route, and for how long.
const MAX_UNROUTABLE: usize = 64;
const ROUTE_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct SendFailures {
    count: u64,
    unroutable: VecDeque<(Instant, Datagram)>,
    /// Those that were last given out for another try. One that fails again keeps its age.
    retried: VecDeque<(Instant, Datagram)>,
}

impl SendFailures {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn add(&mut self, datagram: Datagram, error: io::Error) {
        let earlier = self.retried.iter().position(|(_, old)| *old == datagram);
        let since = earlier.and_then(|place| Some(self.retried.remove(place)?.0));
        if since.is_none() {
            self.count += 1;
            tracing::warn!(to = %datagram.remote.ip(), %error, "cannot send a control message");
        }
        if error.kind() == io::ErrorKind::NetworkUnreachable {
            if self.unroutable.len() == MAX_UNROUTABLE {
                self.unroutable.pop_front();
            }
            self.unroutable
                .push_back((since.unwrap_or_else(Instant::now), datagram));
        }
    }

    /// Once `later` has left from another source address, its receiver would take a message that
    /// still waits for a replay.
    pub fn forget_overtaken_by(&mut self, later: &Datagram) {
        self.unroutable
            .retain(|(_, old)| old.remote != later.remote || old.local == later.local);
    }

    /// What is worth sending again, now that the routes have changed.
    pub fn take_unroutable(&mut self) -> Vec<Datagram> {
        self.retried = std::mem::take(&mut self.unroutable);
        self.retried
            .retain(|(since, _)| since.elapsed() < ROUTE_WAIT);
        self.retried
            .iter()
            .map(|(_, datagram)| datagram.clone())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_that_fails_again_is_counted_once_and_does_not_get_younger() {
        let datagram = Datagram {
            local: None,
            remote: ([192, 0, 2, 1], 4342).into(),
            bytes: vec![1],
        };
        let mut failures = SendFailures::default();
        failures.add(datagram, io::ErrorKind::NetworkUnreachable.into());
        let since = failures.unroutable[0].0;
        let again = failures.take_unroutable().remove(0);
        failures.add(again, io::ErrorKind::NetworkUnreachable.into());
        assert_eq!((failures.count(), failures.unroutable[0].0), (1, since));
        failures.unroutable[0].0 -= ROUTE_WAIT;
        assert_eq!(failures.take_unroutable(), []);
    }
}
