//! From samples to percentiles. What never happened ranks above everything that did.

use serde::Serialize;

use crate::measure::{Crowd, Outcome, Sender, Series};

pub const NEVER: f64 = f64::INFINITY;

/// One measure of one series. In JSON, a percentile that was never reached is `null`.
#[derive(Serialize)]
pub struct Row {
    pub measure: &'static str,
    #[serde(skip)]
    pub title: &'static str,
    pub samples: usize,
    pub p50: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
    /// The median of the samples' ideals.
    pub ideal: Option<f64>,
}

/// The parts of the timeline, each ending at one of [`milestones`].
pub const PHASES: [(&str, &str); 4] = [
    ("detection_ms", "  detection"),
    ("registration_ms", "  registration"),
    ("publication_ms", "  publication"),
    ("first_packet_ms", "  first packet"),
];

type Pair = (Option<f64>, Option<f64>);

pub fn summarise(series: &Series) -> Vec<Row> {
    let mut rows = match series.crowds().next() {
        Some(_) => of_crowds(series),
        None => of_single_moves(series),
    };
    let path = &series.path;
    let delays = path
        .achieved_ms
        .iter()
        .map(|&delay| (Some(delay), Some(path.configured_ms)));
    rows.push(Row::new(
        "path_delay_ms",
        "Delay achieved, two links (ms)",
        delays,
    ));
    rows.retain(|row| row.samples > 0);
    rows
}

fn of_crowds(series: &Series) -> Vec<Row> {
    let samples = series.crowds().flat_map(|crowd| &crowd.samples);
    let each = |measure, title, pick: fn(&Crowd) -> Pair| {
        Row::new(measure, title, series.crowds().map(pick))
    };
    let messages = series.moves.iter().filter_map(|outcome| {
        let announcements = outcome.crowd.as_ref()?.announcements;
        Some((
            Some(outcome.messages.total() as f64 / announcements as f64),
            None,
        ))
    });
    vec![
        Row::new(
            "convergence_ms",
            "Convergence time, each ITR (ms)",
            samples.map(|sample| (sample.converged_ms, sample.ideal_ms)),
        ),
        each("after_last_ms", "All known, after the last (ms)", |crowd| {
            (
                crowd.after_last_ms,
                crowd.samples.last().and_then(|last| last.ideal_ms),
            )
        }),
        each("missed", "Announcements missed", |crowd| {
            (Some(crowd.missed as f64), Some(0.0))
        }),
        each("rate", "Announcements a second", |crowd| {
            (Some(crowd.rate), None)
        }),
        Row::new(
            "control_messages_each",
            "Control messages for each",
            messages,
        ),
    ]
}

fn of_single_moves(series: &Series) -> Vec<Row> {
    let each = |measure, title, pick: &dyn Fn(&Sender) -> Pair| {
        Row::new(measure, title, series.senders().map(pick))
    };
    // A move that could not be made has no counts, which is not the same as none lost.
    let count = |sender: &Sender, count: usize| (sender.sent > 0).then_some(count as f64);
    let messages = |outcome: &Outcome| {
        let total = (outcome.observed_ms > 0.0).then(|| outcome.messages.total() as f64);
        (total, Some(series.fewest_messages as f64))
    };
    let idle = series.moves.iter().flat_map(|outcome| &outcome.idle);

    let mut rows = vec![
        each(
            "convergence_ms",
            "Convergence time, each ITR (ms)",
            &|sender| (sender.converged_ms, sender.ideal.converged_ms),
        ),
        Row::new(
            "last_itr_ms",
            "Convergence time, last ITR (ms)",
            series.moves.iter().map(last_itr),
        ),
        each("outage_ms", "Outage (ms)", &|sender| {
            (sender.outage_ms, sender.ideal.outage_ms)
        }),
        each("lost", "Packets lost, each flow", &|sender| {
            (count(sender, sender.lost), sender.ideal.lost)
        }),
        each("duplicated", "Packets duplicated", &|sender| {
            (count(sender, sender.duplicated), Some(0.0))
        }),
        each("reordered", "Packets reordered", &|sender| {
            (count(sender, sender.reordered), Some(0.0))
        }),
        Row::new(
            "control_messages",
            "Control messages",
            series.moves.iter().map(messages),
        ),
        Row::new(
            "idle_stale_ms",
            "Idle ITR stale (ms)",
            idle.map(|idle| (idle.stale_ms, idle.ideal_ms)),
        ),
        each("timeline_ms", "Timeline (ms)", &|sender| {
            (sender.first_packet_ms, sender.ideal.first_packet_ms)
        }),
    ];
    for (phase, (measure, title)) in PHASES.into_iter().enumerate() {
        rows.push(each(measure, title, &|sender| {
            let [measured, ideal] =
                milestones(sender).map(|at| Some((at[phase + 1]? - at[phase]?).max(0.0)));
            (measured, ideal)
        }));
    }
    rows
}

pub fn find<'a>(rows: &'a [Row], measure: &str) -> Option<&'a Row> {
    rows.iter().find(|row| row.measure == measure)
}

/// In ascending order.
pub fn sorted(samples: impl Iterator<Item = Option<f64>>) -> Vec<f64> {
    let mut samples: Vec<_> = samples.map(|sample| sample.unwrap_or(NEVER)).collect();
    samples.sort_by(f64::total_cmp);
    samples
}

/// Measured, then ideal.
fn milestones(sender: &Sender) -> [[Option<f64>; 5]; 2] {
    let (start, ideal) = (Some(0.0), sender.ideal);
    [
        [
            start,
            sender.detected_ms,
            sender.registered_ms,
            sender.converged_ms,
            sender.first_packet_ms,
        ],
        [
            start,
            Some(ideal.detected_ms),
            Some(ideal.registered_ms),
            ideal.converged_ms,
            ideal.first_packet_ms,
        ],
    ]
}

fn last_itr(outcome: &Outcome) -> Pair {
    let latest = |pick: fn(&Sender) -> Option<f64>| sorted(outcome.senders.iter().map(pick)).pop();
    let measured = latest(|sender| sender.converged_ms).filter(|_| outcome.converged);
    (measured, latest(|sender| sender.ideal.converged_ms))
}

impl Row {
    fn new(measure: &'static str, title: &'static str, pairs: impl Iterator<Item = Pair>) -> Self {
        let (samples, ideals): (Vec<_>, Vec<_>) = pairs.unzip();
        let (samples, ideals) = (sorted(samples.into_iter()), sorted(ideals.into_iter()));
        let [p50, p95, p99, max] = [50, 95, 99, 100].map(|rank| percentile(&samples, rank));
        Self {
            measure,
            title,
            samples: samples.len(),
            p50,
            p95,
            p99,
            max,
            ideal: Some(percentile(&ideals, 50)).filter(|ideal| ideal.is_finite()),
        }
    }
}

/// By nearest rank, so that it is always one of the samples, to the microsecond.
fn percentile(sorted: &[f64], percent: usize) -> f64 {
    let rank = (sorted.len() * percent).div_ceil(100).saturating_sub(1);
    sorted
        .get(rank)
        .map_or(NEVER, |sample| (sample * 1000.0).round() / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_never_converged_stays_in_the_percentiles() {
        let samples = (1..=100).map(|n| (Some(f64::from(n)).filter(|_| n > 2), Some(7.0)));
        let row = Row::new("", "", samples);
        assert_eq!((row.samples, row.ideal), (100, Some(7.0)));
        assert_eq!(
            [row.p50, row.p95, row.p99, row.max],
            [52.0, 97.0, NEVER, NEVER]
        );
    }
}
