//! The daemon's summaries of itself, for `show` and for metrics.

use std::collections::BTreeMap;
use std::path::Path;

use waypost_control::{Counter, MappingRow, Reject, Router};
use waypost_linux::kernel_path::KernelPath;
use waypost_map_cache::Mapping;
use waypost_store::Store;
use waypost_time::Moment;
use waypost_wire::{EidPrefix, Identity};

use super::data_port::DataPort;
use super::events::Events;
use super::forwarder::Forwarder;
use super::logging::Log;
use super::port::ControlPort;
use super::reload::ReloadRecord;
use crate::ipc::{Counters, Fallback, KernelPathStatus, Status};

/// The parts of the daemon at one moment, for reading only.
pub struct DaemonView<'a> {
    pub now: Moment,
    pub path: &'a Path,
    pub roles: &'a [String],
    pub identity: Identity,
    pub router: &'a Router,
    pub forwarder: Option<&'a Forwarder>,
    pub port: &'a ControlPort,
    pub store: &'a Store,
    pub log: &'a Log,
    pub events: &'a Events,
    pub reloads: &'a ReloadRecord,
    pub connections_refused: u64,
}

impl DaemonView<'_> {
    pub fn status(&self) -> Status {
        let forwarder = self.forwarder;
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
            roles: self.roles.to_vec(),
            uptime_seconds: self.now.since_origin().as_secs(),
            xtr_id: self.identity.xtr_id,
            site_id: self.identity.site_id,
            rlocs: uplinks.map(|uplink| uplink.address).collect(),
            map_resolvers: self.router.resolvers(),
            nat: self.router.nat(),
            sizes: self.router.sizes(),
            forwarding_threads: forwarder.map_or(0, |forwarder| forwarder.datapath.threads()),
            offloads: offloads
                .filter(|(_, on)| *on)
                .map(|(name, _)| name.into())
                .collect(),
            reload_error: self.reloads.error.clone(),
            kernel_path: self.kernel_path().map(kernel_path_status),
        }
    }

    pub fn mapping_row(&self, prefix: EidPrefix, mapping: &Mapping) -> MappingRow {
        let mut row = MappingRow::new(prefix, mapping, self.now);
        if let Some(set) = mapping.locator_set() {
            let by_kernel = self.kernel_path().map(|path| path.explain(prefix, set));
            row.path = Some(
                if by_kernel == Some(Ok(())) {
                    "kernel"
                } else {
                    "tun"
                }
                .into(),
            );
            row.path_reason = by_kernel
                .and_then(Result::err)
                .map(|reason| reason.text().into());
        }
        row
    }

    fn kernel_path(&self) -> Option<&KernelPath> {
        self.forwarder?.kernel_path.as_ref()
    }

    pub fn counters(&self) -> Counters {
        let data = self
            .forwarder
            .map(|forwarder| forwarder.datapath.counters());
        let data = data.unwrap_or_default();
        let control = self.router.counters();
        let messages = Counter::ALL
            .iter()
            .map(|&counter| (counter.name(), control.get(counter)));
        let data_port = self.forwarder.map(|forwarder| &forwarder.data_port);
        let own = [
            (
                "send-errors",
                self.port.send_errors() + data_port.map_or(0, DataPort::send_errors),
            ),
            (
                "receive-overflows",
                self.port.overflows() + data_port.map_or(0, DataPort::overflows),
            ),
            (
                "observations-dropped",
                self.forwarder.map_or(0, Forwarder::observations_dropped),
            ),
            ("store-errors", self.store.errors()),
            ("reloads", self.reloads.applied),
            ("reloads-refused", self.reloads.refused),
            ("connections-refused", self.connections_refused),
            ("log-lines-suppressed", self.log.suppressed()),
        ];
        let roaming = self
            .forwarder
            .into_iter()
            .flat_map(Forwarder::roaming_counters);
        let kernel = self
            .kernel_path()
            .map(KernelPath::traffic)
            .unwrap_or_default();
        let kernel_traffic = kernel.named().map(|(name, _, count)| (name, count));
        Counters {
            traffic: by_name(data.traffic().chain(kernel_traffic)),
            drops: by_name(data.drops().chain([("kernel-path", kernel.dropped)])),
            control: by_name(messages.chain(own).chain(roaming)),
            rejected: by_name(
                Reject::ALL
                    .iter()
                    .map(|&reason| (reason.name(), control.rejected(reason))),
            ),
        }
    }
}

fn kernel_path_status(path: &KernelPath) -> KernelPathStatus {
    let status = path.status();
    let fallbacks = status.reasons.iter().map(|reason| Fallback {
        reason: reason.text().into(),
        fix: reason.fix().map(Into::into),
    });
    KernelPathStatus {
        error: status.error,
        routes: status.routes,
        admissions: status.admissions,
        fallbacks: fallbacks.collect(),
    }
}

fn by_name(counts: impl Iterator<Item = (&'static str, u64)>) -> BTreeMap<String, u64> {
    counts.map(|(name, count)| (name.into(), count)).collect()
}
