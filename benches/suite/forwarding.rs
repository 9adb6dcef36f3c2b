//! Throughput and latency, against the kernel and against Open Overlay Router.

use std::thread;

use waypost_testbed::{Family, Result, TwoSites};

use crate::network::{Carrier, Network};
use crate::plan::Plan;
use crate::report::{self, Target};
use crate::traffic;

const AGAINST_KERNEL: [Carrier; 3] = [Carrier::Waypost, Carrier::Vxlan, Carrier::Plain];
const AGAINST_KERNEL_AND_BARE: [Carrier; 4] = [
    Carrier::Waypost,
    Carrier::Vxlan,
    Carrier::Plain,
    Carrier::Bare,
];
pub const TCP_UNITS: [&str; 2] = ["Gbit/s", "CPU ms/Gbit"];
pub const UDP_UNITS: [&str; 2] = ["kpps", "CPU µs/packet"];
const PING_UNITS: [&str; 2] = ["µs, median", "µs, p99"];

pub fn tcp(plan: &Plan, family: Family, congestion: Option<&str>) -> Result {
    let networks = networks(plan, &AGAINST_KERNEL_AND_BARE, family)?;
    compare_tcp(plan, networks, congestion, Target::AtLeast(0.9, 1.0))
}

pub fn segmented(plan: &Plan, family: Family) -> Result {
    let networks = networks(plan, &AGAINST_KERNEL, family)?;
    networks
        .iter()
        .try_for_each(Network::stop_segmentation_offloads)?;
    compare_tcp(plan, networks, None, Target::AtLeast(1.0, 1.2))
}

pub fn against_oor(plan: &Plan) -> Result {
    if plan.oor.is_none() {
        println!("  skipped: name its program with --oor");
        return Ok(());
    }
    let networks = networks(plan, &[Carrier::Waypost, Carrier::Oor], Family::V4)?;
    compare_tcp(plan, networks, None, Target::AtLeast(15.0, 25.0))
}

pub fn udp_one_flow(plan: &Plan) -> Result {
    compare_udp(plan, 1, Target::AtLeast(1.5, 2.0))
}

pub fn udp_many_flows(plan: &Plan) -> Result {
    compare_udp(plan, 1000, Target::AtLeast(0.9, 1.2))
}

pub fn ping_idle(plan: &Plan) -> Result {
    let networks = networks(plan, &AGAINST_KERNEL, Family::V4)?;
    compare(
        plan,
        networks,
        PING_UNITS,
        Some(Target::AtMost(5.0, 2.0)),
        |sites| {
            let times = traffic::ping(sites, plan.turn)?;
            Ok([times.quantile(0.5), times.quantile(0.99)])
        },
    )
}

pub fn ping_loaded(plan: &Plan) -> Result {
    let networks = networks(plan, &AGAINST_KERNEL, Family::V4)?;
    compare(plan, networks, PING_UNITS, None, |sites| {
        thread::scope(|scope| {
            let stream = scope.spawn(|| traffic::tcp(sites, None, plan.turn));
            thread::sleep(traffic::WARM_UP);
            let times = traffic::ping(sites, plan.turn)?;
            stream.join().expect("the stream does not panic")?;
            Ok([times.quantile(0.5), times.quantile(0.99)])
        })
    })
}

fn networks(plan: &Plan, carriers: &[Carrier], family: Family) -> Result<Vec<Network>> {
    carriers
        .iter()
        .map(|&carrier| Network::new(plan, carrier, family))
        .collect()
}

fn compare_tcp(
    plan: &Plan,
    networks: Vec<Network>,
    congestion: Option<&str>,
    target: Target,
) -> Result {
    compare(plan, networks, TCP_UNITS, Some(target), |sites| {
        traffic::tcp(sites, congestion, plan.turn)
    })
}

fn compare_udp(plan: &Plan, flows: usize, target: Target) -> Result {
    let networks = networks(plan, &AGAINST_KERNEL, Family::V4)?;
    compare(plan, networks, UDP_UNITS, Some(target), |sites| {
        traffic::udp(sites, flows, plan.turn)
    })
}

/// The target is for the first network's first figure, over the second network's.
fn compare(
    plan: &Plan,
    mut networks: Vec<Network>,
    units: [&str; 2],
    target: Option<Target>,
    turn: impl Fn(&TwoSites) -> Result<[f64; 2]>,
) -> Result {
    let samples = plan.take_turns(&mut networks, |network| turn(&network.sites))?;
    for (network, [first, second]) in networks.iter().zip(&samples) {
        report::figures(network.name(), &[(first, units[0]), (second, units[1])]);
    }
    if let Some(target) = target {
        report::verdict("ratio", &samples[0][0].over(&samples[1][0]), "×", target);
    }
    Ok(())
}
