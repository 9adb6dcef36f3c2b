//! Thousands of hosts at once.

use super::*;
use crate::support::packets::as_one_burst;

/// A network whose first site has a range for 16,384 hosts, and a host that speaks for them all.
fn arena(bed: &Testbed, family: Family) -> Result<(TwoSites, LinkTap, IpNet)> {
    let range: IpNet = match family {
        Family::V4 => "10.0.64.0/18".parse()?,
        Family::V6 => "fd00:0:9::/114".parse()?,
    };
    let a = format!("[[dynamic-eid]]\nprefix = '{range}'\ninterface = 'lan'");
    let b = format!("[[subscribe]]\nprefix = '{range}'");
    let net = TwoSites::start(bed, Options::over(family, family).a(&a).b(&b))?;
    net.b
        .daemon
        .wait_for_row("subscriptions", |row| row["state"] == "active")?;
    let tap = LinkTap::open(&net.a.host)?;
    Ok((net, tap, range))
}

fn announce(tap: &LinkTap, hosts: impl Iterator<Item = IpAddr>) -> Result {
    hosts.zip(0u16..).try_for_each(|(address, number)| {
        let [high, low] = number.to_be_bytes();
        tap.send(&frames::announcement([2, 0, 0, 1, high, low], address))
    })
}

#[test]
fn five_thousand_hosts_that_announce_themselves_at_once_all_reach_a_border() -> Result {
    const CROWD: usize = 5000;
    for family in FAMILIES {
        let bed = testbed!();
        let (mut net, tap, range) = arena(&bed, family)?;
        as_one_burst(&mut net.a.daemon, || {
            announce(&tap, range.hosts().take(CROWD))
        })?;
        wait_until("the border to hear of as many", || {
            Ok(net.b.daemon.show("status")?["sizes"]["map_cache"].as_u64() >= Some(CROWD as u64))
        })?;
        wait_until("the border to have every host", || {
            let cache = net.b.daemon.show("map-cache")?;
            let rows = cache.as_array().into_iter().flatten();
            let rloc = net.a.rloc.to_string();
            Ok(rows
                .filter(|row| row["locators"][0]["address"] == rloc)
                .count()
                == CROWD)
        })?;
        assert_eq!(counter(&net.a.daemon, "control/link-overflows")?, 0);
        // The kernel's neighbour table is shared by the whole machine.
        assert!(net.a.router.exec("ip neighbour")?.lines().count() < 1000);
    }
    Ok(())
}

#[test]
fn frames_that_find_the_packet_socket_full_are_counted() -> Result {
    let bed = testbed!();
    let (mut net, tap, range) = arena(&bed, Family::V4)?;
    let repeats = range.hosts().take(1).cycle().take(60_000);
    as_one_burst(&mut net.a.daemon, || announce(&tap, repeats))?;
    let dropped = counter(&net.a.daemon, "control/link-overflows")?;
    assert!((1..55_000).contains(&dropped), "{dropped}");
    // The kernel forgets its count when it is read.
    assert_eq!(counter(&net.a.daemon, "control/link-overflows")?, dropped);
    assert!(printed(&doctor(&net.a.router)?).contains("found the packet socket full"));
    Ok(())
}
