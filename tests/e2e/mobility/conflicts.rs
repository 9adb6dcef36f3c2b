//! Addresses that two hosts have, and hosts that check whether theirs is one.

use super::*;

/// RFC 5227 §2.1.1: a host gives up its address if another's ARP has it as the sender, or as the
/// target of a sender 0.0.0.0.
#[test]
fn nothing_that_the_router_sends_looks_like_an_address_conflict() -> Result {
    for has_moved in [true, false] {
        let bed = testbed!();
        let keys = if has_moved {
            ""
        } else {
            "probe-interval = '300ms'"
        };
        let campus = Campus::with_range(&bed, Options::default(), keys)?;
        let (host, address) = (campus.settled_host(5, &campus.a)?, [10, 0, 9, 5]);
        let neighbour = campus.settled_host(6, &campus.a)?;
        if has_moved {
            let tap = LinkTap::open(&neighbour.node)?;
            campus.relocate(&host, &campus.b)?;
            wait_until("the old router to announce the departure", || {
                let mut heard = tap.take().into_iter();
                Ok(heard.any(|frame| frames::arp_addresses(&frame) == Some([address; 2])))
            })?;
        }
        // It boots, and has no address until the check has passed.
        host.node.exec("ip address flush dev eth0")?;
        campus.plug(&host, &campus.a)?;
        let tap = LinkTap::open(&host.node)?;
        let mut probes = 0;
        wait_until("two probes for the host", || {
            tap.send(&frames::arp_request(host.mac, [0; 4], address))?;
            for [sender, target] in tap
                .take()
                .iter()
                .filter_map(|frame| frames::arp_addresses(frame))
            {
                assert!(
                    sender != address && sender != [0; 4],
                    "{sender:?} asks for {target:?}"
                );
                probes += usize::from(target == address && sender == [10, 0, 9, 1]);
            }
            Ok(probes >= 2)
        })?;
        host.node.links().add_address("eth0", "10.0.9.5/24")?;
        host.node.links().add_route("default", campus.gateway())?;
        host.announce()?;
        campus.a.wait_registered(host.prefix())?;
    }
    Ok(())
}

#[test]
fn two_hosts_with_one_address_settle_and_are_named() -> Result {
    for (family, talk) in [(Family::V4, true), (Family::V6, false)] {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let first = campus.settled_host(5, &campus.a)?;
        let mut twin = campus.host(6, &campus.b)?;
        twin.node
            .links()
            .remove_address("eth0", family.eid(ROAMING, 6))?;
        twin.node
            .links()
            .add_address("eth0", family.eid(ROAMING, 5))?;
        twin.node.links().add_route("default", campus.gateway())?;
        twin.eid = first.eid;
        twin.announce()?;
        let talkers = if talk {
            vec![&first.node, &twin.node]
        } else {
            Vec::new()
        };
        let _flows = Flows::start(&talkers, &campus.far.host, campus.far.eid, 10 * MILLISECOND)?;

        let sites = [(&campus.a, &first), (&campus.b, &twin)];
        let loser = poll_for("one site to give way", PATIENCE, || {
            let state = |cell: &Cell| {
                cell.daemon
                    .show("dynamic-eids")
                    .map(|rows| rows[0]["state"].clone())
            };
            Ok([state(&campus.a)?, state(&campus.b)?]
                .iter()
                .position(|state| state == "duplicate"))
        })?;
        let ((loser, lost_host), (winner, host)) = (sites[loser], sites[1 - loser]);
        let names = [first.eid, campus.a.rloc, campus.b.rloc].map(|address| address.to_string());
        let names = names.each_ref().map(String::as_str);
        let changes = campus.map_server.daemon.monitor()?;
        for (cell, other) in [(loser, winner), (winner, loser)] {
            cell.daemon.wait_for_row("dynamic-eids", |row| {
                row["also_at"][0] == other.rloc.to_string()
            })?;
            let log = cell.daemon.log();
            let line = log.lines().find(|line| line.contains("duplicate address"));
            assert!(
                line.is_some_and(|line| names.iter().all(|name| line.contains(name))),
                "{log}"
            );
            assert_says(&doctor(&cell.router)?, false, &names);
        }
        lost_host.announce()?;
        lost_host.send_to(campus.far.eid)?;
        ping(&campus.far.host, &host.node, host.eid)?;

        // The first change since the conflict settled is that the other host takes over.
        let is_change = |event: &Value| event["event"] == "mapping-changed";
        assert!(!changes.events().iter().any(is_change));
        host.node.links().set_down("eth0")?;
        assert_eq!(
            changes.wait_for(is_change)?["locators"][0],
            loser.rloc.to_string()
        );
        wait_mapped(&campus.far, host.prefix(), loser.rloc)?;
        ping(&campus.far.host, &lost_host.node, lost_host.eid)?;
    }
    Ok(())
}

#[test]
fn a_host_that_moves_all_the_time_is_no_duplicate() -> Result {
    let bed = testbed!();
    let campus = Campus::with_range(&bed, Options::default(), "")?;
    let host = campus.settled_host(5, &campus.a)?;
    ping(&campus.far.host, &host.node, host.eid)?;
    let monitors = [campus.a.daemon.monitor()?, campus.b.daemon.monitor()?];
    let _flows = Flows::start(
        &[&host.node],
        &campus.far.host,
        campus.far.eid,
        5 * MILLISECOND,
    )?;
    for to in [&campus.b, &campus.a].repeat(12) {
        campus.relocate(&host, to)?;
        wait_mapped(&campus.far, host.prefix(), to.rloc)?;
        // Its stay, which makes the test outlast the time in which a conflict is settled.
        std::thread::sleep(120 * MILLISECOND);
    }
    let mut events = monitors.iter().flat_map(Monitor::events);
    assert_eq!(
        events.find(|event| event["event"] == "duplicate-address"),
        None
    );
    Ok(())
}
