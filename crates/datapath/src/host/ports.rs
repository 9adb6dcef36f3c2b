//! Forwarding's outside world, made of the kernel's devices and sockets.

use std::net::IpAddr;

use waypost_map_cache::Observation;
use waypost_wire::{DATA_PORT, InstanceId};

use super::outbox::{Outbox, Way};
use super::plan::Plan;
use super::tun;
use crate::DropReason;
use crate::counters::Tally;
use crate::forward::{Outer, Ports};
use crate::packet::frame::Frame;
use crate::packet::ip::Ip;
use crate::packet::merge::{Merger, Sink};
use crate::packet::virtio::VirtioHeader;

pub struct KernelPorts<'a> {
    pub outbox: Outbox,
    merger: Merger,
    pub way: Way<'a>,
    plan: &'a Plan,
    observe: &'a dyn Fn(Observation) -> bool,
}

impl<'a> KernelPorts<'a> {
    pub fn new(plan: &'a Plan, tally: &'a Tally, observe: &'a dyn Fn(Observation) -> bool) -> Self {
        let (source_ports, uplinks) = (&*plan.source_ports, &*plan.policy.uplinks);
        Self {
            outbox: Outbox::new(),
            merger: Merger::new(plan.tcp_merge.is_on(), plan.udp_merge.is_on()),
            way: Way {
                destination_port: DATA_PORT,
                source_ports,
                uplinks,
                gso: &plan.gso,
                tally,
            },
            plan,
            observe,
        }
    }

    fn tun_writer(&self) -> impl Sink + use<'a> {
        let (plan, tally) = (self.plan, self.way.tally);
        move |instance, virtio: VirtioHeader, bytes: &[u8]| {
            let Some(tun) = plan.tun(instance) else {
                return tally.discard(DropReason::UnknownInstance, 1);
            };
            let offload = match virtio.gso_type {
                VirtioHeader::GSO_UDP => &plan.udp_merge,
                _ => &plan.tcp_merge,
            };
            let lost = tun::write_or_split(virtio, bytes, offload, |h, bytes| tun.write(h, bytes));
            tally.discard(DropReason::DeliveryFailed, lost);
        }
    }
}

impl Ports for KernelPorts<'_> {
    #[inline]
    fn encapsulate(&mut self, outer: &Outer, length: usize) -> &mut [u8] {
        self.outbox.push(&self.way, outer, length)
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
        self.outbox.flush(&self.way);
        self.merger.flush(&mut self.tun_writer());
        self.merger.tcp = self.plan.tcp_merge.is_on();
        self.merger.udp = self.plan.udp_merge.is_on();
    }

    fn observe(&mut self, observation: Observation) -> bool {
        (self.observe)(observation)
    }

    fn source_for(&mut self, locator: IpAddr) -> Option<IpAddr> {
        self.way.source_ports.route(None, locator).ok()?.0
    }

    fn path_mtu(&mut self, uplink: usize, locator: IpAddr) -> Option<usize> {
        Some(
            self.way
                .source_ports
                .route(Some(&self.way.uplinks[uplink]), locator)
                .ok()?
                .1,
        )
    }
}
