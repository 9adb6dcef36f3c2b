//! Runs tests that may find, once they have started, that this machine cannot run them.
//!
//! Rust's own runner counts such a test as passed. This one counts it as ignored, and prints why.
//! A test stays an ordinary `#[test]` function, and calls [`skip`], [`unavailable`] or [`require`].
//! Each test runs in a process of its own, whose output is shown if it fails.
//!
//! A test target sets `harness = false` in `Cargo.toml`, and begins:
//!
//! ```text
//! #[macro_use(test)]
//! extern crate waypost_test_runner;
//!
//! use waypost_test_runner::main;
//! ```

use std::io::{self, Read};
use std::panic;
use std::process::{Command, ExitCode};

use clap::Parser;
use libtest_mimic::{Completion, Failed, Trial};

#[doc(hidden)]
pub use inventory;
pub use waypost_test_attribute::test;

/// In a test's own process, this variable holds the test's name.
const CHOSEN_TEST: &str = "WAYPOST_CHOSEN_TEST";
/// The exit status of a test that was skipped. Its last line of output says why.
const SKIPPED: u8 = 77;

#[doc(hidden)]
pub struct Test {
    pub path: &'static str,
    pub ignored: bool,
    pub run: fn() -> ExitCode,
}

inventory::collect!(Test);

#[doc(hidden)]
#[macro_export]
macro_rules! register {
    ($name:ident, $ignored:literal) => {
        $crate::inventory::submit! {
            $crate::Test {
                path: concat!(module_path!(), "::", stringify!($name)),
                ignored: $ignored,
                run: || ::std::process::Termination::report($name()),
            }
        }
    };
}

/// What a skipped test unwinds with, so that all it has made is dropped.
struct Skipped(String);

#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    usual: libtest_mimic::Arguments,
    /// Also run the tests whose names contain one of these
    further_filters: Vec<String>,
}

/// Ends the test as skipped, under CI too. This is for what CI does not have: peers and captures.
pub fn skip(why: &str) -> ! {
    panic::resume_unwind(Box::new(Skipped(why.to_owned())))
}

/// Ends the test as skipped, or fails it under CI. This is for what `scripts/test` provides.
#[track_caller]
pub fn unavailable(why: &str) -> ! {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{why}");
    skip(why)
}

/// The test is [`unavailable`] unless `program` is on the `PATH`, or is a file's absolute path.
#[track_caller]
pub fn require(program: &str) {
    let path = std::env::var_os("PATH").unwrap_or_default();
    if !std::env::split_paths(&path).any(|directory| directory.join(program).exists()) {
        unavailable(&format!("{program} is not installed"));
    }
}

/// A second run of some tests, with a variable set in their environment.
pub struct Repeat {
    /// Goes before each test's name.
    pub name: &'static str,
    pub variable: &'static str,
    /// The tests whose names start with one of these.
    pub tests: &'static [&'static str],
}

/// Takes the arguments of Rust's own runner.
pub fn main() -> ExitCode {
    main_with(&[])
}

pub fn main_with(repeats: &[Repeat]) -> ExitCode {
    let mut tests: Vec<&Test> = inventory::iter::<Test>().collect();
    tests.sort_by_key(|test| test.path);
    if let Ok(name) = std::env::var(CHOSEN_TEST) {
        let chosen = tests.iter().find(|test| test.name() == name);
        return chosen.expect("the name of a test").run_here();
    }
    let mut runs: Vec<_> = tests
        .iter()
        .map(|&test| (test.name().to_owned(), test, None))
        .collect();
    for repeat in repeats {
        for start in repeat.tests {
            let chosen = tests.iter().filter(|test| test.name().starts_with(start));
            assert!(
                chosen.clone().next().is_some(),
                "no test's name starts with {start}"
            );
            runs.extend(chosen.map(|&test| {
                (
                    format!("{}::{}", repeat.name, test.name()),
                    test,
                    Some(repeat.variable),
                )
            }));
        }
    }
    let CommandLine {
        mut usual,
        further_filters: mut filters,
    } = CommandLine::parse();
    if !filters.is_empty() {
        filters.extend(usual.filter.take());
        let matches = |name: &str, filter: &String| match usual.exact {
            true => name == filter,
            false => name.contains(filter),
        };
        runs.retain(|(name, ..)| filters.iter().any(|filter| matches(name, filter)));
    }
    let shows_output = usual.nocapture || usual.show_output;
    let trials = runs.into_iter().map(|(name, test, variable)| {
        Trial::ignorable_test(name, move || test.run_in_a_process(variable, shows_output))
            .with_ignored_flag(test.ignored)
    });
    libtest_mimic::run(&usual, trials.collect()).exit_code()
}

impl Test {
    /// The path without the crate.
    fn name(&self) -> &'static str {
        self.path.split_once("::").map_or("", |(_, name)| name)
    }

    fn run_here(&self) -> ExitCode {
        match panic::catch_unwind(self.run).map_err(|cause| cause.downcast::<Skipped>()) {
            Ok(status) => status,
            Err(Ok(skipped)) => {
                println!("{}", skipped.0);
                SKIPPED.into()
            }
            Err(Err(_)) => ExitCode::FAILURE,
        }
    }

    fn run_in_a_process(
        &self,
        variable: Option<&str>,
        shows_output: bool,
    ) -> Result<Completion, Failed> {
        let (mut reader, writer) = io::pipe()?;
        let mut process = Command::new(std::env::current_exe()?)
            .env(CHOSEN_TEST, self.name())
            .envs(variable.map(|name| (name, "1")))
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .spawn()?;
        let mut output = Vec::new();
        reader.read_to_end(&mut output)?;
        let (status, output) = (process.wait()?, String::from_utf8_lossy(&output));
        if status.code() == Some(SKIPPED.into()) {
            let why = output.lines().last().unwrap_or_default();
            return Ok(Completion::ignored_with(format!("skipped: {why}")));
        }
        if !status.success() {
            return Err(format!("{output}{status}").into());
        }
        if shows_output {
            print!("{output}");
        }
        Ok(Completion::Completed)
    }
}
