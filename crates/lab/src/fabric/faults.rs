//! The control messages that are lost while a move is measured.

use std::ops::Range;
use std::time::Duration;

use waypost_wire::Message;

use super::trace::Port;
use crate::scenario::{MessageType, Scenario, ServerFault};

/// Times are those of the monotonic clock. The default loses nothing.
#[derive(Default)]
pub struct ActiveFaults {
    loss: f64,
    /// The Map-Servers that nothing reaches or leaves, each with the end of that.
    cut_off: Vec<(Port, Duration)>,
    bursts: Vec<(Range<Duration>, Vec<MessageType>)>,
}

impl ActiveFaults {
    pub fn new(scenario: &Scenario, map_servers: &[Port], moved: Duration) -> Self {
        let faults = &scenario.faults;
        let outage_ends = moved + faults.map_server_outage.0;
        let mut cut_off: Vec<_> = map_servers
            .iter()
            .map(|&port| (port, outage_ends))
            .collect();
        if faults.first_map_server() == Some(ServerFault::Dies) {
            // A dead machine does not even answer that its port is closed.
            cut_off[0].1 = Duration::MAX;
        }
        let bursts = scenario.bursts.iter().map(|burst| {
            let start = moved + burst.after.0;
            (start..start + burst.length.0, burst.messages.clone())
        });
        Self {
            loss: faults.control_loss.probability(),
            cut_off,
            bursts: bursts.collect(),
        }
    }

    /// The probability that a control message between these ports is lost.
    pub fn loss(&self, ends: [Port; 2], payload: &[u8], at: Duration) -> f64 {
        let is_cut_off = |(port, until): &(Port, Duration)| at < *until && ends.contains(port);
        let is_in_burst = |(time, types): &(Range<Duration>, Vec<MessageType>)| {
            let kind = || MessageType::of(&Message::decode(payload).ok()?);
            time.contains(&at) && kind().is_some_and(|kind| types.contains(&kind))
        };
        match self.cut_off.iter().any(is_cut_off) || self.bursts.iter().any(is_in_burst) {
            true => 1.0,
            false => self.loss,
        }
    }
}
