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

use super::plan::Plan;
use super::ports::KernelPorts;
use super::sockets;
use crate::counters::Tally;
use crate::forward::{Burst, Forwarder, Millis, Ports};
use crate::packet::MAX_PACKET;
use crate::packet::virtio::VirtioHeader;
use crate::sys::{PollSet, Receiver};
use crate::{DropReason, Error};

const BURST_PACKETS: usize = 512;
const BURST_BYTES: usize = 512 << 10;
const RECEIVE_BATCH: usize = 32;
/// Merged datagrams are taken a few at a time, so that they are still in the CPU's cache.
const LARGE_RECEIVE_BATCH: usize = 4;
const LARGE_DATAGRAM: usize = 6 << 10;
/// How often held packets are looked after. With none, the thread sleeps until it is needed.
const TEND_INTERVAL: Millis = 100;

pub struct Shared {
    pub plan: ArcSwap<Plan>,
    /// The only interfaces that LISP packets may arrive by.
    pub underlay: ArcSwapOption<BTreeSet<u32>>,
    pub snapshots: Reader,
    pub stations: Vec<Station>,
    pub origin: Instant,
    pub stopping: AtomicBool,
    pub observe: Box<dyn Fn(Observation) -> bool + Send + Sync>,
    pub on_failure: Box<dyn Fn(Error) + Send + Sync>,
}

/// The parts of one thread that the control task can reach.
pub struct Station {
    pub listeners: Vec<Socket>,
    pub tally: Arc<Tally>,
    /// Whether the thread wants to be woken for a new snapshot.
    pub holding: AtomicBool,
    bell: UnixDatagram,
    button: UnixDatagram,
}

impl Station {
    pub fn new(listeners: Vec<Socket>) -> Result<Self, Error> {
        let pair = UnixDatagram::pair().and_then(|(bell, button)| {
            bell.set_nonblocking(true)?;
            button.set_nonblocking(true)?;
            Ok((bell, button))
        });
        let (bell, button) = pair.map_err(Error::trying_to("open a socket pair"))?;
        Ok(Self {
            listeners,
            tally: Arc::default(),
            holding: AtomicBool::new(false),
            bell,
            button,
        })
    }

    pub fn wake(&self) {
        // It fails only if the bell is ringing already.
        let _ = self.button.send(&[0]);
    }
}

pub fn run(shared: &Shared, index: usize) {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let station = &shared.stations[index];
        let forwarder = Forwarder::new(Arc::clone(&station.tally));
        let mut worker = Worker {
            shared,
            station,
            forwarder,
            released_by: None,
            tend_at: 0,
        };
        let mut frame = vec![0; VirtioHeader::LENGTH + MAX_PACKET];
        let mut receiver = Receiver::new(RECEIVE_BATCH);
        while !shared.stopping.load(SeqCst) {
            worker.serve(&shared.plan.load_full(), index, &mut frame, &mut receiver)?;
        }
        Ok(())
    }));
    if let Err(error) = outcome.unwrap_or(Err(Error::Panicked)) {
        (shared.on_failure)(error);
    }
}

struct Worker<'a> {
    shared: &'a Shared,
    station: &'a Station,
    forwarder: Forwarder,
    /// The generation of the snapshot that the held packets were last tried against.
    released_by: Option<u64>,
    tend_at: Millis,
}

type KernelBurst<'a, 'p> = Burst<'a, KernelPorts<'p>>;

impl Worker<'_> {
    /// Forwards until the plan is replaced or the datapath stops.
    fn serve(
        &mut self,
        plan: &Arc<Plan>,
        queue: usize,
        frame: &mut [u8],
        receiver: &mut Receiver,
    ) -> Result<(), Error> {
        let (shared, station) = (self.shared, self.station);
        let queues = plan.tuns.iter().map(|tun| tun.queues[queue].as_raw_fd());
        let listeners = station.listeners.iter().map(AsRawFd::as_raw_fd);
        let mut poll = PollSet::new(queues.chain(listeners).chain([station.bell.as_raw_fd()]));
        let bell = plan.tuns.len() + station.listeners.len();
        let mut ports = KernelPorts::new(plan, &station.tally, &*shared.observe);
        self.released_by = None;
        loop {
            let timeout = self.prepare_to_wait(plan, &mut ports);
            poll.wait(timeout)
                .map_err(Error::trying_to("wait for packets"))?;
            if poll.is_ready(bell) {
                while station.bell.recv(&mut [0]).is_ok() {}
                if shared.stopping.load(SeqCst) || !Arc::ptr_eq(plan, &shared.plan.load()) {
                    return Ok(());
                }
            }
            for (index, listener) in station.listeners.iter().enumerate() {
                if poll.is_ready(plan.tuns.len() + index) {
                    self.burst(plan, &mut ports, |burst| {
                        // After the snapshot, so that a new tenant's EIDs are never known without it.
                        let underlay = shared.underlay.load();
                        receive(burst, listener, receiver, underlay.as_deref());
                    });
                }
            }
            for (index, tun) in plan.tuns.iter().enumerate() {
                if poll.is_ready(index) {
                    let (instance, queue) = (
                        plan.policy.settings.devices[index].instance,
                        &tun.queues[queue],
                    );
                    self.burst(plan, &mut ports, |burst| {
                        read(burst, instance, queue, frame)
                    })
                    .map_err(|cause| tun.failure(cause))?;
                }
            }
        }
    }

    fn prepare_to_wait(&mut self, plan: &Plan, ports: &mut KernelPorts) -> Option<Duration> {
        let holding = self.forwarder.is_holding();
        if self.station.holding.load(SeqCst) != holding {
            self.station.holding.store(holding, SeqCst);
            fence(SeqCst);
        }
        // This finds any snapshot that was published before we asked to be woken.
        holding.then(|| {
            self.burst(plan, ports, |_| ());
            Duration::from_millis(TEND_INTERVAL)
        })
    }

    fn burst<'p, T>(
        &mut self,
        plan: &Plan,
        ports: &mut KernelPorts<'p>,
        work: impl FnOnce(&mut KernelBurst<'_, 'p>) -> T,
    ) -> T {
        let snapshot = self.shared.snapshots.load();
        let now = self.shared.origin.elapsed().as_millis() as Millis;
        let is_new = self.released_by.replace(snapshot.generation()) != Some(snapshot.generation());
        let mut burst = Burst::new(&mut self.forwarder, &plan.policy, &snapshot, ports, now);
        if burst.state.is_holding() {
            if is_new {
                burst.release_held();
            }
            if self.tend_at <= now {
                self.tend_at = now + TEND_INTERVAL;
                burst.tend_held();
            }
        }
        let outcome = work(&mut burst);
        burst.ports.flush();
        if !burst.ports.outbox.refused.is_empty() {
            for (outer, datagram) in std::mem::take(&mut burst.ports.outbox.refused) {
                burst.accept_refused(outer, &datagram);
            }
            burst.ports.flush();
            let refused_again = std::mem::take(&mut burst.ports.outbox.refused);
            self.station
                .tally
                .discard(DropReason::SendFailed, refused_again.len());
        }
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
            let (outer, segment_size) = sockets::describe(&datagram);
            if datagram.payload.len() > LARGE_DATAGRAM {
                batch = LARGE_RECEIVE_BATCH;
            }
            (packets, bytes) = (packets + 1, bytes + datagram.payload.len());
            if let Some(underlay) = underlay
                && sockets::interface_of(&datagram).is_some_and(|index| !underlay.contains(&index))
            {
                let parts = segment_size.map_or(1, |size| datagram.payload.len().div_ceil(size));
                burst.discard(DropReason::FromTenant, parts);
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
