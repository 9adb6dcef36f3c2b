//! Joins one link's socket to its [`Neighbours`], and bounds the work that the link can cause.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};
use waypost_control::{DynamicEidRange, HostAction, HostEvent};

use super::filter::SNAP_LENGTH;
use super::neighbours::Neighbours;
use super::socket::{EthernetInterface, PacketSocket};
use crate::neighbour::NeighbourCache;

/// 20,000 frames a second. The kernel drops the rest.
const FRAMES_PER_WINDOW: u32 = 200;
const WINDOW: Duration = Duration::from_millis(10);
const TICK: Duration = Duration::from_secs(1);

pub struct RoamingLink {
    socket: PacketSocket,
    kernel: NeighbourCache,
    /// The index of the interface that the socket is bound to.
    index: Option<usize>,
    neighbours: Neighbours,
    budget: u32,
    window: Pin<Box<Sleep>>,
    tick: Pin<Box<Sleep>>,
}

impl RoamingLink {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            socket: PacketSocket::open()?,
            kernel: NeighbourCache::open()?,
            index: None,
            neighbours: Neighbours::default(),
            budget: FRAMES_PER_WINDOW,
            window: Box::pin(sleep(WINDOW)),
            tick: Box::pin(sleep(TICK)),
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
        self.neighbours
            .set_interface(interface.mac, interface.addresses);
        self.update_filter();
        Ok(())
    }

    pub fn act(&mut self, action: HostAction) {
        self.neighbours.act(action, Instant::now());
        // Before the registration leaves, since packets for the host can follow it at once.
        if let Some(index) = self.index {
            self.enter_arrivals(index);
        }
        self.send_queued();
    }

    pub fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<HostEvent> {
        let mut frame = [0; SNAP_LENGTH];
        while self.index.is_some() {
            if !self.neighbours.muted.is_empty() && self.tick.as_mut().poll(cx).is_ready() {
                self.tick.as_mut().reset(Instant::now() + TICK);
                self.neighbours.muted.tick();
                // Polled again, or the next tick would not wake us.
                continue;
            }
            self.update_filter();
            if self.budget == 0 {
                ready!(self.window.as_mut().poll(cx));
                self.window.as_mut().reset(Instant::now() + WINDOW);
                self.budget = FRAMES_PER_WINDOW;
            }
            let received = ready!(self.socket.poll_receive(cx, &mut frame));
            self.budget -= 1;
            // The socket reports it once when the interface goes down, and then carries on.
            let Ok(length) = received else {
                continue;
            };
            let event = self.neighbours.receive(&frame[..length], Instant::now());
            self.send_queued();
            if let Some(event) = event {
                return Poll::Ready(event);
            }
        }
        Poll::Pending
    }

    /// Saves the first packet to a host from waiting for ARP or ND, or from going to the MAC
    /// that the host had when it was last here.
    fn enter_arrivals(&mut self, index: usize) {
        for (address, mac) in self.neighbours.take_arrivals() {
            if let Err(error) = self.kernel.learn(index as u32, address, mac) {
                tracing::debug!(%address, %error, "cannot enter a host in the neighbour cache");
            }
        }
    }

    fn update_filter(&mut self) {
        if let Some(program) = self.neighbours.take_filter()
            && let Err(error) = self.socket.set_filter(&program)
        {
            tracing::warn!(%error, "cannot set the dynamic-EID filter; raise net.core.optmem_max");
        }
    }

    fn send_queued(&mut self) {
        for frame in self.neighbours.take_frames() {
            // Hosts ask again, and probes are repeated.
            if let Err(error) = self.socket.send(&frame) {
                tracing::debug!(%error, "cannot send ARP or ND");
            }
        }
    }
}
