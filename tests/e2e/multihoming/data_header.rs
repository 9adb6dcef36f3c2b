//! Echo-nonce and map-versions, each as the only way for an ITR to learn of a change.

use super::*;

#[test]
fn the_data_header_carries_no_signal_by_default() -> Result {
    let bed = testbed!();
    let options = Options::default().routers(QUICK_PROBES);
    let net = Multihomed::start(&bed, options, ["", ""])?;
    let (capture, _flows) = (Capture::start(&net.a.router, "wan")?, net.flows()?);
    wait_for_count(&net.a.daemon, "control/probes-sent", 4)?;
    for Tunnelled { header, .. } in Tunnelled::all(&capture) {
        assert_eq!(
            (
                header.nonce(),
                header.locator_status(),
                header.map_versions()
            ),
            (None, None, None)
        );
    }
    Ok(())
}

#[test]
fn a_locator_that_stops_echoing_nonces_is_left() -> Result {
    let bed = testbed!();
    require("nft");
    let routers = "[probing]\nenabled = false\ninterval = '50ms'\n[data-header]\necho-nonce = true";
    let net = Multihomed::start(
        &bed,
        Options::default().routers(routers),
        ["priority = 1", "priority = 2"],
    )?;
    let (capture, [inbound, _outbound]) = (Capture::start(&net.a.router, "wan")?, net.flows()?);
    // A second nonce is only sent once the first has come back.
    wait_until("an echo", || {
        let sent = Tunnelled::all(&capture).into_iter();
        let requests =
            sent.filter(|packet| packet.to == net.rlocs[0] && packet.header.requests_echo());
        let mut nonces: Vec<_> = requests.map(|packet| packet.header.nonce()).collect();
        nonces.dedup();
        Ok(nonces.len() > 1)
    })?;

    block(&net.provider, "forward", &["oifname wan"])?;
    net.wait_sent_to(1)?;
    inbound.wait_flowing()?;
    assert_eq!(counter(&net.a.daemon, "control/probes-sent")?, 0);
    Ok(())
}

#[test]
fn a_newer_map_version_in_a_packet_makes_the_itr_ask_again() -> Result {
    let bed = testbed!();
    let options = Options::default().without_pubsub().routers(
        "[data-header]\nmap-versions = true\n[database]\nmap-version = 7\n[smr]\nsend = false",
    );
    let mut net = Multihomed::start(&bed, options, ["priority = 1", "priority = 2"])?;
    let flows = net.flows()?;
    Tunnelled::wait_for(&net.a.router, "wan", |packet| {
        packet.header.map_versions() == Some((7, 7))
    })?;

    let config = merged(
        &net.b.config,
        "[rloc]\npriority = 3\n[database]\nmap-version = 8",
    )?;
    net.b.daemon.reload(&config)?;
    Tunnelled::wait_for(&net.a.router, "wan", |packet| {
        packet.to == net.rlocs[1] && packet.header.map_versions() == Some((7, 8))
    })?;
    flows.iter().try_for_each(Flows::wait_flowing)
}
