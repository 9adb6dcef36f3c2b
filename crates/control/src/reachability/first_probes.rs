//! The first probes of a new mapping that has several locators.
//!
//! One of them may never have been reachable from here, most often for want of an IPv6 path. The
//! rounds would take seconds to find that, so all are probed at once, and those that are late
//! give way to those that have answered.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use waypost_map_cache::{Path, ProbeState, RemoteLocator, UNUSABLE_PRIORITY};
use waypost_time::{Moment, TokenBucket};

use super::WatchedSet;
use super::monitor::LocatorMonitor;
use super::probes::Probes;
use super::probes::can_send_to;
use crate::context::Context;

/// Longer than nearly every round trip on land. A locator that answers later is used from then on.
const WAIT: Duration = Duration::from_millis(400);
/// Locator-sets a second. The rest of a large transfer is left to the rounds.
const RATE: u32 = 500;

#[derive(Default)]
pub(super) struct FirstProbes {
    bucket: TokenBucket,
    /// The locators of each set that was probed, with the end of its wait, in that order.
    waiting: VecDeque<(Moment, Vec<IpAddr>)>,
}

impl FirstProbes {
    pub fn send(
        &mut self,
        watched: &WatchedSet,
        monitors: &mut BTreeMap<IpAddr, LocatorMonitor>,
        probes: &mut Probes,
        cx: &mut Context,
    ) {
        // Rounds that are this quick need no help.
        let is_needed = cx.reachability.probing && cx.reachability.interval > WAIT / 2;
        let Some(set) = watched.set.upgrade().filter(|_| is_needed) else {
            return;
        };
        let usable = |locator: &&RemoteLocator| {
            locator.priority != UNUSABLE_PRIORITY && locator.may_probe && can_send_to(locator, cx)
        };
        let paths: Vec<_> = set
            .locators()
            .iter()
            .filter(usable)
            .map(|it| &it.path)
            .collect();
        let is_unknown = |path: &Path| path.probes_are(ProbeState::Unknown);
        if paths.len() < 2
            || !paths.iter().any(|path| is_unknown(path))
            || !self.bucket.admit(cx.now, RATE)
        {
            return;
        }
        for path in &paths {
            let monitor =
                (monitors.entry(path.address())).or_insert_with(|| LocatorMonitor::new(path));
            for from in monitor.probe_first(cx) {
                probes.send(from, path.address(), watched.prefix, cx);
            }
        }
        let addresses = paths.iter().map(|path| path.address()).collect();
        self.waiting.push_back((cx.now + WAIT, addresses));
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.waiting.front().map(|&(at, _)| at)
    }

    pub fn timeout(&mut self, monitors: &mut BTreeMap<IpAddr, LocatorMonitor>, cx: &mut Context) {
        while self.next_deadline().is_some_and(|at| at <= cx.now)
            && let Some((_, addresses)) = self.waiting.pop_front()
        {
            let answers = |address| {
                monitors
                    .get(address)
                    .is_some_and(LocatorMonitor::has_answered)
            };
            if !addresses.iter().any(answers) {
                continue;
            }
            for address in addresses {
                monitors
                    .entry(address)
                    .and_modify(|monitor| monitor.first_wait_ended(cx));
            }
        }
    }
}
