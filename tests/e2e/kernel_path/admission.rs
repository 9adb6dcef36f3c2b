//! The kernel path admits what the TUN path admits, and no more.

use std::net::SocketAddr;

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
        a.host.transfer(&b.host, b.eid, 1 << 20)?;
        assert!(counter(&rtr.daemon, "traffic/encapsulated-bytes")? > 1 << 20);
        assert_eq!(counter(&rtr.daemon, "drops/too-big")?, 0);
    }
    Ok(())
}
