//! `waypost lab`, run as a user would. Times are checked only against the least that links allow.

mod by_hand;
mod crowds;
mod faults;
mod isolation;
mod scenarios;
mod sweep;

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

/// With nothing on its `PATH`, since the lab needs no other program.
fn lab(arguments: &str) -> Command {
    let mut command = Command::new(WAYPOST);
    command
        .arg("lab")
        .args(arguments.split(' '))
        .env("PATH", "/nonexistent");
    command
}

/// Standard output and then standard error of a command that has to end with `status`.
#[track_caller]
fn expect(status: i32, output: Output) -> String {
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert_eq!(output.status.code(), Some(status), "{text}");
    text
}

struct Run {
    table: String,
    results: Value,
    out: TempDir,
}

impl Run {
    fn built_in(arguments: &str) -> Result<Self> {
        Self::start(tempfile::tempdir()?, arguments, 0)
    }

    fn file(scenario: &str, status: i32) -> Result<Self> {
        let out = tempfile::tempdir()?;
        fs::write(out.path().join("own.toml"), scenario)?;
        Self::start(out, "own.toml", status)
    }

    fn start(out: TempDir, arguments: &str, status: i32) -> Result<Self> {
        let output = lab(&format!("run {arguments} --out ."))
            .current_dir(&out)
            .output()?;
        let table = expect(status, output);
        eprintln!("{table}");
        let results = serde_json::from_slice(&fs::read(out.path().join("results.json"))?)?;
        Ok(Self {
            table,
            results,
            out,
        })
    }

    fn read(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(self.out.path().join(name))?)
    }

    fn series(&self, kind: &str, mode: &str) -> &Value {
        let mut all = items(&self.results["series"]).iter();
        all.find(|series| series["kind"] == kind && series["mode"] == mode)
            .expect("such a series")
    }

    /// Every flow came back, by the steps of the timeline, and no sooner than the links allow.
    fn assert_plausible(&self) {
        for series in items(&self.results["series"]) {
            for sender in senders(series) {
                let steps = [
                    "detected_ms",
                    "registered_ms",
                    "converged_ms",
                    "first_packet_ms",
                ];
                assert!(
                    steps.map(|step| number(&sender[step])).is_sorted(),
                    "{sender}"
                );
                // Jitter and the phase of a probe can take a little off.
                let least = 0.8 * number(&sender["ideal"]["converged_ms"]);
                assert!(number(&sender["converged_ms"]) >= least, "{sender}");
            }
        }
    }
}

#[track_caller]
fn items(list: &Value) -> &[Value] {
    list.as_array()
        .filter(|items| !items.is_empty())
        .expect("a list with something in it")
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

fn senders(series: &Value) -> impl Iterator<Item = &Value> {
    items(&series["moves"])
        .iter()
        .flat_map(|made| items(&made["senders"]))
}

fn summary<'a>(series: &'a Value, measure: &str) -> &'a Value {
    let mut rows = items(&series["summary"]).iter();
    rows.find(|row| row["measure"] == measure)
        .expect("such a measure")
}
