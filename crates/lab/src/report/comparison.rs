//! The modes side by side, for one kind of move.

use serde::Serialize;

use super::summary::{self, Row, find};
use crate::measure::Series;
use crate::scenario::Mode;

/// One mode beats another only by more than this share, and by more than half a unit.
const MARGIN: f64 = 0.1;
/// With fewer samples than this, a tail is chance and decides nothing.
const TAIL_SAMPLES: usize = 100;

#[derive(Serialize)]
pub struct SeriesSummary {
    pub converged: usize,
    pub summary: Vec<Row>,
    #[serde(flatten)]
    pub series: Series,
}

/// One `[[move]]` under each mode.
#[derive(Clone, Copy)]
pub struct Comparison<'a>(pub &'a [SeriesSummary]);

impl Comparison<'_> {
    pub fn title(self) -> &'static str {
        self.0[0].series.kind.title()
    }

    /// Each measure that any mode has, with every mode's row.
    pub fn rows(&self) -> Vec<(&'static str, Vec<Option<&Row>>)> {
        let longest = self
            .0
            .iter()
            .map(|summarised| &summarised.summary)
            .max_by_key(|rows| rows.len());
        let across = |row: &Row| {
            self.0
                .iter()
                .map(|summarised| find(&summarised.summary, row.measure))
                .collect()
        };
        longest
            .into_iter()
            .flatten()
            .map(|row| (row.title, across(row)))
            .collect()
    }

    /// What went wrong, if anything did.
    pub fn warnings(self) -> Vec<String> {
        let failed = self
            .0
            .iter()
            .filter(|summarised| !summarised.all_converged());
        let describe = |SeriesSummary {
                            converged, series, ..
                        }: &SeriesSummary| {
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

    /// The daemons' memory during the first crowd of each mode. The first router stands for all.
    pub fn memory(self) -> Vec<String> {
        let describe = |summarised: &SeriesSummary| {
            let daemons = summarised.series.crowds().next()?.memory.iter();
            let shown = daemons
                .filter(|memory| memory.node == "router1" || !memory.node.starts_with("router"));
            let figures = shown.map(|memory| {
                let (bytes, last) = (&memory.resident_bytes, memory.resident_bytes.len() - 1);
                let [start, middle, end] = [0, last / 2, last].map(|at| bytes[at] as f64 / 1e6);
                format!("{} {start:.1}, {middle:.1}, {end:.1}", memory.node)
            });
            let (mode, figures) = (
                summarised.series.mode.title(),
                Vec::from_iter(figures).join("; "),
            );
            Some(format!(
                "{mode}: memory at the start, halfway and at the end (MB): {figures}."
            ))
        };
        self.0.iter().filter_map(describe).collect()
    }

    /// Where PubSub beats SMR, and where SMR beats PubSub.
    pub fn verdicts(self) -> Vec<String> {
        let of = |mode| {
            self.0
                .iter()
                .find(|summarised| summarised.series.mode == mode)
        };
        let Some((pubsub, smr)) = of(Mode::Pubsub).or(of(Mode::Shipped)).zip(of(Mode::Smr)) else {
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
        let verdict = |(one, other): (&SeriesSummary, &SeriesSummary)| {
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

impl SeriesSummary {
    pub fn all_converged(&self) -> bool {
        self.converged == self.series.moves.len()
    }

    pub fn heading(&self) -> String {
        let (mode, moves) = (self.series.mode.title(), self.series.moves.len());
        format!("{mode}: {}/{moves} converged", self.converged)
    }
}

pub const COLUMNS: [&str; 4] = ["p50", "p95", "p99", "ideal"];

/// The text under each of [`COLUMNS`].
pub fn cells(row: Option<&Row>) -> [String; 4] {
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
