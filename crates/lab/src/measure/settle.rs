//! Brings every router to the state that a move starts from.

use std::time::Duration;

use waypost_testbed::{Flows, PATIENCE, Result, any_like, bail, now, poll_within};

use crate::network::{Belief, Change, Network, Router};

const DISCARD_PORT: u16 = 9;

/// Returns once every router believes `change.before`, and the flows arrive if they can.
pub fn settle(network: &mut Network, change: Change, flows: &Flows) -> Result {
    let scenario = network.design.scenario;
    let (senders, start) = (scenario.sites.senders(), now());
    let attempt = Duration::from_secs(1) + 6 * scenario.longest_path();
    let limit = PATIENCE + attempt + 4 * scenario.timers.probe_interval.0;
    let is_right = |router: &mut Router| -> Result<bool> {
        router.cache.catch_up(change.eid)?;
        Ok(router.cache.belief(change.eid) == change.before)
    };
    // Senders get one attempt to learn by themselves.
    let mut first_helped = senders;
    while now() - start < limit {
        for router in &mut network.routers[first_helped..] {
            if !is_right(router)? {
                ask_again(router, change)?;
            }
        }
        let settled = poll_within(attempt, || {
            for router in &mut network.routers {
                if !is_right(router)? {
                    return Ok(None);
                }
            }
            Ok((change.before == Belief::Negative || flows.delivered_since(start)).then_some(()))
        })?;
        if settled.is_some() {
            return Ok(());
        }
        first_helped = 0;
    }
    let mut routers = network.routers.iter();
    match routers.find(|router| router.cache.belief(change.eid) != change.before) {
        Some(Router { station, .. }) => {
            bail!(
                "before the move, {} did not learn where {} is",
                station.node.name(),
                change.eid
            )
        }
        None => bail!("before the move, traffic did not reach {}", change.eid),
    }
}

fn ask_again(router: &Router, change: Change) -> Result {
    if router.cache.belief(change.eid) != Belief::Miss {
        router.station.daemon.cli(&["clear", "map-cache"])?;
    }
    let socket = router.host.udp(any_like(change.eid), 0)?;
    socket.send_to(&[], (change.eid, DISCARD_PORT))?;
    Ok(())
}
