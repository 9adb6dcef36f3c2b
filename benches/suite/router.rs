//! One ordinary router: what it costs when idle, and what a change of its RLOC or a restart loses.

use std::thread;
use std::time::Duration;

use waypost_testbed::{Family, Flows, Options, Result, Site};

use crate::arguments::Arguments;
use crate::report::{Line, Samples, Target};

/// Long enough to take in a refresh of each subscription and registration.
const IDLE_TIME: Duration = Duration::from_secs(65);

pub fn idle(arguments: &Arguments, row: &str) -> Result {
    let sites = arguments.two_sites(Options::default())?;
    sites.a.ping(&sites.b)?;
    let daemons = [
        ("Router", &sites.a.daemon),
        ("Map-Server", &sites.map_server.daemon),
    ];
    let before = daemons.map(|(_, daemon)| daemon.usage());
    thread::sleep(IDLE_TIME);
    for ((name, daemon), before) in daemons.into_iter().zip(before) {
        let after = daemon.usage()?;
        let share = (after.cpu_time - before?.cpu_time).div_duration_f64(IDLE_TIME);
        let [memory, cpu] =
            [after.resident_bytes as f64 / 1e6, share * 100.0].map(|figure| Samples(vec![figure]));
        Line::new(name, &memory, "MB resident", Target::AtMost(12.0, 12.0)).print(row);
        Line::new(name, &cpu, "% of a core", Target::AtMost(0.1, 0.1)).print(row);
    }
    Ok(())
}

/// The old address goes before the new one comes.
pub fn rloc_change(arguments: &Arguments, row: &str) -> Result {
    let sites = arguments.two_sites(Options::default())?;
    let (a, b) = (&sites.a, &sites.b);
    let mut rlocs = (2..100).cycle().map(|number| Family::V4.rloc(number));
    let mut current = rlocs.next().expect("the cycle is endless");
    let samples = arguments.take_turns(&mut [()], |()| {
        let flows = Flows::start(&[&a.host], &b.host, b.eid, Duration::from_millis(1))?;
        // Changes in quick succession would be damped.
        thread::sleep(arguments.turn.max(Duration::from_secs(1)));
        flows.wait_flowing()?;
        b.router.links().remove_address("wan", current)?;
        current = rlocs.next().expect("the cycle is endless");
        b.router.links().add_address("wan", current)?;
        flows.wait_flowing()?;
        Ok([flows.stop()[0].lost() as f64])
    })?;
    Line::new(
        "Lost, at one a millisecond",
        &samples[0][0],
        "packets",
        Target::AtMost(10.0, 10.0),
    )
    .print(row);
    Ok(())
}

pub fn restart(arguments: &Arguments, row: &str) -> Result {
    let sites = arguments.two_sites(Options::default())?;
    let flow = |from: &Site, to: &Site| {
        Flows::start(&[&from.host], &to.host, to.eid, Duration::from_millis(1))
    };
    let samples = arguments.take_turns(&mut [()], |()| {
        let flows = [flow(&sites.a, &sites.b)?, flow(&sites.b, &sites.a)?];
        flows.iter().try_for_each(Flows::wait_flowing)?;
        sites.a.daemon.cli(&["restart"])?;
        flows.iter().try_for_each(Flows::wait_flowing)?;
        let [out, back] = flows.map(|flow| flow.stop()[0].longest_gap());
        Ok([out.max(back).as_secs_f64() * 1e3])
    })?;
    Line::new("The longest pause, either way", &samples[0][0], "ms", None).print(row);
    Ok(())
}
