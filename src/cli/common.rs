//! What every command needs: its result, warnings, JSON lines and an event loop.

use std::error::Error;
use std::io::{self, Write};

use waypost_linux::Problem;

pub type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

pub fn failure(Problem { what, fix }: Problem) -> Box<dyn Error> {
    format!("{what}\n  fix: {fix}").into()
}

pub fn warn(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(work)
}

/// Writes one JSON value on a line of its own.
pub fn write_json(out: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}
