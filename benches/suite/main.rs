//! The benchmark suite. Every figure is measured in turns with its baseline, in the same run.

mod arguments;
mod bare;
mod churn;
mod cpu;
mod fan_out;
mod forwarding;
mod main_table;
mod network;
mod oor;
mod registrar;
mod relay;
mod report;
mod router;
mod scale;
mod table;
mod traffic;

use std::time::Instant;

use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use waypost_testbed::{Error, Family, Result};

use Family::{V4, V6};
use Underlay::{Segmented, Veth, Wire};
use arguments::Arguments;
use forwarding::Load::{self, PingBesideTcp, PingIdle, Tcp, TcpBesidePing, Udp};
use network::Underlay;

enum Work {
    AgainstVxlan(Underlay, Family, Load),
    /// It is given the row's name.
    Other(fn(&Arguments, &str) -> Result),
}
use Work::{AgainstVxlan, Other};

/// docs/reference/performance.md says what each one measures.
#[rustfmt::skip]
const ROWS: &[(&str, Work)] = &[
    ("wire-bbr-ipv4", AgainstVxlan(Wire, V4, Tcp("bbr"))),
    ("wire-bbr-ipv6", AgainstVxlan(Wire, V6, Tcp("bbr"))),
    ("wire-cubic-ipv4", AgainstVxlan(Wire, V4, Tcp("cubic"))),
    ("wire-cubic-ipv6", AgainstVxlan(Wire, V6, Tcp("cubic"))),
    ("wire-ping-loaded", AgainstVxlan(Wire, V4, PingBesideTcp)),
    ("wire-beside-ping", AgainstVxlan(Wire, V4, TcpBesidePing)),
    ("veth-bbr-ipv4", AgainstVxlan(Veth, V4, Tcp("bbr"))),
    ("veth-bbr-ipv6", AgainstVxlan(Veth, V6, Tcp("bbr"))),
    ("veth-cubic-ipv4", AgainstVxlan(Veth, V4, Tcp("cubic"))),
    ("veth-cubic-ipv6", AgainstVxlan(Veth, V6, Tcp("cubic"))),
    ("veth-ping-loaded", AgainstVxlan(Veth, V4, PingBesideTcp)),
    ("veth-beside-ping", AgainstVxlan(Veth, V4, TcpBesidePing)),
    ("segmented-ipv4", AgainstVxlan(Segmented, V4, Tcp("bbr"))),
    ("segmented-ipv6", AgainstVxlan(Segmented, V6, Tcp("bbr"))),
    ("udp-one-flow", AgainstVxlan(Veth, V4, Udp(1))),
    ("udp-many-flows", AgainstVxlan(Veth, V4, Udp(1000))),
    ("ping-idle", AgainstVxlan(Veth, V4, PingIdle)),
    ("oor", Other(forwarding::against_oor)),
    ("relay", Other(relay::run)),
    ("lookup-ipv4", Other(|arguments, row| table::lookups(arguments, row, table::ipv4))),
    ("lookup-ipv6", Other(|arguments, row| table::lookups(arguments, row, table::ipv6))),
    ("lookup-hosts", Other(|arguments, row| table::lookups(arguments, row, table::ipv6_hosts))),
    ("update-ipv4", Other(|arguments, row| table::updates(arguments, row, table::ipv4))),
    ("update-ipv6", Other(|arguments, row| table::updates(arguments, row, table::ipv6))),
    ("churn", Other(churn::run)),
    ("fan-out", Other(fan_out::run)),
    ("transfer", Other(scale::transfer)),
    ("server-memory", Other(scale::server_memory)),
    ("main-table", Other(main_table::run)),
    ("rloc-change", Other(router::rloc_change)),
    ("restart", Other(router::restart)),
    ("idle-router", Other(router::idle)),
];

fn main() -> Result {
    let arguments = Arguments::parse();
    let matches = |name: &str, filter: &String| name.contains(filter.as_str());
    let is_known = |filter: &&String| ROWS.iter().any(|(name, ..)| matches(name, filter));
    if let Some(unknown) = arguments.rows.iter().find(|filter| !is_known(filter)) {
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
        arguments.rounds
    );
    println!("\n{}", report::HEADING);
    let (start, mut failed) = (Instant::now(), Vec::new());
    for (name, work) in ROWS {
        if !arguments.rows.is_empty() && !arguments.rows.iter().any(|filter| matches(name, filter))
        {
            continue;
        }
        let outcome = match *work {
            AgainstVxlan(underlay, family, load) => {
                forwarding::against_vxlan(&arguments, name, underlay, family, load)
            }
            Other(measure) => measure(&arguments, name),
        };
        if let Err(error) = outcome {
            eprintln!("{name} FAILED: {error}");
            failed.push(*name);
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
