//! A router with two uplinks, whose main table a routing daemon has filled.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};
use std::{fs, thread};

use waypost_testbed::{Error, Node, Options, Result, Site, TwoSites, now};

use crate::arguments::Arguments;
use crate::report::Line;
use crate::scale::MILLION;

const PREFIX: &str = "10.0.50.0/24";
const CONFIG: &str = "[[database]]\nprefix = '10.0.50.0/24'\ninterface = 'lan'\n\
                      [[rloc]]\ninterface = 'wan2'";
const UPSTREAM: &str = "192.0.2.2";
const INSIDE: &str = "10.0.1.2";

pub fn run(arguments: &Arguments, row: &str) -> Result {
    let mut networks = [network(arguments, MILLION)?, network(arguments, 0)?];
    let samples = arguments.take_turns(&mut networks, |sites| {
        sites.a.daemon.stop()?;
        let began = Instant::now();
        sites.a.daemon.restart()?;
        let start = began.elapsed();
        let registration = time_to_register(&sites.a)?;
        Ok([
            start.as_secs_f64() * 1e3,
            registration.as_secs_f64() * 1e3,
            share_of_a_core(&sites.a)? * 100.0,
        ])
    })?;
    let figures = [
        ("Starting", "ms"),
        ("Registering a prefix whose route appears", "ms"),
        ("Ten unrelated updates a second", "% of a core"),
    ];
    for (index, (what, unit)) in figures.into_iter().enumerate() {
        Line::new(what, &samples[0][index], unit, None)
            .against("No other routes", &samples[1][index])
            .print(row);
    }
    Ok(())
}

fn network(arguments: &Arguments, routes: u32) -> Result<TwoSites> {
    let sites = arguments.two_sites(Options::default().a(CONFIG))?;
    sites.core.plug(&sites.a.router, "wan2")?;
    (sites.a.router.links()).add_address("wan2", "192.0.2.11/24")?;
    fill(&sites.a.router, routes)?;
    Ok(sites)
}

fn fill(router: &Node, routes: u32) -> Result {
    let mut batch = String::new();
    for number in 0..routes {
        let address = Ipv4Addr::from_bits((20 << 24) + (number << 8));
        writeln!(batch, "route add {address}/24 via {UPSTREAM}")?;
    }
    let file = router.directory().join("routes");
    fs::write(&file, batch)?;
    router.exec(&format!("ip -batch {}", file.display()))?;
    Ok(())
}

fn time_to_register(site: &Site) -> Result<Duration> {
    site.daemon.wait_registered()?;
    let monitor = site.daemon.monitor()?;
    let added = now();
    site.router.links().add_route(PREFIX, INSIDE)?;
    let event =
        monitor.wait_for(|event| event["event"] == "registered" && event["prefix"] == PREFIX)?;
    site.router.exec(&format!("ip route del {PREFIX}"))?;
    let at = event["monotonic_ns"].as_u64();
    let at = at.ok_or_else(|| Error::new("the event has no time"))?;
    Ok(Duration::from_nanos(at).saturating_sub(added))
}

fn share_of_a_core(site: &Site) -> Result<f64> {
    let (before, began) = (site.daemon.usage()?.cpu_time, Instant::now());
    // Each replaces the one before.
    for gateway in [UPSTREAM, INSIDE].repeat(5) {
        site.router.links().add_route("100.64.0.0/24", gateway)?;
        thread::sleep(Duration::from_millis(100));
    }
    Ok((site.daemon.usage()?.cpu_time - before).div_duration_f64(began.elapsed()))
}
