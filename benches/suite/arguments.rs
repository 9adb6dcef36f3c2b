//! What to measure, and taking turns.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use humantime_serde::re::humantime::parse_duration;
use waypost_testbed::{Options, Result, Testbed, TwoSites, merged};

use crate::cpu::Reading;
use crate::report::Samples;

/// More stolen time than this is reported, since it slows a path of several threads more than it
/// does the kernel's. No round is dropped for it: each wake-up adds some, so that would flatter us.
const QUIET: f64 = 0.05;

/// Measures Waypost against its baselines, in network namespaces. Needs root.
#[derive(clap::Parser)]
#[command(bin_name = "scripts/bench", args_override_self = true)]
pub struct Arguments {
    /// Runs only the rows that have one of these in their name
    pub rows: Vec<String>,
    /// How many turns each contender gets
    #[arg(long, default_value = "11")]
    pub rounds: NonZeroUsize,
    /// How long a contender carries traffic in one turn
    #[arg(long, default_value = "400ms", value_parser = parse_duration)]
    pub turn: Duration,
    /// The waypost program to measure
    #[arg(long)]
    pub binary: PathBuf,
    /// Another build, whose TUN path takes turns too in the forwarding rows
    #[arg(long, value_name = "PATH")]
    pub also: Vec<PathBuf>,
    /// Leaves the kernel path out of the forwarding rows
    #[arg(long)]
    pub tun_only: bool,
    /// Adds plain routing, and a tunnel that does no work, to the forwarding rows
    #[arg(long)]
    pub references: bool,
    /// More configuration for both routers, such as 'forwarding.threads = 2'
    #[arg(long, value_name = "TOML", default_value = "")]
    routers: String,
    /// Open Overlay Router's program
    #[arg(long, value_name = "PATH")]
    pub oor: Option<PathBuf>,
}

impl Arguments {
    pub fn two_sites(&self, options: Options) -> Result<TwoSites> {
        self.two_sites_of(&self.binary, options)
    }

    pub fn two_sites_of(&self, binary: &Path, options: Options) -> Result<TwoSites> {
        let routers = &merged(options.routers, &self.routers)?;
        TwoSites::start(
            &Testbed::new(binary.canonicalize()?)?,
            Options { routers, ..options },
        )
    }

    /// Measures each contender once a round, so that a change in the machine's load falls on all
    /// alike. A turn yields `N` figures, and the result has each contender's samples of each.
    pub fn take_turns<C, const N: usize>(
        &self,
        contenders: &mut [C],
        mut turn: impl FnMut(&mut C) -> Result<[f64; N]>,
    ) -> Result<Vec<[Samples; N]>> {
        let mut samples = vec![std::array::from_fn(|_| Samples::default()); contenders.len()];
        let before = Reading::now()?;
        for round in 0..self.rounds.get() {
            for place in 0..contenders.len() {
                let index = (round + place) % contenders.len();
                let figures = turn(&mut contenders[index])?;
                for (samples, figure) in samples[index].iter_mut().zip(figures) {
                    samples.0.push(figure);
                }
            }
        }
        let stolen = Reading::now()?.stolen_since(&before);
        if stolen > QUIET {
            eprintln!(
                "In the next row, a hypervisor took {:.0}% of the cores.",
                stolen * 100.0
            );
        }
        Ok(samples)
    }
}
