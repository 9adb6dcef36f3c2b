//! Standard output.

use std::io::{self, Write};

use waypost_testbed::Result;

/// A reader that has seen enough, as `head` does, is no failure.
pub fn print(text: &str) -> Result {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
