//! A forwarding thread. It serves both directions, so a reply often finds it still awake.
//!
//! It alternates between reading what waits in the kernel and forwarding one burst, so a new
//! packet is seen within one burst's time. Nothing is ever kept back in the hope of more.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use socket2::Socket;
use waypost_map_cache::{Observation, Reader};

use super::backlog::Backlog;
use super::io::KernelIo;
use super::resources::Resources;
use super::time_slice::TimeSlice;
use crate::Error;
use crate::counters::ThreadCounters;
use crate::forward::{Forwarder, Millis};
use crate::sys::PollSet;

/// How often held packets are checked for their age.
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
    pub source_towards: Box<dyn Fn(IpAddr) -> Option<IpAddr> + Send + Sync>,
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
        let mut worker = Worker {
            shared,
            index,
            backlog: Backlog::new(&handle.counters),
            forwarder: Forwarder::new(Arc::clone(&handle.counters)),
            time_slice: TimeSlice::default(),
            released_by: None,
            expire_at: 0,
        };
        while !shared.stopping.load(SeqCst) {
            worker.serve(&shared.resources.load_full())?;
        }
        Ok(())
    }));
    if let Err(error) = outcome.unwrap_or(Err(Error::Panicked)) {
        (shared.on_failure)(error);
    }
}

struct Worker<'a> {
    shared: &'a Shared,
    index: usize,
    backlog: Backlog<'a>,
    forwarder: Forwarder,
    time_slice: TimeSlice,
    /// The generation of the snapshot that the held packets were last tried against.
    released_by: Option<u64>,
    expire_at: Millis,
}

impl Worker<'_> {
    /// Forwards until the resources are replaced or the datapath stops.
    fn serve(&mut self, resources: &Arc<Resources>) -> Result<(), Error> {
        let (shared, index) = (self.shared, self.index);
        let (handle, listeners) = (&shared.workers[index], &shared.listeners[index]);
        let queues = resources
            .tuns
            .iter()
            .map(|tun| tun.queues[index].as_raw_fd());
        let inputs = queues.chain(listeners.iter().map(AsRawFd::as_raw_fd));
        let mut poll = PollSet::new(inputs.chain([handle.wake_receiver.as_raw_fd()]));
        let (inputs, mut first) = (resources.tuns.len() + listeners.len(), 0);
        let mut io = KernelIo::new(
            resources,
            &handle.counters,
            &*shared.observe,
            &*shared.source_towards,
        );
        self.released_by = None;
        loop {
            let timeout = self.prepare_to_wait();
            self.time_slice.set_short(self.backlog.has_sparse_flows());
            if !self.backlog.is_empty() {
                self.time_slice.yield_if_short();
            }
            poll.wait(timeout)
                .map_err(Error::trying_to("wait for packets"))?;
            if poll.is_ready(inputs) {
                while handle.wake_receiver.recv(&mut [0]).is_ok() {}
                if shared.stopping.load(SeqCst) || !Arc::ptr_eq(resources, &shared.resources.load())
                {
                    return Ok(());
                }
            }
            // When the backlog is full, the first input read takes all the room. So they take turns.
            let mut ready = (first..inputs)
                .chain(0..first)
                .filter(|input| poll.is_ready(*input))
                .peekable();
            first = ready.peek().map_or(first, |input| input + 1);
            let now = shared.origin.elapsed();
            self.backlog.advance_clock(now);
            for input in ready {
                match resources.tuns.get(input) {
                    Some(tun) => {
                        let instance = resources.policy.settings.devices[input].instance;
                        let outcome = self.backlog.read(&tun.queues[index], instance);
                        outcome.map_err(|cause| tun.failure(cause))?;
                    }
                    None => self
                        .backlog
                        .receive(&listeners[input - resources.tuns.len()]),
                }
            }
            self.forward_burst(resources, &mut io, now.as_millis() as Millis);
        }
    }

    /// How long the thread may sleep. With `None`, it sleeps until a packet comes.
    fn prepare_to_wait(&self) -> Option<Duration> {
        let held = self.forwarder.has_held_packets();
        let flag = &self.shared.workers[self.index].has_held_packets;
        if flag.load(SeqCst) != held {
            flag.store(held, SeqCst);
            fence(SeqCst);
            // The next burst finds any snapshot that was published before we asked to be woken.
            return Some(Duration::ZERO);
        }
        match self.backlog.is_empty() {
            true => held.then_some(Duration::from_millis(EXPIRY_INTERVAL)),
            false => Some(Duration::ZERO),
        }
    }

    fn forward_burst(&mut self, resources: &Resources, io: &mut KernelIo, now: Millis) {
        let snapshot = self.shared.snapshots.load();
        // Loaded after the snapshot. Otherwise a new tenant's EIDs could be reachable while its
        // interface still counts as underlay.
        let underlay = self.shared.underlay.load();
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
        self.backlog.forward(&mut burst, underlay.as_deref());
        burst.finish();
    }
}
