//! Many hosts arrive or move at a steady rate, and the routers' events show when each is followed.
//!
//! No traffic goes to these hosts. Every router subscribes to the whole EID space instead.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::thread::{self, sleep};
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use waypost_testbed::{PATIENCE, Result, bail, now, poll_for};

use super::ideal::{Ideal, milliseconds};
use super::messages::Messages;
use super::sample::{Crowd, CrowdSample, Memory, Outcome};
use crate::fabric::Fabric;
use crate::network::{Change, Lookup, Network};
use crate::scenario::{HOMES, Kind};

/// Hosts a second that take their first places, before any of them moves.
const PLACING_RATE: usize = 2500;
/// How often the routers' events are read. They carry their own times.
const READ_INTERVAL: Duration = Duration::from_millis(10);
const MEMORY_INTERVAL: Duration = Duration::from_secs(1);

/// A host, and the home at which it is to announce itself.
type Placement = (IpAddr, usize);

/// What followed a list of placements.
struct Log {
    /// When each was announced.
    announced: Vec<Duration>,
    /// For each router, when it learned of each.
    learned: Vec<Vec<Option<Duration>>>,
    messages: Messages,
    memory: Vec<Memory>,
}

pub fn one_crowd(network: &mut Network) -> Result<Outcome> {
    let (experiment, step) = (network.experiment, network.experiment.step);
    network.prepare()?;
    let addresses = (1..=step.hosts()).map(|number| experiment.addresses().mobile(number).addr());
    let mut hosts: Vec<_> = addresses.collect();
    hosts.shuffle(&mut StdRng::seed_from_u64(experiment.seed));
    // The hosts take turns, so that each stays as long as it can.
    let round = |round: usize| {
        let (numbered, homes) = (hosts.iter().enumerate(), network.homes.len());
        numbered.map(move |(number, &host)| (host, (number + round) % homes))
    };
    let first_places: Vec<_> = round(0).collect();
    let placements: Vec<_> = (1..).flat_map(round).take(step.announcements()).collect();

    wait_for_subscriptions(network)?;
    if step.kind == Kind::CrowdMoves {
        settle(network, first_places)?;
    }
    sleep(step.pause());
    network.begin_faults()?;
    let log = announce_and_follow(
        network,
        &placements,
        step.rate(),
        step.timeout(experiment.mode),
    );
    network.fabric.end_move();
    Ok(log?.into_outcome(network, &placements))
}

/// A router that has heard of the lab's one real host has its subscription.
fn wait_for_subscriptions(network: &mut Network) -> Result {
    let host = network.experiment.addresses().mobile(0).addr();
    for router in &mut network.routers {
        poll_for("a router to subscribe", PATIENCE, || {
            router.cache.catch_up(host)?;
            Ok(matches!(router.cache.lookup(host), Lookup::Locator(_)).then_some(()))
        })?;
    }
    Ok(())
}

/// Returns once every router knows every host. This is not measured, so a host may repeat itself.
fn settle(network: &mut Network, mut unknown: Vec<Placement>) -> Result {
    let limit = Duration::from_secs(4) + 6 * network.experiment.scenario.longest_path();
    for _ in 0..5 {
        unknown.retain(|&(host, home)| {
            let there = Lookup::Locator(network.homes[home].rloc);
            network
                .routers
                .iter()
                .any(|router| router.cache.lookup(host) != there)
        });
        if unknown.is_empty() {
            return Ok(());
        }
        announce_and_follow(network, &unknown, PLACING_RATE, limit)?;
    }
    bail!(
        "before the moves, the routers did not learn where {} hosts are",
        unknown.len()
    )
}

/// Watches until every router knows the last placement of each host, or for `limit` after the last.
fn announce_and_follow(
    network: &mut Network,
    placements: &[Placement],
    rate: usize,
    limit: Duration,
) -> Result<Log> {
    let daemons = network.daemon_nodes().map(|member| Memory {
        node: member.node.name().to_owned(),
        resident_bytes: Vec::new(),
    });
    let mut log = Log {
        announced: Vec::with_capacity(placements.len()),
        learned: vec![vec![None; placements.len()]; network.routers.len()],
        messages: Messages::default(),
        memory: daemons.collect(),
    };
    log.note_memory(network);
    let (fabric, stopped) = (Arc::clone(&network.fabric), &AtomicBool::new(false));
    let (report, reports) = channel();
    thread::scope(|scope| {
        scope.spawn(move || {
            announce(&fabric, placements, rate, |at| {
                report.send(at).is_ok() && !stopped.load(Relaxed)
            });
        });
        let followed = log.follow(network, placements, limit, || reports.try_iter().collect());
        stopped.store(true, Relaxed);
        followed
    })?;
    log.note_memory(network);
    Ok(log)
}

/// `made` gets the time of each announcement, and returns whether to go on.
fn announce(
    fabric: &Fabric,
    placements: &[Placement],
    rate: usize,
    made: impl Fn(Duration) -> bool,
) {
    let start = now();
    for (number, &(host, home)) in placements.iter().enumerate() {
        let due = start + Duration::from_secs_f64(number as f64 / rate as f64);
        sleep(due.saturating_sub(now()));
        if !made(fabric.place(host, home)) {
            return;
        }
    }
}

impl Log {
    fn follow(
        &mut self,
        network: &mut Network,
        placements: &[Placement],
        limit: Duration,
        new_announcements: impl Fn() -> Vec<Duration>,
    ) -> Result {
        let locators: Vec<_> = network
            .homes
            .iter()
            .map(|home| Lookup::Locator(home.rloc))
            .collect();
        let mut by_host: HashMap<IpAddr, Vec<usize>> = HashMap::new();
        for (number, &(host, _)) in placements.iter().enumerate() {
            by_host.entry(host).or_default().push(number);
        }
        let (mut updates, mut memory_due) = (Vec::new(), now() + MEMORY_INTERVAL);
        loop {
            sleep(READ_INTERVAL);
            for (index, router) in network.routers.iter_mut().enumerate() {
                router.cache.follow(|cache, at, prefix| {
                    let host = prefix.map(|prefix| prefix.addr());
                    updates.extend(host.map(|host| (index, at, host, cache.lookup(host))));
                })?;
            }
            // An update can be read before the time of its announcement has been reported.
            self.announced.extend(new_announcements());
            let reported_until = match self.announced.len() == placements.len() {
                true => Duration::MAX,
                false => self.announced.last().copied().unwrap_or_default(),
            };
            for (router, at, host, lookup) in
                updates.extract_if(.., |update| update.1 < reported_until)
            {
                // A late update counts for the latest announcement at that home.
                let mut latest_first = by_host.get(&host).into_iter().flatten().rev();
                let cause = latest_first.find(|&&number| {
                    self.announced.get(number).is_some_and(|&made| made <= at)
                        && locators[placements[number].1] == lookup
                });
                if let Some(&number) = cause {
                    self.learned[router][number].get_or_insert(at);
                }
            }
            for control in network.fabric.take_trace().control {
                self.messages.count(&control);
            }
            if now() >= memory_due {
                memory_due += MEMORY_INTERVAL;
                self.note_memory(network);
            }
            if let Some(&last) = self.announced.get(placements.len() - 1) {
                let final_places = placements.len() - by_host.len();
                let mut awaited = self
                    .learned
                    .iter()
                    .flat_map(|learned| &learned[final_places..]);
                if awaited.all(Option::is_some) || now() > last + limit {
                    return Ok(());
                }
            }
        }
    }

    fn note_memory(&mut self, network: &Network) {
        for (memory, member) in self.memory.iter_mut().zip(network.daemon_nodes()) {
            // A Map-Server that has died has none.
            let usage = member.daemon.usage().unwrap_or_default();
            memory.resident_bytes.push(usage.resident_bytes);
        }
    }

    fn into_outcome(self, network: &Network, placements: &[Placement]) -> Outcome {
        let (first, last) = (self.announced[0], self.announced[placements.len() - 1]);
        let ideals = |home: usize| {
            let change = Change {
                eid: placements[0].0,
                before: Lookup::Miss,
                new_locator: network.homes[home].rloc,
                old_home: HOMES[1 - home],
                new_home: HOMES[home],
            };
            let names = network.routers.iter().map(|router| router.itr.node.name());
            Vec::from_iter(
                names.map(|name| Ideal::new(network.experiment, change, name).converged_ms),
            )
        };
        let ideals: Vec<_> = (0..network.homes.len()).map(ideals).collect();
        let mut samples = Vec::new();
        for (number, (&(host, home), &made)) in placements.iter().zip(&self.announced).enumerate() {
            samples.extend(
                self.learned
                    .iter()
                    .enumerate()
                    .map(|(router, learned)| CrowdSample {
                        announced_ms: milliseconds(made - first),
                        host,
                        router,
                        converged_ms: learned[number].map(|at| milliseconds(at - made)),
                        ideal_ms: ideals[home][router],
                    }),
            );
        }
        let is_missed = |all: &&[CrowdSample]| all.iter().any(|one| one.converged_ms.is_none());
        let missed = samples.chunks(self.learned.len()).filter(is_missed).count();
        let complete = self
            .learned
            .iter()
            .flatten()
            .flatten()
            .max()
            .filter(|_| missed == 0);
        Outcome {
            converged: missed == 0,
            observed_ms: milliseconds(now() - first),
            messages: self.messages,
            crowd: Some(Crowd {
                announcements: placements.len(),
                rate: ((placements.len() - 1) as f64 / (last - first).as_secs_f64().max(1e-6))
                    .round(),
                missed,
                after_last_ms: complete.map(|&at| milliseconds(at - last)),
                memory: self.memory,
                samples,
            }),
            ..Outcome::default()
        }
    }
}
