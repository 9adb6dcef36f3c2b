//! `waypost lab run`, and the part of it that `sweep` repeats.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueHint};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use waypost_testbed::{Context, Packet, Result, bail, write_pcap};
use waypost_toml_file::printable;

use super::output::print;
use crate::measure::Series;
use crate::network::{Experiment, Network};
use crate::report::{Report, write_all, write_file};
use crate::sandbox;
use crate::scenario::{
    self, Count, Encapsulation, Mode, Move, Repetitions, Routers, Scenario, Seed, distinct,
};

/// Moves that take a minute each are made this often, unless `--moves` says otherwise.
const SLOW_REPETITIONS: usize = 3;

#[derive(Args)]
pub struct Arguments {
    /// A name from `waypost lab list`, or a file
    #[arg(value_hint = ValueHint::FilePath)]
    scenario: PathBuf,
    /// Write the samples, the plots and report.html into this directory
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub out: Option<PathBuf>,
    /// Also write what crossed the links, as pcap files
    #[arg(long, requires = "out")]
    pcap: bool,
    /// Also write the daemons' logs and configurations
    #[arg(long, requires = "out")]
    logs: bool,
    /// Run these modes instead of the scenario's
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    mode: Vec<Mode>,
    /// Repeat each move this often
    #[arg(long, value_name = "N")]
    moves: Option<Repetitions>,
    /// Have this many routers hold the mapping
    #[arg(long, value_name = "N")]
    routers: Option<Routers>,
    /// Draw losses, jitter and pauses from this seed
    #[arg(long, value_name = "N")]
    seed: Option<Seed>,
    /// Have the routers send data in this
    #[arg(long, ignore_case = true)]
    encapsulation: Option<Encapsulation>,
}

/// What a testbed leaves for `--pcap` and `--logs`.
struct Artifacts {
    packets: Vec<Packet>,
    /// Names and contents.
    files: Vec<(String, String)>,
}

/// Returns whether every move converged.
pub fn run(arguments: &Arguments) -> Result<bool> {
    let scenario = arguments.scenario()?;
    let progress = arguments.prepare(std::slice::from_ref(&scenario))?;
    let report = arguments.measure(&scenario, arguments.out.as_deref(), &progress)?;
    progress.finish_and_clear();
    print(&report.to_string())?;
    if let Some(out) = &arguments.out {
        write_all(&report, out)?;
        let page = out.join("report.html");
        print(&format!(
            "\nReport: {}\n",
            printable(&page.to_string_lossy())
        ))?;
    }
    Ok(report.all_converged())
}

impl Arguments {
    /// The scenario, with what the options replace.
    pub fn scenario(&self) -> Result<Scenario> {
        let mut scenario = scenario::load(&self.scenario)?;
        if !self.mode.is_empty() {
            scenario.modes = distinct(self.mode.clone());
        }
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        scenario.encapsulation = self.encapsulation.unwrap_or(scenario.encapsulation);
        if let Some(routers) = self.routers {
            scenario.set_routers(routers);
        }
        for step in &mut scenario.moves {
            step.repetitions = self.moves.unwrap_or(step.repetitions);
            if !scenario.modes.iter().any(|&mode| step.can_run_under(mode)) {
                bail!(
                    "a crowd needs the mode pubsub or shipped, since no traffic goes to its hosts"
                );
            }
        }
        Ok(scenario)
    }

    /// Gets the privileges and the directory, and returns a progress bar for these scenarios.
    pub fn prepare(&self, scenarios: &[Scenario]) -> Result<ProgressBar> {
        sandbox::gain_privilege()?;
        if let Some(out) = &self.out {
            // Better now than after the last move.
            let writable = fs::create_dir_all(out).and_then(|()| tempfile::tempfile_in(out));
            writable.context(format_args!("cannot write in {}", out.display()))?;
        }
        let series = scenarios.iter().flat_map(|scenario| self.series(scenario));
        progress_bar(series.map(|(_, step, _)| step.repetitions.0).sum())
    }

    /// Makes every move. What `--pcap` and `--logs` ask for goes into `out`.
    pub fn measure<'a>(
        &self,
        scenario: &'a Scenario,
        out: Option<&Path>,
        progress: &ProgressBar,
    ) -> Result<Report<'a>> {
        let mut all = Vec::new();
        for (number, step, mode) in &self.series(scenario) {
            let experiment = Experiment {
                scenario,
                step,
                mode: *mode,
                seed: scenario.seed.0 as u64,
                verbose: self.logs,
                capture: self.pcap,
            };
            let (series, artifacts) = measure_series(experiment, *number, progress)?;
            if let Some(out) = out {
                artifacts.write(experiment, &out.join(series.slug()))?;
            }
            all.push(series);
        }
        Ok(Report::new(scenario, all))
    }

    /// Each `[[move]]`, with its number, under each mode.
    fn series(&self, scenario: &Scenario) -> Vec<(usize, Move, Mode)> {
        let mut series = Vec::new();
        for (number, step) in (1..).zip(&scenario.moves) {
            for &mode in scenario
                .modes
                .iter()
                .filter(|&&mode| step.can_run_under(mode))
            {
                let mut step = step.clone();
                if step.waits_for_expiry(mode) && self.moves.is_none() {
                    step.repetitions.0 = step.repetitions.0.min(SLOW_REPETITIONS);
                }
                series.push((number, step, mode));
            }
        }
        series
    }
}

/// Of several testbeds, the first leaves the artifacts.
fn measure_series(
    experiment: Experiment,
    step: usize,
    progress: &ProgressBar,
) -> Result<(Series, Artifacts)> {
    if !experiment.needs_a_testbed_for_each_move() {
        return measure_in_one_testbed(experiment, step, progress);
    }
    let mut once = experiment.step.clone();
    once.repetitions = Count(1);
    let nth = |number: usize| {
        let seed = experiment.seed + ((number as u64) << 32);
        measure_in_one_testbed(
            Experiment {
                step: &once,
                seed,
                ..experiment
            },
            step,
            progress,
        )
    };
    let (mut series, artifacts) = nth(0)?;
    for number in 1..experiment.step.repetitions.0 {
        series.append(nth(number)?.0);
    }
    Ok((series, artifacts))
}

fn measure_in_one_testbed(
    experiment: Experiment,
    step: usize,
    progress: &ProgressBar,
) -> Result<(Series, Artifacts)> {
    let doing = format!(
        "{}, {}",
        experiment.step.kind.title(),
        experiment.mode.title()
    );
    progress.set_message(format!("{doing}: building"));
    sandbox::with_testbed(|bed| {
        let mut network = Network::build(bed, experiment)?;
        progress.set_message(doing);
        let series = Series::measure(&mut network, step, || progress.inc(1))?;
        let mut files = Vec::new();
        for member in network.daemon_nodes().filter(|_| experiment.verbose) {
            let (name, configuration) = (member.node.name(), member.node.config_path());
            files.push((format!("{name}.log"), member.daemon.log()));
            files.push((format!("{name}.toml"), fs::read_to_string(configuration)?));
        }
        let packets = network.fabric.take_capture();
        Ok((series, Artifacts { packets, files }))
    })
}

impl Artifacts {
    fn write(&self, experiment: Experiment, stem: &Path) -> Result {
        if experiment.capture {
            write_pcap(&stem.with_extension("pcap"), &self.packets)?;
        }
        for (name, text) in &self.files {
            fs::create_dir_all(stem).context(format_args!("cannot create {}", stem.display()))?;
            write_file(&stem.join(name), text)?;
        }
        Ok(())
    }
}

/// It shows only on a terminal.
fn progress_bar(moves: usize) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template("[{bar:24}] {pos}/{len} moves, {elapsed}  {wide_msg}")?;
    let bar = ProgressBar::new(moves as u64).with_style(style.progress_chars("=> "));
    bar.enable_steady_tick(Duration::from_secs(1));
    Ok(bar.with_finish(ProgressFinish::AndClear))
}
