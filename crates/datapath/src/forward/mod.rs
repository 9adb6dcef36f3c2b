//! What becomes of each packet. Time, the snapshot and the outside world are all passed in.

mod decapsulate;
mod encapsulate;
mod held;
mod path_mtu;
mod policy;
mod route;
mod signals;
#[cfg(test)]
mod tests;
mod throttle;

use std::net::IpAddr;
use std::sync::Arc;

use waypost_map_cache::{Observation, Snapshot};
use waypost_wire::InstanceId;

pub use policy::Policy;

use crate::counters::{DropReason, Tally, Traffic};
use crate::packet::flow::Flows;
use crate::packet::frame::Frame;
use crate::packet::ip::Ip;
use decapsulate::Envelope;
use held::Held;
use route::Arrival;
use throttle::{IcmpLimit, Reports};

/// Milliseconds on a monotonic clock that all forwarding threads share.
pub type Millis = u64;

/// The outside world. Packets may be gathered until `flush`, but each flow stays in order.
pub trait Ports {
    /// Room for the LISP header and inner packet of one datagram, to be filled at once.
    fn encapsulate(&mut self, outer: &Outer, length: usize) -> &mut [u8];

    /// Hands the kernel a finished packet, whose IP header is intact, to be routed without LISP.
    fn deliver(&mut self, instance: InstanceId, ip: &Ip, packet: &[u8]);

    /// Hands back, with its offloads undone, a frame that the kernel routed into the tunnel.
    fn hand_back(&mut self, instance: InstanceId, frame: &Frame);

    fn flush(&mut self);

    /// Whether the control task had room for it.
    fn observe(&mut self, observation: Observation) -> bool;

    /// The source address of the kernel's route to `locator`.
    fn source_for(&mut self, locator: IpAddr) -> Option<IpAddr>;

    /// The MTU of that route from an uplink, as lowered by any ICMP "too big" from the underlay.
    fn path_mtu(&mut self, uplink: usize, locator: IpAddr) -> Option<usize>;
}

/// The outer IP and UDP headers of a datagram to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outer {
    /// An index into the policy's uplinks.
    pub uplink: u16,
    pub destination: IpAddr,
    /// An index into the pool of source ports.
    pub port: u8,
    pub ttl: u8,
    pub traffic_class: u8,
    /// Set only on a path too narrow for the smallest inner packet that has to get through.
    pub may_fragment: bool,
}

/// The outer IP header of a received datagram.
#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub from: IpAddr,
    pub ttl: u8,
    pub traffic_class: u8,
}

/// What one thread remembers from burst to burst. Nothing in it is shared, so nothing is locked.
pub struct Forwarder {
    tally: Arc<Tally>,
    held: Held,
    flows: Flows,
    reports: Reports,
    icmp_limit: IcmpLimit,
    scratch: Vec<u8>,
}

impl Forwarder {
    pub fn new(tally: Arc<Tally>) -> Self {
        Self {
            tally,
            held: Held::default(),
            flows: Flows::new(),
            reports: Reports::new(),
            icmp_limit: IcmpLimit::new(),
            scratch: vec![0; crate::packet::MAX_PACKET],
        }
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }
}

/// The forwarding of some packets, at one moment and by one snapshot.
pub struct Burst<'a, P> {
    pub state: &'a mut Forwarder,
    policy: &'a Policy,
    snapshot: &'a Snapshot,
    pub ports: &'a mut P,
    now: Millis,
    /// The last packet taken out of the tunnel. The next is most often like it.
    admitted: Option<(Envelope, Option<Arrival>)>,
    /// The locator of the last refused datagram, about which the kernel has been asked.
    surveyed: Option<IpAddr>,
}

impl<'a, P: Ports> Burst<'a, P> {
    pub fn new(
        state: &'a mut Forwarder,
        policy: &'a Policy,
        snapshot: &'a Snapshot,
        ports: &'a mut P,
        now: Millis,
    ) -> Self {
        Self {
            state,
            policy,
            snapshot,
            ports,
            now,
            admitted: None,
            surveyed: None,
        }
    }

    fn count(&self, traffic: Traffic, amount: usize) {
        self.state.tally.count(traffic, amount);
    }

    pub fn discard(&self, reason: DropReason, packets: usize) {
        self.state.tally.discard(reason, packets);
    }

    fn report(&mut self, observation: Observation) {
        self.state
            .reports
            .report(observation, self.now, |due| self.ports.observe(due));
    }
}
