//! The SVG plots. They hold only the lab's own words.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;
use waypost_testbed::Result;

use super::canvas::{FONT, GRID, colour, draw, frame, key, number, text};
use super::comparison::{Comparison, SeriesSummary};
use super::summary::{PHASES, Row, find, sorted};
use crate::measure::Crowd;
use crate::scenario::{HOMES, MAP_SERVER};

/// From Okabe and Ito's palette, which colour-blind readers tell apart.
const PHASE_COLOURS: [RGBColor; 4] = [
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
];
/// A curve has at most about this many steps, however many samples there are.
const STEPS: usize = 300;
/// The time axis turns logarithmic when the slowest sample is this many times the fastest.
const WIDE_SPREAD: f64 = 50.0;

/// A curve for each mode. Samples that never converged keep it below 100%.
pub fn cdf(comparison: Comparison) -> Result<String> {
    let times = |summarised: &SeriesSummary| {
        sorted(summarised.series.convergence_groups().into_iter().flatten())
    };
    let curves: Vec<_> = comparison.0.iter().map(times).collect();
    let finite = || {
        curves
            .iter()
            .flatten()
            .copied()
            .filter(|time| time.is_finite())
    };
    let fastest = finite().reduce(f64::min).unwrap_or(1.0).max(0.01);
    let slowest = finite().fold(fastest, f64::max);
    let logarithmic = slowest > WIDE_SPREAD * fastest;
    let (start, end, ticks) = match logarithmic {
        true => {
            let (start, end) = (fastest.log10().floor(), slowest.log10().ceil());
            (start, end, (end - start) as usize + 1)
        }
        false => (0.0, slowest * 1.1, 10),
    };
    let place = |time: f64| {
        if logarithmic {
            time.log10().max(start)
        } else {
            time
        }
    };
    let label = |&x: &f64| number(if logarithmic { 10f64.powf(x) } else { x });

    draw(
        &format!("{}: convergence", comparison.title()),
        |plot, legend| {
            let mut chart = frame(plot, 58).build_cartesian_2d(start..end, 0.0..100.0)?;
            (chart.configure_mesh())
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style((FONT, 15))
                .x_labels(ticks)
                .y_labels(6)
                .x_label_formatter(&label)
                .y_label_formatter(&|share| format!("{share:.0}%"))
                .x_desc("Milliseconds after the move (dashed: the ideal)")
                .y_desc("ITRs that forward to the new place")
                .draw()?;
            for (summarised, times) in comparison.0.iter().zip(&curves) {
                let colour = colour(summarised.series.mode);
                let (mut points, mut reached) = (vec![(start, 0.0)], 0.0);
                let finite = times.partition_point(|time| time.is_finite());
                // The slow tail keeps every sample, since it is what a reader looks for.
                let stride = finite.div_ceil(STEPS).max(1);
                for rank in
                    (0..finite).filter(|rank| rank % stride == 0 || finite - rank < 2 * stride)
                {
                    let share = 100.0 * (rank + 1) as f64 / times.len() as f64;
                    points.extend([reached, share].map(|share| (place(times[rank]), share)));
                    reached = share;
                }
                points.push((end, reached));
                chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
                if let Some(ideal) =
                    find(&summarised.summary, "convergence_ms").and_then(|row| row.ideal)
                {
                    let line = [0.0, 100.0].map(|share| (place(ideal).min(end), share));
                    chart.draw_series(DashedLineSeries::new(line, 5, 4, colour.into()))?;
                }
            }
            let modes = comparison.0.iter();
            key(
                legend,
                modes
                    .map(|summarised| (summarised.heading(), colour(summarised.series.mode)))
                    .collect(),
            )
        },
    )
}

/// For each mode, the median of each phase, above the ideal.
pub fn timeline(comparison: Comparison) -> Result<String> {
    let mut bars = Vec::new();
    for summarised in comparison.0 {
        let mode = summarised.series.mode.title();
        let lengths = |pick: fn(&Row) -> Option<f64>| {
            let phases = PHASES
                .iter()
                .map(|(measure, _)| find(&summarised.summary, measure).and_then(pick));
            phases
                .map_while(|length| length.filter(|length| length.is_finite()))
                .collect::<Vec<_>>()
        };
        bars.push((mode.to_owned(), lengths(|row| Some(row.p50)), 1.0));
        let ideal = lengths(|row| row.ideal);
        if ideal.len() == PHASES.len() {
            bars.push((format!("{mode}, ideal"), ideal, 0.45));
        }
    }
    let longest = bars
        .iter()
        .map(|(_, lengths, _)| lengths.iter().sum())
        .fold(0.1, f64::max);

    draw(
        &format!(
            "{}: timeline, by the median of each part",
            comparison.title()
        ),
        |plot, legend| {
            let rows = bars.len() as f64;
            let mut chart = frame(plot, 104).build_cartesian_2d(0.0..longest * 1.15, -rows..0.0)?;
            (chart.configure_mesh())
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style((FONT, 15))
                .y_labels(0)
                .x_label_formatter(&|&x| number(x))
                .x_desc("Milliseconds after the move")
                .draw()?;
            for (row, (name, lengths, opacity)) in bars.iter().enumerate() {
                let (middle, mut end) = (-0.5 - row as f64, 0.0);
                for (length, colour) in lengths.iter().zip(PHASE_COLOURS) {
                    let corners = [(end, middle + 0.3), (end + length, middle - 0.3)];
                    chart.draw_series([Rectangle::new(corners, colour.mix(*opacity).filled())])?;
                    end += length;
                }
                let total = match lengths.len() == PHASES.len() {
                    true => format!("{end:.1}"),
                    false => "never".to_owned(),
                };
                for (words, x, side, offset) in
                    [(name, 0.0, HPos::Right, -8), (&total, end, HPos::Left, 6)]
                {
                    let words = Text::new(words.clone(), (offset, 0), text(15, side));
                    chart.draw_series([EmptyElement::at((x, middle)) + words])?;
                }
            }
            let names = PHASES.iter().map(|(_, title)| title.trim().to_owned());
            key(legend, names.zip(PHASE_COLOURS).collect())
        },
    )
}

/// The resident memory of the first Map-Server, the homes and the first router, second by second.
pub fn memory(comparison: Comparison, crowd: &Crowd) -> Result<String> {
    let names = [MAP_SERVER, HOMES[0], HOMES[1], "router1"];
    let shown = crowd
        .memory
        .iter()
        .filter(|memory| names.contains(&memory.node.as_str()));
    let shown: Vec<_> = shown.zip(PHASE_COLOURS).collect();
    let megabytes = |&bytes: &u64| bytes as f64 / 1e6;
    let all = shown.iter().flat_map(|(memory, _)| &memory.resident_bytes);
    let most = all.map(megabytes).fold(1.0, f64::max);
    let seconds = (crowd.memory[0].resident_bytes.len() - 1) as f64;
    draw(
        &format!("{}: memory", comparison.title()),
        |plot, legend| {
            let mut chart = frame(plot, 58).build_cartesian_2d(0.0..seconds, 0.0..most * 1.1)?;
            (chart.configure_mesh())
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style((FONT, 15))
                .x_label_formatter(&|&x| number(x))
                .y_label_formatter(&|&y| number(y))
                .x_desc("Seconds")
                .y_desc("Resident megabytes")
                .draw()?;
            for (memory, colour) in &shown {
                let points = (0..)
                    .map(f64::from)
                    .zip(memory.resident_bytes.iter().map(megabytes));
                chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            }
            key(
                legend,
                shown
                    .iter()
                    .map(|(memory, colour)| (memory.node.clone(), *colour))
                    .collect(),
            )
        },
    )
}
