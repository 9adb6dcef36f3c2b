//! All the moves of one kind under one mode, in a testbed of their own.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use waypost_testbed::{FlowLog, Flows, Result};

use super::crowd::one_crowd;
use super::ideal::{fewest_messages, milliseconds};
use super::one_move::{LATE, one_move};
use super::sample::{Crowd, Idle, Outcome, Sender};
use crate::network::{Experiment, Network};
use crate::scenario::{Kind, MAP_SERVER, Mode, SHORT_TTL, router_name};

const DELAY_PROBE_INTERVAL: Duration = Duration::from_millis(10);

const CROWD_STRETCHES: usize = 20;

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
        let (router, server) = (&network.routers[0].itr.node, &network.map_servers[0]);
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
        let mut phases = StdRng::seed_from_u64(experiment.seed);
        let (mut moves, mut failure) = (Vec::new(), None);
        while moves.len() < repetitions {
            let outcome = match experiment.step.kind.is_crowd() {
                true => one_crowd(network),
                false => one_move(
                    network,
                    experiment.step.pause() + cycle.mul_f64(phases.random()),
                ),
            };
            match outcome {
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

    /// Adds the moves of another testbed.
    pub fn append(&mut self, later: Self) {
        self.failure = self.failure.take().or(later.failure);
        self.moves.extend(later.moves);
        self.path.achieved_ms.extend(later.path.achieved_ms);
        self.path.sent += later.path.sent;
        self.path.lost += later.path.lost;
    }

    pub fn crowds(&self) -> impl Iterator<Item = &Crowd> {
        self.moves
            .iter()
            .filter_map(|outcome| outcome.crowd.as_ref())
    }

    /// Each router's convergence time, in groups that share their conditions: a move, or a stretch of
    /// a crowd's run.
    pub fn convergence_groups(&self) -> Vec<Vec<Option<f64>>> {
        let mut groups = Vec::new();
        for outcome in &self.moves {
            match &outcome.crowd {
                Some(Crowd { samples, .. }) => {
                    let stretches = samples.chunks(samples.len().div_ceil(CROWD_STRETCHES));
                    groups.extend(
                        stretches.map(|all| all.iter().map(|one| one.converged_ms).collect()),
                    );
                }
                None => groups.push(outcome.senders.iter().map(|one| one.converged_ms).collect()),
            }
        }
        groups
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
