//! Man pages and shell completions, made from the same definitions as `--help`.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use clap::CommandFactory;

use super::Result;
use super::arguments::Arguments;

pub fn completions(shell: clap_complete::Shell) -> Result {
    // The generator panics when a write fails, so it is not given a pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "waypost", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn man_pages(directory: &Path) -> Result {
    fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), directory))
        .map_err(|cause| format!("cannot write to {}: {cause}", directory.display()).into())
}
