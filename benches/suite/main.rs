//! The benchmark suite. Every figure is measured in turns with its baseline, in the same run.

mod bare;
mod cpu;
mod fan_out;
mod forwarding;
mod network;
mod oor;
mod plan;
mod registrar;
mod report;
mod router;
mod scale;
mod table;
mod traffic;

use std::time::Instant;

use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use waypost_testbed::{Error, Family, Result};

use plan::Plan;

/// A name, what is measured, and how.
type Row = (&'static str, &'static str, fn(&Plan) -> Result);

#[rustfmt::skip]
const ROWS: &[Row] = &[
    ("tcp-ipv4", "one TCP stream, IPv4 in IPv4", |plan| forwarding::tcp(plan, Family::V4, None)),
    ("tcp-ipv6", "one TCP stream, IPv6 in IPv6", |plan| forwarding::tcp(plan, Family::V6, None)),
    ("tcp-cubic", "one TCP stream, IPv4 in IPv4, under CUBIC", |plan| forwarding::tcp(plan, Family::V4, Some("cubic"))),
    ("segmented-ipv4", "one TCP stream, the underlay's segmentation offloads off", |plan| forwarding::segmented(plan, Family::V4)),
    ("segmented-ipv6", "the same over IPv6", |plan| forwarding::segmented(plan, Family::V6)),
    ("udp-one-flow", "64-byte datagrams delivered, one flow", forwarding::udp_one_flow),
    ("udp-many-flows", "64-byte datagrams delivered, 1,000 flows", forwarding::udp_many_flows),
    ("ping-idle", "round trip on an idle path", forwarding::ping_idle),
    ("ping-loaded", "round trip beside one TCP stream", forwarding::ping_loaded),
    ("oor", "one TCP stream against Open Overlay Router", forwarding::against_oor),
    ("rloc-change", "packets lost to a change of RLOC, at one a millisecond", router::rloc_change),
    ("idle-router", "memory and CPU time of an idle router", router::idle),
    ("lookup-ipv4", "random lookups among 1,000,000 IPv4 prefixes", |plan| table::lookups(plan, table::ipv4)),
    ("lookup-ipv6", "random lookups among 1,000,000 IPv6 prefixes", |plan| table::lookups(plan, table::ipv6)),
    ("lookup-hosts", "random lookups among 1,000,000 IPv6 hosts", |plan| table::lookups(plan, table::ipv6_hosts)),
    ("update-ipv4", "one update and swap among IPv4 prefixes", |plan| table::updates(plan, table::ipv4)),
    ("update-ipv6", "one update and swap among IPv6 prefixes", |plan| table::updates(plan, table::ipv6)),
    ("churn", "forwarding with 1,000,000 prefixes and 1,000 publications a second", scale::churn),
    ("fan-out", "one change published to 10,000 subscribers", fan_out::run),
    ("transfer", "a wide subscription's first transfer, and its memory", scale::transfer),
];

fn main() -> Result {
    let plan = Plan::parse();
    let matches = |name: &str, filter: &String| name.contains(filter.as_str());
    let is_known = |filter: &&String| ROWS.iter().any(|(name, ..)| matches(name, filter));
    if let Some(unknown) = plan.rows.iter().find(|filter| !is_known(filter)) {
        let names: Vec<_> = ROWS.iter().map(|(name, ..)| *name).collect();
        return Err(Error::new(format!(
            "no row has {unknown:?} in its name; they are {}",
            names.join(", ")
        )));
    }
    // Each of the many flows has a socket.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;

    println!("{}", machine()?);
    println!(
        "Medians of {} rounds, then the lowest and the highest.",
        plan.rounds
    );
    let (start, mut failed) = (Instant::now(), Vec::new());
    for (name, description, measure) in ROWS {
        if plan.rows.is_empty() || plan.rows.iter().any(|filter| matches(name, filter)) {
            println!("\n{name}: {description}");
            if let Err(error) = measure(&plan) {
                println!("  FAILED: {error}");
                failed.push(*name);
            }
        }
    }
    println!("\nTook {} s.", start.elapsed().as_secs());
    match failed.is_empty() {
        true => Ok(()),
        false => Err(Error::new(format!(
            "could not measure {}",
            failed.join(", ")
        ))),
    }
}

fn machine() -> Result<String> {
    let processors = std::fs::read_to_string("/proc/cpuinfo")?;
    let model = processors
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let cores = std::thread::available_parallelism()?;
    let congestion = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control")?;
    let (kernel, congestion) = (kernel.trim(), congestion.trim());
    Ok(format!(
        "{model}, {cores} cores, Linux {kernel}, TCP with {congestion}"
    ))
}
