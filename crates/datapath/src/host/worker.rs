//! A forwarding thread. It serves both directions, so a reply often finds it still awake.
//!
//! A burst is whatever already waits at one descriptor, up to a budget that keeps the others
//! from starving. Nothing is ever kept back in the hope of more.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use socket2::Socket;
use tun_rs::SyncDevice;
use waypost_map_cache::{Observation, Reader};
use waypost_wire::InstanceId;

use super::io::KernelIo;
use super::resources::Resources;
use super::sockets;
use crate::counters::ThreadCounters;
use crate::forward::{Burst, Forwarder, Millis};
use crate::packet::ip::MAX_PACKET;
use crate::packet::virtio::VirtioHeader;
use crate::sys::{PollSet, Receiver};
use crate::{DropReason, Error};

const BURST_PACKETS: usize = 512;
const BURST_BYTES: usize = 512 << 10;
const RECEIVE_BATCH: usize = 32;
/// Merged datagrams are taken a few at a time, so that they are still in the CPU's cache.
const LARGE_RECEIVE_BATCH: usize = 4;
const LARGE_DATAGRAM: usize = 6 << 10;
/// How often held packets are checked for their age. With none, the thread sleeps until it is needed.
const EXPIRY_INTERVAL: Millis = 100;

pub struct Shared {
    pub resources: ArcSwap<Resources>,
    /// The only interfaces that LISP packets may arrive by.
    pub underlay: ArcSwapOption<BTreeSet<u32>>,
    pub snapshots: Reader,
    /// For each thread, its sockets on the data port.
    pub listeners: Vec<Vec<Socket>>,
    pub workers: Vec<WorkerHandle>,
    pub origin: Instant,
    pub stopping: AtomicBool,
    pub observe: Box<dyn Fn(Observation) -> bool + Send + Sync>,
    pub on_failure: Box<dyn Fn(Error) + Send + Sync>,
}

/// The parts of one thread that the control task can reach.
pub struct WorkerHandle {
    pub counters: Arc<ThreadCounters>,
    /// Whether the thread wants to be woken for a new snapshot.
    pub has_held_packets: AtomicBool,
    wake_receiver: UnixDatagram,
    wake_sender: UnixDatagram,
}

impl WorkerHandle {
    pub fn new() -> Result<Self, Error> {
        let pair = UnixDatagram::pair().and_then(|(wake_receiver, wake_sender)| {
            wake_receiver.set_nonblocking(true)?;
            wake_sender.set_nonblocking(true)?;
            Ok((wake_receiver, wake_sender))
        });
        let (wake_receiver, wake_sender) = pair.map_err(Error::trying_to("open a socket pair"))?;
        Ok(Self {
            counters: Arc::default(),
            has_held_packets: AtomicBool::new(false),
            wake_receiver,
            wake_sender,
        })
    }

    pub fn wake(&self) {
        // It fails only if the socket is full, and then the thread wakes anyway.
        let _ = self.wake_sender.send(&[0]);
    }
}

pub fn run(shared: &Shared, index: usize) {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let handle = &shared.workers[index];
        let forwarder = Forwarder::new(Arc::clone(&handle.counters));
        let mut worker = Worker {
            shared,
            handle,
            forwarder,
            released_by: None,
            expire_at: 0,
        };
        let mut frame = vec![0; VirtioHeader::LENGTH + MAX_PACKET];
        let mut receiver = Receiver::new(RECEIVE_BATCH);
        while !shared.stopping.load(SeqCst) {
            worker.serve(
                &shared.resources.load_full(),
                index,
                &mut frame,
                &mut receiver,
            )?;
        }
        Ok(())
    }));
    if let Err(error) = outcome.unwrap_or(Err(Error::Panicked)) {
        (shared.on_failure)(error);
    }
}

struct Worker<'a> {
    shared: &'a Shared,
    handle: &'a WorkerHandle,
    forwarder: Forwarder,
    /// The generation of the snapshot that the held packets were last tried against.
    released_by: Option<u64>,
    expire_at: Millis,
}

type KernelBurst<'a, 'p> = Burst<'a, KernelIo<'p>>;

impl Worker<'_> {
    /// Forwards until the resources are replaced or the datapath stops.
    fn serve(
        &mut self,
        resources: &Arc<Resources>,
        queue: usize,
        frame: &mut [u8],
        receiver: &mut Receiver,
    ) -> Result<(), Error> {
        let (shared, handle) = (self.shared, self.handle);
        let sockets = &shared.listeners[queue];
        let queues = resources
            .tuns
            .iter()
            .map(|tun| tun.queues[queue].as_raw_fd());
        let listeners = sockets.iter().map(AsRawFd::as_raw_fd);
        let mut poll = PollSet::new(
            queues
                .chain(listeners)
                .chain([handle.wake_receiver.as_raw_fd()]),
        );
        let wake_index = resources.tuns.len() + sockets.len();
        let mut io = KernelIo::new(resources, &handle.counters, &*shared.observe);
        self.released_by = None;
        loop {
            let timeout = self.prepare_to_wait(resources, &mut io);
            poll.wait(timeout)
                .map_err(Error::trying_to("wait for packets"))?;
            if poll.is_ready(wake_index) {
                while handle.wake_receiver.recv(&mut [0]).is_ok() {}
                if shared.stopping.load(SeqCst) || !Arc::ptr_eq(resources, &shared.resources.load())
                {
                    return Ok(());
                }
            }
            for (index, listener) in sockets.iter().enumerate() {
                if poll.is_ready(resources.tuns.len() + index) {
                    self.burst(resources, &mut io, |burst| {
                        // Loaded after the snapshot. Otherwise a new tenant's EIDs could be
                        // reachable while its interface still counts as underlay.
                        let underlay = shared.underlay.load();
                        receive(
                            burst,
                            &handle.counters,
                            listener,
                            receiver,
                            underlay.as_deref(),
                        );
                    });
                }
            }
            for (index, tun) in resources.tuns.iter().enumerate() {
                if poll.is_ready(index) {
                    let (instance, queue) = (
                        resources.policy.settings.devices[index].instance,
                        &tun.queues[queue],
                    );
                    self.burst(resources, &mut io, |burst| {
                        read(burst, instance, queue, frame)
                    })
                    .map_err(|cause| tun.failure(cause))?;
                }
            }
        }
    }

    fn prepare_to_wait(&mut self, resources: &Resources, io: &mut KernelIo) -> Option<Duration> {
        let held = self.forwarder.has_held_packets();
        if self.handle.has_held_packets.load(SeqCst) != held {
            self.handle.has_held_packets.store(held, SeqCst);
            fence(SeqCst);
        }
        // This finds any snapshot that was published before we asked to be woken.
        held.then(|| {
            self.burst(resources, io, |_| ());
            Duration::from_millis(EXPIRY_INTERVAL)
        })
    }

    fn burst<'p, T>(
        &mut self,
        resources: &Resources,
        io: &mut KernelIo<'p>,
        work: impl FnOnce(&mut KernelBurst<'_, 'p>) -> T,
    ) -> T {
        let snapshot = self.shared.snapshots.load();
        let now = self.shared.origin.elapsed().as_millis() as Millis;
        let is_new = self.released_by.replace(snapshot.generation()) != Some(snapshot.generation());
        let held = self.forwarder.has_held_packets();
        let mut burst = self.forwarder.burst(&resources.policy, &snapshot, io, now);
        if held && is_new {
            burst.release_held();
        }
        if held && self.expire_at <= now {
            self.expire_at = now + EXPIRY_INTERVAL;
            burst.expire_held();
        }
        let outcome = work(&mut burst);
        burst.finish();
        outcome
    }
}

fn read(
    burst: &mut KernelBurst,
    instance: InstanceId,
    queue: &SyncDevice,
    frame: &mut [u8],
) -> io::Result<()> {
    let (mut packets, mut bytes) = (0, 0);
    while packets < BURST_PACKETS && bytes < BURST_BYTES {
        match queue.recv(frame) {
            Ok(length) => {
                burst.accept_frame(instance, &frame[..length.min(frame.len())]);
                bytes += length;
            }
            // The kernel could not describe one packet in a virtio header, and has dropped it.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                burst.accept_frame(instance, &[])
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                break;
            }
            Err(error) => return Err(error),
        }
        packets += 1;
    }
    Ok(())
}

fn receive(
    burst: &mut KernelBurst,
    counters: &ThreadCounters,
    listener: &Socket,
    receiver: &mut Receiver,
    underlay: Option<&BTreeSet<u32>>,
) {
    let (mut packets, mut bytes, mut batch) = (0, 0, LARGE_RECEIVE_BATCH);
    while packets < BURST_PACKETS && bytes < BURST_BYTES {
        // An error on an unconnected UDP socket concerns one datagram at most.
        let Ok(datagrams) = receiver.receive(listener, batch) else {
            return;
        };
        let drained = datagrams.len() < batch;
        batch = RECEIVE_BATCH;
        for datagram in datagrams {
            let (outer, segment_size) = sockets::outer_header(&datagram);
            if datagram.payload.len() > LARGE_DATAGRAM {
                batch = LARGE_RECEIVE_BATCH;
            }
            (packets, bytes) = (packets + 1, bytes + datagram.payload.len());
            if let Some(underlay) = underlay
                && sockets::interface_of(&datagram).is_some_and(|index| !underlay.contains(&index))
            {
                let parts = segment_size.map_or(1, |size| datagram.payload.len().div_ceil(size));
                counters.discard(DropReason::FromTenant, parts);
                continue;
            }
            match segment_size {
                Some(size) => {
                    datagram
                        .payload
                        .chunks_mut(size)
                        .for_each(|part| burst.accept_datagram(outer, part));
                }
                None => burst.accept_datagram(outer, datagram.payload),
            }
        }
        if drained {
            return;
        }
    }
}
