//! The commands, their help, and the arguments that several of them share.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};
use waypost_wire::{EidPrefix, InstanceId};

use super::{Result, init, monitor, show};
use crate::config::parse_prefix;
use crate::daemon::paths::default_control_socket;
use crate::ipc::{Client, Request};

const DEFAULT_CONFIG: &str = "/etc/waypost/waypost.toml";

/// LISP tunnel router and Map-Server with Publish/Subscribe (RFC 9437)
#[derive(Parser)]
#[command(
    name = "waypost",
    version,
    after_help = "Examples:
  waypost lab run mobility                 measure a host move in a testbed
  waypost init xtr --out waypost.toml      write a starting configuration
  waypost run --config waypost.toml        run the router
  waypost show map-cache                   see what it has learned
  waypost doctor                           find out why a packet does not arrive"
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the router or Map-Server in the foreground
    ///
    /// SIGHUP reloads the configuration. SIGTERM and SIGINT withdraw registrations and
    /// subscriptions, remove what was added to the host, and exit with status 0.
    #[command(after_help = "Example:\n  waypost run --config waypost.toml")]
    Run(ConfigFile),

    /// Validate a configuration file, with no privilege and no traffic
    #[command(after_help = "Example:\n  waypost check --config waypost.toml && waypost reload")]
    Check(ConfigFile),

    /// Write a commented starting configuration, with fresh keys
    #[command(after_help = "Example:\n  waypost init xtr --out /etc/waypost/waypost.toml")]
    Init(init::Arguments),

    /// Print one of the running daemon's tables
    #[command(after_help = "Examples:
  waypost show status
  waypost show map-cache 10.0.2.7          the longest match for an address
  waypost show subscriptions --json")]
    Show(show::Arguments),

    /// Print the running daemon's events as they happen
    #[command(after_help = "Example:\n  waypost monitor --json | jq .event")]
    Monitor(monitor::Arguments),

    /// Have the running daemon subscribe to a prefix, until it stops or is told otherwise
    #[command(after_help = "Example:\n  waypost subscribe 10.0.0.0/16")]
    Subscribe {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        socket: Socket,
    },

    /// Have the running daemon end a subscription, or carve a prefix out of a wider one
    #[command(after_help = "Example:\n  waypost unsubscribe 10.0.9.0/24")]
    Unsubscribe {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        socket: Socket,
    },

    /// Have the running daemon forget what it has learned
    #[command(subcommand)]
    Clear(Clear),

    /// Have the running daemon read its configuration again
    ///
    /// If the file is bad, the old configuration keeps running and the error is printed here.
    #[command(after_help = "Example:\n  waypost check && waypost reload")]
    Reload {
        #[command(flatten)]
        socket: Socket,
    },

    /// Print the completion script for a shell
    #[command(after_help = "Example:\n  source <(waypost completions bash)")]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },

    /// Write the man pages into a directory
    #[command(after_help = "Example:\n  waypost man /usr/local/share/man/man1")]
    Man {
        /// Created if it is missing
        #[arg(value_hint = ValueHint::DirPath)]
        directory: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum Clear {
    /// Drop the learned mappings inside a prefix, or all of them
    #[command(after_help = "Example:\n  waypost clear map-cache 10.0.2.0/24")]
    MapCache {
        #[command(flatten)]
        filter: Filter,
        #[command(flatten)]
        socket: Socket,
    },
}

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(short, long, value_name = "FILE", default_value = DEFAULT_CONFIG, value_hint = ValueHint::FilePath)]
    pub config: PathBuf,
}

#[derive(Args)]
pub struct Socket {
    /// The daemon's control socket [default: that of this network namespace]
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath)]
    socket: Option<PathBuf>,
}

impl Socket {
    pub fn ask(&self, request: Request) -> Result<Client> {
        Ok(Client::ask(
            &self.socket.clone().unwrap_or_else(default_control_socket),
            &request,
        )?)
    }
}

#[derive(Args)]
pub struct Target {
    /// An address or a prefix
    eid: String,
    /// Its instance ID [default: 0]
    #[arg(long, value_name = "ID")]
    instance_id: Option<InstanceId>,
}

impl Target {
    pub fn prefix(&self) -> Result<EidPrefix> {
        prefix(&self.eid, self.instance_id)
    }
}

#[derive(Args)]
pub struct Filter {
    /// Limits the map-cache to what concerns this EID
    eid: Option<String>,
    /// The EID's instance ID [default: 0]
    #[arg(long, value_name = "ID", requires = "eid")]
    instance_id: Option<InstanceId>,
}

impl Filter {
    pub fn prefix(&self) -> Result<Option<EidPrefix>> {
        self.eid
            .as_ref()
            .map(|eid| prefix(eid, self.instance_id))
            .transpose()
    }
}

fn prefix(text: &str, instance: Option<InstanceId>) -> Result<EidPrefix> {
    Ok(parse_prefix(text, instance)
        .map_err(|(what, fix)| format!("{text}: {what}\n  fix: {fix}"))?)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn examples(command: &clap::Command) -> Vec<String> {
        let help = command
            .get_after_help()
            .map(ToString::to_string)
            .unwrap_or_default();
        let own = help
            .lines()
            .filter_map(|line| line.strip_prefix("  waypost "))
            .map(str::to_owned);
        own.chain(command.get_subcommands().flat_map(examples))
            .collect()
    }

    #[test]
    fn every_example_in_the_help_parses() {
        Arguments::command().debug_assert();
        let examples = examples(&Arguments::command());
        assert!(examples.len() > 10);
        for example in examples {
            // A remark follows two spaces, and the next command a shell operator.
            let words = example
                .split(' ')
                .take_while(|word| !["", "|", "&&"].contains(word));
            let parsed = Arguments::try_parse_from(["waypost"].into_iter().chain(words));
            assert!(parsed.is_ok(), "{example}: {}", parsed.err().unwrap());
        }
    }
}
