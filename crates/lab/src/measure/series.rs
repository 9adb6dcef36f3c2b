//! All the moves of one kind under one mode, in a testbed of their own.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use waypost_testbed::{FlowLog, Flows, Result};

use super::ideal::{fewest_messages, milliseconds};
use super::one_move::{LATE, one_move};
use super::sample::{Idle, Outcome, Sender};
use crate::network::{Experiment, Network};
use crate::scenario::{Kind, MAP_SERVER, Mode, SHORT_TTL, router_name};

const DELAY_PROBE_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Serialize)]
pub struct Series {
    /// Which of the scenario's `[[move]]` tables, from 1.
    pub step: usize,
    pub kind: Kind,
    pub mode: Mode,
    /// Why the remaining moves could not be made. They count as not converged.
    pub failure: Option<String>,
    pub fewest_messages: usize,
    pub path: PathDelay,
    pub moves: Vec<Outcome>,
}

/// From a socket in `router1` to one in the Map-Server, all through the series.
#[derive(Serialize)]
pub struct PathDelay {
    pub configured_ms: f64,
    #[serde(skip)]
    pub achieved_ms: Vec<f64>,
    pub sent: usize,
    pub lost: usize,
}

impl Series {
    pub fn measure(network: &mut Network, step: usize, after_move: impl Fn()) -> Result<Self> {
        let experiment = network.experiment;
        let (scenario, repetitions) = (experiment.scenario, experiment.step.repetitions.0);
        let (router, server) = (&network.routers[0].itr.node, &network.map_server);
        let probes = Flows::start(&[router], &server.node, server.rloc, DELAY_PROBE_INTERVAL)?;
        // Each move falls at another point of the cycle that it has to wait for.
        let cycle = match experiment.step.kind {
            _ if experiment.step.waits_for_expiry(experiment.mode)
                && experiment.step.pause.is_none() =>
            {
                SHORT_TTL
            }
            Kind::Blackhole => scenario.timers.probe_interval.0,
            _ => scenario.traffic.interval.0,
        };
        let mut phases = StdRng::seed_from_u64(scenario.seed.0 as u64);
        let (mut moves, mut failure) = (Vec::new(), None);
        while moves.len() < repetitions {
            match one_move(
                network,
                experiment.step.pause() + cycle.mul_f64(phases.random()),
            ) {
                Ok(outcome) => moves.push(outcome),
                Err(error) => {
                    failure = Some(format!("move {}: {error}", moves.len() + 1));
                    moves.resize(repetitions, not_made(experiment));
                }
            }
            after_move();
        }
        let probes = probes.stop_within(scenario.longest_path() + LATE);
        Ok(Self {
            step,
            kind: experiment.step.kind,
            mode: experiment.mode,
            failure,
            fewest_messages: fewest_messages(experiment),
            path: PathDelay::new(scenario.path(&router_name(0), MAP_SERVER), &probes[0]),
            moves,
        })
    }

    /// A name for its files.
    pub fn slug(&self) -> String {
        format!("{}-{}-{}", self.step, self.kind, self.mode)
    }

    pub fn converged(&self) -> usize {
        self.moves
            .iter()
            .filter(|outcome| outcome.converged)
            .count()
    }

    pub fn senders(&self) -> impl Iterator<Item = &Sender> {
        self.moves.iter().flat_map(|outcome| &outcome.senders)
    }
}

impl PathDelay {
    fn new(configured: Duration, log: &FlowLog) -> Self {
        let delays = log
            .arrived
            .iter()
            .map(|&(sequence, at)| at - log.sent[sequence]);
        Self {
            configured_ms: milliseconds(configured),
            achieved_ms: delays.map(milliseconds).collect(),
            sent: log.sent.len(),
            lost: log.lost(),
        }
    }
}

fn not_made(experiment: Experiment) -> Outcome {
    let sites = &experiment.scenario.sites;
    let senders = (0..sites.senders()).map(router_name);
    let idle = (sites.senders()..sites.routers.0).map(router_name);
    Outcome {
        senders: senders
            .map(|router| Sender {
                router,
                ..Sender::default()
            })
            .collect(),
        idle: idle
            .map(|router| Idle {
                router,
                ..Idle::default()
            })
            .collect(),
        ..Outcome::default()
    }
}
