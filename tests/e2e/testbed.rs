//! The testbed itself, without any daemon.

use std::time::Duration;

use crate::support::*;

#[test]
fn a_routed_path_carries_traffic_until_it_is_cut() -> Result {
    let bed = testbed!();
    let (near, router, far) = (bed.host("near")?, bed.router("router")?, bed.host("far")?);
    let switch = bed.switch("switch")?;
    near.connect("eth0", &router, "lan")?;
    switch.plug(&router, "wan")?;
    switch.plug(&far, "eth0")?;
    let capture = Capture::start(&router, "wan")?;
    for family in [Family::V4, Family::V6] {
        for (site, host, interface) in [(1, &near, "lan"), (2, &far, "wan")] {
            router.links().add_address(interface, family.eid(site, 1))?;
            host.links().add_address("eth0", family.eid(site, 2))?;
            host.links()
                .add_route("default", family.eid(site, 1).addr())?;
        }
        let address = family.eid(2, 2).addr();
        ping(&near, &far, address)?;
        capture.wait_for(|packet| packet.udp().is_some_and(|udp| udp.source.ip() == address))?;
        transfer(&near, &far, address, 1 << 20)?;
    }

    let flows = Flows::start(&[&near], &far, "10.0.2.2", Duration::from_millis(1))?;
    flows.wait_flowing()?;
    router.sysctl("net.ipv4.ip_forward", 0)?;
    let blocked = Blocked::send(&near, &far, "10.0.2.2")?;
    let cut = now();
    wait_until("the flow to send into the cut", || {
        Ok(flows.inspect(|logs| logs[0].since(cut).sent.len() > 1))
    })?;
    // The router takes a link's packets in order, so it has seen the others once it answers.
    ping(&near, &router, "10.0.1.1")?;
    router.sysctl("net.ipv4.ip_forward", 1)?;
    blocked.confirm(&near)?;
    assert!(
        Blocked::send(&near, &far, "10.0.2.2")?
            .confirm(&near)
            .is_err()
    );
    flows.wait_flowing()?;
    assert!(flows.stop()[0].lost() > 0);
    assert_eq!(near.exec("cat /proc/sys/net/ipv4/ip_forward")?, "0\n");
    Ok(())
}
