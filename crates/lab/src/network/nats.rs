//! The places between which a mobile node roams: its public link, and a link to each of two NATs.

use ipnet::IpNet;
use waypost_testbed::{NatPorts, Node, Result, masquerade};

use super::addresses::PLACES;
use super::experiment::Experiment;
use super::nodes::{Builder, DaemonNode};
use crate::scenario::HOMES;

/// Joins `home` to two NATs. Each has a link like the public one, so no place is further away.
pub fn build(builder: Builder, home: &Node) -> Result<Vec<Node>> {
    let plan = builder.experiment.addresses();
    let nat = |(place, ports)| {
        let nat = builder.bed.router(PLACES[place])?;
        builder.add_uplink_like(HOMES[0], &nat, "wan", plan.home_rloc(place))?;
        masquerade(&nat, "wan", ports)?;
        nat.connect("lan", home, PLACES[place])?;
        nat.links()
            .add_address("lan", plan.private(place, 1))
            .map(|()| nat)
    };
    [(1, NatPorts::Preserved), (2, NatPorts::Random)]
        .into_iter()
        .map(nat)
        .collect()
}

/// The node gives up one place's address before it gets the next.
pub fn roam(experiment: Experiment, home: &DaemonNode, from: usize, to: usize) -> Result {
    let plan = experiment.addresses();
    let address = |place| match place {
        0 => IpNet::from(home.rloc),
        _ => plan.private(place, 2),
    };
    home.node
        .links()
        .remove_address(PLACES[from], address(from))?;
    home.node.links().add_address(PLACES[to], address(to))?;
    match to {
        0 => experiment.route_underlay(&home.node, "wan"),
        _ => home
            .node
            .links()
            .add_route(plan.underlay(), plan.private(to, 1).addr()),
    }
}
