//! `waypost lab sweep`.

use std::fs;

use clap::Args;
use waypost_testbed::{Context, Result};
use waypost_toml_file::printable;

use super::output::print;
use super::run;
use crate::report::{Sweep, write_all};
use crate::scenario::Parameter;

#[derive(Args)]
#[group(id = "sweep")]
pub struct Arguments {
    #[command(flatten)]
    run: run::Arguments,
    /// What to vary
    #[arg(ignore_case = true)]
    parameter: Parameter,
    /// Its values, as a scenario file has them
    #[arg(required = true, value_delimiter = ',')]
    values: Vec<String>,
}

/// Returns whether every move converged.
pub fn sweep(
    Arguments {
        run,
        parameter,
        values,
    }: &Arguments,
) -> Result<bool> {
    let usual = run.scenario()?;
    let (mut numbers, mut scenarios) = (Vec::new(), Vec::new());
    for text in values {
        let mut scenario = usual.clone();
        let number = parameter.set(&mut scenario, text)?;
        if !numbers.contains(&number) {
            numbers.push(number);
            scenarios.push(scenario);
        }
    }
    let progress = run.prepare(&scenarios)?;
    let (mut sweep, mut converged) = (Sweep::new(*parameter), true);
    for (number, scenario) in numbers.into_iter().zip(&scenarios) {
        let out = run.out.as_ref().map(|out| out.join(number.to_string()));
        if let Some(out) = &out {
            fs::create_dir_all(out).context(format_args!("cannot create {}", out.display()))?;
        }
        let report = run.measure(scenario, out.as_deref(), &progress)?;
        if let Some(out) = &out {
            write_all(&report, out)?;
        }
        converged &= report.all_converged();
        sweep.add(number, &report);
    }
    progress.finish_and_clear();
    print(&format!("Scenario {}.\n{sweep}", printable(&usual.name)))?;
    if let Some(out) = &run.out {
        sweep.write(out)?;
        print(&format!(
            "\nPlots and sweep.csv: {}\n",
            printable(&out.to_string_lossy())
        ))?;
    }
    Ok(converged)
}
