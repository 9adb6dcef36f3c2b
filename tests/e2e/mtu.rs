//! Packets that do not fit once they are encapsulated (RFC 9300 §7).

use std::net::SocketAddr;
use std::time::Instant;

use etherparse::icmpv4::DestUnreachableHeader::FragmentationNeeded;
use etherparse::{Icmpv4Type, Icmpv6Type, Ipv4HeaderSlice, SlicedPacket, TransportSlice};
use ipnet::IpNet;
use waypost_wire::DATA_PORT;

use crate::support::packets::*;
use crate::support::*;

#[test]
fn too_big_states_exactly_what_fits() -> Result {
    for (eids, rlocs) in Family::PAIRS {
        let bed = testbed!();
        let options = Options::over(eids, rlocs).b("forwarding.mtu = 1400");
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
        a.ping(b)?;
        for (from, to, outer_mtu) in [(a, b, 1500), (b, a, 1400)] {
            let (capture, receiver) =
                (Capture::start(&from.host, "eth0")?, to.host.udp(to.eid, 0)?);
            let (target, fits) = (receiver.local_addr()?, outer_mtu - overhead(rlocs));
            send_raw(
                &from.host,
                &[sized(from, target, fits), sized(from, target, fits + 1)],
            )?;
            assert_eq!(receive(&receiver)?.len(), fits - ip_header(eids) - 8);
            let error = capture.wait_for(|packet| stated_mtu(packet).is_some())?;
            assert_eq!(stated_mtu(&error), Some(fits));
            expect_drops(&from.daemon, &[("too-big", 1)])?;
        }
    }
    Ok(())
}

#[test]
fn too_big_is_rate_limited() -> Result {
    let bed = testbed!();
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::default())?;
    a.ping(b)?;
    // The host is to keep sending what it has been told is too big.
    a.host.sysctl("net.ipv4.ip_no_pmtu_disc", 2)?;
    let packet = sized(a, SocketAddr::new(b.eid, 9), 1500);
    let start = Instant::now();
    send_raw(&a.host, &vec![packet; 200])?;
    expect_drops(&a.daemon, &[("too-big", 200)])?;
    let allowed = 20..=21 + start.elapsed().as_millis() as u64 / 50;
    let sent = counter(&a.daemon, "traffic/icmp-errors")?;
    assert!(allowed.contains(&sent), "{sent} is outside {allowed:?}");
    Ok(())
}

#[test]
fn ipv4_without_df_is_cut_in_halves_before_encapsulation() -> Result {
    let bed = testbed!();
    let options = Options::default().routers("offloads.gso = false");
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    a.host.sysctl("net.ipv4.ip_no_pmtu_disc", 1)?;
    a.ping(b)?;
    let (capture, receiver) = (Capture::start(&b.router, "wan")?, b.host.udp(b.eid, 0)?);
    let payload: Vec<u8> = (0..1472).map(|at| (at % 251) as u8).collect();
    a.host
        .udp(a.eid, 0)?
        .send_to(&payload, receiver.local_addr()?)?;
    assert_eq!(receive(&receiver)?, payload);

    let lengths = Tunnelled::all(&capture)
        .into_iter()
        .map(|packet| packet.inner.len());
    assert_eq!(lengths.collect::<Vec<_>>(), [764, 756]);
    for packet in capture.packets() {
        if packet
            .udp()
            .is_some_and(|udp| udp.destination.port() == DATA_PORT)
        {
            assert!(Ipv4HeaderSlice::from_slice(&packet.bytes)?.dont_fragment());
        }
    }
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;
    expect_drops(&a.daemon, &[])
}

#[test]
fn a_narrow_link_in_the_underlay_lowers_the_mtu_of_one_locator_alone() -> Result {
    for (eids, rlocs) in Family::PAIRS {
        let bed = testbed!();
        let options = Options::over(eids, rlocs);
        let net = TwoSites::start(&bed, options)?;
        let (a, b, c) = (
            &net.a,
            &net.b,
            Site::start(&bed, &net.core, 3, options, "")?,
        );
        let _transit = put_behind_link(&bed, &net, rlocs, 1400)?;
        let capture = Capture::start(&a.host, "eth0")?;
        transfer(&a.host, &b.host, b.eid, 1 << 20)?;
        let lowest = capture.packets().iter().filter_map(stated_mtu).min();
        assert_eq!(lowest, Some(1400 - overhead(rlocs)));

        let receiver = c.host.udp(c.eid, 0)?;
        send_raw(
            &a.host,
            &[sized(a, receiver.local_addr()?, 1500 - overhead(rlocs))],
        )?;
        receive(&receiver)?;
        let offloads = &a.daemon.show("status")?["offloads"];
        assert!(
            offloads
                .as_array()
                .is_some_and(|on| on.contains(&"gso".into()))
        );
    }
    Ok(())
}

/// Hosts cannot go below 1280 bytes, so here the outer packets have to be fragmented.
#[test]
fn ipv6_hosts_transfer_across_an_underlay_of_ipv6s_minimum_mtu() -> Result {
    for rlocs in [Family::V4, Family::V6] {
        let bed = testbed!();
        let net = TwoSites::start(&bed, Options::over(Family::V6, rlocs))?;
        let _transit = put_behind_link(&bed, &net, rlocs, 1280)?;
        transfer(&net.a.host, &net.b.host, net.b.eid, 1 << 20)?;
    }
    Ok(())
}

#[test]
fn the_tunnel_follows_the_uplinks_mtu_down_and_up() -> Result {
    let bed = testbed!();
    let TwoSites { a, b, core, .. } = &TwoSites::start(&bed, Options::default())?;
    transfer(&a.host, &b.host, b.eid, 100_000)?;
    a.router.links().set_mtu("wan", 1300)?;
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;

    for site in [a, b] {
        core.node.links().set_mtu(&site.port, 9000)?;
        site.router.links().set_mtu("wan", 9000)?;
        site.router.links().set_mtu("lan", 8000)?;
        site.host.links().set_mtu("eth0", 8000)?;
    }
    let receiver = a.host.udp(a.eid, 0)?;
    receiver.set_read_timeout(Some(std::time::Duration::from_millis(50)))?;
    b.host.sysctl("net.ipv4.ip_no_pmtu_disc", 2)?;
    let jumbo = [sized(b, receiver.local_addr()?, 8000)];
    wait_until("a jumbo packet to cross", || {
        send_raw(&b.host, &jumbo)?;
        Ok(receive(&receiver).is_ok())
    })
}

#[test]
fn too_big_from_a_router_inside_the_far_site_comes_back_through_the_tunnel() -> Result {
    for (eids, [outer, inner]) in [
        (Family::V4, ["172.16.0.1/24", "172.16.0.2/24"]),
        (Family::V6, ["fd16::1/64", "fd16::2/64"]),
    ] {
        let bed = testbed!();
        let prefix = eids.eid(5, 0).trunc();
        let b = &format!("[[database]]\nprefix = '{prefix}'");
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::over(eids, Family::V4).b(b))?;
        let (router, host) = (bed.router("inside")?, bed.host("deep")?);
        let (outer, inner): (IpNet, IpNet) = (outer.parse()?, inner.parse()?);
        router.connect("up", &b.router, "down")?;
        b.router.links().add_address("down", outer)?;
        router.links().add_address("up", inner)?;
        b.router.links().add_route(prefix, inner.addr())?;
        router.links().add_route("default", outer.addr())?;
        host.connect("eth0", &router, "lan")?;
        router.links().add_address("lan", eids.eid(5, 1))?;
        host.links().add_address("eth0", eids.eid(5, 2))?;
        router.links().set_mtu("lan", 1300)?;
        b.daemon.wait_for_row("database", |row| {
            row["prefix"] == prefix.to_string() && row["state"] == "registered"
        })?;

        let capture = Capture::start(&a.host, "eth0")?;
        send_raw(
            &a.host,
            &[sized(a, SocketAddr::new(eids.eid(5, 2).addr(), 9), 1400)],
        )?;
        let error = capture.wait_for(|packet| stated_mtu(packet) == Some(1300))?;
        assert_eq!(addresses(&error.bytes), Some((inner.addr(), a.eid)));
    }
    Ok(())
}

/// Makes the packets of site A to site B, and only those, cross a link of `mtu` bytes.
fn put_behind_link(bed: &Testbed, net: &TwoSites, family: Family, mtu: u32) -> Result<Node> {
    let (transit, address) = (bed.router("transit")?, family.rloc(50));
    let [near, far] = match family {
        Family::V4 => ["198.51.100.1/24", "198.51.100.2/24"],
        Family::V6 => ["2001:db8:1::1/64", "2001:db8:1::2/64"],
    };
    net.core.join(&transit, address)?;
    transit.connect("narrow", &net.b.router, "narrow")?;
    for (node, address) in [(&transit, near), (&net.b.router, far)] {
        node.links().set_mtu("narrow", mtu)?;
        node.links().add_address("narrow", address)?;
    }
    let locator = IpNet::from(net.b.rloc);
    transit
        .links()
        .add_route(locator, far.parse::<IpNet>()?.addr())?;
    net.a.router.links().add_route(locator, address.addr())?;
    Ok(transit)
}

/// A packet of `length` bytes that no router may fragment.
fn sized(from: &Site, to: SocketAddr, length: usize) -> Vec<u8> {
    let packet =
        |payload: &[u8]| Marks::USUAL.udp_packet(SocketAddr::new(from.eid, 9), to, 1, payload);
    packet(&vec![7; length - packet(&[]).len()])
}

fn stated_mtu(packet: &Packet) -> Option<usize> {
    match SlicedPacket::from_ip(&packet.bytes).ok()?.transport? {
        TransportSlice::Icmpv4(icmp) => match icmp.icmp_type() {
            Icmpv4Type::DestinationUnreachable(FragmentationNeeded { next_hop_mtu }) => {
                Some(next_hop_mtu.into())
            }
            _ => None,
        },
        TransportSlice::Icmpv6(icmp) => match icmp.icmp_type() {
            Icmpv6Type::PacketTooBig { mtu } => Some(mtu as usize),
            _ => None,
        },
        _ => None,
    }
}

fn ip_header(family: Family) -> usize {
    if family == Family::V4 { 20 } else { 40 }
}

/// The outer IP, UDP and LISP headers.
fn overhead(rlocs: Family) -> usize {
    ip_header(rlocs) + 8 + 8
}
