//! The command line.

mod advice;
mod arguments;
mod common;
mod doctor;
mod init;
mod inquiry;
mod lig;
mod locate;
mod manuals;
mod monitor;
mod options;
mod restart;
mod rows;
mod show;
mod table;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use waypost_config::Config;
use waypost_control::SubscriptionRow;
use waypost_toml_file::printable;
use waypost_wire::{EidPrefix, InstanceId};

use self::arguments::{Arguments, Clear, Command};
use self::common::{Result, failure, warn};
use self::options::Socket;
use crate::ipc::Request;

pub fn main() -> ExitCode {
    match execute(Arguments::parse().command) {
        Ok(status) => status,
        // The reader has seen enough, as with `waypost show map-cache | head`.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let lines: Vec<_> = error.to_string().lines().map(printable).collect();
            let _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Run(file) => crate::daemon::run(file.path()?)?,
        Command::Check(file) => check(file.path()?)?,
        Command::Init(arguments) => init::run(&arguments)?,
        Command::Doctor(arguments) => return doctor::run(&arguments),
        Command::Show(arguments) => show::run(&arguments)?,
        Command::Monitor(arguments) => monitor::run(&arguments)?,
        Command::Lig(arguments) => lig::run(&arguments)?,
        Command::Subscribe { target, socket } => {
            let prefix = target.prefix()?;
            let done =
                format!("subscribing to {prefix}; `waypost show subscriptions` has the result");
            tell(&socket, Request::Subscribe(prefix), &done)?;
        }
        Command::Unsubscribe { target, socket } => unsubscribe(&socket, target.prefix()?)?,
        Command::Clear(Clear::MapCache { filter, socket }) => {
            tell(&socket, Request::Clear(filter.prefix()?), "cleared")?;
        }
        Command::Reload { socket } => tell(&socket, Request::Reload, "reloaded")?,
        Command::Restart { socket } => restart::run(&socket)?,
        Command::Lab(lab) => return Ok(lab.execute().map_err(|error| error.to_string())?),
        Command::Completions { shell } => manuals::completions(shell)?,
        Command::Man { directory } => manuals::man_pages(&directory)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn check(path: &Path) -> Result {
    let config = Config::load(path)?;
    advice::likely_mistakes(&config)
        .into_iter()
        .for_each(|mistake| warn(failure(mistake)));
    let roles = config.daemon.roles.join(", ");
    let name = printable(&path.to_string_lossy());
    Ok(writeln!(io::stdout(), "{name} is valid ({roles})")?)
}

fn unsubscribe(socket: &Socket, prefix: EidPrefix) -> Result {
    let mut subscriptions = socket.ask(Request::Subscriptions)?;
    while let Some(row) = subscriptions.next_row::<SubscriptionRow>()? {
        if EidPrefix::new(InstanceId(row.instance_id), row.prefix).covers(prefix) {
            let done = format!("unsubscribing from {prefix}");
            return tell(socket, Request::Unsubscribe(prefix), &done);
        }
    }
    Ok(writeln!(
        io::stdout(),
        "no subscription covers {prefix}, so nothing was done"
    )?)
}

/// Gives the daemon a command, and says `done` once it has taken it.
fn tell(socket: &Socket, request: Request, done: &str) -> Result {
    socket.ask(request)?.next_row::<serde::de::IgnoredAny>()?;
    Ok(writeln!(io::stdout(), "{done}")?)
}
