//! Throughput and latency, against the kernel and against Open Overlay Router.

use std::thread;

use waypost_testbed::{Family, Result, TwoSites};

use crate::arguments::Arguments;
use crate::network::{Carrier, Network, Underlay};
use crate::report::Line;
use crate::report::Target::{self, AtLeast, AtMost};
use crate::traffic;

#[derive(Clone, Copy)]
pub enum Load {
    /// One stream, under this congestion control.
    Tcp(&'static str),
    /// One stream beside a ping, which keeps the TUN path's bursts short.
    TcpBesidePing,
    /// This many flows of small datagrams.
    Udp(usize),
    PingIdle,
    PingBesideTcp,
}

impl Load {
    /// The unit of the figure that is judged, and the name of the second one.
    fn units(self) -> [&'static str; 2] {
        match self {
            Self::Tcp(_) | Self::TcpBesidePing => ["Gbit/s", "CPU ms a gigabit"],
            Self::Udp(_) => ["kpps", "CPU µs a packet"],
            Self::PingIdle | Self::PingBesideTcp => ["µs", "p99"],
        }
    }

    fn measure(self, sites: &TwoSites, arguments: &Arguments) -> Result<[f64; 2]> {
        let ping = || -> Result<_> {
            let times = traffic::ping(sites, arguments.turn)?;
            Ok([times.quantile(0.5), times.quantile(0.99)])
        };
        let both = || {
            thread::scope(|scope| {
                // The stream outlasts the pings, so that none of them finds the path idle.
                let stream =
                    scope.spawn(|| traffic::tcp(sites, None, arguments.turn.mul_f64(1.25)));
                thread::sleep(traffic::WARM_UP);
                let times = ping();
                Result::<_>::Ok((stream.join().expect("the stream does not panic")?, times?))
            })
        };
        match self {
            Self::Tcp(congestion) => traffic::tcp(sites, Some(congestion), arguments.turn),
            Self::TcpBesidePing => Ok(both()?.0),
            Self::Udp(flows) => traffic::udp(sites, flows, arguments.turn),
            Self::PingIdle => ping(),
            Self::PingBesideTcp => Ok(both()?.1),
        }
    }

    /// Of the TUN path and of the kernel path, as ratios to kernel VXLAN.
    fn targets(self, underlay: Underlay) -> [Option<Target>; 2] {
        let (tcp, small) = (Some(AtLeast(0.9, 1.05)), Some(AtLeast(0.9, 1.1)));
        match (self, underlay) {
            (Self::Tcp(_), Underlay::Wire) => [Some(AtLeast(1.0, 1.2)), tcp],
            (Self::Tcp(_), Underlay::Veth) => [None, tcp],
            (Self::Tcp(_), Underlay::Segmented) => [Some(AtLeast(1.0, 1.2)), None],
            (Self::TcpBesidePing, _) => [None, None],
            (Self::Udp(1), _) => [Some(AtLeast(1.5, 2.0)), small],
            (Self::Udp(_), _) => [Some(AtLeast(0.9, 1.2)), small],
            (Self::PingIdle, _) => [Some(AtMost(5.0, 2.0)), None],
            (Self::PingBesideTcp, _) => [Some(AtMost(8.0, 3.0)), Some(AtMost(2.0, 1.0))],
        }
    }
}

pub fn against_vxlan(
    arguments: &Arguments,
    row: &str,
    underlay: Underlay,
    family: Family,
    load: Load,
) -> Result {
    let setting = (underlay, family, load);
    compare(
        arguments,
        row,
        Carrier::Vxlan,
        setting,
        load.targets(underlay),
    )
}

pub fn against_oor(arguments: &Arguments, row: &str) -> Result {
    let Some(program) = &arguments.oor else {
        eprintln!("{row} is skipped: name Open Overlay Router's program with --oor");
        return Ok(());
    };
    let setting = (Underlay::Veth, Family::V4, Load::Tcp("bbr"));
    let targets = [AtLeast(15.0, 25.0), AtLeast(20.0, 30.0)].map(Some);
    compare(arguments, row, Carrier::Oor(program), setting, targets)
}

fn compare(
    arguments: &Arguments,
    row: &str,
    baseline: Carrier,
    (underlay, family, load): (Underlay, Family, Load),
    [tun_target, kernel_target]: [Option<Target>; 2],
) -> Result {
    let mut contenders = vec![(baseline, None), (Carrier::Tun, tun_target)];
    if kernel_target.is_some() && !arguments.tun_only {
        contenders.push((Carrier::KernelPath, kernel_target));
    }
    contenders.extend(
        arguments
            .also
            .iter()
            .map(|build| (Carrier::OtherBuild(build), None)),
    );
    if arguments.references {
        contenders.push((Carrier::Plain, None));
        // It has no way to find a frame's start again after a loss, and only veth loses nothing.
        if matches!((underlay, load), (Underlay::Veth, Load::Tcp(_))) {
            contenders.push((Carrier::Bare, None));
        }
    }
    let network = |(carrier, _): &(Carrier, _)| Network::new(arguments, *carrier, underlay, family);
    let mut networks = contenders.iter().map(network).collect::<Result<Vec<_>>>()?;
    let samples = arguments.take_turns(&mut networks, |network| {
        load.measure(&network.sites, arguments)
    })?;
    let ([unit, second], [theirs, their_second]) = (load.units(), &samples[0]);
    for ((carrier, target), [ours, our_second]) in contenders.iter().zip(&samples).skip(1) {
        let beside = format!(
            "{second}: {} against {}",
            our_second.median(),
            their_second.median()
        );
        Line::new(&carrier.name(), ours, unit, *target)
            .against(&baseline.name(), theirs)
            .beside(beside)
            .print(row);
    }
    Ok(())
}
