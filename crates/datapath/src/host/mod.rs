//! Forwarding on a real host: the threads, their devices and their sockets.

mod backlog;
mod io;
mod nat;
mod offload;
mod resources;
mod send;
mod sockets;
#[cfg(test)]
mod tests;
mod time_slice;
mod tun;
mod worker;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use waypost_map_cache::{Observation, Snapshot, SnapshotWriter};

use crate::{Counters, DropReason, Error, Offloads, Settings, Uplink};
pub use nat::ControlPlane;
use resources::Resources;
use worker::{Shared, WorkerHandle};

/// The running forwarding threads. Dropping it stops them and removes the TUN devices.
pub struct Datapath {
    shared: Arc<Shared>,
    publisher: SnapshotWriter,
    threads: Vec<JoinHandle<()>>,
    /// What the kernel had dropped at devices that have been removed since.
    former_device_drops: u64,
}

impl Datapath {
    /// Binds the data port, creates the devices and starts forwarding by an empty snapshot.
    ///
    /// The callbacks run on forwarding threads. `observe` must not block, and says whether it
    /// had room. `source_towards` names the RLOC whose uplink the host's routes choose for a
    /// locator. After `on_failure`, some traffic is no longer forwarded: exit.
    pub fn start(
        settings: Settings,
        uplinks: Vec<Uplink>,
        observe: impl Fn(Observation) -> bool + Send + Sync + 'static,
        source_towards: impl Fn(IpAddr) -> Option<IpAddr> + Send + Sync + 'static,
        on_failure: impl Fn(Error) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let count = settings.thread_count();
        let listeners = sockets::listen(count)?;
        let workers = (0..count)
            .map(|_| WorkerHandle::new())
            .collect::<Result<_, _>>()?;
        let publisher = SnapshotWriter::default();
        let shared = Arc::new(Shared {
            resources: ArcSwap::from_pointee(Resources::new(settings, uplinks, &listeners, None)?),
            underlay: ArcSwapOption::empty(),
            snapshots: publisher.reader(),
            listeners,
            workers,
            origin: Instant::now(),
            stopping: AtomicBool::new(false),
            observe: Box::new(observe),
            source_towards: Box::new(source_towards),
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
        let old = self.shared.resources.load_full();
        let uplinks = old.policy.uplinks.clone();
        let new = Resources::new(settings, uplinks, &self.shared.listeners, Some(&old))?;
        let removed = old
            .tuns
            .iter()
            .filter(|tun| new.tun_named(&tun.name).is_none());
        let removes_device = removed.clone().next().is_some();
        self.former_device_drops += tun::dropped(removed);
        self.install(new);
        // Whoever drops a device last waits milliseconds for the kernel to remove it. Keep it
        // until the forwarding threads have let go, so that none of them does.
        let deadline = Instant::now() + Duration::from_secs(1);
        while removes_device && Arc::strong_count(&old) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    /// Joins the control plane for NAT traversal. Only the first call counts.
    pub fn attach(&self, control_plane: ControlPlane) {
        let _ = self
            .shared
            .resources
            .load()
            .control_plane
            .set(control_plane);
    }

    /// The data port's sockets, one in each family, to send a relay control messages from.
    pub fn data_port(&self) -> &[socket2::Socket] {
        &self.shared.listeners[0]
    }

    /// `uplinks` are those that work now, the preferred first.
    pub fn set_uplinks(&mut self, uplinks: Vec<Uplink>) {
        let resources = self.shared.resources.load().with_uplinks(uplinks);
        self.install(resources);
    }

    /// Takes LISP packets only from the interfaces with these indices, or with `None` from all.
    /// The header names any instance that its sender likes, so no tenant may be a sender.
    pub fn set_underlay(&mut self, interfaces: Option<BTreeSet<u32>>) -> Result<(), Error> {
        let restricted = interfaces.is_some();
        self.shared.underlay.store(interfaces.map(Arc::new));
        (self.shared.listeners.iter().flatten())
            .try_for_each(|listener| sockets::report_interfaces(listener, restricted))
            .map_err(Error::trying_to("learn by which interface packets arrive"))
    }

    /// Swaps the snapshot. Each thread releases the packets that waited for it before it
    /// forwards any others.
    pub fn publish(&mut self, snapshot: Snapshot) {
        self.publisher.publish(snapshot);
        // Pairs with the fence of a thread that holds its first packet. Either that thread
        // sees this snapshot, or we see its flag and wake it.
        fence(SeqCst);
        let held = self
            .shared
            .workers
            .iter()
            .filter(|handle| handle.has_held_packets.load(SeqCst));
        held.for_each(WorkerHandle::wake);
    }

    /// Frees replaced snapshots that threads have finished with. While it returns `true`, one
    /// is still in use: call it again shortly.
    pub fn reclaim(&mut self) -> bool {
        self.publisher.reclaim();
        self.publisher.has_retired()
    }

    pub fn counters(&self) -> Counters {
        let mut totals = Counters::default();
        for handle in &self.shared.workers {
            handle.counters.add_to(&mut totals);
        }
        let at_listeners = self.shared.listeners.iter().flatten().map(sockets::dropped);
        totals.add_drops(DropReason::SocketQueue, at_listeners.sum());
        let at_devices = tun::dropped(self.shared.resources.load().tuns.iter());
        totals.add_drops(
            DropReason::DeviceQueue,
            self.former_device_drops + at_devices,
        );
        totals
    }

    /// The offloads that are switched on, and that the kernel has not refused.
    pub fn offloads(&self) -> Offloads {
        self.shared.resources.load().offloads()
    }

    pub fn threads(&self) -> usize {
        self.threads.len()
    }

    fn install(&self, resources: Resources) {
        self.shared.resources.store(Arc::new(resources));
        self.shared.workers.iter().for_each(WorkerHandle::wake);
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.workers.iter().for_each(WorkerHandle::wake);
        for thread in self.threads.drain(..) {
            // A panic has been reported through `on_failure` already.
            let _ = thread.join();
        }
    }
}
