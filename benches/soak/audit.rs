//! Whether the Map-Server knows the truth, every cache agrees with it, and traffic arrives.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::IpAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use waypost_control::{MappingLocator, MappingRow, SiteRow};
use waypost_testbed::{Error, PATIENCE, Result, now};

use crate::network::Network;

const POLL: Duration = Duration::from_millis(100);
const LOG_LINES: usize = 20;

type Table = BTreeMap<IpNet, Vec<IpAddr>>;

/// How long the network took to be right, or what was still wrong when patience ran out.
pub type Outcome = std::result::Result<Duration, Vec<String>>;

pub fn settle(network: &mut Network) -> Result<Outcome> {
    let (start, since) = (Instant::now(), now());
    loop {
        sleep(POLL.max(start.elapsed() / 8));
        let mut faults = disagreements(network)?;
        let stalled = network
            .flows
            .iter()
            .filter(|(_, flow)| !flow.delivered_since(since));
        faults.extend(stalled.map(|(name, _)| format!("nothing arrives from {name}")));
        if faults.is_empty() {
            let took = start.elapsed();
            use_connection(network)
                .map_err(|error| Error::new(format!("the TCP connection broke: {error}")))?;
            return Ok(Ok(took));
        }
        if start.elapsed() > PATIENCE {
            faults.extend(evidence(network)?);
            return Ok(Err(faults));
        }
    }
}

/// The testbed is gone by the time that somebody reads the report.
fn evidence(network: &Network) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (name, daemon) in network.daemons() {
        let log = daemon.log();
        let mut last: Vec<_> = log.lines().rev().take(LOG_LINES).collect();
        last.reverse();
        let tables =
            ["map-cache", "locators", "counters"].map(|table| daemon.cli(&["show", table]));
        let tables = tables.into_iter().collect::<Result<String>>()?;
        lines.push(format!("--- {name}\n{}\n{tables}", last.join("\n")));
    }
    Ok(lines)
}

fn use_connection(network: &mut Network) -> std::io::Result<()> {
    let (near, far) = &mut network.connection;
    let mut bytes = [0; 16 << 10];
    near.write_all(&bytes)?;
    far.read_exact(&mut bytes)
}

fn disagreements(network: &Network) -> Result<Vec<String>> {
    let rows: Vec<SiteRow> = serde_json::from_value(network.map_server.daemon.show("sites")?)?;
    let rows = rows.iter().filter(|row| row.state == "registered");
    let registered: Table = rows
        .map(|row| (row.prefix, addresses(&row.locators)))
        .collect();
    let truth = network.truth()?;
    if registered != truth {
        return Ok(vec![format!(
            "the Map-Server holds {registered:?}, and should hold {truth:?}"
        )]);
    }
    let mut faults = Vec::new();
    for site in &network.sites {
        let rows: Vec<MappingRow> = serde_json::from_value(site.daemon.show("map-cache")?)?;
        let name = site.router.name();
        faults.extend(compare(&rows, &registered).map(|fault| format!("{name} {fault}")));
    }
    Ok(faults)
}

/// A cache may lack a mapping. It may not hold a wrong one, nor one that hides a registered one.
fn compare(cache: &[MappingRow], registered: &Table) -> impl Iterator<Item = String> {
    let withdrawn = cache
        .iter()
        .filter(|row| !row.locators.is_empty() && !registered.contains_key(&row.prefix))
        .map(|row| format!("still holds {}", row.prefix));
    let wrong = registered.iter().filter_map(|(prefix, locators)| {
        let covering = cache.iter().filter(|row| row.prefix.contains(prefix));
        let row = covering.max_by_key(|row| row.prefix.prefix_len())?;
        let cached = addresses(&row.locators);
        (row.action != "send-map-request" && cached != *locators).then(|| {
            format!(
                "maps {prefix} by {} to {cached:?}, not {locators:?}",
                row.prefix
            )
        })
    });
    withdrawn.chain(wrong)
}

fn addresses(locators: &[MappingLocator]) -> Vec<IpAddr> {
    locators.iter().map(|locator| locator.address).collect()
}
