//! The commands and their help.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueHint};

use super::options::{ConfigFile, EidArgument, EidFilter, Socket};
use super::{doctor, init, lig, monitor, show};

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
    Init(init::InitArguments),

    /// Check the configuration, the host and the servers, and print the fix for each problem
    ///
    /// It changes nothing on this host, and exits with status 1 if it finds a problem.
    #[command(after_help = "Examples:
  waypost doctor
  waypost doctor 10.0.2.7                  why does a packet for it not arrive?")]
    Doctor(doctor::DoctorArguments),

    /// Print one of the running daemon's tables
    #[command(after_help = "Examples:
  waypost show status
  waypost show map-cache 10.0.2.7          the longest match for an address
  waypost show subscriptions --json")]
    Show(show::ShowArguments),

    /// Print the running daemon's events as they happen
    #[command(after_help = "Example:\n  waypost monitor --json | jq .event")]
    Monitor(monitor::MonitorArguments),

    /// Look up a mapping, or watch it change
    ///
    /// It asks from a port and under an xTR-ID of its own, so it works beside a running daemon or
    /// without one, and needs no privilege.
    #[command(after_help = "Examples:
  waypost lig 10.0.2.7 --map-resolver 192.0.2.100
  waypost lig 10.0.0.0/16 --subscribe      with the daemon's Map-Resolver and key
  waypost lig 10.0.2.7 -m 192.0.2.100 --subscribe --key-file pubsub.key --json")]
    Lig(lig::LigArguments),

    /// Have the running daemon subscribe to a prefix, until it stops or is told otherwise
    #[command(after_help = "Example:\n  waypost subscribe 10.0.0.0/16")]
    Subscribe {
        #[command(flatten)]
        target: EidArgument,
        #[command(flatten)]
        socket: Socket,
    },

    /// Have the running daemon end a subscription, or carve a prefix out of a wider one
    #[command(after_help = "Example:\n  waypost unsubscribe 10.0.9.0/24")]
    Unsubscribe {
        #[command(flatten)]
        target: EidArgument,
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

    /// Have the running daemon become the binary that is installed now
    ///
    /// It keeps its process ID, its registrations and its subscriptions, and reads its whole
    /// configuration again. If the new binary refuses the file, the old daemon keeps running.
    #[command(after_help = "Example:\n  waypost restart")]
    Restart {
        #[command(flatten)]
        socket: Socket,
    },

    /// Measure convergence in a testbed of network namespaces
    ///
    /// It runs as root, or as any user where user namespaces are allowed, and leaves the
    /// machine's own network alone.
    #[command(after_help = "Examples:\n  waypost lab list\n  waypost lab run mobility")]
    Lab(waypost_lab::Command),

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
        filter: EidFilter,
        #[command(flatten)]
        socket: Socket,
    },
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
