//! Whether a thread carries a sparse flow, or nothing but bulk transfers.
//!
//! Short bursts let a call or a ping through sooner, but cost a bulk transfer some of its rate. So
//! they are used only while there is such a flow to gain from them.

use std::time::Duration;

use super::fair::QUANTUM;

/// Connections whose hashes agree in this many values count as one.
const CONNECTIONS: usize = 1024;
/// Only a fast sender's packets arrive this many bytes at a time.
const BULK_BYTES: usize = 16 << 10;
/// For this long after such a frame, the connection's acks and short segments count as bulk too.
const BULK_FOR: Duration = Duration::from_millis(200);
/// Long enough for a flow of one packet a second.
const SPARSE_FOR: Duration = Duration::from_secs(2);
/// In a long burst, frames and their acks share system calls and wake-ups.
const LONG_BURST: usize = 6 * QUANTUM;

pub struct SparseFlows {
    connections: Vec<Connection>,
    /// The latest of the connections' `Sparse::until`.
    active_until: Duration,
    /// The latest of their `Bulk::until`.
    bulk_until: Duration,
    /// A sparse flow's packet has gone to the head of the queue since the last burst.
    has_arrival: bool,
}

#[derive(Clone, Copy)]
enum Connection {
    Bulk { until: Duration },
    Sparse { until: Duration },
}

impl SparseFlows {
    pub fn new() -> Self {
        let until = Duration::ZERO;
        Self {
            connections: vec![Connection::Sparse { until }; CONNECTIONS],
            active_until: until,
            bulk_until: until,
            has_arrival: false,
        }
    }

    pub fn are_active(&self, now: Duration) -> bool {
        now < self.active_until
    }

    /// The most that the next burst should take, beyond its first frame.
    pub fn next_burst_bytes(&mut self, now: Duration) -> usize {
        if std::mem::take(&mut self.has_arrival) && now < self.bulk_until {
            // The packet leaves without a large frame beside it.
            BULK_BYTES
        } else if self.are_active(now) {
            QUANTUM
        } else {
            LONG_BURST
        }
    }

    /// Takes note of `bytes` that arrived as one. `hash` is the same in both directions.
    /// `goes_first` says that they have no queue to wait in.
    #[inline]
    pub fn note(&mut self, hash: u32, bytes: usize, goes_first: bool, now: Duration) {
        let connection = &mut self.connections[hash as usize % CONNECTIONS];
        if bytes >= BULK_BYTES {
            let until = now + BULK_FOR;
            self.bulk_until = until;
            let before = std::mem::replace(connection, Connection::Bulk { until });
            // Every transfer begins with a few small packets.
            if before.sparse_until() > now {
                let ends = self.connections.iter().map(Connection::sparse_until);
                self.active_until = ends.max().unwrap_or_default();
            }
        } else if !matches!(*connection, Connection::Bulk { until } if now < until) {
            let until = now + SPARSE_FOR;
            (*connection, self.active_until) = (Connection::Sparse { until }, until);
            self.has_arrival |= goes_first;
        }
    }
}

impl Connection {
    fn sparse_until(&self) -> Duration {
        match *self {
            Self::Bulk { .. } => Duration::ZERO,
            Self::Sparse { until } => until,
        }
    }
}
