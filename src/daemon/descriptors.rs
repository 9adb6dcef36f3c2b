//! File descriptors. Each instance takes one for each forwarding thread, so a router with many
//! tenants needs more than the 1,024 that a process usually starts with.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use waypost_config::Config;
use waypost_datapath::Settings;

/// For the store, the log, netlink, the event loops, and the operators' connections.
const RESERVE: usize = 128;

/// The soft limit is low only for the sake of programs that use select(2).
pub fn raise_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// The datapath's settings, with fewer threads if the hard limit has no room for more.
pub fn fit_threads(config: &Config) -> Settings {
    let settings = &config.datapath;
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(usize::MAX, |(soft, _)| soft as usize);
    let needed = |threads: usize| {
        let queues = settings.devices.len() * (threads + usize::from(threads > 1));
        let (source_ports, roaming) = (
            2 * (settings.source_ports + 1),
            2 * config.host.dynamic.len(),
        );
        queues + 4 * threads + source_ports + roaming + RESERVE
    };
    let wanted = settings.thread_count();
    let threads = (2..=wanted)
        .rev()
        .find(|&threads| needed(threads) <= limit)
        .unwrap_or(1);
    if threads < wanted {
        tracing::warn!(
            "forwarding with {threads} of {wanted} threads, since the limit on open files is {limit}; raise it to {}",
            needed(wanted)
        );
    }
    Settings {
        threads: Some(threads),
        ..settings.clone()
    }
}
