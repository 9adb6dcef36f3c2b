//! What forwarding needs from the host. The kernel provides it in the daemon, and a recorder in tests.

use std::net::IpAddr;

use waypost_map_cache::Observation;
use waypost_wire::InstanceId;

use crate::packet::frame::Frame;
use crate::packet::ip::Ip;

/// Milliseconds on a monotonic clock that all forwarding threads share.
pub type Millis = u64;

/// Packets may be gathered until `flush`, but each flow stays in order.
pub trait PacketIo {
    /// A buffer for the LISP header and inner packet of one datagram, to be filled at once.
    fn encapsulate(&mut self, outer: &Outer, length: usize) -> &mut [u8];

    /// Hands the kernel a finished packet, whose IP header is intact, to be routed without LISP.
    fn deliver(&mut self, instance: InstanceId, ip: &Ip, packet: &[u8]);

    /// Hands back, still unsplit, a frame that the kernel routed into the tunnel.
    fn hand_back(&mut self, instance: InstanceId, frame: &Frame);

    fn flush(&mut self);

    /// Takes the datagrams that the kernel found too big for their path, and those behind them.
    fn take_refused(&mut self) -> Vec<(Outer, Vec<u8>)>;

    /// Tells the control task. Returns whether its queue had room.
    fn observe(&mut self, observation: Observation) -> bool;

    /// Hands the control task a control message that a relay has sent to the data port.
    fn pass_control_message(&mut self, _from: IpAddr, _datagram: &[u8]) {}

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
    /// Set for a binding: the datagram goes to this port, and from the control port.
    pub nat_port: Option<u16>,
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
