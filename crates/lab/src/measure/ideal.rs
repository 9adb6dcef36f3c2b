//! What a move would cost if only the links took time.

use std::time::Duration;

use serde::Serialize;

use crate::network::{Change, Experiment, Lookup};
use crate::scenario::{Kind, MAP_SERVER, Mode};

/// The daemon's default: this many probes in a row go unanswered before a locator is down.
const PROBE_FAILURES: u32 = 3;

/// For one ITR. A figure is absent where it depends on a TTL and not on the links.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Ideal {
    pub detected_ms: f64,
    pub registered_ms: f64,
    pub converged_ms: Option<f64>,
    pub first_packet_ms: Option<f64>,
    pub outage_ms: Option<f64>,
    pub lost: Option<f64>,
}

impl Ideal {
    pub fn new(experiment: Experiment, change: Change, router: &str) -> Self {
        let (scenario, kind) = (experiment.scenario, experiment.step.kind);
        let path = |from, to| milliseconds(scenario.path(from, to));
        let (old, new) = (change.old_home, change.new_home);
        let server = scenario.surviving_map_servers()[0];
        if kind == Kind::Nat {
            return Self::behind_nats(experiment, change, router);
        }
        let registered = match kind {
            Kind::FirstContact => 0.0,
            _ => path(new, server),
        };
        // The old ETR hears of it: from a move notice, or from the answer to its own Map-Register.
        let told = registered + path(server, old);
        let converged = match experiment.mode {
            _ if experiment.step.waits_for_expiry(experiment.mode) => None,
            _ if kind == Kind::Blackhole => {
                // A probe that was on its way is the first to be lost.
                let silence: Duration = PROBE_FAILURES * scenario.timers.probe_interval.0;
                Some((milliseconds(silence) - 2.0 * path(router, old)).max(0.0))
            }
            _ if kind == Kind::FirstContact => Some(2.0 * path(router, server)),
            Mode::Pubsub | Mode::Shipped => Some(registered + path(server, router)),
            _ => Some(told + path(old, router) + 2.0 * path(router, server)),
        };
        let first_packet = converged.map(|at| at + path(router, new));

        // Packets keep reaching the old place until `misdirected`, and are lost until `rescued`.
        let misdirected = converged.map_or(f64::INFINITY, |at| at + path(router, old));
        let direct = first_packet.unwrap_or(f64::INFINITY);
        let (rescued, resumed) = match kind {
            _ if kind.changes_site() && told < misdirected => {
                (told, direct.min(told + path(old, new)))
            }
            // The ITR holds the first packets until it has the mapping.
            Kind::FirstContact => (0.0, direct),
            Kind::Appear => (converged.unwrap_or(f64::INFINITY), direct),
            _ => (misdirected, direct),
        };
        let (outage, lost) = match kind {
            Kind::MakeBeforeBreak => ((resumed - rescued).max(0.0), 0.0),
            _ => (resumed, rescued / milliseconds(scenario.traffic.interval.0)),
        };
        let (detected, registered) = match converged {
            Some(at) if kind == Kind::Blackhole => (at, at),
            _ => (0.0, registered),
        };
        Self {
            detected_ms: detected,
            registered_ms: registered,
            converged_ms: converged,
            first_packet_ms: first_packet,
            outage_ms: Some(outage).filter(|outage| outage.is_finite()),
            lost: Some(lost).filter(|lost| lost.is_finite()),
        }
    }

    /// The node takes a round trip to learn whether it is behind a NAT, and then registers.
    fn behind_nats(experiment: Experiment, change: Change, router: &str) -> Self {
        let (scenario, relay) = (experiment.scenario, experiment.addresses().map_server(0));
        let path = |from, to| milliseconds(scenario.path(from, to));
        let (to_relay, from_relay) = (path(router, MAP_SERVER), path(MAP_SERVER, change.new_home));
        let (direct, registered) = (path(router, change.new_home), 3.0 * from_relay);
        let (published, rebound) = (registered + to_relay, registered + from_relay);
        let was_relayed = change.before == Lookup::Locator(relay);
        let (converged, first_packet) = match (was_relayed, change.new_locator == relay) {
            (true, true) => (registered, rebound),
            (false, true) => (published, published + to_relay + from_relay),
            (_, false) => (published, published + direct),
        };
        // What is on its way to the relay follows the node from there.
        let (outage, lost_for) = match was_relayed {
            true => (rebound, rebound),
            false => (first_packet, published + direct),
        };
        Self {
            detected_ms: 2.0 * from_relay,
            registered_ms: registered,
            converged_ms: Some(converged),
            first_packet_ms: Some(first_packet),
            outage_ms: Some(outage),
            lost: Some(lost_for / milliseconds(scenario.traffic.interval.0)),
        }
    }
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

/// The fewest control messages that carry a move, probes aside.
pub fn fewest_messages(experiment: Experiment) -> usize {
    let (sites, kind) = (&experiment.scenario.sites, experiment.step.kind);
    // A Map-Register and its answer, and a notice to the old ETR with its acknowledgement.
    let servers = experiment.scenario.surviving_map_servers().len();
    let registration = servers * (2 + 2 * usize::from(kind.changes_site()));
    match experiment.mode {
        // A crowd's moves share their messages, so there is no least number.
        _ if kind == Kind::Blackhole || kind.is_crowd() => 0,
        // Between two NATs: an Info-Request to the relay and its answer, and nothing is published.
        _ if kind == Kind::Nat => 2 + registration,
        mode if kind == Kind::FirstContact => {
            (2 + usize::from(mode.subscribes())) * sites.senders()
        }
        _ if experiment.step.waits_for_expiry(experiment.mode) => {
            registration + 2 * sites.senders()
        }
        Mode::Pubsub | Mode::Shipped => registration + 2 * sites.routers.0,
        _ => registration + 3 * sites.senders(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Convergence, outage and loss, with 10 ms between any two nodes and a packet every 5 ms.
    fn ideal(kind: Kind, mode: Mode) -> [Option<f64>; 3] {
        let scenario = crate::scenario::load("host-move".as_ref()).unwrap();
        let mut step = scenario.moves[0].clone();
        step.kind = kind;
        let experiment = Experiment {
            scenario: &scenario,
            step: &step,
            mode,
            seed: 0,
            verbose: false,
            capture: false,
        };
        let change = Change {
            eid: [10, 0, 0, 2].into(),
            before: Lookup::Miss,
            new_locator: [198, 18, 2, 2].into(),
            old_home: "home1",
            new_home: if kind.changes_site() {
                "home2"
            } else {
                "home1"
            },
        };
        let ideal = Ideal::new(experiment, change, "router1");
        [ideal.converged_ms, ideal.outage_ms, ideal.lost]
    }

    #[test]
    fn each_mode_pays_for_its_own_messages() {
        assert_eq!(ideal(Kind::Host, Mode::Pubsub), [20.0, 30.0, 4.0].map(Some));
        assert_eq!(ideal(Kind::Host, Mode::Smr), [50.0, 30.0, 4.0].map(Some));
        assert_eq!(ideal(Kind::Host, Mode::Ttl), [None, Some(30.0), Some(4.0)]);
        assert_eq!(
            ideal(Kind::MakeBeforeBreak, Mode::Pubsub),
            [20.0, 10.0, 0.0].map(Some)
        );
        assert_eq!(ideal(Kind::Rloc, Mode::Pubsub), [20.0, 30.0, 6.0].map(Some));
        assert_eq!(ideal(Kind::Rloc, Mode::Smr), [50.0, 60.0, 12.0].map(Some));
        assert_eq!(ideal(Kind::Appear, Mode::Smr), [None; 3]);
    }
}
