//! Brings every router to the state that a move starts from.

use std::time::Duration;

use waypost_testbed::{Flows, PATIENCE, Result, any_like, bail, now, poll_within};

use crate::network::{Change, Lookup, Network, Router};

const DISCARD_PORT: u16 = 9;

/// Returns once every router's lookup gives `change.before`, and the flows arrive if they can.
pub fn settle(network: &mut Network, change: Change, flows: &Flows) -> Result {
    let scenario = network.experiment.scenario;
    let (senders, start) = (scenario.sites.senders(), now());
    let attempt = Duration::from_secs(1) + 6 * scenario.longest_path();
    let limit = PATIENCE + attempt + 4 * scenario.timers.probe_interval.0;
    let is_right = |router: &mut Router| -> Result<bool> {
        router.cache.catch_up(change.eid)?;
        Ok(router.cache.lookup(change.eid) == change.before)
    };
    // Senders get one attempt to learn by themselves.
    let mut first_helped = senders;
    while now() - start < limit {
        for router in &mut network.routers[first_helped..] {
            if !is_right(router)? {
                request_again(router, change)?;
            }
        }
        let settled = poll_within(attempt, || {
            for router in &mut network.routers {
                if !is_right(router)? {
                    return Ok(None);
                }
            }
            Ok((change.before == Lookup::Negative || flows.delivered_since(start)).then_some(()))
        })?;
        if settled.is_some() {
            return Ok(());
        }
        first_helped = 0;
    }
    let mut routers = network.routers.iter();
    match routers.find(|router| router.cache.lookup(change.eid) != change.before) {
        Some(Router { itr, .. }) => {
            bail!(
                "before the move, {} did not learn where {} is",
                itr.node.name(),
                change.eid
            )
        }
        None => bail!("before the move, traffic did not reach {}", change.eid),
    }
}

fn request_again(router: &Router, change: Change) -> Result {
    if router.cache.lookup(change.eid) != Lookup::Miss {
        router.itr.daemon.cli(&["clear", "map-cache"])?;
    }
    let socket = router.host.udp(any_like(change.eid), 0)?;
    socket.send_to(&[], (change.eid, DISCARD_PORT))?;
    Ok(())
}
