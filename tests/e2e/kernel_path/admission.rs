//! The kernel path admits what the TUN path admits, and no more.

use std::io::ErrorKind;
use std::net::SocketAddr;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::*;
use crate::support::packets::*;

fn datagram(instance: u8, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let header = [
        0x0c,
        0,
        0,
        if to.is_ipv4() { 1 } else { 2 },
        0,
        0,
        instance,
        0,
    ];
    [&header[..], &Marks::USUAL.udp_packet(from, to, 1, payload)].concat()
}

#[test]
fn even_an_admitted_sender_reaches_only_the_sites_eids_in_their_instance() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let TwoSites { a, b, .. } =
            &TwoSites::start(&bed, Options::over(family, family).routers(KERNEL_PATH))?;
        wait_in_kernel(a, b)?;
        // As a reload of the host's firewall does.
        b.router.exec("nft flush ruleset")?;
        let (sender, receiver) = (a.router.udp(a.rloc, 0)?, b.host.udp(b.eid, 0)?);
        let (source, host) = (SocketAddr::new(a.eid, 9), receiver.local_addr()?);
        let link_local = if family == Family::V4 {
            "169.254.0.1:9"
        } else {
            "[fe80::1]:9"
        };
        // It is split into fragments on the way.
        let large = &[0; 2000];
        for refused in [
            datagram(0, source, SocketAddr::new(a.eid, 9), b"relayed"),
            datagram(0, source, SocketAddr::new(b.rloc, 9), b"to the router"),
            datagram(0, source, SocketAddr::new(b.rloc, 9), large),
            datagram(7, source, host, b"another instance"),
            datagram(
                7,
                source,
                SocketAddr::new(family.eid(2, 1).addr(), 9),
                b"to the router",
            ),
            datagram(0, link_local.parse()?, host, b"as a neighbour"),
            vec![0x0c, 0, 0, 3, 0, 0, 0, 0, 0xff],
        ] {
            sender.send_to(&refused, (b.rloc, GPE_PORT))?;
        }
        expect_drops(
            &b.daemon,
            &[
                ("not-our-eid", 3),
                ("unknown-instance", 2),
                ("not-unicast", 1),
                ("malformed", 1),
            ],
        )?;
        let before = by_tun(b)?;
        sender.send_to(&datagram(0, source, host, b"taken"), (b.rloc, GPE_PORT))?;
        assert_eq!(receive(&receiver)?, b"taken");
        assert_eq!(by_tun(b)?, before);
    }
    Ok(())
}

/// The kernel splits a burst after the input hook, which so sees only its first segment.
#[test]
fn each_segment_of_a_burst_is_judged_by_itself() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let TwoSites { a, b, .. } =
            &TwoSites::start(&bed, Options::over(family, family).routers(KERNEL_PATH))?;
        wait_in_kernel(a, b)?;
        let receiver = b.host.udp(b.eid, 0)?;
        let (outside, router) = (a.router.udp(a.rloc, 0)?, b.router.udp(b.rloc, 0)?);
        let (source, host) = (SocketAddr::new(a.eid, 9), receiver.local_addr()?);
        let link_local = match family {
            Family::V4 => "169.254.0.1:9",
            Family::V6 => "[fe80::1]:9",
        };
        let segments = [
            datagram(0, source, host, b"first"),
            datagram(0, source, outside.local_addr()?, b"relay"),
            datagram(0, source, router.local_addr()?, b"local"),
            datagram(7, source, host, b"other"),
            datagram(0, link_local.parse()?, host, b"spoof"),
            datagram(0, source, host, b"last"),
        ];
        let sender = a.router.udp(a.rloc, 0)?;
        setsockopt(&sender, sockopt::UdpGsoSegment, &(segments[0].len() as i32))?;
        sender.send_to(&segments.concat(), (b.rloc, GPE_PORT))?;
        assert_eq!(receive(&receiver)?, b"first");
        assert_eq!(receive(&receiver)?, b"last");
        let marker = datagram(0, source, host, b"marker");
        a.router
            .udp(a.rloc, 0)?
            .send_to(&marker, (b.rloc, GPE_PORT))?;
        assert_eq!(receive(&receiver)?, b"marker");

        for socket in [outside, router] {
            socket.set_nonblocking(true)?;
            let received = socket.recv(&mut [0; 8]).map_err(|error| error.kind());
            assert_eq!(received, Err(ErrorKind::WouldBlock));
        }
        expect_dropped_behind_device(b, 4)?;
    }
    Ok(())
}

/// The input hook sees IPv6 fragments one by one, and finds no UDP header in these. So it cannot
/// tell their sender or refuse their link, and not even an admitted host may get them.
#[test]
fn fragments_that_hide_their_port_from_the_filter_are_dropped() -> Result {
    let bed = testbed!();
    let options = Options::over(Family::V6, Family::V6).routers(KERNEL_PATH);
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    wait_in_kernel(a, b)?;
    let receiver = b.host.udp(b.eid, 0)?;
    let (source, host) = (SocketAddr::new(a.eid, 9), receiver.local_addr()?);
    let (from, to) = (
        SocketAddr::new(a.rloc, 9),
        SocketAddr::new(b.rloc, GPE_PORT),
    );
    let whole = Marks::USUAL.udp_packet(from, to, 1, &datagram(0, source, host, b"hidden"));

    // RFC 8200 §4.5 and §4.6. Each fragment starts with Destination Options that hold only padding.
    let fragment = |offset: u8, more: u8, next: i32| {
        let header = [libc::IPPROTO_DSTOPTS as u8, 0, 0, offset | more, 0, 0, 0, 1];
        [header, [next as u8, 0, 1, 4, 0, 0, 0, 0]].concat()
    };
    let first = fragment(0, 1, libc::IPPROTO_DSTOPTS);
    let second = [fragment(8, 0, libc::IPPROTO_UDP), whole[40..].to_vec()].concat();
    let protocol = Some(Protocol::from(libc::IPPROTO_FRAGMENT));
    let raw = a
        .router
        .run(|| Socket::new(Domain::IPV6, Type::RAW, protocol))?;
    raw.bind(&SocketAddr::new(a.rloc, 0).into())?;
    for part in [first, second] {
        raw.send_to(&part, &SocketAddr::new(b.rloc, 0).into())?;
    }
    a.router
        .udp(a.rloc, 0)?
        .send_to(&datagram(0, source, host, b"marker"), to)?;
    assert_eq!(receive(&receiver)?, b"marker");
    // Recent kernels refuse such a first fragment themselves (RFC 8200 §4.5), and count that.
    let statistics = b.router.exec("cat /proc/net/snmp6")?;
    let refused =
        (statistics.lines()).any(|line| line.split_whitespace().eq(["Ip6InHdrErrors", "1"]));
    expect_dropped_behind_device(b, u32::from(!refused))
}

/// Shows that the packets did reach the device, and were not refused by the TUN path.
fn expect_dropped_behind_device(site: &Site, packets: u32) -> Result {
    wait_until("the filter to count its drops", || {
        let chain = site
            .router
            .exec("nft list chain netdev waypost-gpe decapsulated")?;
        Ok(chain.contains(&format!("counter packets {packets} ")))
    })?;
    expect_drops(&site.daemon, &[])
}

#[test]
fn a_tenant_cannot_send_vxlan_gpe_even_from_an_admitted_address() -> Result {
    let bed = testbed!();
    let map_server = "[site]\nprefixes = ['10.0.0.0/16', '[7]10.0.0.0/16']";
    let options = Options::default()
        .routers(KERNEL_PATH)
        .map_server(map_server);
    let TwoSites { a, b, .. } = &mut TwoSites::start(&bed, options)?;
    let tenant = add_tenant(&bed, b, 2)?;
    wait_in_kernel(a, b)?;
    let receiver = b.host.udp(b.eid, 0)?;
    let inner = datagram(
        0,
        (a.eid, 9).into(),
        receiver.local_addr()?,
        b"from the tenant",
    );
    let outer = Marks::USUAL.udp_packet((a.rloc, 9).into(), (b.rloc, GPE_PORT).into(), 1, &inner);
    send_raw(&tenant, &[outer])?;
    expect_drops(&b.daemon, &[("from-tenant", 1)])
}

/// The sender's kernel leaves TCP in large pieces without checksums, which the daemon must finish.
#[test]
fn what_the_kernel_sends_can_be_sent_on_by_the_tun_path() -> Result {
    for eids in [Family::V4, Family::V6] {
        let bed = testbed!();
        let far = eids.eid(2, 0).trunc();
        let a = &format!(
            "forwarding.assume-vxlan-gpe = true\n[[static-mapping]]\nprefix = '{far}'\nlocators = ['192.0.2.3']"
        );
        let options = Options::over(eids, Family::V4).routers(KERNEL_PATH).a(a);
        let TwoSites { a, b, core, .. } = &TwoSites::start(&bed, options)?;
        let rtr = Site::start(&bed, core, 3, options, "roles = ['itr', 'etr', 'rtr']")?;
        let conversation = Conversation::start(&a.host, &b.host, b.eid)?;
        wait_sent(a, true)?;
        conversation.goes_on()?;
        transfer(&a.host, &b.host, b.eid, 1 << 20)?;
        assert!(counter(&rtr.daemon, "traffic/encapsulated-bytes")? > 1 << 20);
        assert_eq!(counter(&rtr.daemon, "drops/too-big")?, 0);
    }
    Ok(())
}
