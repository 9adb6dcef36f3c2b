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
}

impl SendFailures {
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn add(&mut self, datagram: Datagram, error: io::Error) {
        self.count += 1;
        tracing::warn!(to = %datagram.remote.ip(), %error, "cannot send a control message");
        if error.kind() == io::ErrorKind::NetworkUnreachable {
            if self.unroutable.len() == MAX_UNROUTABLE {
                self.unroutable.pop_front();
            }
            self.unroutable.push_back((Instant::now(), datagram));
        }
    }

    /// Once `later` has left from another source address, its receiver would take a message that
    /// still waits for a replay.
    pub fn forget_overtaken_by(&mut self, later: &Datagram) {
        self.unroutable
            .retain(|(_, old)| old.remote != later.remote || old.local == later.local);
    }

    /// What is worth sending again, now that the routes have changed.
    pub fn take_unroutable(&mut self) -> impl Iterator<Item = Datagram> + use<> {
        let waiting = std::mem::take(&mut self.unroutable).into_iter();
        waiting.filter_map(|(since, datagram)| (since.elapsed() < ROUTE_WAIT).then_some(datagram))
    }
}
