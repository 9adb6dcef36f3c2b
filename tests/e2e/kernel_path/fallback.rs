//! Where VXLAN-GPE does not work, traffic goes by LISP and the router says why.

use super::*;

#[test]
fn each_locator_gets_what_it_takes_and_a_reload_changes_that() -> Result {
    let bed = testbed!();
    let options = Options::default().a(QUICK).b(QUICK);
    let TwoSites { a, b, core, .. } = &mut TwoSites::start(&bed, options)?;
    let mut plain = Site::start(&bed, core, 3, options, "")?;
    let flows = [a.flow_to(&plain)?, plain.flow_to(a)?];
    wait_in_kernel(a, b)?;
    wait_for_reason(a, "does not answer on UDP 4790")?;
    let capture = Capture::start(&a.router, "wan")?;
    a.ping(b)?;
    a.ping(&plain)?;
    let sent = Tunnelled::all(&capture);
    assert!(
        sent.iter()
            .all(|packet| packet.is_gpe == [packet.from, packet.to].contains(&b.rloc))
    );

    plain.daemon.reload(&merged(&plain.config, QUICK)?)?;
    Tunnelled::wait_for(&a.router, "wan", |packet| {
        packet.is_gpe && packet.to == plain.rloc
    })?;
    wait_sent(&plain, true)?;
    flows.into_iter().try_for_each(assert_lossless)?;

    let flows = [a.flow_to(&plain)?, plain.flow_to(a)?];
    plain.daemon.reload(&plain.config)?;
    wait_sent(a, false)?;
    flows.into_iter().try_for_each(assert_lossless)?;
    wait_until("the last table to go", || {
        Ok(plain.router.exec("nft list tables")?.is_empty())
    })
}

#[test]
fn a_narrow_path_and_nat_traversal_are_given_as_reasons() -> Result {
    for (config, words) in [
        ("forwarding.mtu = 1300", "no room for packets of 1280 bytes"),
        ("nat.traversal = true", "NAT traversal"),
    ] {
        let bed = testbed!();
        let TwoSites { a, b, .. } =
            &TwoSites::start(&bed, Options::default().routers(QUICK).a(config))?;
        let flow = a.flow_to(b)?;
        wait_for_reason(a, words)?;
        assert_lossless(flow)?;
    }
    Ok(())
}

#[test]
fn the_routers_own_packets_for_a_tenant_are_not_taken_by_a_kernel_route() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .routers(QUICK)
        .a("roles = ['pitr', 'etr']");
    let TwoSites { a, b, .. } = &mut TwoSites::start(&bed, options)?;
    // The tenant's link has addresses that, in the shared instance, are at site b.
    let (tenant, address) = (bed.host("tenant")?, "10.0.2.130");
    tenant.connect_behind(
        &a.router,
        "lan7",
        "10.0.2.129/25".parse::<ipnet::IpNet>()?,
        format!("{address}/25").parse::<ipnet::IpNet>()?,
    )?;
    let instance = "[[instance]]\nid = 7\ninterfaces = 'lan7'\neid-space = '10.0.0.0/16'";
    let config = merged(&a.config, instance)?;
    a.daemon.stop()?;
    a.router.write_config(&config)?;
    a.daemon.restart()?;
    wait_in_kernel(a, b)?;
    ping(&a.router, &tenant, address)
}

#[test]
fn a_firewall_that_drops_4790_costs_only_speed() -> Result {
    let bed = testbed!();
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::default().routers(QUICK))?;
    let conversation = Conversation::start(&a.host, &b.host, b.eid)?;
    wait_in_kernel(a, b)?;
    block(&b.router, "input", &["udp dport 4790"])?;
    wait_for_fallback(a, "does not answer on UDP 4790")?;
    conversation.goes_on()?;
    assert!(doctor(a)?.contains("allow UDP 4790"));
    unblock(&b.router)?;
    wait_sent(a, true)?;
    conversation.goes_on()
}

#[test]
fn a_port_that_is_taken_or_a_device_that_is_removed_is_reported_and_tried_again() -> Result {
    let bed = testbed!();
    let TwoSites { a, b, .. } = &mut TwoSites::start(&bed, Options::default().routers(QUICK))?;
    wait_in_kernel(a, b)?;
    a.router.links().delete_link("lisp-gpe")?;
    wait_for_reason(a, "not running")?;
    let squatter = a.router.udp("0.0.0.0", GPE_PORT)?;
    a.daemon.restart()?;
    assert!(doctor(a)?.contains("cannot take UDP port 4790"));
    assert_eq!(a.router.exec("nft list ruleset")?, "");
    let flow = b.flow_to(a)?;
    drop(squatter);
    wait_sent(b, true)?;
    flow.wait_flowing()
}

#[test]
fn signals_in_the_lisp_header_keep_a_router_sending_lisp() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .routers(QUICK)
        .a("data-header.echo-nonce = true");
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    let _flows = [a.flow_to(b)?, b.flow_to(a)?];
    wait_for_reason(a, "LISP header")?;
    wait_sent(a, false)
}

#[test]
fn tenants_with_the_same_addresses_use_the_kernel_only_if_no_packet_can_be_too_big() -> Result {
    let bed = testbed!();
    let map_server = "[site]\nprefixes = ['10.0.0.0/16', '[7]10.0.0.0/16']";
    let options = Options::default().routers(QUICK).map_server(map_server);
    let TwoSites { a, b, .. } = &mut TwoSites::start(&bed, options)?;
    let (near, far) = (add_tenant(&bed, a, 1)?, add_tenant(&bed, b, 2)?);
    wait_in_kernel(a, b)?;
    let conversation = Conversation::start(&near, &far, b.eid)?;
    wait_for_reason(a, "whose addresses another has too")?;
    conversation.goes_on()?;
    drop(conversation);

    for (host, site) in [(&near, &*a), (&far, &*b)] {
        host.links().set_mtu("eth0", 1464)?;
        site.router.links().set_mtu("lan7", 1464)?;
    }
    wait_until("the kernels to take the tenant over", || {
        let before = by_tun(a)? + by_tun(b)?;
        ping(&near, &far, b.eid)?;
        Ok(by_tun(a)? + by_tun(b)? == before)
    })?;
    let before = by_tun(a)? + by_tun(b)?;
    transfer(&near, &far, b.eid, 1 << 20)?;
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;
    assert_eq!(by_tun(a)? + by_tun(b)?, before);

    // The kernel's check of the source cannot find the tenant's table.
    for (mode, reason) in [(1, true), (2, false)] {
        a.router.sysctl("net.ipv4.conf.all.rp_filter", mode)?;
        let flow = Flows::start(&[&near], &far, b.eid, FLOW_INTERVAL)?;
        match reason {
            true => wait_for_reason(a, "rp_filter")?,
            false => wait_sent(a, true)?,
        }
        flow.wait_flowing()?;
        a.ping(b)?;
    }
    Ok(())
}
