//! `waypost lab run`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueHint};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use waypost_testbed::{Context, Packet, Result, write_pcap};

use super::output::print;
use crate::measure::Series;
use crate::network::{Experiment, Network};
use crate::report::{Report, write_all, write_file};
use crate::sandbox;
use crate::scenario::{Mode, Move, Repetitions, Routers, Scenario, Seed, distinct};

/// Moves that take a minute each are made this often, unless `--moves` says otherwise.
const SLOW_REPETITIONS: usize = 3;

#[derive(Args)]
pub struct Arguments {
    /// A name from `waypost lab list`, or a file
    #[arg(value_hint = ValueHint::FilePath)]
    scenario: PathBuf,
    /// Write the samples, the plots and report.html into this directory
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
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
    sandbox::gain_privilege()?;
    if let Some(out) = &arguments.out {
        // Better now than after the last move.
        let writable = fs::create_dir_all(out).and_then(|()| tempfile::tempfile_in(out));
        writable.context(format_args!("cannot write in {}", out.display()))?;
    }
    let plan = arguments.plan(&scenario);
    let progress = progress_bar(plan.iter().map(|(_, step, _)| step.repetitions.0).sum())?;
    let mut all = Vec::new();
    for (number, step, mode) in &plan {
        let experiment = Experiment {
            scenario: &scenario,
            step,
            mode: *mode,
            verbose: arguments.logs,
            capture: arguments.pcap,
        };
        let (series, artifacts) = measure(experiment, *number, &progress)?;
        if let Some(out) = &arguments.out {
            artifacts.write(experiment, &out.join(series.slug()))?;
        }
        all.push(series);
    }
    progress.finish_and_clear();

    let report = Report::new(&scenario, all);
    print(&report.to_string())?;
    if let Some(out) = &arguments.out {
        write_all(&report, out)?;
        let page = out.join("report.html");
        print(&format!(
            "\nReport: {}\n",
            waypost_toml_file::printable(&page.to_string_lossy())
        ))?;
    }
    Ok(report.all_converged())
}

fn measure(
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

impl Arguments {
    fn scenario(&self) -> Result<Scenario> {
        let mut scenario = crate::scenario::load(&self.scenario)?;
        if !self.mode.is_empty() {
            scenario.modes = distinct(self.mode.clone());
        }
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        if let Some(routers) = self.routers {
            scenario.set_routers(routers);
        }
        for step in &mut scenario.moves {
            step.repetitions = self.moves.unwrap_or(step.repetitions);
        }
        Ok(scenario)
    }

    /// Each `[[move]]`, with its number, under each mode.
    fn plan(&self, scenario: &Scenario) -> Vec<(usize, Move, Mode)> {
        let mut plan = Vec::new();
        for (number, step) in (1..).zip(&scenario.moves) {
            for &mode in &scenario.modes {
                let mut step = step.clone();
                if step.waits_for_expiry(mode) && self.moves.is_none() {
                    step.repetitions.0 = step.repetitions.0.min(SLOW_REPETITIONS);
                }
                plan.push((number, step, mode));
            }
        }
        plan
    }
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
