//! Convergence against the value that a sweep varied: a table, a CSV file and plots.

use std::fmt;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;
use waypost_testbed::Result;

use super::canvas::{FONT, GRID, colour, draw, frame, key, number, text};
use super::csv::fields;
use super::files::write_file;
use super::interval::{Estimate, estimate};
use super::results::Report;
use super::summary::find;
use crate::scenario::{Kind, Mode, Parameter, distinct};

const PERCENTILES: [usize; 2] = [50, 95];

pub struct Sweep {
    parameter: Parameter,
    /// By `[[move]]`, then by mode, then by value.
    points: Vec<Point>,
}

/// One series of one run.
struct Point {
    value: f64,
    step: usize,
    kind: Kind,
    mode: Mode,
    moves: usize,
    converged: usize,
    ideal: Option<f64>,
    estimates: [Estimate; PERCENTILES.len()],
}

impl Sweep {
    pub fn new(parameter: Parameter) -> Self {
        Self {
            parameter,
            points: Vec::new(),
        }
    }

    pub fn add(&mut self, value: f64, report: &Report) {
        for summarised in &report.series {
            let (series, groups) = (&summarised.series, summarised.series.convergence_groups());
            self.points.push(Point {
                value,
                step: series.step,
                kind: series.kind,
                mode: series.mode,
                moves: series.moves.len(),
                converged: summarised.converged,
                ideal: find(&summarised.summary, "convergence_ms").and_then(|row| row.ideal),
                estimates: PERCENTILES.map(|percent| estimate(&groups, percent)),
            });
        }
        let order = |point: &Point| (point.step, point.mode as usize);
        self.points
            .sort_by(|a, b| order(a).cmp(&order(b)).then(a.value.total_cmp(&b.value)));
    }

    pub fn write(&self, directory: &Path) -> Result {
        write_file(&directory.join("sweep.csv"), &self.csv())?;
        for points in self.steps() {
            for (index, percent) in PERCENTILES.into_iter().enumerate() {
                let name = format!("{}-{}-p{percent}.svg", points[0].step, points[0].kind);
                write_file(&directory.join(name), &self.plot(points, index)?)?;
            }
        }
        Ok(())
    }

    fn steps(&self) -> impl Iterator<Item = &[Point]> {
        self.points.chunk_by(|a, b| a.step == b.step)
    }

    fn csv(&self) -> String {
        let mut text = "step,kind,mode,value,moves,converged,ideal_ms,\
            p50_ms,p50_low_ms,p50_high_ms,p95_ms,p95_low_ms,p95_high_ms\n"
            .to_owned();
        for point in &self.points {
            let Point {
                step,
                kind,
                mode,
                value,
                moves,
                converged,
                ..
            } = point;
            text += &format!(
                "{step},{kind},{mode},{value},{moves},{converged}{}",
                fields(&[point.ideal])
            );
            for Estimate { value, interval } in point.estimates {
                let times = [
                    Some(value),
                    interval.map(|ends| ends[0]),
                    interval.map(|ends| ends[1]),
                ];
                text += &fields(&times.map(|time| time.filter(|time| time.is_finite())));
            }
            text += "\n";
        }
        text
    }

    /// A line for each mode. A point that was never reached is marked at the top, and a bar that has
    /// no upper end runs there.
    fn plot(&self, points: &[Point], index: usize) -> Result<String> {
        let times = points.iter().flat_map(|point| {
            let Estimate { value, interval } = point.estimates[index];
            [Some(value), interval.map(|ends| ends[1]), point.ideal]
        });
        let top = 1.1
            * times
                .flatten()
                .filter(|time| time.is_finite())
                .fold(1.0, f64::max);
        let right = 1.05 * points.iter().map(|point| point.value).fold(0.01, f64::max);
        let title = format!(
            "{}: convergence, p{}",
            points[0].kind.title(),
            PERCENTILES[index]
        );
        draw(&title, |plot, legend| {
            let mut chart = frame(plot, 64).build_cartesian_2d(-0.02 * right..right, 0.0..top)?;
            (chart.configure_mesh())
                .max_light_lines(0)
                .bold_line_style(GRID)
                .label_style((FONT, 15))
                .x_label_formatter(&|&x| number(x))
                .y_label_formatter(&|&y| number(y))
                .x_desc(self.parameter.title())
                .y_desc("ms (bars: 95% confidence; dashed: ideal)")
                .draw()?;
            for line in points.chunk_by(|a, b| a.mode == b.mode) {
                let colour = colour(line[0].mode);
                let ideal = line
                    .iter()
                    .filter_map(|point| Some((point.value, point.ideal?)));
                chart.draw_series(DashedLineSeries::new(
                    Vec::from_iter(ideal),
                    5,
                    4,
                    colour.into(),
                ))?;
                let measured = line
                    .iter()
                    .map(|point| (point.value, point.estimates[index]));
                for (x, _) in measured
                    .clone()
                    .filter(|(_, estimate)| estimate.value.is_infinite())
                {
                    let word = Text::new("never", (-8, 8), text(15, HPos::Right).color(&colour));
                    let mark = TriangleMarker::new((0, 8), 6, colour.filled());
                    chart.draw_series([EmptyElement::at((x, top)) + mark + word])?;
                }
                let measured = measured.filter(|(_, estimate)| estimate.value.is_finite());
                let path = measured.clone().map(|(x, estimate)| (x, estimate.value));
                chart.draw_series(LineSeries::new(path, colour.stroke_width(2)))?;
                for (x, Estimate { value, interval }) in measured {
                    chart.draw_series([Circle::new((x, value), 3, colour.filled())])?;
                    let Some([low, high]) = interval else {
                        continue;
                    };
                    let ends = [(x, low), (x, high.min(top))];
                    chart.draw_series([PathElement::new(ends, colour)])?;
                    let cap =
                        |end| EmptyElement::at(end) + PathElement::new([(-5, 0), (5, 0)], colour);
                    chart.draw_series(ends.map(cap))?;
                }
            }
            let modes = distinct(points.iter().map(|point| point.mode).collect()).into_iter();
            key(
                legend,
                modes
                    .map(|mode| (mode.title().to_owned(), colour(mode)))
                    .collect(),
            )
        })
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |time: f64| match time.is_finite() {
            true => format!("{time:.1}"),
            false => "never".to_owned(),
        };
        let cell = |Estimate { value, interval }| match interval {
            Some([low, high]) => format!("{} ({} to {})", time(value), time(low), time(high)),
            None => time(value),
        };
        for points in self.steps() {
            let title = points[0].kind.title();
            writeln!(
                f,
                "\n{title}: each ITR's convergence in ms, with 95% confidence intervals"
            )?;
            let mut line = |[mode, value, converged, p50, p95, ideal]: [&str; 6]| {
                writeln!(
                    f,
                    "{mode:8}{value:>17}{converged:>11}{p50:>28}{p95:>28}{ideal:>8}"
                )
            };
            line([
                "Mode",
                self.parameter.title(),
                "Converged",
                "p50",
                "p95",
                "ideal",
            ])?;
            for point in points {
                let [p50, p95] = point.estimates.map(cell);
                let converged = format!("{}/{}", point.converged, point.moves);
                let ideal = point.ideal.map_or("-".to_owned(), time);
                line([
                    point.mode.title(),
                    &point.value.to_string(),
                    &converged,
                    &p50,
                    &p95,
                    &ideal,
                ])?;
            }
        }
        Ok(())
    }
}
