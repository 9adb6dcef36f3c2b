//! The doctor's verdicts, printed as they are reached, since a silent server takes a while.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use waypost_linux::Problem;
use waypost_toml_file::printable;

/// More of one kind would bury the rest.
const MAX_OF_A_KIND: usize = 5;

#[derive(Default)]
pub struct Findings {
    problems: usize,
    warnings: usize,
}

impl Findings {
    pub fn ok(&mut self, what: impl Display) {
        print("ok", what);
    }

    /// Something that may be meant, or that only costs speed.
    pub fn warning(&mut self, what: impl Display, fix: impl Display) {
        self.warnings += 1;
        print("warning", what);
        print("", format_args!("fix: {fix}"));
    }

    /// Something that stops the daemon or loses packets.
    pub fn problem(&mut self, what: impl Display, fix: impl Display) {
        self.problems += 1;
        print("PROBLEM", what);
        print("", format_args!("fix: {fix}"));
    }

    /// Reports the problems, or else `all_well` if it says anything.
    pub fn each(&mut self, problems: Vec<Problem>, all_well: Option<String>) {
        if let Some(all_well) = all_well.filter(|_| problems.is_empty()) {
            self.ok(all_well);
        }
        for Problem { what, fix } in problems.iter().take(MAX_OF_A_KIND) {
            self.problem(what, fix);
        }
        let more = problems.len().saturating_sub(MAX_OF_A_KIND);
        if more > 0 {
            self.problems += more;
            print("", format_args!("and {more} more"));
        }
    }

    pub fn conclude(self) -> io::Result<ExitCode> {
        let problems = match self.problems {
            0 => "No problems".to_owned(),
            count => counted(count, "problem"),
        };
        let warnings = match self.warnings {
            0 => String::new(),
            count => format!(", {}", counted(count, "warning")),
        };
        writeln!(io::stdout(), "\n{problems}{warnings}.")?;
        Ok(ExitCode::from(u8::from(self.problems > 0)))
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    match (count, noun.ends_with('x')) {
        (1, _) => format!("1 {noun}"),
        (_, true) => format!("{count} {noun}es"),
        (_, false) => format!("{count} {noun}s"),
    }
}

/// If the output is closed, `conclude` will find that too.
fn print(verdict: &str, text: impl Display) {
    let _ = writeln!(io::stdout(), "{verdict:9}{}", printable(&text.to_string()));
}
