//! A run's results, for the terminal and as files.

mod csv;
mod html;
mod machine;
mod plots;
mod summary;
mod table;

use std::fs;
use std::path::Path;

use serde::Serialize;
use waypost_testbed::{Context, Result};

use crate::measure::Series;
use crate::scenario::{Mode, Scenario};
use machine::Machine;
use summary::{Row, find, summarise};

/// Of `results.json`.
const FORMAT_VERSION: u32 = 1;
/// One mode beats another only by more than this share, and by more than half a unit.
const MARGIN: f64 = 0.1;
/// With fewer samples than this, a tail is chance and decides nothing.
const TAIL_SAMPLES: usize = 100;

#[derive(Serialize)]
pub struct Report<'a> {
    version: u32,
    name: &'a str,
    scenario: &'a Scenario,
    machine: Machine,
    series: Vec<Summed>,
}

#[derive(Serialize)]
struct Summed {
    converged: usize,
    summary: Vec<Row>,
    #[serde(flatten)]
    series: Series,
}

/// One `[[move]]` under each mode.
#[derive(Clone, Copy)]
struct Comparison<'a>(&'a [Summed]);

impl<'a> Report<'a> {
    pub fn new(scenario: &'a Scenario, series: Vec<Series>) -> Self {
        let sum = |series: Series| Summed {
            converged: series.converged(),
            summary: summarise(&series),
            series,
        };
        Self {
            version: FORMAT_VERSION,
            name: &scenario.name,
            scenario,
            machine: Machine::describe(),
            series: series.into_iter().map(sum).collect(),
        }
    }

    pub fn all_converged(&self) -> bool {
        self.series.iter().all(Summed::all_converged)
    }

    pub fn write(&self, directory: &Path) -> Result {
        let write = |name: &str, text: &str| write_file(&directory.join(name), text);
        write("results.json", &serde_json::to_string_pretty(self)?)?;
        write("samples.csv", &csv::samples(self))?;
        let mut sections = Vec::new();
        for comparison in self.comparisons() {
            let first = &comparison.0[0].series;
            let plots = [plots::cdf(comparison)?, plots::timeline(comparison)?];
            for (name, plot) in ["cdf", "timeline"].iter().zip(&plots) {
                write(&format!("{}-{}-{name}.svg", first.step, first.kind), plot)?;
            }
            sections.push((comparison, plots));
        }
        write("report.html", &html::page(self, &sections)?)
    }

    fn comparisons(&self) -> impl Iterator<Item = Comparison<'_>> {
        self.series
            .chunk_by(|a, b| a.series.step == b.series.step)
            .map(Comparison)
    }

    /// The conditions in a line.
    fn conditions(&self) -> String {
        let (sites, interval) = (&self.scenario.sites, self.scenario.traffic.interval.0);
        let (senders, idle) = (sites.senders(), sites.routers.0 - sites.senders());
        let links = self.scenario.describe_links();
        format!("ITRs: {senders} sending a packet every {interval:?}, {idle} idle. {links}")
    }
}

impl Comparison<'_> {
    fn title(self) -> &'static str {
        self.0[0].series.kind.title()
    }

    /// Each measure that any mode has, with every mode's row.
    fn rows(&self) -> Vec<(&'static str, Vec<Option<&Row>>)> {
        let longest = self
            .0
            .iter()
            .map(|summed| &summed.summary)
            .max_by_key(|rows| rows.len());
        let across = |row: &Row| {
            self.0
                .iter()
                .map(|summed| find(&summed.summary, row.measure))
                .collect()
        };
        longest
            .into_iter()
            .flatten()
            .map(|row| (row.title, across(row)))
            .collect()
    }

    /// What went wrong, if anything did.
    fn warnings(self) -> Vec<String> {
        let failed = self.0.iter().filter(|summed| !summed.all_converged());
        let describe = |Summed {
                            converged, series, ..
                        }: &Summed| {
            let (mode, moves) = (series.mode.title(), series.moves.len());
            let cause = series
                .failure
                .iter()
                .map(|why| format!(" The lab gave up at {why}."));
            let (failed, cause) = (moves - converged, cause.collect::<String>());
            format!("{mode}: {failed} of {moves} moves DID NOT CONVERGE.{cause}")
        };
        failed.map(describe).collect()
    }

    /// Where PubSub beats SMR, and where SMR beats PubSub.
    fn verdicts(self) -> Vec<String> {
        let of = |mode| self.0.iter().find(|summed| summed.series.mode == mode);
        let Some((pubsub, smr)) = of(Mode::Pubsub).zip(of(Mode::Smr)) else {
            return Vec::new();
        };
        type Pick = fn(&Row) -> f64;
        let contests: [(&str, &str, Pick); 7] = [
            ("convergence", "convergence_ms", |row| row.p50),
            ("convergence at p95", "convergence_ms", |row| {
                if row.samples < TAIL_SAMPLES {
                    0.0
                } else {
                    row.p95
                }
            }),
            ("outage", "outage_ms", |row| row.p50),
            ("packets lost", "lost", |row| row.p50),
            ("reordering", "reordered", |row| row.p50),
            ("control messages", "control_messages", |row| row.p50),
            ("idle ITRs", "idle_stale_ms", |row| row.p50),
        ];
        let verdict = |(one, other): (&Summed, &Summed)| {
            let won = contests.iter().filter(|(_, measure, pick)| {
                let rows = find(&one.summary, measure).zip(find(&other.summary, measure));
                rows.is_some_and(|(own, theirs)| pick(own) * (1.0 + MARGIN) + 0.5 < pick(theirs))
            });
            let won: Vec<_> = won.map(|(name, ..)| *name).collect();
            let mode = one.series.mode.title();
            // A mode that left a move unfinished wins nothing, nor does one that went unopposed.
            let counts = one.all_converged() && other.series.failure.is_none();
            (counts && !won.is_empty()).then(|| format!("{mode} wins on: {}.", won.join(", ")))
        };
        [(pubsub, smr), (smr, pubsub)]
            .into_iter()
            .filter_map(verdict)
            .collect()
    }
}

impl Summed {
    fn all_converged(&self) -> bool {
        self.converged == self.series.moves.len()
    }

    fn heading(&self) -> String {
        let (mode, moves) = (self.series.mode.title(), self.series.moves.len());
        format!("{mode}: {}/{moves} converged", self.converged)
    }
}

const COLUMNS: [&str; 4] = ["p50", "p95", "p99", "ideal"];

/// The text under each of [`COLUMNS`].
fn cells(row: Option<&Row>) -> [String; 4] {
    let Some(row) = row else {
        return COLUMNS.map(|_| "-".into());
    };
    let is_time = row.measure.ends_with("_ms");
    [Some(row.p50), Some(row.p95), Some(row.p99), row.ideal].map(|value| match value {
        None => "-".into(),
        Some(summary::NEVER) if row.measure == "idle_stale_ms" => "stale".into(),
        Some(summary::NEVER) => "never".into(),
        Some(value) if value < 1000.0 && (is_time || value.fract() != 0.0) => format!("{value:.1}"),
        Some(value) => format!("{value:.0}"),
    })
}

pub fn write_file(path: &Path, text: &str) -> Result {
    fs::write(path, text).context(format_args!("cannot write {}", path.display()))
}
