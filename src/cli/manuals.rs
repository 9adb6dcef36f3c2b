//! Man pages and shell completions, made from the same definitions as `--help`.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_mangen::Man;

use super::arguments::Arguments;
use super::common::Result;

pub fn completions(shell: clap_complete::Shell) -> Result {
    // The generator panics when a write fails, so it is not given a pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "waypost", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn man_pages(directory: &Path) -> Result {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(directory)
        .and_then(|()| write_pages(&command, directory))
        .map_err(|cause| format!("cannot write to {}: {cause}", directory.display()).into())
}

fn write_pages(command: &Command, directory: &Path) -> io::Result<()> {
    let man = Man::new(command.clone()).source(concat!("waypost ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    // The generator has one heading for whatever follows the help, and here that is examples.
    let page = String::from_utf8_lossy(&page)
        .replace(".SH EXTRA\nExamples:\n", ".SH EXAMPLES\n")
        .replace(".SH EXTRA\nExample:\n", ".SH EXAMPLE\n");
    fs::write(directory.join(man.get_filename()), page)?;
    let mut shown = command
        .get_subcommands()
        .filter(|inner| !inner.is_hide_set());
    shown.try_for_each(|inner| write_pages(inner, directory))
}
