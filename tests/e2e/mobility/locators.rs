//! A router's own locator changes.

use waypost_wire::Message;

use super::*;

/// How long the change takes is for the lab's `rloc-change` to measure.
#[test]
fn an_rloc_change_loses_only_packets_that_left_before_its_publication_arrived() -> Result {
    let bed = testbed!();
    let options = Options::default().routers("smr.send = false\nprobing.enabled = false");
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    let flows = Flows::start(&[&a.host], &b.host, b.eid, MILLISECOND)?;
    flows.wait_flowing()?;
    let (monitor, new) = (a.daemon.monitor()?, Family::V4.rloc(22));

    b.router.links().remove_address("wan", Family::V4.rloc(2))?;
    b.router.links().add_address("wan", new)?;
    let update = monitor.wait_for(|event| {
        event["event"] == "cache-updated"
            && event["locators"][0]["address"] == new.addr().to_string()
    })?;
    flows.wait_flowing()?;

    let log = flows.stop().remove(0);
    let updated = Duration::from_nanos(update["monotonic_ns"].as_u64().expect("a time"));
    assert_eq!(log.since(updated).lost(), 0);
    // Counted in packets, which a stalled machine does not send. Waiting for the flap damper, which
    // has the shortest fixed timer, would cost 250.
    assert!(log.lost() < 200, "{} lost", log.lost());
    Ok(())
}

#[test]
fn tcp_survives_an_rloc_change_and_leaves_from_the_new_address() -> Result {
    for (rlocs, without_pubsub) in [(Family::V4, true), (Family::V6, false)] {
        let bed = testbed!();
        let options = Options {
            rlocs,
            without_pubsub,
            ..Options::default()
        };
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
        let conversation = Conversation::start(&a.host, &b.host, b.eid)?;
        conversation.goes_on()?;
        let new = move_rloc(&b.router, rlocs, 2)?;
        wait_for_locator(&a.daemon, new)?;
        conversation.goes_on()?;

        let capture = Capture::start(&a.router, "wan")?;
        conversation.goes_on()?;
        let ends = |packet: &Tunnelled| (packet.from, packet.to);
        let mut seen: Vec<_> = Tunnelled::all(&capture).iter().map(ends).collect();
        seen.sort();
        seen.dedup();
        assert_eq!(seen, [(a.rloc, new), (new, a.rloc)]);
    }
    Ok(())
}

#[test]
fn an_idle_itr_without_pubsub_is_solicited_when_an_rloc_changes() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .without_pubsub()
        .routers("[probing]\nenabled = false");
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    // One way only, so that the ETR knows the sender from nothing but its packet.
    assert!(reaches(&a.host, &b.host, b.eid, PATIENCE)?);
    let monitor = a.daemon.monitor()?;
    let new = move_rloc(&b.router, Family::V4, 2)?;
    monitor.wait_for(|event| event["event"] == "solicited")?;
    wait_for_locator(&a.daemon, new)?;
    a.ping(b)
}

#[test]
fn a_flapping_uplink_is_damped_and_its_final_state_is_published() -> Result {
    let bed = testbed!();
    let sites = TwoSites::start(&bed, Options::default())?;
    let TwoSites { a, b, .. } = &sites;
    a.ping(b)?;
    let (capture, monitor) = (
        Capture::start(&sites.map_server.node, "wan")?,
        b.daemon.monitor()?,
    );
    let start = now();
    for number in 2..22 {
        let new = Family::V4.rloc(if number == 21 { 50 } else { number + 1 });
        b.router
            .links()
            .remove_address("wan", Family::V4.rloc(number))?;
        b.router.links().add_address("wan", new)?;
        monitor.wait_for(|event| event["rlocs"][0] == new.addr().to_string())?;
    }
    wait_for_locator(&a.daemon, Family::V4.rloc(50).addr())?;
    let allowed = 5 + (now() - start).as_millis() as usize / 250;

    let registers = control_messages(&capture).into_iter();
    let sources: Vec<_> = registers
        .filter_map(|(from, _, message)| matches!(message, Message::Register(..)).then_some(from))
        .collect();
    assert_eq!(sources[0], Family::V4.rloc(3).addr());
    assert!(sources.len() <= allowed, "{sources:?}");
    a.ping(b)
}

#[test]
fn an_itr_that_is_given_a_dead_locator_keeps_asking() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .without_pubsub()
        .a("[probing]\ninterval = '50ms'");
    let mut sites = TwoSites::start(&bed, options)?;
    let TwoSites { a, b, .. } = &mut sites;
    b.daemon.kill()?;
    let flows = Flows::start(&[&a.host], &b.host, b.eid, 5 * MILLISECOND)?;
    wait_for_count(&a.daemon, "control/map-requests-sent", 2)?;
    let cached = wait_for_locator(&a.daemon, b.rloc)?;
    assert!(cached["expires_seconds"].as_u64() > Some(23 * 3600));

    // It comes back elsewhere, and no longer knows whom to solicit.
    let new = move_rloc(&b.router, Family::V4, 2)?;
    b.daemon.restart()?;
    wait_for_locator(&a.daemon, new)?;
    flows.wait_flowing()
}

#[test]
fn a_subscriber_does_not_poll_about_a_locator_that_never_answered() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .a("[probing]\ninterval = '20ms'\n[map-cache]\nrequest-interval = '10ms'");
    let mut sites = TwoSites::start(&bed, options)?;
    let TwoSites { a, b, .. } = &mut sites;
    b.daemon.kill()?;
    let capture = Capture::start(&a.router, "wan")?;
    let _flows = Flows::start(&[&a.host], &b.host, b.eid, 5 * MILLISECOND)?;
    wait_for_count(&a.daemon, "control/probes-sent", 10)?;

    let messages = control_messages(&capture)
        .into_iter()
        .map(|(.., message)| message);
    let mut since_probing = messages.skip_while(|message| !matches!(message, Message::Request(_)));
    assert!(since_probing.next().is_some());
    assert!(!since_probing.any(|message| matches!(message, Message::Ecm(_))));
    Ok(())
}

#[test]
fn tcp_survives_a_mobile_node_changing_its_uplink() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let (core, options) = (bed.switch("core")?, over(family));
        let _map_server = MapServer::start(&bed, &core, options)?;
        let peer = Site::start(&bed, &core, 1, options, "")?;

        let (node, eid) = (bed.host("laptop")?, family.eid(ROAMING, 5).addr());
        let cable = core.plug(&node, "wan")?;
        core.plug(&node, "radio")?;
        node.links().set_down("radio")?;
        node.links().add_address("lo", IpNet::from(eid))?;
        node.links().add_address("wan", family.rloc(2))?;
        let config =
            format!("[database]\nprefix = '{eid}'\n[[rloc]]\ninterface = 'radio'\npriority = 2");
        let daemon = Daemon::start(&node, &merged(&router_config(2, options)?, &config)?)?;
        daemon.wait_registered()?;

        let outgoing = Conversation::start(&node, &peer.host, peer.eid)?;
        let incoming = Conversation::start(&peer.host, &node, eid)?;
        let goes_on = |rloc: u8| -> Result {
            wait_for_locator(&peer.daemon, family.rloc(rloc).addr())?;
            outgoing.goes_on()?;
            incoming.goes_on()
        };
        goes_on(2)?;
        // The cable is pulled, which leaves its address and routes in place.
        core.node.links().set_down(&cable)?;
        node.links().set_up("radio")?;
        node.links().add_address("radio", family.rloc(12))?;
        goes_on(12)?;
        // Another access point gives it another address.
        node.links().remove_address("radio", family.rloc(12))?;
        node.links().add_address("radio", family.rloc(22))?;
        goes_on(22)?;
    }
    Ok(())
}
