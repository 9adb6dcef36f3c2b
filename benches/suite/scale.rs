//! A router that subscribes to a million prefixes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use waypost::ipc::{Client, Counters, Request, Status};
use waypost_testbed::{Error, Options, PATIENCE, Result, Site, TwoSites};

use crate::forwarding::{TCP_UNITS, UDP_UNITS};
use crate::network::{Carrier, Network};
use crate::plan::Plan;
use crate::registrar::{self, Registrar};
use crate::report::{self, Target};
use crate::traffic;

const MILLION: u32 = 1_000_000;
const CHANGE_INTERVAL: Duration = Duration::from_millis(1);
/// Coprime with a million, so that successive changes land far apart and visit every prefix.
const CHANGE_STRIDE: u64 = 618_031;

pub fn transfer(plan: &Plan) -> Result {
    let mut sizes = Vec::new();
    for count in [MILLION, MILLION / 10] {
        let sites = plan.two_sites(options())?;
        let before = sites.map_server.daemon.usage()?.resident_bytes;
        Registrar::new(&sites)?.fill(count)?;
        let grown = sites.map_server.daemon.usage()?.resident_bytes - before;
        sizes.push((sites, count, grown as f64 / f64::from(count)));
    }
    let samples = plan.take_turns(&mut sizes, |(sites, count, _)| {
        // A new process, so that no memory is reused.
        sites.a.daemon.stop()?;
        sites.a.daemon.restart()?;
        sites.a.ping(&sites.b)?;
        let before = sites.a.daemon.usage()?.resident_bytes;
        let time = subscribe(&sites.a, *count)?;
        let grown = sites.a.daemon.usage()?.resident_bytes - before;
        Ok([time.as_secs_f64() * 1e3, grown as f64 / f64::from(*count)])
    })?;
    let ([large, memory], [small, _]) = (&samples[0], &samples[1]);
    report::figures("1,000,000 prefixes", &[(large, "ms")]);
    report::figures("100,000 prefixes", &[(small, "ms")]);
    let mut ratio = large.over(small);
    ratio.0.iter_mut().for_each(|ratio| *ratio /= 10.0);
    report::verdict(
        "ratio, for each prefix",
        &ratio,
        "×",
        Target::AtMost(1.2, 1.0),
    );
    report::verdict(
        "router's memory",
        memory,
        "bytes/prefix",
        Target::AtMost(300.0, 300.0),
    );
    report::figures(
        "Map-Server's memory",
        &[(&report::Samples(vec![sizes[0].2]), "bytes/prefix")],
    );
    Ok(())
}

/// The registrar and the Map-Server share the cores with the traffic, and count against it.
pub fn churn(plan: &Plan) -> Result {
    let large = Network::with(plan, Carrier::Waypost, options())?.sites;
    let small = Network::with(plan, Carrier::Waypost, options())?.sites;
    let mut registrar = Registrar::new(&large)?;
    registrar.fill(MILLION)?;
    subscribe(&large.a, MILLION)?;

    let mut changes = Changes { registrar, made: 0 };
    let mut contenders = [(&large, Some(&mut changes)), (&small, None)];
    for units @ [unit, _] in [TCP_UNITS, UDP_UNITS] {
        let load = |sites: &TwoSites| match units {
            TCP_UNITS => traffic::tcp(sites, None, plan.turn),
            _ => traffic::udp(sites, 1, plan.turn),
        };
        let samples = plan.take_turns(&mut contenders, |(sites, changes)| {
            let (start, before) = (Instant::now(), publications(&sites.a)?);
            let [rate, _] = match changes {
                Some(changes) => changes.during(|| load(sites))?,
                None => load(sites)?,
            };
            let applied = (publications(&sites.a)? - before) as f64;
            Ok([rate, applied / start.elapsed().as_secs_f64()])
        })?;
        for (name, [rate, applied]) in ["large and changing", "small and idle"]
            .into_iter()
            .zip(&samples)
        {
            report::figures(name, &[(rate, unit), (applied, "publications/s")]);
        }
        if samples[0][1].quantile(0.5) * CHANGE_INTERVAL.as_secs_f64() < 0.95 {
            return Err(Error::new("the cache did not change as often as it should"));
        }
        report::verdict(
            "ratio",
            &samples[0][0].over(&samples[1][0]),
            "×",
            Target::AtLeast(0.9, 0.97),
        );
    }
    Ok(())
}

struct Changes {
    registrar: Registrar,
    made: u64,
}

impl Changes {
    /// Changes one prefix every millisecond for as long as `work` runs.
    fn during<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let changer = scope.spawn(|| {
                let mut due = Instant::now();
                while !done.load(Relaxed) {
                    let million = u64::from(MILLION);
                    let (number, version) =
                        (self.made * CHANGE_STRIDE % million, 1 + self.made / million);
                    self.registrar.change(number as u32, version as u32)?;
                    self.made += 1;
                    due += CHANGE_INTERVAL;
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                }
                Ok(())
            });
            let outcome = work();
            done.store(true, Relaxed);
            changer
                .join()
                .expect("the changer does not panic")
                .and(outcome)
        })
    }
}

fn options() -> Options<'static> {
    Options {
        map_server: registrar::SERVER_CONFIG,
        ..Options::default()
    }
}

/// How long it takes from subscribing until the cache has grown by `count`.
fn subscribe(site: &Site, count: u32) -> Result<Duration> {
    let size = || Result::<_>::Ok(ask::<Status>(site, Request::Status)?.sizes.map_cache);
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

fn publications(site: &Site) -> Result<u64> {
    Ok(ask::<Counters>(site, Request::Counters)?.control["publications-applied"])
}

/// Asks directly, because starting `waypost show` would disturb what is being timed.
fn ask<T: DeserializeOwned>(site: &Site, request: Request) -> Result<T> {
    let answer = Client::ask(&site.router.control_socket(), &request)?.next_row()?;
    answer.ok_or_else(|| Error::new("the daemon's answer was empty"))
}
