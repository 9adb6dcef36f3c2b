//! Devices that are deleted under a running daemon.

use super::*;

#[test]
fn traffic_resumes_when_a_deleted_uplink_is_made_again() -> Result {
    let bed = testbed!();
    let sites = TwoSites::start(&bed, Options::default())?;
    let (a, b) = (&sites.a, &sites.b);
    wait_for_traffic(a, b)?;

    b.router.links().delete_link("wan")?;
    wait_until("the RLOC to go", || {
        Ok(b.daemon.show("status")?["rlocs"][0].is_null())
    })?;
    assert_dropped_by_the_itr(b, a)?;

    sites.core.join(&b.router, Family::V4.rloc(22))?;
    wait_for_traffic(a, b)
}

#[test]
fn traffic_resumes_when_a_deleted_site_interface_is_made_again() -> Result {
    let bed = testbed!();
    let sites = TwoSites::start(&bed, Options::default())?;
    let (a, b) = (&sites.a, &sites.b);
    let flows = a.flow_to(b)?;

    b.router.links().delete_link("lan")?;
    let arrived = "traffic/decapsulated-packets";
    wait_for_count(&b.daemon, arrived, counter(&b.daemon, arrived)? + 3)?;
    // With no way out, packets for the site must not go back into the tunnel.
    assert_eq!(counter(&b.daemon, "traffic/reencapsulated-packets")?, 0);

    let gateway = Family::V4.eid(2, 1);
    b.host
        .connect_behind(&b.router, "lan", gateway, Family::V4.eid(2, 2))?;
    flows.wait_flowing()
}

#[test]
fn a_deleted_tun_device_ends_its_thread_and_so_the_daemon() -> Result {
    let bed = testbed!();
    let mut sites = TwoSites::start(&bed, Options::default())?;
    let (a, b) = (&mut sites.a, &sites.b);
    a.ping(b)?;

    a.router.links().delete_link("lisp0")?;
    assert_eq!(a.daemon.wait()?.code(), Some(1));
    let log = a.daemon.log();
    assert!(log.contains("lisp0") && log.contains("deleted"), "{log}");
    assert_eq!(a.router.exec("ip rule")?, a.host.exec("ip rule")?);

    a.daemon.restart()?;
    wait_for_traffic(a, b)
}
