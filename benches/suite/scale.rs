//! A router that subscribes to a million prefixes.

use std::thread;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use waypost::ipc::{Client, Counters, Request, Status};
use waypost_testbed::{Error, Node, Options, PATIENCE, Result, Site};

use crate::arguments::Arguments;
use crate::registrar::{self, Registrar};
use crate::report::{Line, Samples, Target};

pub const MILLION: u32 = 1_000_000;

pub fn transfer(arguments: &Arguments, row: &str) -> Result {
    let mut sizes = Vec::new();
    for count in [MILLION, MILLION / 10] {
        let sites = arguments.two_sites(options())?;
        Registrar::new(&sites)?.fill(count)?;
        sizes.push((sites, count));
    }
    let samples = arguments.take_turns(&mut sizes, |(sites, count)| {
        // A new process, so that no memory is reused.
        sites.a.daemon.stop()?;
        sites.a.daemon.restart()?;
        sites.a.ping(&sites.b)?;
        let before = sites.a.daemon.usage()?.resident_bytes;
        let time = subscribe(&sites.a, *count)?;
        let grown = sites.a.daemon.usage()?.resident_bytes - before;
        Ok([time.as_secs_f64() * 1e6, grown as f64].map(|total| total / f64::from(*count)))
    })?;
    let ([large, memory], [small, _]) = (&samples[0], &samples[1]);
    Line::new(
        "For each of 1,000,000 prefixes",
        large,
        "µs",
        Target::AtMost(1.2, 1.0),
    )
    .against("Of 100,000", small)
    .print(row);
    Line::new(
        "A router's memory for each",
        memory,
        "bytes",
        Target::AtMost(300.0, 300.0),
    )
    .print(row);
    Ok(())
}

pub fn server_memory(arguments: &Arguments, row: &str) -> Result {
    let sites = arguments.two_sites(options())?;
    let before = sites.map_server.daemon.usage()?.resident_bytes;
    Registrar::new(&sites)?.fill(MILLION)?;
    let grown = sites.map_server.daemon.usage()?.resident_bytes - before;
    let each = Samples(vec![grown as f64 / f64::from(MILLION)]);
    Line::new(
        "For each of 1,000,000 registrations",
        &each,
        "bytes",
        Target::AtMost(400.0, 250.0),
    )
    .print(row);
    Ok(())
}

pub fn options() -> Options<'static> {
    Options {
        map_server: registrar::SERVER_CONFIG,
        ..Options::default()
    }
}

/// How long it takes from subscribing until the cache has grown by `count`.
pub fn subscribe(site: &Site, count: u32) -> Result<Duration> {
    let size = || {
        Result::<_>::Ok(
            ask::<Status>(&site.router, Request::Status)?
                .sizes
                .map_cache,
        )
    };
    let wanted = size()? + count as usize;
    let request = Request::Subscribe(registrar::SPACE.parse()?);
    let start = Instant::now();
    Client::ask(&site.router.control_socket(), &request)?.next_row::<()>()?;
    while size()? < wanted {
        if start.elapsed() > 2 * PATIENCE {
            return Err(Error::new(format!(
                "the cache stayed at {} entries",
                size()?
            )));
        }
        thread::sleep(Duration::from_millis(2));
    }
    Ok(start.elapsed())
}

pub fn control_counter(node: &Node, name: &str) -> Result<u64> {
    Ok(ask::<Counters>(node, Request::Counters)?.control[name])
}

/// Asks directly, because starting `waypost show` would disturb what is being timed.
fn ask<T: DeserializeOwned>(node: &Node, request: Request) -> Result<T> {
    let answer = Client::ask(&node.control_socket(), &request)?.next_row()?;
    answer.ok_or_else(|| Error::new("the daemon's answer was empty"))
}
