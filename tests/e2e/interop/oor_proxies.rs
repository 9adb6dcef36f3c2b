//! Open Overlay Router with our PETR and RTR, and on Explicit Locator Paths.

use super::oor::{ROUTED, SHA1_ROUTER, SHA1_SERVER, XTR, Xtr, start};
use super::{FarSite, peer_node, peer_path};
use crate::support::*;

/// Our Map-Server, and a site for its xTR.
fn server_and_far_site(bed: &Testbed) -> Result<(Switch, MapServer, FarSite)> {
    let core = bed.switch("core")?;
    let server = MapServer::start(bed, &core, Options::default().map_server(SHA1_SERVER))?;
    let far = FarSite::behind(peer_node(bed, &core, 2, ROUTED)?, bed, Family::V4)?;
    Ok((core, server, far))
}

#[test]
fn it_sends_through_our_petr_and_accepts_its_probe_replies() -> Result {
    let (oor, bed) = (peer_path("WAYPOST_OOR"), testbed!());
    let (core, _server, far) = server_and_far_site(&bed)?;
    let xtr = Xtr {
        probe_seconds: 2,
        extra: "proxy-etr-ipv4 { address = 192.0.2.10 priority = 1 weight = 100 }",
        ..XTR
    };
    let xtr = xtr.start(&oor, &far)?;
    let _border = far.exchange_traffic_outside(&bed, &core)?;
    xtr.wait_for_log("Successfully probed RLOC 192.0.2.10")
}

#[test]
fn it_sends_through_our_rtr() -> Result {
    let (oor, bed) = (peer_path("WAYPOST_OOR"), testbed!());
    let (core, _server, far) = server_and_far_site(&bed)?;
    let rtr = Proxy::rtr(&bed, &core, Family::V4, 10)?;
    let xtr = Xtr {
        probe_seconds: 2,
        extra: "static-map-cache {
            eid-prefix = 10.0.1.0/24
            rloc-address { address = 192.0.2.10 priority = 1 weight = 100 }
        }",
        ..XTR
    };
    let xtr = xtr.start(&oor, &far)?;
    far.exchange_traffic(&Site::start(
        &bed,
        &core,
        1,
        Options::default(),
        SHA1_ROUTER,
    )?)?;
    assert!(counter(&rtr.daemon, "traffic/reencapsulated-packets")? > 0);
    xtr.wait_for_log("Successfully probed RLOC 192.0.2.10")
}

/// From our ITR through our RTR, its RTR and our other RTR, to its ETR, which registered the path.
#[test]
fn its_explicit_locator_path_is_followed_through_its_rtr_and_ours() -> Result {
    let (oor, bed) = (peer_path("WAYPOST_OOR"), testbed!());
    let (core, _server, far) = server_and_far_site(&bed)?;
    let ours = [
        Proxy::rtr(&bed, &core, Family::V4, 10)?,
        Proxy::rtr(&bed, &core, Family::V4, 12)?,
    ];
    for rtr in &ours {
        rtr.node.exec("ethtool -K wan tx off")?;
    }
    let config = "operating-mode = RTR
        encapsulation = LISP
        rloc-probing { rloc-probe-interval = 0 }
        map-resolver = { 192.0.2.100 }
        rtr-ifaces { rtr-iface { iface = wan ip_version = 4 priority = 1 weight = 100 } }";
    let its_node = peer_node(&bed, &core, 11, ROUTED)?;
    let _its_rtr = start(&oor, &its_node, config)?;
    let path = &[10, 11, 12, 2];
    let _xtr = Xtr { path, ..XTR }.start(&oor, &far)?;
    let near = Site::start(&bed, &core, 1, Options::default(), SHA1_ROUTER)?;

    far.exchange_traffic(&near)?;
    let row = wait_for_locator(&near.daemon, Family::V4.rloc(10).addr())?;
    let listed = "ELP(192.0.2.10 > 192.0.2.11 > 192.0.2.12 > 192.0.2.2)";
    assert_eq!(row["locators"][0]["lcaf"], listed);
    wait_for_locator(&ours[0].daemon, Family::V4.rloc(11).addr())?;
    assert!(counter(&ours[1].daemon, "traffic/reencapsulated-packets")? > 0);
    Ok(())
}
