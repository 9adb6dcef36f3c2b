//! What a daemon has only if it forwards: the datapath, and its place on the host.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::sync::mpsc::{self, Receiver};
use waypost_config::Config;
use waypost_control::{DynamicEidRange, HostAction, HostEvent, Input, LocalRloc};
use waypost_datapath::Datapath;
use waypost_linux::kernel_path::{self, KernelPath, Redirect};
use waypost_linux::roaming::Roaming;
use waypost_linux::{
    HostChanges, HostSettings, Installed, Interfaces, Routing, Uplink, UplinkFinder, Watcher,
    missing_privileges,
};
use waypost_map_cache::{Change, Mapping, Observation, Snapshot};
use waypost_wire::{Eid, EidPrefix};

use super::data_port::DataPort;
use super::descriptors;
use super::error::Error;
use super::port::ControlPort;

/// Past this the forwarding threads drop their reports, and repeat the ones that matter.
const MAX_OBSERVATIONS: usize = 1024;
/// Observations handed to the control plane in one turn.
const BATCH: usize = 64;
/// A forwarding thread keeps a snapshot for one burst of packets.
const RECLAIM_AFTER: Duration = Duration::from_millis(10);

pub struct Forwarder {
    /// Dropped before `routing`, whose rules keep the tenants apart.
    pub kernel_path: Option<KernelPath>,
    /// After a reload has turned the kernel path off.
    redirect: Option<Redirect>,
    /// Dropped before `routing`: the kernel removes a device's routes faster than we could.
    pub datapath: Datapath,
    pub data_port: DataPort,
    routing: Routing,
    roaming: Roaming,
    watcher: Watcher,
    observations: Receiver<Observation>,
    observations_dropped: Arc<AtomicU64>,
    failures: Receiver<waypost_datapath::Error>,
    settings: HostSettings,
    uplinks: Vec<Uplink>,
    uplink_finder: UplinkFinder,
    /// The attached prefixes, as the control plane was last told.
    attached: Vec<EidPrefix>,
    /// `roaming` and the kernel path have yet to read the interfaces again. They do so after a new
    /// RLOC is registered.
    links_changed: bool,
}

pub enum ForwarderEvent {
    Inputs(Vec<Input<'static>>),
    /// The host's interfaces or routes changed, perhaps with inputs for the control plane.
    Network(Vec<Input<'static>>),
}

impl Forwarder {
    pub fn start(config: &Config, control_port: &ControlPort) -> Result<Self, Error> {
        let mut watcher = Watcher::new().map_err(cannot_follow)?;
        let roaming = Roaming::new(ranges(config))?;
        let uplinks = watcher.interfaces().uplinks(&config.host.rlocs);
        let (observe, observations) = mpsc::channel(MAX_OBSERVATIONS);
        let observations_dropped = Arc::<AtomicU64>::default();
        let dropped = Arc::clone(&observations_dropped);
        let uplink_finder = UplinkFinder::default();
        let finder = uplink_finder.clone();
        let (fail, failures) = mpsc::channel(1);
        // This takes the data port, so the routes swept below cannot be a running daemon's.
        let datapath = Datapath::start(
            descriptors::fit_threads(config),
            for_datapath(&uplinks),
            move |observation| {
                let sent = observe.try_send(observation);
                sent.inspect_err(|_| _ = dropped.fetch_add(1, Relaxed))
                    .is_ok()
            },
            move |locator| finder.source_towards(locator),
            move |error| drop(fail.try_send(error)),
        )?;
        kernel_path::remove_leftovers()
            .map_err(Error::trying_to("remove the kernel path of an earlier run"))?;
        watcher.refresh().map_err(cannot_follow)?;
        let routing = Routing::start(&config.host, watcher.interfaces())
            .map_err(Error::trying_to("install the routes and rules"))?;
        let mut forwarder = Self {
            kernel_path: None,
            redirect: None,
            data_port: DataPort::join(&datapath, control_port, config.host.table)
                .map_err(Error::trying_to("share the ports for NAT traversal"))?,
            datapath,
            routing,
            roaming,
            watcher,
            observations,
            observations_dropped,
            failures,
            settings: config.host.clone(),
            uplinks,
            uplink_finder,
            attached: Vec::new(),
            links_changed: false,
        };
        forwarder.follow_interfaces();
        forwarder.start_kernel_path(Snapshot::default());
        Ok(forwarder)
    }

    /// Does so if the settings ask for it and it has not been started. Its rules must be in place.
    pub fn start_kernel_path(&mut self, snapshot: Snapshot) {
        if let Some(settings) = self
            .settings
            .kernel_path
            .clone()
            .filter(|_| self.kernel_path.is_none())
        {
            self.redirect = None;
            let mut path = KernelPath::start(
                settings,
                &self.settings,
                self.watcher.interfaces(),
                snapshot,
            );
            path.set_host_routes(self.routing.instance_routes());
            self.kernel_path = Some(path);
        }
    }

    /// After an error the old configuration is still in force.
    pub fn reconfigure(
        &mut self,
        old: &Config,
        new: &Config,
        snapshot: Snapshot,
    ) -> Result<Installed, Error> {
        self.datapath.reconfigure(new.datapath.clone())?;
        if let Err(error) = self.roaming.reconfigure(ranges(new)) {
            self.datapath.reconfigure(old.datapath.clone())?;
            return Err(error.into());
        }
        match self.watcher.refresh() {
            Ok(changes) => self
                .routing
                .host_changed(changes, self.watcher.interfaces()),
            Err(error) => tracing::warn!(%error, "cannot read the host's interfaces"),
        }
        self.settings.clone_from(&new.host);
        match (&mut self.kernel_path, new.host.kernel_path.clone()) {
            (Some(path), Some(settings)) => {
                path.reconfigure(settings, &new.host, self.watcher.interfaces())
            }
            (Some(_), None) => self.redirect = self.kernel_path.take().and_then(KernelPath::retire),
            (None, _) => {}
        }
        self.follow_interfaces();
        let exports = move || {
            let located = snapshot
                .mappings
                .iter()
                .filter(|(_, mapping)| has_locators(mapping));
            located.map(|(prefix, _)| prefix).collect()
        };
        Ok(self
            .routing
            .reconfigure(&new.host, self.watcher.interfaces(), Box::new(exports)))
    }

    /// Cancel-safe.
    pub async fn next_event(&mut self) -> Result<ForwarderEvent, Error> {
        if std::mem::take(&mut self.links_changed) {
            self.roaming.links_changed();
            if let Some(path) = &mut self.kernel_path {
                path.host_changed(self.watcher.interfaces());
            }
        }
        let mut observed = Vec::new();
        loop {
            let unreclaimed = self.datapath.reclaim();
            let inputs = tokio::select! {
                changes = self.watcher.changed() => {
                    return Ok(self.host_changed(changes.map_err(cannot_follow)?));
                }
                1.. = self.observations.recv_many(&mut observed, BATCH) => {
                    if let Some(path) = &mut self.kernel_path {
                        path.observe(&observed);
                    }
                    observed.into_iter().map(Input::Observed).collect()
                }
                Some(observed) = async { Some(self.kernel_path.as_mut()?.next_observations().await) } => {
                    observed.into_iter().map(Input::Observed).collect()
                }
                Some(()) = OptionFuture::from(self.redirect.as_ref().map(Redirect::expired)) => {
                    self.redirect = None;
                    continue;
                }
                Some(input) = self.data_port.receive() => vec![input],
                event = self.roaming.next() => vec![Input::Host(event)],
                () = self.routing.changed() => return Ok(self.routing_changed()),
                Some(error) = self.failures.recv() => return Err(error.into()),
                () = tokio::time::sleep(RECLAIM_AFTER), if unreclaimed => continue,
            };
            return Ok(ForwarderEvent::Inputs(inputs));
        }
    }

    /// All that the control plane has to know of the host.
    pub fn host_inputs(&mut self) -> [Input<'static>; 2] {
        [self.attached(), self.local_rlocs()]
    }

    pub fn observations_dropped(&self) -> u64 {
        self.observations_dropped.load(Relaxed)
    }

    pub fn roaming_counters(&self) -> [(&'static str, u64); 4] {
        self.roaming.counters()
    }

    fn publish(&mut self, snapshot: Snapshot) {
        self.roaming.set_mappings(&snapshot.mappings);
        self.datapath.publish(snapshot);
    }

    pub fn probe_hosts(&mut self, hosts: &[Eid]) {
        hosts
            .iter()
            .for_each(|&host| self.roaming.act(HostAction::Probe(host)));
    }

    pub fn prepare_restart(&mut self) -> io::Result<()> {
        self.routing.add_blackholes()
    }

    pub fn uplinks(&self) -> &[Uplink] {
        &self.uplinks
    }

    /// Hands both paths the changes of one turn, and the snapshot if there is a new one. The
    /// datagrams of that turn must not be sent before.
    pub fn apply(&mut self, changes: &[Change], snapshot: Option<Snapshot>) {
        for change in changes {
            match *change {
                Change::HostRoute { host, here: true } => {
                    self.routing.host_arrived(host, self.watcher.interfaces())
                }
                Change::HostRoute { host, here: false } => self.routing.host_left(host),
                _ => {}
            }
        }
        if let Some(snapshot) = snapshot.clone() {
            self.publish(snapshot);
        }
        if let Some(path) = &mut self.kernel_path {
            path.apply(changes, snapshot);
        }
    }

    pub fn act(&mut self, action: HostAction) {
        self.roaming.act(action);
    }

    pub fn export(&self, prefix: EidPrefix, mapping: Option<&Mapping>) {
        self.routing
            .export(prefix, mapping.is_some_and(has_locators));
    }

    fn host_changed(&mut self, changes: HostChanges) -> ForwarderEvent {
        let moved = changes.interfaces && self.follow_interfaces();
        self.routing
            .host_changed(changes, self.watcher.interfaces());
        ForwarderEvent::Network(Vec::from_iter(moved.then(|| self.local_rlocs())))
    }

    fn routing_changed(&mut self) -> ForwarderEvent {
        if let Some(path) = &mut self.kernel_path {
            path.set_host_routes(self.routing.instance_routes());
        }
        let changed = self.routing.attached() != self.attached;
        let attached = changed.then(|| self.attached());
        // Through another gateway, the same RLOC may be behind another NAT.
        let rerouted = self.routing.take_default_route_change();
        let rlocs = rerouted.then(|| self.local_rlocs());
        ForwarderEvent::Network(attached.into_iter().chain(rlocs).collect())
    }

    /// Says whether the uplinks changed.
    fn follow_interfaces(&mut self) -> bool {
        self.links_changed = true;
        let interfaces = self.watcher.interfaces();
        if let Err(error) = self
            .datapath
            .set_underlay(underlay(&self.settings, interfaces))
        {
            tracing::error!(%error, "tenants can send LISP packets to this router");
        }
        let uplinks = interfaces.uplinks(&self.settings.rlocs);
        self.uplink_finder
            .set_uplinks(&uplinks, self.settings.table);
        let changed = uplinks != self.uplinks;
        if changed {
            self.datapath.set_uplinks(for_datapath(&uplinks));
            self.uplinks = uplinks;
        }
        changed
    }

    fn attached(&mut self) -> Input<'static> {
        self.attached = self.routing.attached();
        Input::Host(HostEvent::Attached(self.attached.clone()))
    }

    fn local_rlocs(&self) -> Input<'static> {
        let local = |&Uplink {
                         address,
                         priority,
                         weight,
                         ..
                     }| LocalRloc {
            address,
            priority,
            weight,
        };
        Input::Rlocs(self.uplinks.iter().map(local).collect())
    }
}

pub fn check_privileges(settings: &HostSettings) -> Result<(), Error> {
    let missing = missing_privileges(settings).into_iter().next();
    missing.map_or(Ok(()), |problem| Err(Error::Host(problem)))
}

/// On a router with tenants, the interfaces that are neither theirs nor a tunnel's end.
fn underlay(settings: &HostSettings, interfaces: &Interfaces) -> Option<BTreeSet<u32>> {
    settings.tenants().next()?;
    let shared = (interfaces.iter()).filter(|link| {
        settings.tenant_of(&link.name).is_none() && !settings.is_own_device(&link.name)
    });
    Some(shared.map(|link| link.index).collect())
}

/// No interface is named: routing rules send each source address out by its own uplink.
fn for_datapath(uplinks: &[Uplink]) -> Vec<waypost_datapath::Uplink> {
    let convert = |&Uplink { address, mtu, .. }| waypost_datapath::Uplink { address, mtu };
    uplinks.iter().map(convert).collect()
}

fn ranges(config: &Config) -> &[DynamicEidRange] {
    config
        .control
        .etr
        .as_ref()
        .map_or(&[], |etr| &etr.dynamic_eids)
}

fn has_locators(mapping: &Mapping) -> bool {
    mapping
        .locator_set()
        .is_some_and(|set| !set.locators().is_empty())
}

fn cannot_follow(cause: io::Error) -> Error {
    Error::trying_to("follow the host's interfaces")(cause)
}
