//! The daemon's summaries of itself, for `show` and for metrics.

use std::collections::BTreeMap;

use waypost_control::{Counter, Reject};

use super::driver::Daemon;
use super::forwarder::Forwarder;
use crate::ipc::{Counters, Status};

/// What only the driver can count.
#[derive(Default)]
pub struct Tally {
    pub reloads: u64,
    pub reloads_refused: u64,
    pub connections_refused: u64,
}

impl Daemon {
    pub fn status(&self) -> Status {
        let forwarder = self.forwarder.as_ref();
        let uplinks = forwarder
            .into_iter()
            .flat_map(|forwarder| forwarder.uplinks());
        let offloads = forwarder
            .into_iter()
            .flat_map(|forwarder| forwarder.datapath.offloads().named());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            config: self.path.to_string_lossy().as_ref().into(),
            roles: self.config.daemon.roles.clone(),
            uptime_seconds: self.now().since_origin().as_secs(),
            xtr_id: self.identity.xtr_id,
            site_id: self.identity.site_id,
            rlocs: uplinks.map(|uplink| uplink.address).collect(),
            map_resolvers: self.router.resolvers(),
            sizes: self.router.sizes(),
            forwarding_threads: forwarder.map_or(0, |forwarder| forwarder.datapath.threads()),
            offloads: offloads
                .filter(|(_, on)| *on)
                .map(|(name, _)| name.into())
                .collect(),
            reload_error: self.reload_error.clone(),
        }
    }

    pub fn counters(&self) -> Counters {
        let data = self
            .forwarder
            .as_ref()
            .map(|forwarder| forwarder.datapath.counters());
        let data = data.unwrap_or_default();
        let control = self.router.counters();
        let messages = Counter::ALL
            .iter()
            .map(|&counter| (counter.name(), control.get(counter)));
        let own = [
            ("send-errors", self.port.send_errors()),
            ("receive-overflows", self.port.overflows()),
            (
                "observations-dropped",
                self.forwarder
                    .as_ref()
                    .map_or(0, Forwarder::observations_dropped),
            ),
            ("store-errors", self.store.errors()),
            ("reloads", self.tally.reloads),
            ("reloads-refused", self.tally.reloads_refused),
            ("connections-refused", self.tally.connections_refused),
            ("log-lines-suppressed", self.log.suppressed()),
        ];
        Counters {
            traffic: by_name(data.traffic()),
            drops: by_name(data.drops()),
            control: by_name(messages.chain(own)),
            rejected: by_name(
                Reject::ALL
                    .iter()
                    .map(|&reason| (reason.name(), control.rejected(reason))),
            ),
        }
    }
}

fn by_name(counts: impl Iterator<Item = (&'static str, u64)>) -> BTreeMap<String, u64> {
    counts.map(|(name, count)| (name.into(), count)).collect()
}
