//! `waypost init`: one of the example files, with fresh keys.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum, ValueHint};
use rand::distr::{Alphanumeric, SampleString};

use super::common::Result;

/// The stand-ins for secrets in the example files.
pub const EXAMPLE_SECRETS: [&str; 2] = ["example site key", "example subscriber key"];

/// Letters and digits that hold 256 bits.
const SECRET_LENGTH: usize = 43;

#[derive(Args)]
pub struct InitArguments {
    /// What the machine is to be
    #[arg(ignore_case = true)]
    role: Template,
    /// Create this file, closed to other users, instead of printing
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    out: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Template {
    /// A site's router: ITR and ETR
    #[value(aliases = ["itr", "etr"])]
    Xtr,
    /// Map-Server and Map-Resolver
    MapServer,
    /// The border with the rest of the network: PITR and PETR
    #[value(aliases = ["pitr", "petr"])]
    Border,
    /// A re-encapsulating router
    Rtr,
    /// A public Map-Server that is also the relay for routers behind a NAT
    Relay,
    /// A host that is its own router, and changes uplinks
    MobileNode,
}

pub fn run(arguments: &InitArguments) -> Result {
    let text = starting_file(arguments.role);
    let Some(path) = &arguments.out else {
        return Ok(io::stdout().write_all(text.as_bytes())?);
    };
    let name = path.display();
    create(path, &text).map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists => format!(
            "{name} exists, and is left as it is\n  fix: move it away, or name another file"
        ),
        _ => format!("cannot create {name}: {cause}"),
    })?;
    Ok(writeln!(
        io::stdout(),
        "wrote {name}; put in your addresses, then run `waypost doctor --config {name}`"
    )?)
}

fn starting_file(role: Template) -> String {
    let example = match role {
        Template::Xtr => include_str!("../../examples/xtr.toml"),
        Template::MapServer => include_str!("../../examples/map-server.toml"),
        Template::Border => include_str!("../../examples/border.toml"),
        Template::Rtr => include_str!("../../examples/rtr.toml"),
        Template::Relay => include_str!("../../examples/relay.toml"),
        Template::MobileNode => include_str!("../../examples/mobile-node.toml"),
    };
    EXAMPLE_SECRETS
        .iter()
        .fold(example.to_owned(), |text, stand_in| {
            text.replace(
                stand_in,
                &Alphanumeric.sample_string(&mut rand::rng(), SECRET_LENGTH),
            )
        })
}

fn create(path: &Path, text: &str) -> io::Result<()> {
    let directory = path.parent().unwrap_or(path);
    fs::create_dir_all(directory)?;
    // A set-group-ID directory, like the package's, hands the file to the daemon's group.
    let for_group = fs::metadata(directory.join("."))?.mode() & libc::S_ISGID != 0;
    let mode = if for_group { 0o640 } else { 0o600 };
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)?
        .write_all(text.as_bytes())
}
