//! Forwarding's input and output, by the kernel's devices and sockets.

use std::net::IpAddr;

use waypost_map_cache::Observation;
use waypost_wire::{DATA_PORT, InstanceId};

use super::resources::Resources;
use super::send::{Egress, SendBuffer};
use super::tun;
use crate::DropReason;
use crate::counters::ThreadCounters;
use crate::forward::{Outer, PacketIo};
use crate::packet::frame::Frame;
use crate::packet::ip::Ip;
use crate::packet::merge::{Merger, Sink};
use crate::packet::virtio::VirtioHeader;

pub struct KernelIo<'a> {
    send_buffer: SendBuffer,
    merger: Merger,
    pub egress: Egress<'a>,
    resources: &'a Resources,
    observe: &'a dyn Fn(Observation) -> bool,
    source_towards: &'a dyn Fn(IpAddr) -> Option<IpAddr>,
}

impl<'a> KernelIo<'a> {
    pub fn new(
        resources: &'a Resources,
        counters: &'a ThreadCounters,
        observe: &'a dyn Fn(Observation) -> bool,
        source_towards: &'a dyn Fn(IpAddr) -> Option<IpAddr>,
    ) -> Self {
        let (source_ports, uplinks) = (&*resources.source_ports, &*resources.policy.uplinks);
        Self {
            send_buffer: SendBuffer::new(),
            merger: Merger::new(resources.tcp_merge.is_on(), resources.udp_merge.is_on()),
            egress: Egress {
                destination_port: DATA_PORT,
                source_ports,
                control_plane: &resources.control_plane,
                uplinks,
                gso: &resources.gso,
                counters,
            },
            resources,
            observe,
            source_towards,
        }
    }

    fn tun_writer(&self) -> impl Sink + use<'a> {
        let (resources, counters) = (self.resources, self.egress.counters);
        move |instance, virtio: VirtioHeader, bytes: &[u8]| {
            let Some(tun) = resources.tun(instance) else {
                return counters.discard(DropReason::UnknownInstance, 1);
            };
            let offload = match virtio.gso_type {
                VirtioHeader::GSO_UDP => &resources.udp_merge,
                _ => &resources.tcp_merge,
            };
            let lost = tun::write_or_split(virtio, bytes, offload, |h, bytes| tun.write(h, bytes));
            counters.discard(DropReason::DeliveryFailed, lost);
        }
    }
}

impl PacketIo for KernelIo<'_> {
    #[inline]
    fn encapsulate(&mut self, outer: &Outer, length: usize) -> &mut [u8] {
        self.send_buffer.push(&self.egress, outer, length)
    }

    #[inline]
    fn deliver(&mut self, instance: InstanceId, ip: &Ip, packet: &[u8]) {
        self.merger
            .push(instance, ip, packet, &mut self.tun_writer());
    }

    fn hand_back(&mut self, instance: InstanceId, frame: &Frame) {
        self.tun_writer()(instance, frame.virtio, frame.bytes);
    }

    fn flush(&mut self) {
        self.send_buffer.flush(&self.egress);
        self.merger.flush(&mut self.tun_writer());
        self.merger.tcp = self.resources.tcp_merge.is_on();
        self.merger.udp = self.resources.udp_merge.is_on();
    }

    fn take_refused(&mut self) -> Vec<(Outer, Vec<u8>)> {
        self.send_buffer.take_refused()
    }

    fn observe(&mut self, observation: Observation) -> bool {
        (self.observe)(observation)
    }

    fn pass_control_message(&mut self, from: IpAddr, datagram: &[u8]) {
        if let Some(control_plane) = self.resources.control_plane.get() {
            (control_plane.on_message)(from, datagram);
        }
    }

    fn source_for(&mut self, locator: IpAddr) -> Option<IpAddr> {
        (self.source_towards)(locator)
    }

    fn path_mtu(&mut self, uplink: usize, locator: IpAddr) -> Option<usize> {
        let (source_ports, from) = (self.egress.source_ports, &self.egress.uplinks[uplink]);
        source_ports.path_mtu(from, locator).ok()
    }
}
