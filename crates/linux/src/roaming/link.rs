//! Joins one link's socket to its [`Neighbours`], and bounds the work that the link can cause.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};
use waypost_control::{DynamicEidRange, HostAction, Sighting};
use waypost_map_cache::Mappings;
use waypost_time::{Moment, TokenBucket};

use super::filter::{self, SNAP_LENGTH};
use super::interface::{EthernetInterface, machine_runs_vrrp};
use super::neighbours::Neighbours;
use super::socket::PacketSocket;
use crate::neighbour::NeighbourCache;

/// Frames read in one turn of the control task. Their hosts share Map-Registers.
const BATCH: usize = 64;
/// Frames a second that report a host or draw a frame from us. The rest wait in the socket.
const FRAME_RATE: u32 = 20_000;
/// The same for frames that need nothing done, such as those queued before their host was muted.
const IDLE_FRAME_RATE: u32 = 10 * FRAME_RATE;
/// New filters a second. The kernel compiles each.
const FILTER_RATE: u32 = 100;
/// New entries a second in the kernel's neighbour table. It holds 1,024 by default for the whole
/// machine and frees none for 5 s, so a crowd would leave no room for the uplink's next hop. The
/// other hosts get theirs by ARP or ND, when there is a packet for them.
const NEIGHBOUR_RATE: u32 = 20;

#[derive(Default)]
pub struct Losses {
    pub send_errors: u64,
    pub neighbour_errors: u64,
    pub searches_dropped: u64,
}

pub struct RoamingLink {
    socket: PacketSocket,
    kernel: NeighbourCache,
    /// The index of the interface that the socket is bound to.
    index: Option<usize>,
    neighbours: Neighbours,
    frames: TokenBucket,
    filters: TokenBucket,
    new_neighbours: TokenBucket,
    opened: Instant,
    timer: Pin<Box<Sleep>>,
}

impl RoamingLink {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            socket: PacketSocket::open()?,
            kernel: NeighbourCache::open()?,
            index: None,
            neighbours: Neighbours::new(machine_runs_vrrp),
            frames: TokenBucket::default(),
            filters: TokenBucket::default(),
            new_neighbours: TokenBucket::default(),
            opened: Instant::now(),
            timer: Box::pin(sleep(Duration::ZERO)),
        })
    }

    pub fn set_ranges(&mut self, ranges: Vec<DynamicEidRange>) {
        self.neighbours.set_ranges(ranges);
    }

    /// Follows the interface of this name, which may have been made anew.
    pub fn follow(&mut self, name: &str) -> io::Result<()> {
        let Some(interface) = EthernetInterface::find(name)? else {
            self.index = None;
            return Ok(());
        };
        if self.index != Some(interface.link.ifindex()) {
            self.socket.bind(&interface)?;
            self.index = Some(interface.link.ifindex());
            self.neighbours.muted.clear();
        }
        let now = self.now();
        self.neighbours.set_interface(
            interface.mac,
            interface.addresses,
            interface.virtual_addresses,
            now,
        );
        self.update_filter(now);
        Ok(())
    }

    /// The frames that this calls for leave with the next poll, so they delay no Map-Register.
    pub fn act(&mut self, action: HostAction, losses: &mut Losses) {
        // The kernel gets a new host's MAC before the registration leaves. Otherwise the first
        // packet would wait for ARP or ND, or go to the MAC that the host had when last here.
        let now = self.now();
        let may_create = || self.new_neighbours.admit(now, NEIGHBOUR_RATE);
        if let Some((address, mac)) = self.neighbours.act(action, now)
            && let Some(index) = self.index
            && let Err(error) = self.kernel.learn(index as u32, address, mac, may_create)
        {
            losses.neighbour_errors += 1;
            tracing::warn!(%address, %error, "cannot enter a host in the kernel's neighbour table");
        }
    }

    pub fn take_overflows(&self) -> u64 {
        self.socket.take_overflows()
    }

    /// If it returns nothing, `cx` is woken when there is more to do.
    pub fn poll_sightings(
        &mut self,
        cx: &mut Context<'_>,
        mappings: &Mappings,
        losses: &mut Losses,
    ) -> Vec<Sighting> {
        if self.index.is_none() {
            self.neighbours.take_frames();
            return Vec::new();
        }
        let now = self.now();
        // A probe is not taken for unanswered while its answer may be waiting in the socket.
        if self.neighbours.next_deadline().is_some_and(|at| at <= now) {
            self.neighbours
                .timeout(now, self.socket.is_empty(), mappings);
        }
        self.flush(now, losses);
        self.read(cx, now);
        losses.searches_dropped += self.neighbours.take_searches_dropped();
        let seen = self.neighbours.take_sightings();
        if seen.is_empty() {
            self.flush(now, losses);
            self.set_timer(cx, now);
        }
        seen
    }

    fn read(&mut self, cx: &mut Context<'_>, now: Moment) {
        self.neighbours.begin_batch();
        let mut frame = [0; SNAP_LENGTH];
        for _ in 0..BATCH {
            if self.frames.ready_at(FRAME_RATE) > now {
                return;
            }
            let Poll::Ready(received) = self.socket.poll_receive(cx, &mut frame) else {
                return;
            };
            // The socket reports an error once when the interface goes down, and then carries on.
            let rate = match received {
                Ok(length) if self.neighbours.receive(&frame[..length], now) => FRAME_RATE,
                _ => IDLE_FRAME_RATE,
            };
            self.frames.spend(now, rate);
        }
        cx.waker().wake_by_ref();
    }

    fn set_timer(&mut self, cx: &mut Context<'_>, now: Moment) {
        let reading = Some(self.frames.ready_at(FRAME_RATE)).filter(|&at| at > now);
        let filter =
            (self.neighbours.muted.has_changed()).then(|| self.filters.ready_at(FILTER_RATE));
        // While reading is held back, the timers that wait for an empty socket cannot run either.
        let deadlines = [reading.or(self.neighbours.next_deadline()), filter];
        let Some(deadline) = deadlines.into_iter().flatten().min() else {
            return;
        };
        let deadline = self.opened + deadline.since_origin();
        if self.timer.deadline() != deadline {
            self.timer.as_mut().reset(deadline);
        }
        if self.timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }

    /// The filter goes first, or it could drop what a frame draws from a host.
    fn flush(&mut self, now: Moment, losses: &mut Losses) {
        self.update_filter(now);
        for frame in self.neighbours.take_frames() {
            // Hosts ask again, and probes are repeated.
            if let Err(error) = self.socket.send(&frame) {
                losses.send_errors += 1;
                tracing::debug!(%error, "cannot send ARP or ND");
            }
        }
    }

    fn update_filter(&mut self, now: Moment) {
        if !self.neighbours.muted.has_changed() || !self.filters.admit(now, FILTER_RATE) {
            return;
        }
        self.neighbours.muted.mark_installed();
        let program = filter::program(&self.neighbours.networks(), &self.neighbours.muted);
        if let Err(error) = self.socket.set_filter(&program) {
            tracing::warn!(%error, "cannot set the dynamic-EID filter; raise net.core.optmem_max");
        }
    }

    fn now(&self) -> Moment {
        Moment::from_origin(self.opened.elapsed())
    }
}
