//! Living on a Linux host: its routing, its uplinks, its files, and those who watch the daemon.

mod control_port;
mod disk;
mod reporting;
mod routes;
mod start;
mod uplinks;

use crate::support::*;

/// A host on the switch that knows nothing of LISP, with a route to site `a`.
fn outsider(bed: &Testbed, net: &TwoSites, family: Family) -> Result<(Node, std::net::IpAddr)> {
    let (node, address) = (bed.host("outsider")?, family.rloc(50));
    net.core.join(&node, address)?;
    node.add_route(net.a.prefix, net.a.rloc)?;
    Ok((node, address.addr()))
}
