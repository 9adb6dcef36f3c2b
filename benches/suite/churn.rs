//! Forwarding while a million prefixes are cached, and a thousand of them change each second.
//!
//! The registrar and the Map-Server share the cores with the traffic, and count against it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use waypost_testbed::{Error, Family, Options, Result, TwoSites};
use waypost_wire::DATA_PORT;

use crate::arguments::Arguments;
use crate::network::{Carrier, Network, Underlay};
use crate::registrar::{self, Registrar};
use crate::report::{Line, Target};
use crate::scale::{self, MILLION};
use crate::traffic;

const CHANGE_INTERVAL: Duration = Duration::from_millis(1);
/// Coprime with a million, so that successive steps land far apart and visit every prefix.
const STRIDE: u64 = 618_031;

type Load<'a> = &'a dyn Fn(&Cached) -> Result<[f64; 2]>;

pub fn run(arguments: &Arguments, row: &str) -> Result {
    let (large, registrar) = Cached::new(arguments, MILLION)?;
    // It has as many RLOCs, so that only the cache's size and the changes differ.
    let (small, _) = Cached::new(arguments, registrar::SITES)?;
    let mut changes = Changes { registrar, made: 0 };
    let mut contenders = [(&large, Some(&mut changes)), (&small, None)];
    let udp = |cached: &Cached| cached.send_across_prefixes(arguments.turn);
    let tcp = |cached: &Cached| traffic::tcp(&cached.sites, None, arguments.turn);
    let loads: [(_, _, Load); 2] = [
        ("Small UDP across all the prefixes", "kpps", &udp),
        ("TCP to one host", "Gbit/s", &tcp),
    ];
    for (what, unit, load) in loads {
        let samples = arguments.take_turns(&mut contenders, |(cached, changes)| {
            let (start, before) = (Instant::now(), cached.activity()?);
            let [rate, _] = match changes {
                Some(changes) => changes.during(|| load(cached))?,
                None => load(cached)?,
            };
            let (after, seconds) = (cached.activity()?, start.elapsed().as_secs_f64());
            let [changed, sent, applied] =
                [0, 1, 2].map(|at| (after[at] - before[at]) as f64 / seconds);
            Ok([rate, changed, sent, applied])
        })?;
        let ([ours, changed, sent, applied], [baseline, ..]) = (&samples[0], &samples[1]);
        // A publication carries all the changes that wait, so there may be fewer of them.
        let keeps_up = applied.over(sent).quantile(0.5) >= 0.9;
        if !keeps_up || changed.quantile(0.5) * CHANGE_INTERVAL.as_secs_f64() < 0.9 {
            return Err(Error::new("the cache did not change as often as it should"));
        }
        Line::new(what, ours, unit, Target::AtLeast(0.9, 0.97))
            .against("1,000 idle prefixes", baseline)
            .beside(format!(
                "{} changes a second, in {} publications",
                changed.median(),
                applied.median()
            ))
            .print(row);
    }
    Ok(())
}

/// Two sites, of which a has the registrar's first `prefixes` in its map-cache.
struct Cached {
    sites: TwoSites,
    prefixes: u32,
    /// The data port of all their RLOCs. It is in host b, which is plugged into the switch.
    rlocs: UdpSocket,
}

impl Cached {
    fn new(arguments: &Arguments, prefixes: u32) -> Result<(Self, Registrar)> {
        let a = &format!("eid-space = ['10.0.0.0/16', '{}']", registrar::SPACE);
        let options = Options {
            a,
            ..scale::options()
        };
        let sites = Network::with(arguments, Carrier::Tun, Underlay::Veth, options)?.sites;
        let (node, gateway) = (&sites.b.host, Family::V4.rloc(200));
        sites.core.plug(node, "wan")?;
        node.links().add_address("wan", gateway)?;
        node.exec(&format!("ip route add local {} dev lo", registrar::RLOCS))?;
        sites
            .a
            .router
            .links()
            .add_route(registrar::RLOCS, gateway.addr())?;
        let rlocs = node.udp(Ipv4Addr::UNSPECIFIED, DATA_PORT)?;
        let mut registrar = Registrar::new(&sites)?;
        registrar.fill(prefixes)?;
        scale::subscribe(&sites.a, prefixes)?;
        Ok((
            Self {
                sites,
                prefixes,
                rlocs,
            },
            registrar,
        ))
    }

    /// The Map-Registers accepted, the publications sent, and those that site a has applied.
    fn activity(&self) -> Result<[u64; 3]> {
        let (server, router) = (&self.sites.map_server.node, &self.sites.a.router);
        Ok([
            scale::control_counter(server, "map-registers-accepted")?,
            scale::control_counter(server, "publications-sent")?,
            scale::control_counter(router, "publications-applied")?,
        ])
    }

    /// Each datagram is for another prefix. They are counted as they reach their RLOCs.
    fn send_across_prefixes(&self, turn: Duration) -> Result<[f64; 2]> {
        let source = self.sites.a.host.udp(self.sites.a.eid, 0)?;
        let mut number = u64::from(rand::random_range(0..self.prefixes));
        traffic::flood(&self.rlocs, turn, |payload| {
            number = (number + STRIDE) % u64::from(self.prefixes);
            let host: IpAddr = registrar::prefix(number as u32).last().address;
            source.send_to(payload, SocketAddr::new(host, 9))
        })
    }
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
                    let (number, version) = (self.made * STRIDE % million, 1 + self.made / million);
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
