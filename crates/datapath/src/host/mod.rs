//! Forwarding on a real host: the threads, their devices and their sockets.

mod outbox;
mod plan;
mod ports;
mod sockets;
#[cfg(test)]
mod tests;
mod tun;
mod worker;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use waypost_map_cache::{Observation, Publisher, Snapshot};
use waypost_wire::InstanceId;

use crate::{Counters, DropReason, Error, Offloads, Settings, Uplink};
use plan::Plan;
use worker::{Shared, Station};

/// The running forwarding threads. Dropping it stops them and removes the TUN devices.
pub struct Datapath {
    shared: Arc<Shared>,
    publisher: Publisher,
    threads: Vec<JoinHandle<()>>,
    /// What the kernel had dropped at devices that have been removed since.
    former_device_drops: u64,
}

impl Datapath {
    /// Binds the data port, creates the devices and starts forwarding by an empty snapshot.
    ///
    /// Both callbacks run on forwarding threads. `observe` must not block, and says whether it
    /// had room. After `on_failure`, some traffic is no longer forwarded: exit.
    pub fn start(
        settings: Settings,
        uplinks: Vec<Uplink>,
        observe: impl Fn(Observation) -> bool + Send + Sync + 'static,
        on_failure: impl Fn(Error) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let count = settings
            .threads
            .unwrap_or_else(default_threads)
            .clamp(1, Settings::MAX_THREADS);
        let stations: Vec<_> = sockets::listen(count)?
            .into_iter()
            .map(Station::new)
            .collect::<Result<_, _>>()?;
        let publisher = Publisher::default();
        let shared = Arc::new(Shared {
            plan: ArcSwap::from_pointee(Plan::new(settings, uplinks, &stations, None)?),
            underlay: ArcSwapOption::empty(),
            snapshots: publisher.reader(),
            stations,
            origin: Instant::now(),
            stopping: AtomicBool::new(false),
            observe: Box::new(observe),
            on_failure: Box::new(on_failure),
        });
        let mut datapath = Self {
            shared,
            publisher,
            threads: Vec::new(),
            former_device_drops: 0,
        };
        for index in 0..count {
            let shared = Arc::clone(&datapath.shared);
            let thread = thread::Builder::new()
                .name(format!("forward-{index}"))
                .spawn(move || worker::run(&shared, index))
                .map_err(Error::trying_to("start a forwarding thread"))?;
            datapath.threads.push(thread);
        }
        Ok(datapath)
    }

    /// Applies everything but `threads`, losing no packet. After an error nothing has changed.
    pub fn reconfigure(&mut self, settings: Settings) -> Result<(), Error> {
        let old = self.shared.plan.load_full();
        let uplinks = old.policy.uplinks.clone();
        let new = Plan::new(settings, uplinks, &self.shared.stations, Some(&old))?;
        let removed = old
            .tuns
            .iter()
            .filter(|tun| new.tun_named(&tun.name).is_none());
        let removes_device = removed.clone().next().is_some();
        self.former_device_drops += tun::dropped(removed);
        self.install(new);
        // Removing a device takes the kernel milliseconds, which no forwarding thread can spare.
        let deadline = Instant::now() + Duration::from_secs(1);
        while removes_device && Arc::strong_count(&old) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    /// `uplinks` are those that work now, the preferred first.
    pub fn set_uplinks(&mut self, uplinks: Vec<Uplink>) {
        let plan = self.shared.plan.load().with_uplinks(uplinks);
        self.install(plan);
    }

    /// Takes LISP packets only from the interfaces with these indices, or with `None` from all.
    /// The header names any instance that its sender likes, so no tenant may be a sender.
    pub fn set_underlay(&mut self, interfaces: Option<BTreeSet<u32>>) -> Result<(), Error> {
        let restricted = interfaces.is_some();
        self.shared.underlay.store(interfaces.map(Arc::new));
        (self.shared.stations.iter())
            .flat_map(|station| &station.listeners)
            .try_for_each(|listener| sockets::report_interfaces(listener, restricted))
            .map_err(Error::trying_to("learn by which interface packets arrive"))
    }

    /// Swaps the snapshot. Each thread releases the packets that waited for it before it
    /// forwards any others.
    pub fn publish(&mut self, snapshot: Snapshot) {
        self.publisher.publish(snapshot);
        // Pairs with the fence of a thread that starts holding: one of us sees the other's write.
        fence(SeqCst);
        let holding = self
            .shared
            .stations
            .iter()
            .filter(|station| station.holding.load(SeqCst));
        holding.for_each(Station::wake);
    }

    /// Frees replaced snapshots that threads have finished with. While it returns `true`, one
    /// is still in use: call it again shortly.
    pub fn reclaim(&mut self) -> bool {
        self.publisher.reclaim();
        self.publisher.has_retired()
    }

    pub fn interface_index(&self, instance: InstanceId) -> Option<u32> {
        self.shared.plan.load().tun(instance).map(|tun| tun.index)
    }

    pub fn counters(&self) -> Counters {
        let mut totals = Counters::default();
        for station in &self.shared.stations {
            station.tally.add_to(&mut totals);
            let at_listeners = station.listeners.iter().map(sockets::dropped).sum();
            totals.add_drops(DropReason::SocketQueue, at_listeners);
        }
        let at_devices = tun::dropped(self.shared.plan.load().tuns.iter());
        totals.add_drops(
            DropReason::DeviceQueue,
            self.former_device_drops + at_devices,
        );
        totals
    }

    /// The offloads that are switched on, and that the kernel has not refused.
    pub fn offloads(&self) -> Offloads {
        self.shared.plan.load().offloads()
    }

    pub fn threads(&self) -> usize {
        self.threads.len()
    }

    fn install(&self, plan: Plan) {
        self.shared.plan.store(Arc::new(plan));
        self.shared.stations.iter().for_each(Station::wake);
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.stations.iter().for_each(Station::wake);
        for thread in self.threads.drain(..) {
            // A panic has been reported through `on_failure` already.
            let _ = thread.join();
        }
    }
}

/// Half the cores, since the kernel's share of each packet needs the others.
fn default_threads() -> usize {
    thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8))
}
