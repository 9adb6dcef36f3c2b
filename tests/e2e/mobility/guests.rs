//! Virtual machines, which notice nothing of their move.

use super::*;

#[test]
fn an_idle_guest_is_found_by_its_hypervisors_rarp() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let guest = campus.settled_host(5, &campus.a)?;
        guest.keep_neighbours()?;
        ping(&campus.far.host, &guest.node, guest.eid)?;
        // No probe by the ETR finds the guest, since the second site has never had it.
        campus.plug(&guest, &campus.b)?;
        LinkTap::open(&guest.node)?.send(&frames::rarp(guest.mac))?;
        wait_mapped(&campus.far, guest.prefix(), campus.b.rloc)?;
        ping(&campus.far.host, &guest.node, guest.eid)?;
    }
    Ok(())
}

#[test]
fn every_address_of_a_guest_in_a_large_range_is_found_in_the_map_cache() -> Result {
    let bed = testbed!();
    let options = over(Family::V6).b("[[subscribe]]\nprefix = 'fd00:0:9::/64'");
    let campus = Campus::with_range(&bed, options, "")?;
    let guest = campus.host(5, &campus.a)?;
    guest.node.sysctl("net.ipv6.icmp.echo_ignore_all", 1)?;
    guest
        .node
        .links()
        .add_address("eth0", "fd00:0:9::abcd:1234/64")?;
    let tap = LinkTap::open(&guest.node)?;
    let addresses = [guest.eid, "fd00:0:9::abcd:1234".parse()?];
    for address in addresses {
        tap.send(&frames::announcement(guest.mac, address))?;
        let prefix = IpNet::from(address).to_string();
        campus
            .b
            .daemon
            .wait_for_row("map-cache", |row| row["prefix"] == prefix)?;
    }
    campus.plug(&guest, &campus.b)?;
    tap.send(&frames::rarp(guest.mac))?;
    for address in addresses {
        campus.a.wait_away(address.into(), &campus.b)?;
    }
    Ok(())
}

#[test]
fn a_guest_that_moves_to_its_peers_site_learns_the_peers_own_mac() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let guest = campus.settled_host(5, &campus.a)?;
        let peer = campus.settled_host(6, &campus.b)?;
        guest.keep_neighbours()?;
        peer.keep_neighbours()?;
        let flows = Flows::start(&[&guest.node], &peer.node, peer.eid, 5 * MILLISECOND)?;
        flows.wait_flowing()?;
        ping(&guest.node, &peer.node, peer.eid)?;

        campus.relocate(&guest, &campus.b)?;
        flows.wait_flowing()?;
        ping(&guest.node, &peer.node, peer.eid)?;
        let cached = guest
            .node
            .exec(&format!("ip neighbour show {}", peer.eid))?;
        assert!(cached.contains("02:00:00:00:09:06"), "{cached}");
    }
    Ok(())
}

#[test]
fn a_guest_that_missed_its_new_gateways_announcement_is_told_again() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let guest = campus.settled_host(5, &campus.b)?;
        guest.keep_neighbours()?;
        guest.know_gateway(&campus, &campus.a)?;
        let stale = guest
            .node
            .exec(&format!("ip neighbour show {}", campus.gateway()))?;
        // The same entry, but one that the host may replace.
        guest.node.exec(&format!(
            "ip neighbour replace {}",
            stale.replace("PERMANENT", "nud reachable")
        ))?;
        Flows::start(
            &[&guest.node],
            &campus.far.host,
            campus.far.eid,
            5 * MILLISECOND,
        )?
        .wait_flowing()?;
    }
    Ok(())
}
