//! The soak: moves, reloads and restarts under traffic, with every cache audited after each burst.

mod audit;
mod network;
mod report;

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use clap::Parser;
use humantime_serde::re::humantime::parse_duration;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use waypost_testbed::{Result, Testbed};

use network::{Event, Network, SITES};
use report::Report;

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_BURST: usize = 3;

/// Moves, reloads and restarts Waypost under traffic, in network namespaces. Needs root.
#[derive(Parser)]
#[command(bin_name = "scripts/soak", args_override_self = true)]
struct Arguments {
    #[arg(long, default_value = "30m", value_parser = parse_duration)]
    duration: Duration,
    /// Decides the order of events
    #[arg(long, default_value = "1")]
    seed: u64,
    /// The waypost program to run
    #[arg(long)]
    binary: PathBuf,
}

fn main() -> Result {
    let arguments = Arguments::parse();
    // Restarts must run the same program, even if it is rebuilt meanwhile.
    let directory = tempfile::tempdir()?;
    let binary = directory.path().join("waypost");
    std::fs::copy(&arguments.binary, &binary)?;

    let mut network = Network::start(&Testbed::new(binary)?)?;
    let mut random = StdRng::seed_from_u64(arguments.seed);
    let (start, mut report) = (Instant::now(), Report::default());
    while start.elapsed() < arguments.duration {
        let progress = start.elapsed().div_duration_f64(arguments.duration);
        let length = random.random_range(1..=LONGEST_BURST);
        let burst: Vec<_> = (0..length).map(|_| draw(&mut random, progress)).collect();
        for &event in &burst {
            network.apply(event)?;
        }
        report.audited(start.elapsed(), &burst, audit::settle(&mut network)?);
        report.measure(start.elapsed(), progress, &network)?;
        sleep(PAUSE);
    }
    report.finish(network)
}

/// A leak shows only in a process that lives long. So site 0 never restarts, and the Map-Server
/// only in the first third.
fn draw(random: &mut StdRng, progress: f64) -> Event {
    let (site, mortal) = (random.random_range(0..SITES), random.random_range(1..SITES));
    match random.random_range(0..20) {
        0..5 => Event::ChangeRloc(site),
        5..9 => Event::ReloadRouter(site),
        9 => Event::ReloadMapServer,
        10 => Event::RestartRouter(mortal),
        11 => Event::KillRouter(mortal),
        12 if progress < 1.0 / 3.0 => Event::RestartMapServer,
        13 if progress < 1.0 / 3.0 => Event::KillMapServer,
        _ => Event::MoveHost(site),
    }
}
