//! The fast path gives what the plain one gives, whatever the kernel and the interfaces offer.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpSlice, PacketBuilder, TcpHeader};
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};

use crate::support::packets::*;
use crate::support::*;

const NAMES: [&str; 6] = ["tso", "uso", "gso", "gro", "tcp-merge", "udp-merge"];
pub const ALL_OFF: &str = "[offloads]
    tso = false\nuso = false\ngso = false\ngro = false\ntcp-merge = false\nudp-merge = false";

#[test]
fn bursts_stay_whole_from_host_to_host_and_each_offload_can_be_switched_off() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let available = offloads(&net.a.daemon)?;
    // The host learns the tunnel's MTU.
    transfer(&net.a.host, &net.b.host, net.b.eid, 300_000)?;
    for (off, expected) in [
        ("", [true, true, true]),
        ("tso", [false, true, true]),
        ("gso", [true, false, true]),
        ("gro", [true, true, true]),
        ("tcp-merge", [true, true, false]),
        ("uso", [true, true, true]),
        ("udp-merge", [true, true, true]),
    ] {
        let wanted: Vec<_> = available
            .iter()
            .copied()
            .filter(|name| *name != off)
            .collect();
        for site in [&mut net.a, &mut net.b]
            .into_iter()
            .filter(|_| !off.is_empty())
        {
            site.daemon
                .reload(&merged(&site.config, &format!("offloads.{off} = false"))?)?;
            wait_until("the reload", || Ok(offloads(&site.daemon)? == wanted))?;
        }
        assert_eq!(carry_tcp_burst(&mut net)?, expected, "without {off:?}");
        carry_udp_burst(&mut net, 1000)?;
    }
    Ok(())
}

#[test]
fn a_burst_of_more_than_64_kilobytes_goes_in_several_sends() -> Result {
    for rlocs in [Family::V4, Family::V6] {
        let bed = testbed!();
        let mut net = TwoSites::start(&bed, Options::over(rlocs, rlocs))?;
        let before = offloads(&net.a.daemon)?;
        net.a.ping(&net.b)?;
        carry_udp_burst(&mut net, 1390)?;
        carry_udp_burst(&mut net, 10)?;
        assert_eq!(offloads(&net.a.daemon)?, before);
        expect_drops(&net.a.daemon, &[])?;
    }
    Ok(())
}

/// Before Linux 6.11 this makes segmented sends fail with EIO; later kernels segment in software.
#[test]
fn nothing_is_lost_when_the_uplink_loses_its_offloads() -> Result {
    require("ethtool");
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    net.a.ping(&net.b)?;
    carry_udp_burst(&mut net, 1000)?;
    net.a.router.exec("ethtool -K wan tx off")?;
    carry_udp_burst(&mut net, 1000)?;
    expect_drops(&net.a.daemon, &[])?;
    transfer(&net.a.host, &net.b.host, net.b.eid, 1 << 20)?;
    Ok(())
}

/// strace plays the kernel that refuses, by failing the forwarding thread's next call.
#[test]
fn a_refused_batch_goes_again_singly_and_the_offload_stays_off() -> Result {
    require("strace");
    for (offload, call, error) in [
        ("gso", "sendmmsg", "EIO"),
        ("gso", "sendmmsg", "EINVAL"),
        ("udp-merge", "writev", "EINVAL"),
    ] {
        let bed = testbed!();
        let routers = "forwarding.threads = 1";
        let mut net = TwoSites::start(&bed, Options::default().routers(routers))?;
        net.a.ping(&net.b)?;
        carry_udp_burst(&mut net, 1000)?;
        let mut expected = offloads(&net.a.daemon)?;
        expected.retain(|name| *name != offload);

        let site = if offload == "gso" { &net.a } else { &net.b };
        let mut strace = std::process::Command::new("strace");
        strace.args([
            format!("--trace={call}"),
            format!("--inject={call}:error={error}:when=1"),
        ]);
        strace.args(
            sleeps(&site.daemon)?
                .keys()
                .map(|thread| format!("--attach={thread}")),
        );
        let strace = site.router.spawn(strace)?;
        strace.wait_for_log("attached")?;
        carry_udp_burst(&mut net, 1000)?;

        let site = if offload == "gso" { &net.a } else { &net.b };
        wait_until("the offload to be off", || {
            Ok(offloads(&site.daemon)? == expected)
        })?;
        site.daemon.wait_for_log("the kernel refused an offload")?;
        expect_drops(&site.daemon, &[])?;
    }
    Ok(())
}

#[test]
fn several_threads_share_the_flows_and_reorder_none() -> Result {
    const FLOWS: usize = 32;
    const ROUNDS: u8 = 10;
    const RUN: u8 = 20;
    let bed = testbed!();
    let routers = "forwarding.threads = 4";
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::default().routers(routers))?;
    let pair = |_| Ok([a.host.udp(a.eid, 0)?, b.host.udp(b.eid, 0)?]);
    let pairs = (0..FLOWS).map(pair).collect::<Result<Vec<_>>>()?;
    ping(&a.host, &a.router, "10.0.1.1")?;
    ping(&b.host, &b.router, "10.0.2.1")?;
    ping(&a.router, &b.router, b.rloc)?;
    let before = sleeps(&a.daemon)?;
    // Both directions at once, from the first miss on: replies are what moves a flow between queues.
    for round in 0..ROUNDS {
        let numbers = round * RUN..(round + 1) * RUN;
        for number in numbers.clone() {
            for [near, far] in &pairs {
                near.send_to(&[number], far.local_addr()?)?;
                far.send_to(&[number], near.local_addr()?)?;
            }
        }
        for socket in pairs.iter().flatten() {
            for number in numbers.clone() {
                assert_eq!(receive(socket)?, [number]);
            }
        }
    }
    wait_until("every thread to have had a share", || {
        let after = sleeps(&a.daemon)?;
        Ok(after.len() == 4 && after.iter().all(|(thread, count)| *count > before[thread]))
    })?;

    // One way, only the TUN queues can spread the flows at the ITR, and only the sockets at the ETR.
    let before = [sleeps(&a.daemon)?, sleeps(&b.daemon)?];
    for [near, far] in &pairs {
        near.send_to(b"one way", far.local_addr()?)?;
        assert_eq!(receive(far)?, b"one way");
    }
    for (site, before) in [a, b].into_iter().zip(before) {
        wait_until("several threads to have had a share", || {
            let after = sleeps(&site.daemon)?.into_iter();
            Ok(after
                .filter(|(thread, count)| *count > before[thread])
                .count()
                > 1)
        })?;
    }
    Ok(())
}

/// The kernel splits what the ETR merged, so this also checks our merging against its splitting.
#[test]
fn unusual_and_damaged_packets_arrive_as_they_were_sent() -> Result {
    require("ethtool");
    for (eids, routers) in [(Family::V4, ""), (Family::V6, ""), (Family::V4, ALL_OFF)] {
        let bed = testbed!();
        let TwoSites { a, b, .. } =
            &mut TwoSites::start(&bed, Options::over(eids, Family::V4).routers(routers))?;
        b.router.exec("ethtool -K lan tx off")?;
        a.ping(b)?;
        let (capture, (source, destination)) = (Capture::start(&b.host, "eth0")?, (a.eid, b.eid));
        as_one_burst(&mut a.daemon, || {
            send_raw(&a.host, &unusual(source, destination, 64))
        })?;

        let mut expected = unusual(source, destination, 62);
        let mut arrived = poll_for("every packet", PATIENCE, || {
            let packets = capture.packets().into_iter().map(|packet| packet.bytes);
            let ours: Vec<_> = packets
                .filter(|bytes| addresses(bytes) == Some((source, destination)))
                .collect();
            Ok((ours.len() >= expected.len()).then_some(ours))
        })?;
        for packets in [&mut expected, &mut arrived] {
            packets.sort_by_key(|bytes| {
                IpSlice::from_slice(bytes)
                    .ok()
                    .map(|ip| ip.payload().ip_number)
            });
        }
        assert_eq!(arrived, expected);
    }
    Ok(())
}

/// A TCP flow and a UDP flow that could be merged whole, but for every fourth packet.
fn unusual(source: IpAddr, destination: IpAddr, ttl: u8) -> Vec<Vec<u8>> {
    let (marks, mut packets) = (Marks { ttl, class: 0 }, Vec::new());
    for number in 0..48u16 {
        let mut tcp = TcpHeader {
            ack: true,
            ..TcpHeader::new(9, 9, u32::from(number) * 100, 500)
        };
        let (mut id, mut length) = (1 + number, 100);
        match number {
            3 => tcp.psh = true,
            7 => tcp.cwr = true,
            11 => (tcp.urg, tcp.urgent_pointer) = (true, 5),
            15 => tcp.window_size = 501,
            19 => tcp.set_options_raw(&[1; 4]).expect("room for options"),
            23 => tcp.sequence_number += 1,
            27 => id = 999,
            31 => length = 99,
            35 => length = 0,
            39 => tcp.fin = true,
            _ => {}
        }
        let (payload, mut segment) = (vec![number as u8; length], Vec::new());
        let builder = PacketBuilder::ip(marks.ip_header(source, destination, id)).tcp_header(tcp);
        builder
            .write(&mut segment, &payload)
            .expect("a payload that fits");
        let [from, to] = [source, destination].map(|address| SocketAddr::new(address, 9));
        for mut packet in [segment, marks.udp_packet(from, to, id, &payload)] {
            if number == 43 {
                *packet.last_mut().expect("a payload") ^= 1;
            }
            packets.push(packet);
        }
    }
    packets
}

/// Sends several TCP segments for each router to find all at once. Returns whether anything longer
/// than the MTU crossed the TUN device, the underlay and the far LAN.
fn carry_tcp_burst(TwoSites { a, b, .. }: &mut TwoSites) -> Result<[bool; 3]> {
    // Fewer than a new connection may send before its first acknowledgement.
    const BYTES: usize = 6000;
    let (mut near, mut far) = a.host.tcp(&b.host, b.eid)?;
    // BBR would pace the segments.
    socket2::SockRef::from(&near).set_tcp_congestion(b"reno")?;
    near.set_nodelay(true)?;
    let before = read_from_tun(&a.router)?;
    let (wan, lan) = (
        Capture::start(&b.router, "wan")?,
        Capture::start(&b.host, "eth0")?,
    );
    as_one_burst(&mut b.daemon, || {
        as_one_burst(&mut a.daemon, || Ok(near.write_all(&[7; BYTES])?))?;
        wait_until("the segments to reach the ETR", || {
            let lengths = Tunnelled::all(&wan)
                .into_iter()
                .map(|packet| packet.inner.len());
            Ok(lengths.sum::<usize>() > BYTES)
        })
    })?;
    far.read_exact(&mut [0; BYTES])?;
    let has_burst = |place: Capture| {
        place
            .packets()
            .iter()
            .any(|packet| packet.bytes.len() > 1500)
    };
    let after = read_from_tun(&a.router)?;
    let on_tun = after.0 - before.0 > 1500 * (after.1 - before.1);
    Ok([on_tun, has_burst(wan), has_burst(lan)])
}

/// Sends 200 datagrams of `size` bytes, 40 in each call, for the ITR to find all at once.
fn carry_udp_burst(TwoSites { a, b, .. }: &mut TwoSites, size: usize) -> Result {
    let (sender, receiver) = (a.host.udp(a.eid, 0)?, roomy_socket(&b.host, b.eid)?);
    setsockopt(&sender, UdpGsoSegment, &(size as i32))?;
    setsockopt(&sender, nix::sys::socket::sockopt::SndBufForce, &(4 << 20))?;
    let datagrams: Vec<_> = (0..200).map(|number| vec![number; size]).collect();
    as_one_burst(&mut a.daemon, || {
        for call in datagrams.chunks(40) {
            sender.send_to(&call.concat(), receiver.local_addr()?)?;
        }
        Ok(())
    })?;
    for datagram in datagrams {
        assert_eq!(receive(&receiver)?, datagram);
    }
    Ok(())
}

/// How often each forwarding thread has gone to sleep, by its ID.
fn sleeps(daemon: &Daemon) -> Result<BTreeMap<u32, u64>> {
    let mut threads = BTreeMap::new();
    for task in std::fs::read_dir(format!("/proc/{}/task", daemon.pid()))? {
        let status = std::fs::read_to_string(task?.path().join("status"))?;
        let field = |name| {
            status
                .lines()
                .find_map(|line| line.strip_prefix(name))
                .expect("a field")
                .trim()
        };
        if field("Name:").starts_with("forward-") {
            threads.insert(
                field("Pid:").parse()?,
                field("voluntary_ctxt_switches:").parse()?,
            );
        }
    }
    Ok(threads)
}

/// The bytes that the daemon has read from its device, and the number of reads.
fn read_from_tun(router: &Node) -> Result<(u64, u64)> {
    let devices = router.run(|| std::fs::read_to_string("/proc/thread-self/net/dev"))?;
    let (_, counts) = devices.split_once("lisp0:").expect("the TUN device");
    let counts: Vec<_> = counts.split_whitespace().collect();
    Ok((counts[8].parse()?, counts[9].parse()?))
}

fn offloads(daemon: &Daemon) -> Result<Vec<&'static str>> {
    let status = daemon.show("status")?;
    let on = status["offloads"].as_array().expect("a list of offloads");
    Ok(NAMES
        .into_iter()
        .filter(|name| on.contains(&(*name).into()))
        .collect())
}
