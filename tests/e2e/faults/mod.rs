//! What happens to traffic when something breaks, as docs/reference/faults.md tells it.

mod clock;
mod clones;
mod earlier_versions;
mod interfaces;
mod kills;
mod outages;
mod state_directory;

use crate::support::*;

/// Short timers, so that recovery which waits for one takes a second and not a minute.
const BRISK: Options = Options {
    eids: Family::V4,
    rlocs: Family::V4,
    without_pubsub: false,
    routers: "map-server.register-interval = '1s'\nmap-cache.refresh-interval = '1s'",
    a: "",
    b: "",
    map_server: "",
};

/// Site a never asks again, so only a subscription that the Map-Server kept tells it of a change.
const PUBLICATIONS_ONLY: Options = Options {
    a: "map-cache.refresh-interval = '1h'\nsmr.accept = false\nprobing.enabled = false",
    ..BRISK
};

/// Waits until datagrams pass both ways.
fn wait_for_traffic(a: &Site, b: &Site) -> Result {
    a.flow_to(b)?;
    b.flow_to(a).map(drop)
}

/// Moves site b from RLOC `number` to that plus 20, and sees site a follow.
fn assert_move_is_followed(sites: &TwoSites, number: u8) -> Result {
    let address = move_rloc(&sites.b.router, Family::V4, number)?;
    wait_for_locator(&sites.a.daemon, address)?;
    wait_for_traffic(&sites.a, &sites.b)
}

/// What a daemon printed when it refused to start.
fn refusal(node: &Node) -> Result<String> {
    let mut process = node.spawn(node.run_command())?;
    assert_eq!(process.wait()?.code(), Some(1));
    Ok(process.log())
}

/// The Map-Server first.
fn daemons(sites: &mut TwoSites) -> [(&Node, &mut Daemon); 3] {
    [
        (&sites.map_server.node, &mut sites.map_server.daemon),
        (&sites.a.router, &mut sites.a.daemon),
        (&sites.b.router, &mut sites.b.daemon),
    ]
}
