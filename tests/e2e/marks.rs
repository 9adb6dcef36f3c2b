//! TTL, DSCP and ECN across the tunnel (RFC 9300 §5.3, RFC 6040), with and without offloads.

use std::net::SocketAddr;
use waypost_wire::DATA_PORT;

use crate::support::packets::*;
use crate::support::*;

const NOT_ECT: u8 = 0;
const ECT_1: u8 = 1;
const ECT_0: u8 = 2;
const CE: u8 = 3;
/// Equal packets in a row, which the offloads carry as one.
const RUN: usize = 3;

#[test]
fn marks_cross_the_tunnel_with_offloads() -> Result {
    check_both_ways("")
}

#[test]
fn marks_cross_the_tunnel_without_offloads() -> Result {
    check_both_ways(crate::offloads::ALL_OFF)
}

fn check_both_ways(routers: &str) -> Result {
    for (eids, rlocs) in Family::PAIRS {
        let bed = testbed!();
        let mut net = TwoSites::start(&bed, Options::over(eids, rlocs).routers(routers))?;
        net.a.ping(&net.b)?;
        check_encapsulation(&mut net)?;
        check_decapsulation(&mut net)?;
    }
    Ok(())
}

/// One flow whose marks change within a burst: no packet may take its neighbour's.
fn check_encapsulation(TwoSites { a, b, .. }: &mut TwoSites) -> Result {
    let cases = [
        (64, 0),
        (9, 0),
        (9, 46 << 2),
        (9, 46 << 2 | ECT_0),
        (9, ECT_1),
        (255, 63 << 2 | CE),
        (3, 0),
    ];
    let cases = cases.map(|(ttl, class)| Marks { ttl, class });
    let (sender, receiver) = (a.host.udp(a.eid, 0)?, b.host.udp(b.eid, 0)?);
    let (wan, lan) = (
        Capture::start(&b.router, "wan")?,
        Capture::start(&b.host, "eth0")?,
    );
    let target = receiver.local_addr()?;
    as_one_burst(&mut a.daemon, || {
        for (case, marks) in cases.iter().enumerate() {
            marks.set_on(&sender)?;
            for _ in 0..RUN {
                sender.send_to(&[case as u8], target)?;
            }
        }
        Ok(())
    })?;
    for _ in 0..cases.len() * RUN {
        receive(&receiver)?;
    }
    let after = |hops: u8, marks: &Marks| Marks {
        ttl: marks.ttl - hops,
        ..*marks
    };
    let mut seen = Vec::new();
    for packet in Tunnelled::all(&wan) {
        let case = packet.inner[packet.inner.len() - 1];
        assert_eq!(packet.outer, Marks::of(&packet.inner));
        seen.push((case, packet.outer));
    }
    seen.dedup();
    let numbered = |hops| {
        (0..)
            .zip(cases.iter().map(|marks| after(hops, marks)))
            .collect::<Vec<_>>()
    };
    assert_eq!(seen, numbered(1));
    assert_eq!(delivered(&lan, target), numbered(2));
    Ok(())
}

/// Outer headers as an underlay may have left them.
fn check_decapsulation(TwoSites { a, b, .. }: &mut TwoSites) -> Result {
    let marks = |ttl, class| Marks { ttl, class };
    // Inner, outer, and what reaches the host one hop later.
    let mut cases = vec![
        (marks(64, 0), marks(5, 0), Some(marks(4, 0))),
        (marks(5, 0), marks(64, 0), Some(marks(4, 0))),
        (
            marks(9, 10 << 2),
            marks(9, 46 << 2),
            Some(marks(8, 46 << 2)),
        ),
    ];
    // RFC 6040, figure 4.
    for (inner, results) in [
        (NOT_ECT, [Some(NOT_ECT), Some(NOT_ECT), Some(NOT_ECT), None]),
        (ECT_0, [ECT_0, ECT_0, ECT_1, CE].map(Some)),
        (ECT_1, [ECT_1, ECT_1, ECT_1, CE].map(Some)),
        (CE, [CE; 4].map(Some)),
    ] {
        for (outer, result) in [NOT_ECT, ECT_0, ECT_1, CE].into_iter().zip(results) {
            cases.push((
                marks(9, inner),
                marks(9, outer),
                result.map(|ecn| marks(8, ecn)),
            ));
        }
    }
    let (sender, receiver) = (a.router.udp(a.rloc, 0)?, b.host.udp(b.eid, 0)?);
    let (source, target) = (SocketAddr::new(a.eid, 9), receiver.local_addr()?);
    let (lan, locator) = (Capture::start(&b.host, "eth0")?, b.rloc);
    as_one_burst(&mut b.daemon, || {
        for id in 0..cases.len() * RUN {
            let (inner, outer, _) = cases[id / RUN];
            let packet = inner.udp_packet(source, target, id as u16, &[(id / RUN) as u8]);
            outer.set_on(&sender)?;
            sender.send_to(&[&PLAIN_HEADER[..], &packet].concat(), (locator, DATA_PORT))?;
        }
        Ok(())
    })?;
    let expected = (0..)
        .zip(&cases)
        .filter_map(|(case, (.., result))| Some((case, (*result)?)));
    let expected: Vec<_> = expected.collect();
    for _ in 0..expected.len() * RUN {
        receive(&receiver)?;
    }
    assert_eq!(delivered(&lan, target), expected);
    assert_eq!(
        counter(&b.daemon, "traffic/unexpected-ecn")?,
        5 * RUN as u64
    );
    expect_drops(&b.daemon, &[("congestion", RUN as u64)])
}

/// Each one-byte payload with its marks, once for each run.
fn delivered(capture: &Capture, target: SocketAddr) -> Vec<(u8, Marks)> {
    let mut seen = Vec::new();
    for packet in capture.packets() {
        if let Some(udp) = packet.udp().filter(|udp| udp.destination == target) {
            seen.extend(
                udp.payload
                    .iter()
                    .map(|case| (*case, Marks::of(&packet.bytes))),
            );
        }
    }
    seen.dedup();
    seen
}
