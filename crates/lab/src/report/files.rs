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
    let mut sections = Vec::new();
    for comparison in report.comparisons() {
        let first = &comparison.0[0].series;
        let plots = [plots::cdf(comparison)?, plots::timeline(comparison)?];
        for (name, plot) in ["cdf", "timeline"].iter().zip(&plots) {
            write(&format!("{}-{}-{name}.svg", first.step, first.kind), plot)?;
        }
        sections.push((comparison, plots));
    }
    write("report.html", &html::page(report, &sections)?)
}

pub fn write_file(path: &Path, text: &str) -> Result {
    fs::write(path, text).context(format_args!("cannot write {}", path.display()))
}
