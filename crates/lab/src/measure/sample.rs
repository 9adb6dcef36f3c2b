//! What was measured. Times count from the move, and one that is absent never came.

use std::net::IpAddr;
use std::time::Duration;

use serde::Serialize;
use waypost_testbed::FlowLog;

use super::ideal::{Ideal, milliseconds};
use super::messages::Messages;
use crate::scenario::Encapsulation;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Outcome {
    pub converged: bool,
    /// How long the lab watched.
    pub observed_ms: f64,
    pub messages: Messages,
    pub senders: Vec<Sender>,
    pub idle: Vec<Idle>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crowd: Option<Crowd>,
}

/// Many hosts, each followed by every router.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Crowd {
    pub announcements: usize,
    /// The announcements a second that the lab achieved.
    pub rate: f64,
    /// The announcements that some router did not learn of.
    pub missed: usize,
    /// From the last announcement until every router had them all.
    pub after_last_ms: Option<f64>,
    pub memory: Vec<Memory>,
    /// In the order of the announcements, and for each in the order of the routers.
    #[serde(skip)]
    pub samples: Vec<CrowdSample>,
}

/// What one router made of one announcement.
#[derive(Clone, Copy, Debug)]
pub struct CrowdSample {
    pub announced_ms: f64,
    pub host: IpAddr,
    pub router: usize,
    /// From the announcement.
    pub converged_ms: Option<f64>,
    pub ideal_ms: Option<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Memory {
    pub node: String,
    /// At the first announcement, after each second, and at the end.
    pub resident_bytes: Vec<u64>,
}

/// An ITR with a flow to the host.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Sender {
    pub router: String,
    pub detected_ms: Option<f64>,
    pub registered_ms: Option<f64>,
    /// Its map-cache pointed to the new place. It counts only if a packet then came that way.
    pub converged_ms: Option<f64>,
    /// That packet reached the host.
    pub first_packet_ms: Option<f64>,
    /// What that packet was sent in.
    pub encapsulation: Option<Encapsulation>,
    pub outage_ms: Option<f64>,
    pub sent: usize,
    pub lost: usize,
    pub duplicated: usize,
    pub reordered: usize,
    pub ideal: Ideal,
}

/// An ITR that holds the mapping and sends nothing.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Idle {
    pub router: String,
    pub stale_ms: Option<f64>,
    pub ideal_ms: Option<f64>,
}

/// The longest silence at the receiver that ended after the move, less the usual spacing. A flow
/// that was still in its longest silence when it stopped has no figure.
pub fn outage(log: &FlowLog, moved: Duration, interval: Duration) -> Option<f64> {
    let arrivals = log.arrived.iter().map(|&(_, at)| at);
    let mut previous = arrivals.clone().rfind(|&at| at <= moved);
    let mut longest = None;
    for at in arrivals.filter(|&at| at > moved) {
        let silence = previous.map_or(at - moved, |before| (at - before).saturating_sub(interval));
        (previous, longest) = (Some(at), longest.max(Some(silence)));
    }
    let unended = log
        .sent
        .last()?
        .saturating_sub(previous?)
        .saturating_sub(interval);
    longest
        .filter(|&longest| longest >= unended)
        .map(milliseconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A packet is sent every 2 ms until 40, and the move is at 10.
    fn outage_of(arrivals: &[u64]) -> Option<f64> {
        let ms = Duration::from_millis;
        let log = FlowLog {
            sent: (0..=20).map(|turn| ms(2 * turn)).collect(),
            arrived: arrivals.iter().map(|&at| (0, ms(at))).collect(),
        };
        outage(&log, ms(10), ms(2))
    }

    #[test]
    fn an_outage_is_the_longest_silence_that_ended() {
        assert_eq!(outage_of(&[7, 9, 39, 41]), Some(28.0));
        assert_eq!(outage_of(&[9, 11, 37, 39, 41]), Some(24.0));
        assert_eq!(outage_of(&[39, 41]), Some(29.0), "a flow that only begins");
        assert_eq!(outage_of(&[7, 9]), None);
        assert_eq!(outage_of(&[9, 11]), None, "a straggler is not a recovery");
    }
}
