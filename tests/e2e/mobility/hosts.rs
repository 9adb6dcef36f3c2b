//! A host moves from one site to another.

use waypost_wire::Message;

use super::*;

#[test]
fn tcp_survives_a_host_move_and_the_move_back() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let host = campus.settled_host(5, &campus.a)?;
        let conversation = Conversation::start(&campus.far.host, &host.node, host.eid)?;
        for (from, to) in [(&campus.a, &campus.b), (&campus.b, &campus.a)] {
            conversation.goes_on()?;
            campus.relocate(&host, to)?;
            wait_mapped(&campus.far, host.prefix(), to.rloc)?;
            from.wait_away(host.prefix(), to)?;
        }
        conversation.goes_on()?;
    }
    Ok(())
}

#[test]
fn hosts_in_one_subnet_reach_each_other_wherever_they_are() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let (resident, visitor) = (
            campus.settled_host(5, &campus.a)?,
            campus.settled_host(6, &campus.b)?,
        );
        ping(&resident.node, &visitor.node, visitor.eid)?;
        let conversation = Conversation::start(&resident.node, &visitor.node, visitor.eid)?;
        for to in [&campus.a, &campus.b] {
            conversation.goes_on()?;
            campus.relocate(&visitor, to)?;
            to.wait_registered(visitor.prefix())?;
        }
        conversation.goes_on()?;
    }
    Ok(())
}

#[test]
fn a_host_that_still_sends_to_the_macs_of_its_old_link_is_found_and_corrected() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let host = campus.settled_host(5, &campus.a)?;
        host.keep_neighbours()?;
        let neighbours = [
            campus.settled_host(6, &campus.a)?,
            campus.settled_host(7, &campus.a)?,
        ];
        let flow = |to: &Node, eid| Flows::start(&[&host.node], to, eid, 5 * MILLISECOND);
        let flows = flow(&campus.far.host, campus.far.eid)?;
        flows.wait_flowing()?;
        let busy = flow(&neighbours[0].node, neighbours[0].eid)?;
        busy.wait_flowing()?;
        ping(&host.node, &neighbours[1].node, neighbours[1].eid)?;
        campus.plug(&host, &campus.b)?;
        campus.b.wait_registered(host.prefix())?;
        flows.wait_flowing()?;
        busy.wait_flowing()?;
        flow(&neighbours[1].node, neighbours[1].eid)?.wait_flowing()?;
    }
    Ok(())
}

#[test]
fn a_host_that_returns_with_another_mac_is_reached_at_once() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let host = campus.settled_host(5, &campus.a)?;
        ping(&campus.far.host, &host.node, host.eid)?;
        campus.relocate(&host, &campus.b)?;
        campus.a.wait_away(host.prefix(), &campus.b)?;

        // Only a data packet tells of it, from which the kernel learns no MAC.
        host.node.links().set_mac("eth0", [2, 0, 0, 0, 0, 77])?;
        host.know_gateway(&campus, &campus.a)?;
        campus.plug(&host, &campus.a)?;
        host.send_to(campus.far.eid)?;
        wait_mapped(&campus.far, host.prefix(), campus.a.rloc)?;
        ping(&campus.far.host, &host.node, host.eid)?;
    }
    Ok(())
}

#[test]
fn the_old_etr_stops_registering_and_sends_packets_on() -> Result {
    let bed = testbed!();
    let options = Options::default().a("[map-server]\nregister-interval = '1s'");
    let campus = Campus::with_range(&bed, options, "")?;
    let (host, deaf) = (
        campus.settled_host(5, &campus.a)?,
        campus.plain_site(4, "[smr]\naccept = false")?,
    );
    ping(&deaf.host, &host.node, host.eid)?;

    campus.relocate(&host, &campus.b)?;
    campus.a.wait_away(host.prefix(), &campus.b)?;
    let capture = Capture::start(&campus.a.router, "wan")?;
    ping(&deaf.host, &host.node, host.eid)?;
    let hops: Vec<_> = Tunnelled::all(&capture)
        .iter()
        .map(|packet| (packet.from, packet.to))
        .collect();
    assert_eq!(
        hops,
        [(deaf.rloc, campus.a.rloc), (campus.a.rloc, campus.b.rloc)]
    );

    let refresh = poll_for("the next Map-Register", PATIENCE, || {
        Ok(control_messages(&capture)
            .into_iter()
            .find_map(|(.., message)| match message {
                Message::Register(register, _) if register.records[0].ttl_minutes > 0 => {
                    Some(register)
                }
                _ => None,
            }))
    })?;
    let listed: Vec<_> = refresh
        .records
        .iter()
        .map(|record| record.prefix.eid_prefix())
        .collect();
    assert_eq!(listed, ["10.0.1.0/24".parse().ok()]);
    assert_eq!(
        campus.a.daemon.show("dynamic-eids")?,
        Value::Array(Vec::new())
    );
    Ok(())
}

#[test]
fn the_old_site_follows_a_host_whose_new_site_changes_its_rloc() -> Result {
    let bed = testbed!();
    let campus = Campus::with_range(&bed, Options::default(), "")?;
    let (host, resident) = (
        campus.settled_host(5, &campus.a)?,
        campus.settled_host(6, &campus.a)?,
    );
    campus.relocate(&host, &campus.b)?;
    campus.a.wait_away(host.prefix(), &campus.b)?;
    let flows = Flows::start(&[&resident.node], &host.node, host.eid, 5 * MILLISECOND)?;
    flows.wait_flowing()?;
    let new = move_rloc(&campus.b.router, Family::V4, 2)?;
    campus
        .a
        .daemon
        .wait_for_row("away", |row| row["locators"][0] == new.to_string())?;
    flows.wait_flowing()
}

#[test]
fn a_host_may_go_there_and_straight_back() -> Result {
    require("nft");
    let bed = testbed!();
    // No notice is repeated while the test lasts.
    let options = Options::default().map_server("[server]\nretransmit-interval = '10m'");
    let campus = Campus::with_range(&bed, options, "")?;
    let host = campus.settled_host(5, &campus.a)?;
    ping(&campus.far.host, &host.node, host.eid)?;
    let is_back = || -> Result {
        campus.b.wait_away(host.prefix(), &campus.a)?;
        wait_mapped(&campus.far, host.prefix(), campus.a.rloc)?;
        ping(&campus.far.host, &host.node, host.eid)
    };
    for _ in 0..3 {
        campus.relocate(&host, &campus.b)?;
        campus.relocate(&host, &campus.a)?;
        is_back()?;
    }

    // The old ETR never hears of this move, and takes the host to have stayed.
    block(&campus.a.router, "input", &["udp dport 4342"])?;
    campus.relocate(&host, &campus.b)?;
    campus.b.wait_registered(host.prefix())?;
    unblock(&campus.a.router)?;
    campus.relocate(&host, &campus.a)?;
    is_back()?;
    Ok(())
}

#[test]
fn no_packet_is_lost_if_the_old_link_stays_up_until_the_new_one_works() -> Result {
    let bed = testbed!();
    let campus = Campus::with_range(&bed, Options::default(), "")?;
    let host = campus.settled_host(5, &campus.a)?;
    let flows = Flows::start(&[&campus.far.host], &host.node, host.eid, MILLISECOND)?;
    flows.wait_flowing()?;

    host.node.connect("eth1", &campus.cabling, "second")?;
    campus
        .cabling
        .exec(&format!("ip link set second master {}", campus.b.bridge))?;
    host.node.links().add_address("eth1", host.prefix())?;
    host.node.sysctl("net.ipv4.conf.eth1.arp_notify", 1)?;
    host.node.links().set_mac("eth1", host.mac)?;
    wait_mapped(&campus.far, host.prefix(), campus.b.rloc)?;
    flows.wait_flowing()?;
    host.node.links().set_down("eth0")?;
    flows.wait_flowing()?;

    let log = flows.stop().remove(0);
    assert_eq!((log.lost(), log.duplicated()), (0, 0));
    Ok(())
}

/// RFC 9437 A.3.
#[test]
fn itrs_with_and_without_pubsub_converge_in_one_network() -> Result {
    let bed = testbed!();
    let mut campus = Campus::with_range(&bed, Options::default(), "")?;
    let host = campus.settled_host(5, &campus.a)?;
    let (recent, forgotten) = (campus.plain_site(4, "")?, campus.plain_site(5, "")?);
    ping(&forgotten.host, &host.node, host.eid)?;
    ping(&campus.far.host, &host.node, host.eid)?;
    // The ETR no longer knows that those two have the mapping.
    campus.a.daemon.restart()?;
    host.announce()?;
    campus.a.wait_registered(host.prefix())?;
    ping(&recent.host, &host.node, host.eid)?;

    let at_server = Capture::start(&campus.map_server.node, "wan")?;
    campus.relocate(&host, &campus.b)?;
    wait_mapped(&campus.far, host.prefix(), campus.b.rloc)?;
    wait_mapped(&recent, host.prefix(), campus.b.rloc)?;
    wait_mapped(&forgotten, host.prefix(), campus.a.rloc)?;
    ping(&forgotten.host, &host.node, host.eid)?;
    wait_mapped(&forgotten, host.prefix(), campus.b.rloc)?;

    let invoked: Vec<_> = (control_messages(&at_server).into_iter())
        .filter_map(|(from, _, message)| match message {
            Message::Ecm(ecm) => match Message::decode(&ecm.payload) {
                Ok(Message::Request(request)) if request.smr_invoked => {
                    Some((from, request.source_eid.eid().map(|eid| eid.address)))
                }
                _ => None,
            },
            _ => None,
        })
        .collect();
    assert_eq!(
        invoked,
        [&recent, &forgotten].map(|site| (site.rloc, Some(site.eid)))
    );
    Ok(())
}

#[test]
fn a_tenants_host_moves_within_its_instance() -> Result {
    let bed = testbed!();
    let options = Options {
        routers: "[database]\ninstance-id = 7
            [[instance]]\nid = 7\ninterfaces = ['lan']\neid-space = ['10.0.0.0/16']",
        map_server: "[site]\ninstance-id = 7",
        ..Options::default()
    };
    let campus = Campus::with_range(&bed, options, "instance-id = 7")?;
    let (host, resident) = (
        campus.settled_host(5, &campus.a)?,
        campus.settled_host(6, &campus.a)?,
    );
    let conversations = [
        Conversation::start(&campus.far.host, &host.node, host.eid)?,
        Conversation::start(&resident.node, &host.node, host.eid)?,
    ];
    campus.relocate(&host, &campus.b)?;
    assert_eq!(
        campus.a.wait_away(host.prefix(), &campus.b)?["instance_id"],
        7
    );
    conversations.iter().try_for_each(Conversation::goes_on)
}
