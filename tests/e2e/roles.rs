//! Proxy tunnel routers (RFC 6832), native forwarding, and re-encapsulation.

use waypost_wire::DATA_PORT;

use crate::support::packets::*;
use crate::support::*;

#[test]
fn a_site_and_a_host_outside_lisp_reach_each_other_through_a_pitr_and_a_petr() -> Result {
    for (eids, rlocs) in Family::PAIRS {
        let bed = testbed!();
        let routers = format!(
            "{}\n[[use-petr]]\naddress = '{}'",
            everything(eids),
            rlocs.rloc(10).addr()
        );
        let options = Options::over(eids, rlocs).routers(&routers);
        let TwoSites { a, b, core, .. } = &TwoSites::start(&bed, options)?;
        let config = format!(
            "roles = ['pitr', 'petr']\neid-space = ['{}']\nproxy.allowed-sources = ['{}']\n{}",
            eids.eid_space(),
            a.prefix,
            resolver_config(rlocs),
        );
        let border = Proxy::start(&bed, core, rlocs.rloc(10), &config)?;
        let (outside, address) = host_behind(&bed, &border.node, eids)?;

        ping(&outside, &a.host, a.eid)?;
        transfer(&outside, &a.host, a.eid, 1 << 20)?;
        transfer(&a.host, &outside, address, 1 << 20)?;

        // The PITR serves every site, but the PETR only those on its list.
        assert!(reaches(&outside, &b.host, b.eid, PATIENCE)?);
        let receiver = outside.udp(address, 0)?;
        b.host
            .udp(b.eid, 0)?
            .send_to(b"refused", receiver.local_addr()?)?;
        wait_for_count(&border.daemon, "drops/source-refused", 1)?;
        a.host
            .udp(a.eid, 0)?
            .send_to(b"served", receiver.local_addr()?)?;
        assert_eq!(receive(&receiver)?, b"served");
    }
    Ok(())
}

#[test]
fn a_negative_entry_forwards_natively_and_a_pitr_brings_the_replies() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let routers = everything(family);
        let options = Options::over(family, family).routers(&routers);
        let TwoSites { a, core, .. } = &TwoSites::start(&bed, options)?;
        let config = format!(
            "roles = ['pitr']\neid-space = ['{}']\n{}",
            family.eid_space(),
            resolver_config(family)
        );
        let border = Proxy::start(&bed, core, family.rloc(10), &config)?;
        let (outside, address) = host_behind(&bed, &border.node, family)?;
        a.router
            .links()
            .add_route("default", family.rloc(10).addr())?;

        let capture = Capture::start(&a.router, "wan")?;
        ping(&a.host, &outside, address)?;
        let is_native = |packet: &Packet| addresses(&packet.bytes) == Some((a.eid, address));
        assert_eq!(
            capture
                .packets()
                .iter()
                .filter(|packet| is_native(packet))
                .count(),
            1
        );
        let locators = Tunnelled::all(&capture).into_iter().map(|packet| packet.to);
        assert_eq!(locators.collect::<Vec<_>>(), [a.rloc]);
        assert_eq!(counter(&a.daemon, "traffic/native-packets")?, 1);
        drop(capture);
        transfer(&a.host, &outside, address, 1 << 20)?;
        transfer(&outside, &a.host, a.eid, 1 << 20)?;
    }
    Ok(())
}

#[test]
fn an_rtr_passes_packets_on_with_one_hop_less() -> Result {
    let bed = testbed!();
    let options = Options {
        a: &via("10.0.2.0/24", 10),
        ..Options::default()
    };
    let TwoSites { a, b, core, .. } = &TwoSites::start(&bed, options)?;
    let config = format!(
        "roles = ['rtr']\nproxy.allowed-rlocs = ['{}']\nforwarding.mtu = 1400\n{}",
        a.rloc,
        resolver_config(Family::V4)
    );
    let rtr = Proxy::start(&bed, core, Family::V4.rloc(10), &config)?;
    let (capture, receiver) = (Capture::start(&rtr.node, "wan")?, b.host.udp(b.eid, 0)?);
    let sender = a.host.udp(a.eid, 0)?;
    Marks {
        ttl: 20,
        class: 0xba,
    }
    .set_on(&sender)?;
    sender.send_to(b"first", receiver.local_addr()?)?;
    assert_eq!(receive(&receiver)?, b"first");
    let legs = Tunnelled::all(&capture)
        .into_iter()
        .map(|leg| (leg.to, leg.outer.ttl, leg.outer.class));
    assert_eq!(
        legs.collect::<Vec<_>>(),
        [(Family::V4.rloc(10).addr(), 19, 0xba), (b.rloc, 18, 0xba)]
    );
    drop(capture);

    let stranger = b.router.udp(b.rloc, 0)?;
    let packet =
        Marks::USUAL.udp_packet(receiver.local_addr()?, sender.local_addr()?, 1, b"refused");
    stranger.send_to(
        &[&PLAIN_HEADER[..], &packet].concat(),
        ("192.0.2.10", DATA_PORT),
    )?;
    expect_drops(&rtr.daemon, &[("source-refused", 1)])?;

    // The second leg is the narrower, so the host needs the RTR's "too big" as well.
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;
    Ok(())
}

#[test]
fn a_loop_between_two_rtrs_ends_when_the_ttl_does() -> Result {
    let bed = testbed!();
    let options = Options {
        a: &via("10.0.7.0/24", 10),
        ..Options::default()
    };
    let TwoSites { a, core, .. } = &TwoSites::start(&bed, options)?;
    let rtr = |own, other| {
        let config = format!("roles = ['rtr']\n{}", via("10.0.7.0/24", other));
        Proxy::start(&bed, core, Family::V4.rloc(own), &config)
    };
    let (first, second) = (rtr(10, 11)?, rtr(11, 10)?);
    first.daemon.wait_for_log("re-encapsulates for anyone")?;
    let sender = a.host.udp(a.eid, 0)?;
    Marks { ttl: 22, class: 0 }.set_on(&sender)?;
    sender.send_to(b"round and round", "10.0.7.1:9")?;

    // It reaches the first with 21, and so comes back to it with 1.
    expect_drops(&first.daemon, &[("ttl-expired", 1)])?;
    for rtr in [&first, &second] {
        assert_eq!(counter(&rtr.daemon, "traffic/reencapsulated-packets")?, 10);
    }
    Ok(())
}

/// A router on the switch that has no site of its own.
fn everything(family: Family) -> String {
    let all = if family == Family::V4 {
        "0.0.0.0/0"
    } else {
        "::/0"
    };
    format!("eid-space = ['{all}']")
}

fn via(prefix: &str, router: u8) -> String {
    format!("[[static-mapping]]\nprefix = '{prefix}'\nlocators = ['192.0.2.{router}']")
}
