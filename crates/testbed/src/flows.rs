//! Steady streams of numbered UDP datagrams, timed at both ends on one clock.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::delivery::any_like;
use crate::{Node, Result, lock, now, parse, poll_for, wait_until};

/// The senders stop by themselves after this many datagrams in all.
const MAX_DATAGRAMS: u32 = 10_000_000;
/// How long `stop` waits for datagrams that may still be on their way.
const DRAIN: Duration = Duration::from_secs(1);

/// One flow from each sender to one receiver.
pub struct Flows {
    state: Arc<State>,
    sender: Option<JoinHandle<()>>,
}

struct State {
    logs: Mutex<Vec<FlowLog>>,
    sending: AtomicBool,
    receiving: AtomicBool,
}

/// Times are those of [`now`].
#[derive(Clone, Debug, Default)]
pub struct FlowLog {
    /// When each datagram left, by sequence number.
    pub sent: Vec<Duration>,
    /// Sequence numbers and times, in order of arrival.
    pub arrived: Vec<(usize, Duration)>,
}

impl Flows {
    /// Each sender sends one datagram every `interval` to `address`, which `receiver` has.
    pub fn start(
        senders: &[&Node],
        receiver: &Node,
        address: impl ToString,
        interval: Duration,
    ) -> Result<Self> {
        let address: IpAddr = parse(address)?;
        let sink = receiver.udp(any_like(address), 0)?;
        sink.set_read_timeout(Some(Duration::from_millis(50)))?;
        socket2::SockRef::from(&sink).set_recv_buffer_size(4 << 20)?;
        let target = SocketAddr::new(address, sink.local_addr()?.port());
        let sources = senders.iter().map(|node| node.udp(any_like(address), 0));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        for source in &sources {
            source.set_nonblocking(true)?;
        }
        let state = Arc::new(State {
            logs: Mutex::new(vec![FlowLog::default(); senders.len()]),
            sending: AtomicBool::new(!senders.is_empty()),
            receiving: AtomicBool::new(true),
        });
        let (for_sink, for_sources) = (state.clone(), state.clone());
        thread::spawn(move || for_sink.receive(&sink));
        let sender = thread::spawn(move || for_sources.send(&sources, target, interval));
        Ok(Self {
            state,
            sender: Some(sender),
        })
    }

    /// Waits until every flow has delivered a datagram that was sent after this call.
    pub fn wait_flowing(&self) -> Result {
        let since = now();
        wait_until("traffic to flow", || Ok(self.delivered_since(since)))
    }

    /// Whether the last arrival of every flow was sent after `since`.
    pub fn delivered_since(&self, since: Duration) -> bool {
        lock(&self.state.logs).iter().all(|log| {
            let last = log.arrived.last();
            last.is_some_and(|&(sequence, _)| log.sent[sequence] >= since)
        })
    }

    /// Stops sending, lets the last datagrams arrive, and returns a log for each sender.
    pub fn stop(self) -> Vec<FlowLog> {
        self.stop_within(DRAIN)
    }

    /// Looks at the logs so far.
    pub fn inspect<T>(&self, look: impl FnOnce(&[FlowLog]) -> T) -> T {
        look(&lock(&self.state.logs))
    }

    /// The flow and the sequence number that a datagram carries.
    pub fn label(payload: &[u8]) -> Option<(usize, usize)> {
        let label = u64::from_be_bytes(payload.try_into().ok()?);
        Some(((label >> 32) as usize, label as u32 as usize))
    }

    pub fn stop_within(mut self, drain: Duration) -> Vec<FlowLog> {
        self.state.sending.store(false, Relaxed);
        self.sender.take().map(JoinHandle::join);
        // Running out of time means that the last datagrams were lost, which the logs show.
        let _ = poll_for("the last datagrams", drain, || {
            let drained = lock(&self.state.logs).iter().all(FlowLog::is_drained);
            Ok(drained.then_some(()))
        });
        std::mem::take(&mut lock(&self.state.logs))
    }
}

impl Drop for Flows {
    fn drop(&mut self) {
        self.state.sending.store(false, Relaxed);
        self.state.receiving.store(false, Relaxed);
    }
}

impl State {
    /// The flows take turns, evenly spaced, so that they do not queue behind one another.
    fn send(&self, sources: &[UdpSocket], target: SocketAddr, interval: Duration) {
        let mut due = now();
        let turns = sources.iter().enumerate().cycle();
        for (flow, source) in turns.take(MAX_DATAGRAMS as usize) {
            thread::sleep(due.saturating_sub(now()));
            if !self.sending.load(Relaxed) {
                return;
            }
            let sequence = {
                let sent = &mut lock(&self.logs)[flow].sent;
                sent.push(now());
                sent.len() - 1
            };
            let payload = (flow as u64) << 32 | sequence as u64;
            // A datagram that the sender's own kernel refuses is lost like any other.
            let _ = source.send_to(&payload.to_be_bytes(), target);
            // After a stall, resume the pace instead of making up for it in a burst.
            due = (due + interval / sources.len() as u32).max(now().saturating_sub(interval));
        }
    }

    fn receive(&self, sink: &UdpSocket) {
        let mut payload = [0; 8];
        while self.receiving.load(Relaxed) {
            if let Ok(length) = sink.recv(&mut payload)
                && let Some((flow, sequence)) = Flows::label(&payload[..length])
            {
                let at = now();
                if let Some(log) = lock(&self.logs).get_mut(flow)
                    && sequence < log.sent.len()
                {
                    log.arrived.push((sequence, at));
                }
            }
        }
    }
}

impl FlowLog {
    pub fn lost(&self) -> usize {
        self.sent.len() - self.distinct()
    }

    pub fn duplicated(&self) -> usize {
        self.arrived.len() - self.distinct()
    }

    /// Datagrams that arrived after one with a higher number (RFC 4737 section 3.3).
    pub fn reordered(&self) -> usize {
        let (mut seen, mut highest) = (vec![false; self.sent.len()], 0);
        let late = self.arrived.iter().filter(|&&(sequence, _)| {
            highest = highest.max(sequence);
            !std::mem::replace(&mut seen[sequence], true) && sequence < highest
        });
        late.count()
    }

    /// The longest time between two arrivals.
    pub fn longest_gap(&self) -> Duration {
        let gaps = self.arrived.windows(2).map(|pair| pair[1].1 - pair[0].1);
        gaps.max().unwrap_or_default()
    }

    /// Only the datagrams that were sent from `start` on, numbered anew.
    pub fn since(&self, start: Duration) -> Self {
        let first = self.sent.partition_point(|&at| at < start);
        let renumbered = |&(sequence, at): &(usize, _)| Some((sequence.checked_sub(first)?, at));
        Self {
            sent: self.sent[first..].to_vec(),
            arrived: self.arrived.iter().filter_map(renumbered).collect(),
        }
    }

    fn distinct(&self) -> usize {
        let numbers = self.arrived.iter().map(|&(sequence, _)| sequence);
        numbers.collect::<std::collections::HashSet<_>>().len()
    }

    fn is_drained(&self) -> bool {
        let mut newest_first = self.arrived.iter().rev();
        self.sent.is_empty() || newest_first.any(|&(sequence, _)| sequence + 1 == self.sent.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_duplicates_and_reordering_are_told_apart() {
        let ms = Duration::from_millis;
        let arrivals = [(0, 1), (3, 9), (1, 10), (1, 11), (5, 12)];
        let log = FlowLog {
            sent: (0..6).map(ms).collect(),
            arrived: arrivals.map(|(sequence, at)| (sequence, ms(at))).into(),
        };
        assert_eq!((log.lost(), log.duplicated(), log.reordered()), (2, 1, 1));
        assert_eq!(log.longest_gap(), ms(8));
    }
}
