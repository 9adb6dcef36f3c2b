//! `waypost lab` and its subcommands.

mod background;
mod by_hand;
mod output;
mod run;
mod sweep;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Subcommand, ValueHint};
use waypost_testbed::Result;

use crate::scenario::{BUILT_IN, Mode};
use output::print;

/// The status of a run in which some move did not converge. Other failures have 1.
const NOT_CONVERGED: u8 = 3;

/// The arguments of `waypost lab`.
#[derive(Args)]
pub struct Command {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Build a scenario's testbed, measure its moves, report, and remove it
    ///
    /// The status is 0 if every move converged, and 3 if any did not.
    #[command(after_help = "Examples:
  waypost lab run mobility
  waypost lab run host-move --out results --pcap
  waypost lab run fan-out --routers 50 --mode pubsub")]
    Run(run::Arguments),

    /// Run a scenario once for each of several values, and plot convergence against them
    ///
    /// The status is 0 if every move converged, and 3 if any did not.
    #[command(after_help = "Examples:
  waypost lab sweep rloc-change delay 1ms,5ms,20ms --moves 20 --out results
  waypost lab sweep lossy control-loss 0%,5%,10%,20% --moves 50 --out results
  waypost lab sweep churn rate 100,1000,3000 --out results")]
    Sweep(sweep::Arguments),

    /// List the built-in scenarios
    List,

    /// Check a scenario and print it, as a file to start from
    #[command(after_help = "Example:\n  waypost lab show lossy")]
    Show {
        /// A built-in name or a file
        #[arg(value_hint = ValueHint::FilePath)]
        scenario: PathBuf,
    },

    /// Build the testbed of a scenario's first move, and leave it running
    #[command(after_help = "Example:\n  waypost lab up border --mode smr")]
    Up(Up),

    /// Run a command in a node of a running testbed
    #[command(after_help = "Examples:
  waypost lab exec host1 ping 10.0.0.2
  waypost lab exec router1 waypost show map-cache")]
    Exec {
        #[command(flatten)]
        lab: Name,
        /// One of those that `up` listed
        node: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },

    /// Make one move in a running testbed, and print what it measured
    Move(Name),

    /// Remove a running testbed
    Down(Name),
}

#[derive(Args)]
struct Up {
    /// A built-in name or a file
    #[arg(default_value = "mobility", value_hint = ValueHint::FilePath)]
    scenario: PathBuf,
    /// How the ITRs learn of a change [default: the scenario's first]
    #[arg(long, ignore_case = true)]
    mode: Option<Mode>,
    /// Stay in the foreground until interrupted or taken down
    #[arg(long)]
    foreground: bool,
    #[command(flatten)]
    lab: Name,
}

#[derive(Args)]
struct Name {
    /// Tells testbeds apart when several are up
    #[arg(long, default_value = "default", value_parser = plain_name)]
    name: String,
}

impl Command {
    pub fn execute(self) -> Result<ExitCode> {
        match self.action {
            Action::Run(arguments) => return run::run(&arguments).map(status),
            Action::Sweep(arguments) => return sweep::sweep(&arguments).map(status),
            Action::List => print(&list()?)?,
            Action::Show { scenario } => {
                print(&toml::to_string(&crate::scenario::load(&scenario)?)?)?
            }
            Action::Up(up) if up.foreground => {
                background::serve_until_down(&up.scenario, up.mode, &up.lab.name)?
            }
            Action::Up(up) => return by_hand::up(&up.lab.name),
            Action::Exec { lab, node, command } => by_hand::exec(&lab.name, node, &command)?,
            Action::Move(lab) => return by_hand::make_move(&lab.name).map(status),
            Action::Down(lab) => by_hand::down(&lab.name)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn list() -> Result<String> {
    let line = |(name, _): &(&str, _)| {
        Ok(format!(
            "{name:16}{}\n",
            crate::scenario::load(name.as_ref())?.description
        ))
    };
    BUILT_IN.iter().map(line).collect()
}

fn status(converged: bool) -> ExitCode {
    ExitCode::from(if converged { 0 } else { NOT_CONVERGED })
}

fn plain_name(name: &str) -> Result<String, &'static str> {
    let plain = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    match plain && (1..=64).contains(&name.len()) {
        true => Ok(name.to_owned()),
        false => Err("use up to 64 letters, digits, dots, dashes and underscores"),
    }
}
