//! What to measure, and taking turns.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use humantime_serde::re::humantime::parse_duration;
use waypost_lab::Result;
use waypost_lab::testbed::{Options, Testbed, TwoSites};

use crate::cpu::Reading;
use crate::report::Samples;

/// A round is played again if a hypervisor took more than this share of the cores. That slows a
/// path of several threads far more than one that stays on a core, so it does not fall on all alike.
const QUIET: f64 = 0.05;
const MOST_TRIES: usize = 3;

/// Measures Waypost against its baselines, in network namespaces. Needs root.
#[derive(clap::Parser)]
#[command(bin_name = "scripts/bench", args_override_self = true)]
pub struct Plan {
    /// Runs only the rows that have one of these in their name
    pub rows: Vec<String>,
    /// How many turns each contender gets
    #[arg(long, default_value = "7")]
    pub rounds: NonZeroUsize,
    /// How long a contender carries traffic in one turn
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    pub turn: Duration,
    /// The waypost program to measure
    #[arg(long)]
    binary: PathBuf,
    /// More configuration for both routers, such as 'forwarding.threads = 2'
    #[arg(long, value_name = "TOML", default_value = "")]
    routers: String,
    /// Open Overlay Router's program
    #[arg(long, value_name = "PATH")]
    pub oor: Option<PathBuf>,
}

impl Plan {
    pub fn testbed(&self) -> Result<Testbed> {
        Testbed::new(self.binary.canonicalize()?)
    }

    pub fn two_sites(&self, options: Options) -> Result<TwoSites> {
        TwoSites::start(
            &self.testbed()?,
            Options {
                routers: &self.routers,
                ..options
            },
        )
    }

    /// Measures each contender once a round, so that a change in the machine's load falls on all
    /// alike. A turn yields `N` figures, and the result has each contender's samples of each.
    pub fn take_turns<C, const N: usize>(
        &self,
        contenders: &mut [C],
        mut turn: impl FnMut(&mut C) -> Result<[f64; N]>,
    ) -> Result<Vec<[Samples; N]>> {
        let wanted = self.rounds.get();
        let (mut rounds, mut quiet) = (Vec::new(), 0);
        while quiet < wanted && rounds.len() < MOST_TRIES * wanted {
            let (mut figures, before) = (vec![[0.0; N]; contenders.len()], Reading::now()?);
            for place in 0..contenders.len() {
                let index = (rounds.len() + place) % contenders.len();
                figures[index] = turn(&mut contenders[index])?;
            }
            let stolen = Reading::now()?.stolen_since(&before);
            quiet += usize::from(stolen <= QUIET);
            rounds.push((stolen, figures));
        }
        rounds.sort_by(|(one, _), (other, _)| one.total_cmp(other));
        if rounds.len() > wanted {
            println!(
                "  Of {} rounds, the {wanted} that lost least to the hypervisor: up to {:.0}%.",
                rounds.len(),
                rounds[wanted - 1].0 * 100.0
            );
        }
        let kept = &rounds[..wanted];
        let samples = |index: usize, figure: usize| {
            Samples(kept.iter().map(|(_, all)| all[index][figure]).collect())
        };
        let of_contender = |index| std::array::from_fn(|figure| samples(index, figure));
        Ok((0..contenders.len()).map(of_contender).collect())
    }
}
