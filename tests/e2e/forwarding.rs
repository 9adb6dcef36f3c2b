//! Encapsulation and decapsulation between two sites (RFC 9300).

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpStream};

use etherparse::{IpSlice, UdpHeaderSlice};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use waypost_wire::DATA_PORT;

use crate::support::packets::*;
use crate::support::*;

#[test]
fn tcp_crosses_in_each_combination_of_families_and_the_first_packet_is_not_lost() -> Result {
    for (eids, rlocs) in Family::PAIRS {
        let bed = testbed!();
        let options = Options::over(eids, rlocs);
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
        let capture = Capture::start(&b.router, "wan")?;
        a.ping(b)?;
        let path = |packet: &Tunnelled| (packet.from, packet.to, addresses(&packet.inner));
        assert_eq!(
            Tunnelled::all(&capture)
                .iter()
                .map(path)
                .collect::<Vec<_>>(),
            [
                (a.rloc, b.rloc, Some((a.eid, b.eid))),
                (b.rloc, a.rloc, Some((b.eid, a.eid)))
            ]
        );
        drop(capture);
        transfer(&a.host, &b.host, b.eid, 2 << 20)?;
        transfer(&b.host, &a.host, a.eid, 2 << 20)?;
    }
    Ok(())
}

#[test]
fn one_answer_releases_the_packets_held_for_several_hosts_in_order() -> Result {
    let bed = testbed!();
    let routers = "forwarding = { threads = 1, hold-time = '60s' }";
    let net = &mut TwoSites::start(&bed, Options::default().routers(routers))?;
    let (a, b) = (&net.a, &net.b);
    let hosts = [2, 3, 4].map(|host| Family::V4.eid(2, host));
    for host in &hosts[1..] {
        b.host.links().add_address("eth0", host)?;
    }
    for host in hosts {
        // Otherwise the packets would also wait, address by address, for ARP.
        ping(&b.router, &b.host, host.addr())?;
    }
    ping(&a.host, &a.router, "10.0.1.1")?;
    let (sender, receiver) = (a.host.udp(a.eid, 0)?, roomy_socket(&b.host, "0.0.0.0")?);
    let port = receiver.local_addr()?.port();
    let send = |n: u8| {
        sender
            .send_to(&[n], (hosts[usize::from(n) % 3].addr(), port))
            .map(drop)
    };

    net.map_server.daemon.signal(Signal::SIGSTOP)?;
    (0..90).try_for_each(send)?;
    wait_for_count(&a.daemon, "traffic/held-packets", 90)?;
    net.map_server.daemon.signal(Signal::SIGCONT)?;
    // These race with the answer, and must not overtake.
    (90..250).try_for_each(send)?;

    let arrived = (0..250).map(|_| Ok(receive(&receiver)?[0]));
    let mut arrived = arrived.collect::<Result<Vec<_>>>()?;
    arrived.sort_by_key(|n| n % 3);
    assert!(arrived.is_sorted_by_key(|n| (n % 3, *n)), "{arrived:?}");
    expect_drops(&a.daemon, &[])
}

#[test]
fn a_packet_that_gets_no_answer_is_given_up_and_counted() -> Result {
    let bed = testbed!();
    let a = "forwarding.hold-time = '100ms'";
    let mut net = TwoSites::start(&bed, Options::default().a(a))?;
    net.map_server.daemon.kill()?;
    net.a
        .host
        .udp(net.a.eid, 0)?
        .send_to(b"lost", (net.b.eid, 9))?;
    expect_drops(&net.a.daemon, &[("unresolved", 1)])
}

#[test]
fn only_sound_packets_for_the_sites_own_eids_are_decapsulated() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let options = Options::over(family, family);
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
        let (sender, receiver) = (a.router.udp(a.rloc, 0)?, b.host.udp(b.eid, 0)?);
        let (source, inside) = (SocketAddr::new(a.eid, 9), receiver.local_addr()?);
        let outside = SocketAddr::new(family.eid(3, 2).addr(), 9);
        let datagram = |header: [u8; 8], to, payload: &[u8]| {
            [
                &header[..],
                &Marks::USUAL.udp_packet(source, to, 1, payload),
            ]
            .concat()
        };
        let sound = datagram(PLAIN_HEADER, inside, b"refused");
        let neighbour = if family == Family::V4 {
            "169.254.0.1:9"
        } else {
            "[fe80::1]:9"
        };
        let from_the_link = Marks::USUAL.udp_packet(neighbour.parse()?, inside, 1, b"refused");
        let from_the_link = [&PLAIN_HEADER[..], &from_the_link].concat();
        for refused in [
            &[][..],
            &sound[..7],
            &sound[..8],
            &sound[..sound.len() - 1],
            &[&PLAIN_HEADER[..], &[0x55; 60]].concat(),
            &datagram(PLAIN_HEADER, outside, b"refused"),
            &datagram([0x08, 0, 0, 0, 0, 0, 7, 0], inside, b"refused"),
            &from_the_link,
            &datagram([0x01, 0, 0, 0, 0, 0, 0, 0], inside, b"refused"),
        ] {
            sender.send_to(refused, (b.rloc, DATA_PORT))?;
        }
        let drops = [
            ("malformed", 5),
            ("not-our-eid", 1),
            ("unknown-instance", 1),
            ("encrypted", 1),
            ("not-unicast", 1),
        ];
        expect_drops(&b.daemon, &drops)?;

        // The reserved bit is ignored (RFC 9300 §5.3).
        let reserved = [0x04, 0, 0, 0, 0, 0, 0, 0];
        sender.send_to(&datagram(reserved, inside, b"taken"), (b.rloc, DATA_PORT))?;
        assert_eq!(receive(&receiver)?, b"taken");
    }
    Ok(())
}

#[test]
fn zero_outer_checksums_are_sent_on_request_and_always_accepted() -> Result {
    for rlocs in [Family::V4, Family::V6] {
        let bed = testbed!();
        let a = "forwarding.zero-checksum = true";
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::over(Family::V4, rlocs).a(a))?;
        let capture = Capture::start(&b.router, "wan")?;
        transfer(&a.host, &b.host, b.eid, 100_000)?;
        let checksum = |packet: &Packet| {
            let ip = IpSlice::from_slice(&packet.bytes).ok()?;
            let udp = UdpHeaderSlice::from_slice(ip.payload().payload).ok()?;
            (udp.destination_port() == DATA_PORT).then(|| (ip.source_addr(), udp.checksum() == 0))
        };
        let seen: HashSet<_> = capture.packets().iter().filter_map(checksum).collect();
        assert_eq!(seen, [(a.rloc, true), (b.rloc, false)].into());
    }
    Ok(())
}

#[test]
fn each_flow_keeps_one_source_port_for_whole_packets_and_fragments() -> Result {
    const FLOWS: u16 = 40;
    for eids in [Family::V4, Family::V6] {
        let bed = testbed!();
        let routers = "offloads.gso = false\nforwarding.threads = 2";
        let TwoSites { a, b, .. } =
            &TwoSites::start(&bed, Options::over(eids, Family::V4).routers(routers))?;
        a.host.links().set_mtu("eth0", 1400)?;
        a.ping(b)?;
        let (capture, receiver) = (Capture::start(&a.router, "wan")?, b.host.udp(b.eid, 0)?);
        for flow in 0..FLOWS {
            let sender = a.host.udp(a.eid, 5000 + flow)?;
            for length in [100, 4000, 100] {
                sender.send_to(&vec![flow as u8; length], receiver.local_addr()?)?;
                assert_eq!(receive(&receiver)?.len(), length);
            }
        }
        let mut ports: HashMap<u8, Vec<u16>> = HashMap::new();
        for packet in Tunnelled::all(&capture) {
            let flow = *packet.inner.last().expect("a payload");
            ports.entry(flow).or_default().push(packet.source_port);
        }
        assert_eq!(ports.len(), usize::from(FLOWS));
        assert!(
            ports.values().all(|ports| *ports == [ports[0]; 5]),
            "{ports:?}"
        );
        let distinct: HashSet<_> = ports.values().map(|ports| ports[0]).collect();
        assert!(distinct.len() > 8, "{ports:?}");
    }
    Ok(())
}

#[test]
fn static_entries_forward_or_refuse_with_no_map_server() -> Result {
    let bed = testbed!();
    let options = Options {
        a: "static-mapping = [
            { prefix = '10.0.2.0/24', locators = [
                { address = '192.0.2.9', priority = 255 },
                { address = '192.0.2.2', priority = 9 },
            ] },
            { prefix = '10.0.2.128/25', action = 'drop' },
        ]",
        b: "static-mapping = [{ prefix = '10.0.1.0/24', locators = ['192.0.2.1'] }]",
        ..Options::default()
    };
    let mut net = TwoSites::start(&bed, options)?;
    net.map_server.daemon.kill()?;
    let (a, b) = (&net.a, &net.b);
    for _ in 0..20 {
        a.ping(b)?;
    }
    assert_eq!(counter(&a.daemon, "traffic/held-packets")?, 0);

    let refused = a
        .host
        .run(|| TcpStream::connect_timeout(&SocketAddr::from(([10, 0, 2, 200], 9)), PATIENCE));
    assert_eq!(
        refused.map(drop).map_err(|error| error.kind()),
        Err(ErrorKind::HostUnreachable)
    );
    wait_for_count(&a.daemon, "drops/negative-mapping", 1)
}

#[test]
fn what_the_kernels_queues_cannot_hold_is_counted() -> Result {
    const SENT: u64 = 12_000;
    let bed = testbed!();
    let routers = "forwarding.threads = 1\noffloads.gro = false";
    let TwoSites { a, b, .. } = &mut TwoSites::start(&bed, Options::default().routers(routers))?;
    a.ping(b)?;
    let (host, stranger) = (a.host.udp(a.eid, 0)?, b.router.udp(b.rloc, 0)?);
    let sink = b.host.udp(b.eid, 0)?;
    let (local, target) = (a.rloc, sink.local_addr()?);
    as_one_burst(&mut a.daemon, || {
        for _ in 0..SENT {
            host.send_to(b"one of many", target)?;
            stranger.send_to(&[0; 100], (local, DATA_PORT))?;
        }
        Ok(())
    })?;
    // The kernel's own group reports may have taken a few of the device's 4,096 places.
    let at_device = counter(&a.daemon, "drops/device-queue")?;
    assert!((4090..=4096).contains(&(SENT - at_device)), "{at_device}");
    let overflow = counter(&a.daemon, "drops/socket-queue")?;
    expect_drops(
        &a.daemon,
        &[
            ("device-queue", at_device),
            ("socket-queue", overflow),
            ("malformed", SENT - overflow),
        ],
    )
}

#[test]
fn what_a_full_uplink_drops_is_not_counted_as_sent() -> Result {
    const SENT: u64 = 200;
    for rlocs in [Family::V4, Family::V6] {
        let bed = testbed!();
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::over(Family::V4, rlocs))?;
        a.ping(b)?;
        let before = counter(&a.daemon, "traffic/encapsulated-packets")?;
        a.router
            .exec("tc qdisc add dev wan root tbf rate 400kbit burst 100k limit 20k")?;
        let (host, sink) = (a.host.udp(a.eid, 0)?, b.host.udp(b.eid, 0)?);
        for _ in 0..SENT {
            host.send_to(&[0; 1400], sink.local_addr()?)?;
        }
        let mut failed = 0;
        wait_until("each packet to arrive or to be counted as dropped", || {
            failed = counter(&a.daemon, "drops/send-failed")?;
            let sent = counter(&a.daemon, "traffic/encapsulated-packets")? - before;
            let arrived = counter(&b.daemon, "traffic/decapsulated-packets")? - before;
            Ok(sent + failed == SENT && arrived == sent)
        })?;
        assert!(failed > 0, "the uplink's queue never filled");
    }
    Ok(())
}

#[test]
fn a_sparse_flow_passes_a_bulk_flows_backlog_at_either_router() -> Result {
    const BULK: u16 = 1000;
    let bed = testbed!();
    let options = Options::default().routers("forwarding.threads = 1");
    let TwoSites { a, b, .. } = &mut TwoSites::start(&bed, options)?;
    a.ping(b)?;
    // One flow in 1,024 shares the bulk flow's queue by chance, so there are two sparse ones.
    let (bulk, sparse) = (
        a.host.udp(a.eid, 0)?,
        [a.host.udp(a.eid, 0)?, a.host.udp(a.eid, 0)?],
    );
    let sink = b.host.udp(b.eid, 0)?;
    setsockopt(&sink, RcvBufForce, &(8 << 20))?;
    let target = sink.local_addr()?;
    let send_bulk =
        || (0..BULK).try_for_each(|n| bulk.send_to(&n.to_be_bytes().repeat(700), target).map(drop));
    let send_sparse = || {
        sparse
            .iter()
            .try_for_each(|flow| flow.send_to(&[0], target).map(drop))
    };
    let check_order = |router: &str| {
        let (mut numbers, mut sparse_place, mut buffer) = (Vec::new(), BULK, [0; 1400]);
        for place in 0..BULK + 2 {
            match sink.recv(&mut buffer)? {
                1 => sparse_place = sparse_place.min(place),
                _ => numbers.push(u16::from_be_bytes([buffer[0], buffer[1]])),
            }
        }
        assert_eq!(numbers, Vec::from_iter(0..BULK));
        assert!(
            sparse_place < BULK / 2,
            "{router}: {sparse_place} were ahead"
        );
        Result::Ok(())
    };

    as_one_burst(&mut a.daemon, || {
        send_bulk()?;
        Ok(send_sparse()?)
    })?;
    check_order("ITR")?;

    // The ITR has sent the whole backlog on before the sparse packets start.
    let sent = "traffic/encapsulated-packets";
    let all = counter(&a.daemon, sent)? + u64::from(BULK);
    as_one_burst(&mut b.daemon, || {
        send_bulk()?;
        wait_for_count(&a.daemon, sent, all)?;
        send_sparse()?;
        wait_for_count(&a.daemon, sent, all + 2)
    })?;
    check_order("ETR")
}
