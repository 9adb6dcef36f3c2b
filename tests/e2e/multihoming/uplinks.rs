//! One router with two uplinks.

use std::collections::BTreeMap;

use waypost_wire::Message;

use super::*;

const PRIMARY_AND_BACKUP: [&str; 2] = ["priority = 1", "priority = 2"];
const FLOWS: u16 = 400;

impl Multihomed {
    /// Sends one datagram in each of many flows, and returns the locator that each went to.
    fn spread(&self) -> Result<BTreeMap<u16, IpAddr>> {
        let (capture, sink) = (
            Capture::start(&self.a.router, "wan")?,
            self.b.host.udp(self.b.eid, 9000)?,
        );
        self.a.host.run(|| -> Result {
            for port in 10_000..10_000 + FLOWS {
                let socket = std::net::UdpSocket::bind((self.a.eid, port))?;
                socket.send_to(b"flow", sink.local_addr()?)?;
                sink.recv(&mut [0; 4])?;
            }
            Ok(())
        })?;
        let packets = Tunnelled::all(&capture).into_iter();
        Ok(packets
            .filter_map(|packet| Some((packet.flow?, packet.to)))
            .collect())
    }

    fn share_of(&self, uplink: usize) -> Result<usize> {
        Ok(self
            .spread()?
            .values()
            .filter(|&&to| to == self.rlocs[uplink])
            .count())
    }

    /// The uplink keeps its carrier, and carries nothing.
    fn fail_beyond(&self, uplink: &str) -> Result {
        block(
            &self.provider,
            "forward",
            &[&format!("iifname {uplink}"), &format!("oifname {uplink}")],
        )
    }
}

#[test]
fn flows_are_shared_by_weight_and_each_keeps_its_locator() -> Result {
    let bed = testbed!();
    let net = Multihomed::start(&bed, Options::default(), ["weight = 75", "weight = 25"])?;
    assert_eq!(net.spread()?, net.spread()?);
    // 100 are expected, with a standard deviation of 9.
    let lighter = net.share_of(1)?;
    assert!((55..=145).contains(&lighter), "{lighter} of {FLOWS}");
    Ok(())
}

#[test]
fn the_best_priority_takes_every_flow_until_its_carrier_is_lost() -> Result {
    let bed = testbed!();
    let options = Options::default().routers("[probing]\nenabled = false");
    let net = Multihomed::start(&bed, options, ["priority = 2", "priority = 1"])?;
    assert_eq!(net.share_of(1)?, usize::from(FLOWS));
    let conversation = Conversation::start(&net.a.host, &net.b.host, net.b.eid)?;
    for (lost, left) in [(1, 0), (0, 1)] {
        net.provider.links().set_up(Multihomed::UPLINKS[left])?;
        net.provider.links().set_down(Multihomed::UPLINKS[lost])?;
        wait_for_locator(&net.a.daemon, net.rlocs[left])?;
        conversation.goes_on()?;
    }
    Ok(())
}

#[test]
fn priority_255_is_not_used_even_as_the_last_locator() -> Result {
    let bed = testbed!();
    let net = Multihomed::start(
        &bed,
        Options::default(),
        ["priority = 255", "priority = 254"],
    )?;
    let (capture, flows) = (
        Capture::start(&net.a.router, "wan")?,
        net.a.flow_to(&net.b)?,
    );
    net.provider.links().set_down("wan2")?;
    wait_for_count(&net.a.daemon, "drops/no-locator", 10)?;
    drop(flows);
    assert!(
        Tunnelled::all(&capture)
            .iter()
            .all(|packet| packet.to == net.rlocs[1])
    );
    Ok(())
}

#[test]
fn traffic_leaves_a_dead_uplink_in_under_a_second_both_ways_and_comes_back() -> Result {
    require("nft");
    for rlocs in [Family::V4, Family::V6] {
        let bed = testbed!();
        let options = Options::over(Family::V4, rlocs).routers(QUICK_PROBES);
        let net = Multihomed::start(&bed, options, PRIMARY_AND_BACKUP)?;
        let flows = net.flows()?;
        wait_for_state(&net.a, net.rlocs[1], "up")?;

        net.fail_beyond("wan")?;
        flows.iter().try_for_each(Flows::wait_flowing)?;
        wait_for_state(&net.a, net.rlocs[0], "down")?;
        unblock(&net.provider)?;
        net.wait_sent_to(0)?;
        Tunnelled::wait_for(&net.a.router, "wan", |packet| packet.from == net.rlocs[0])?;

        for log in flows.map(|flow| flow.stop().remove(0)) {
            // Counted in packets, which a stalled machine does not send.
            let outage = FLOW_INTERVAL * log.lost() as u32;
            assert!(
                outage > Duration::ZERO && outage < Duration::from_secs(1),
                "{outage:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_locator_is_probed_once_however_many_prefixes_share_it() -> Result {
    let bed = testbed!();
    let prefixes: String = (100..150)
        .map(|n| format!("[[database]]\nprefix = '10.0.{n}.0/24'\n"))
        .collect();
    let a = format!("[[subscribe]]\nprefix = '10.0.0.0/16'\n{QUICK_PROBES}");
    let options = Options::default().a(&a).b(&prefixes);
    let net = Multihomed::start(&bed, options, PRIMARY_AND_BACKUP)?;
    net.a
        .daemon
        .wait_for_row("map-cache", |row| row["prefix"] == "10.0.149.0/24")?;

    let (start, capture) = (now(), Capture::start(&net.a.router, "wan")?);
    let socket = net.a.host.udp(net.a.eid, 0)?;
    for n in 100..150 {
        socket.send_to(b"use", format!("10.0.{n}.1:9"))?;
    }
    let probes = |locator: IpAddr| {
        let messages = control_messages(&capture).into_iter();
        messages
            .filter(|(_, to, message)| {
                *to == locator && matches!(message, Message::Request(request) if request.probe)
            })
            .count()
    };
    wait_until("a few rounds of probes", || {
        Ok(net.rlocs.iter().all(|&rloc| probes(rloc) >= 4))
    })?;
    let sent = net.rlocs.map(probes);
    let rounds = 1 + (now() - start).as_millis() as usize / 90;
    assert!(
        sent.iter().all(|&count| count <= rounds),
        "{sent:?} in {rounds} rounds"
    );
    Ok(())
}

#[test]
fn each_source_rloc_leaves_by_its_own_uplink() -> Result {
    for rlocs in [Family::V4, Family::V6] {
        let bed = testbed!();
        let options = Options::over(Family::V4, rlocs).routers(QUICK_PROBES);
        let net = Multihomed::start(&bed, options, ["", ""])?;
        let captures = [
            Capture::start(&net.provider, "wan")?,
            Capture::start(&net.provider, "wan2")?,
        ];
        let _flows = net.flows()?;
        // Each locator answers the probes that it gets, though the routes prefer `wan`.
        for (capture, rloc) in captures.iter().zip(net.rlocs) {
            capture.wait_for(|packet| packet.udp().is_some_and(|udp| udp.source.ip() == rloc))?;
        }
        net.b.router.exec(&format!(
            "ip route add {} via {} dev wan2",
            net.a.rloc,
            gateway_of(net.rlocs[1])
        ))?;
        Tunnelled::wait_for(&net.provider, "wan2", |packet| packet.from == net.rlocs[1])?;

        for (capture, other) in captures.iter().zip([net.rlocs[1], net.rlocs[0]]) {
            let is_stray =
                |packet: &Packet| packet.udp().is_some_and(|udp| udp.source.ip() == other);
            assert!(!capture.packets().iter().any(is_stray));
        }
    }
    Ok(())
}

fn gateway_of(rloc: IpAddr) -> IpAddr {
    match rloc {
        IpAddr::V4(rloc) => IpAddr::V4((rloc.to_bits() - 1).into()),
        IpAddr::V6(rloc) => IpAddr::V6((rloc.to_bits() - 1).into()),
    }
}
