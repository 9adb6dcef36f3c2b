//! What `--out` writes.

use std::fs;
use std::path::Path;

use waypost_testbed::{Context, Result};

use super::results::Report;
use super::{csv, html, plots};

pub fn write_all(report: &Report, directory: &Path) -> Result {
    let write = |name: &str, text: &str| write_file(&directory.join(name), text);
    write("results.json", &serde_json::to_string_pretty(report)?)?;
    write("samples.csv", &csv::samples(report))?;
    if report
        .series
        .iter()
        .any(|summarised| summarised.series.kind.is_crowd())
    {
        write("crowd.csv", &csv::crowds(report))?;
    }
    let mut sections = Vec::new();
    for comparison in report.comparisons() {
        let first = &comparison.0[0].series;
        let (second_name, second) = match first.crowds().next() {
            Some(crowd) => ("memory", plots::memory(comparison, crowd)?),
            None => ("timeline", plots::timeline(comparison)?),
        };
        let plots = vec![plots::cdf(comparison)?, second];
        for (name, plot) in ["cdf", second_name].iter().zip(&plots) {
            write(&format!("{}-{}-{name}.svg", first.step, first.kind), plot)?;
        }
        sections.push((comparison, plots));
    }
    write("report.html", &html::page(report, &sections)?)
}

pub fn write_file(path: &Path, text: &str) -> Result {
    fs::write(path, text).context(format_args!("cannot write {}", path.display()))
}
