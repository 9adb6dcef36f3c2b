//! Makes one move under traffic, and times what follows on one clock.

use std::thread::sleep;
use std::time::Duration;

use waypost_testbed::{FlowLog, Flows, Result, now, poll_within};

use super::ideal::{Ideal, milliseconds};
use super::messages::Messages;
use super::sample::{self, Idle, Outcome, Sender};
use super::settle;
use crate::fabric::Data;
use crate::network::{Change, Lookup, Network};
use crate::scenario::{Kind, Mode};

/// Beyond the links' delay, how long a datagram may take before it counts as lost.
pub const LATE: Duration = Duration::from_millis(500);

/// `pause` is how long the traffic runs steadily before the move.
pub fn one_move(network: &mut Network, pause: Duration) -> Result<Outcome> {
    let experiment = network.experiment;
    let scenario = experiment.scenario;
    let (interval, longest_path) = (scenario.traffic.interval.0, scenario.longest_path());
    let change = network.prepare()?;
    let start_flows = |network: &Network| {
        let senders = &network.routers[..scenario.sites.senders()];
        let hosts: Vec<_> = senders.iter().map(|router| &router.host).collect();
        Flows::start(&hosts, &network.mobile, change.eid, interval)
    };
    // At a first contact, the start of the traffic is the move.
    let mut running = None;
    if experiment.step.kind != Kind::FirstContact {
        settle::settle(network, change, running.insert(start_flows(network)?))?;
    }
    let steady = now();
    sleep(pause);

    network.begin_faults()?;
    let mut watch = Observation::new(network, change);
    network.make(change)?;
    let flows = running.map_or_else(|| start_flows(network), Ok)?;
    // Looking before anything can have arrived would only take a processor from the daemons.
    sleep((3 * longest_path).min(experiment.step.timeout(experiment.mode)));
    let converged = poll_within(experiment.step.timeout(experiment.mode), || {
        watch.follow_packets(network);
        if !flows.inspect(|logs| watch.all_arrive(logs)) {
            return Ok(None);
        }
        watch.follow_caches(network)?;
        Ok(watch.all_know(network).then_some(()))
    })?;
    // Packets that went the long way round, and the last acknowledgements.
    sleep(2 * longest_path + interval);
    watch.follow_packets(network);
    watch.follow_caches(network)?;
    let observed = now() - watch.moved;
    network.fabric.end_move();
    network.fabric.release_old_link();
    let logs = flows.stop_within(2 * longest_path + LATE);

    // Before a host exists, packets to it are not lost but undeliverable.
    let counted_from = if change.before == Lookup::Negative {
        watch.moved
    } else {
        steady
    };
    let senders = logs.iter().enumerate();
    let idle = logs.len()..network.routers.len();
    Ok(Outcome {
        converged: converged.is_some(),
        observed_ms: milliseconds(observed),
        senders: senders
            .map(|(flow, log)| watch.sender(network, flow, log, counted_from))
            .collect(),
        idle: idle.map(|router| watch.idle(network, router)).collect(),
        messages: watch.messages,
        crowd: None,
    })
}

/// What has been seen since the move.
struct Observation {
    change: Change,
    moved: Duration,
    messages: Messages,
    /// For each flow, the first datagram that its own ITR sent to the new locator.
    first_direct: Vec<Option<Data>>,
    /// For each router: since when it has had the new locator, or if idle, not had the old one.
    learned: Vec<Option<Duration>>,
}

impl Observation {
    fn new(network: &Network, change: Change) -> Self {
        let moved = now();
        Self {
            change,
            messages: Messages::default(),
            first_direct: vec![None; network.experiment.scenario.sites.senders()],
            learned: vec![change.keeps_locator().then_some(moved); network.routers.len()],
            moved,
        }
    }

    fn follow_packets(&mut self, network: &Network) {
        let trace = network.fabric.take_trace();
        for control in &trace.control {
            self.messages.note(control, self.change);
        }
        for data in trace
            .data
            .iter()
            .filter(|data| data.locator == self.change.new_locator)
        {
            if let Some(first) = self.first_direct.get_mut(data.flow)
                && network.routers[data.flow].itr.port == data.from
            {
                first.get_or_insert(*data);
            }
        }
    }

    fn follow_caches(&mut self, network: &mut Network) -> Result {
        for (index, router) in network.routers.iter_mut().enumerate() {
            let learned = &mut self.learned[index];
            let history = router.cache.catch_up(self.change.eid)?;
            for (at, lookup) in history.into_iter().filter(|&(at, _)| at >= self.moved) {
                let is_idle = index >= self.first_direct.len();
                let knows = lookup == Lookup::Locator(self.change.new_locator)
                    || is_idle && lookup == Lookup::Miss;
                *learned = knows.then(|| learned.unwrap_or(at));
            }
        }
        Ok(())
    }

    fn all_arrive(&self, logs: &[FlowLog]) -> bool {
        logs.iter().zip(&self.first_direct).all(|(log, first)| {
            let newest = log.arrived.last().map(|&(sequence, _)| sequence);
            first.is_some_and(|first| newest >= Some(first.sequence))
        })
    }

    /// Idle routers count wherever something will tell them before the move times out.
    fn all_know(&self, network: &Network) -> bool {
        let experiment = network.experiment;
        let awaited = match (experiment.step.kind, experiment.mode) {
            (Kind::Blackhole | Kind::FirstContact, _) | (_, Mode::Smr) => self.first_direct.len(),
            _ => self.learned.len(),
        };
        self.learned[..awaited].iter().all(Option::is_some)
    }

    fn sender(&self, network: &Network, flow: usize, log: &FlowLog, from: Duration) -> Sender {
        let (experiment, router) = (network.experiment, network.routers[flow].itr.node.name());
        let first_packet = self.first_direct[flow].and_then(|first| {
            let mut arrivals = log.arrived.iter();
            arrivals
                .find(|&&(sequence, _)| sequence >= first.sequence)
                .map(|&(_, at)| at)
        });
        // The daemon stamps its event after the swap, so a packet can prove an earlier time.
        let learned = self.learned[flow].zip(self.first_direct[flow]);
        let converged = first_packet.and(learned.map(|(stamped, first)| stamped.min(first.at)));
        // Between two NATs only the relay has to learn, and it does with the Map-Server.
        let converged = converged.and(
            converged.max(
                self.messages
                    .registered
                    .filter(|_| self.change.keeps_locator()),
            ),
        );
        let (detected, registered) = match experiment.step.kind {
            Kind::Blackhole => (converged, converged),
            Kind::FirstContact => (Some(self.moved), Some(self.moved)),
            _ => (self.messages.detected, self.messages.registered),
        };
        let counted = log.since(from);
        Sender {
            router: router.to_owned(),
            detected_ms: self.after_move(detected),
            registered_ms: self.after_move(registered),
            converged_ms: self.after_move(converged),
            first_packet_ms: self.after_move(first_packet),
            encapsulation: self.first_direct[flow].map(|first| first.encapsulation),
            outage_ms: sample::outage(log, self.moved, experiment.scenario.traffic.interval.0),
            sent: counted.sent.len(),
            lost: counted.lost(),
            duplicated: counted.duplicated(),
            reordered: counted.reordered(),
            ideal: Ideal::new(experiment, self.change, router),
        }
    }

    fn idle(&self, network: &Network, index: usize) -> Idle {
        let (experiment, router) = (network.experiment, network.routers[index].itr.node.name());
        let ideal = Ideal::new(experiment, self.change, router).converged_ms;
        Idle {
            router: router.to_owned(),
            stale_ms: self.after_move(self.learned[index]),
            ideal_ms: ideal.filter(|_| experiment.mode.subscribes()),
        }
    }

    fn after_move(&self, at: Option<Duration>) -> Option<f64> {
        at.map(|at| milliseconds(at.saturating_sub(self.moved)))
    }
}
