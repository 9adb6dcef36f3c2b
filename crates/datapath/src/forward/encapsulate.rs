//! The ITR's and PITR's side: from the TUN device into the tunnel.

use std::net::IpAddr;

use waypost_map_cache::{Observation, Path};
use waypost_wire::{DataHeader, Eid, InstanceId};

use super::route::{Arrival, Route};
use super::{Burst, Outer, Ports};
use crate::packet::frame::Frame;
use crate::packet::icmp::{self, IPV6_MINIMUM, Problem};
use crate::packet::ip::{self, Ip};
use crate::packet::virtio::VirtioHeader;
use crate::{DropReason, Traffic};

/// A frame in its instance.
#[derive(Clone, Copy)]
pub struct Inner<'a> {
    pub instance: InstanceId,
    pub frame: Frame<'a>,
}

impl Inner<'_> {
    pub fn source(&self) -> Eid {
        Eid {
            instance: self.instance,
            address: self.frame.ip.source,
        }
    }

    pub fn destination(&self) -> Eid {
        Eid {
            instance: self.instance,
            address: self.frame.ip.destination,
        }
    }
}

impl<P: Ports> Burst<'_, P> {
    /// Takes one read from an instance's TUN device, virtio header included.
    pub fn accept_frame(&mut self, instance: InstanceId, bytes: &[u8]) {
        let frame = VirtioHeader::split(bytes).and_then(|(virtio, ip)| Frame::parse(virtio, ip));
        let Some(frame) = frame else {
            return self.discard(DropReason::Malformed, 1);
        };
        if !ip::is_routable(frame.ip.destination) {
            // The kernel's own router solicitations and group reports are no loss.
            if frame.ip.ttl != 1 && ip::is_routable(frame.ip.source) {
                self.discard(DropReason::NotUnicast, frame.packets());
            }
            return;
        }
        let inner = Inner { instance, frame };
        let roles = self.policy.settings.roles;
        if !(roles.itr || roles.pitr) {
            self.discard(DropReason::NotItr, frame.packets());
        } else if roles.pitr
            || !roles.etr
            || self.is_of_this_site(inner.source())
            || self.is_error_of_this_site(&inner)
        {
            self.forward(&inner, Arrival::Site);
        } else {
            // Encapsulating for strangers is a PITR's job (RFC 6832 §5).
            self.forward_natively(&inner, Arrival::Site);
        }
    }

    pub(super) fn forward(&mut self, inner: &Inner, arrival: Arrival) {
        let (frame, destination) = (&inner.frame, inner.destination());
        let flow = self.state.flows.hash(&frame.ip, frame.bytes);
        match self.route(destination, arrival, flow) {
            Route::Tunnel { path, map_version } => {
                let header = self.header(inner.source(), path, map_version);
                self.encapsulate(inner, arrival, header, path, flow);
            }
            Route::Native => self.forward_natively(inner, arrival),
            Route::Hold => self.hold(inner, arrival),
            Route::Drop(reason) => {
                if reason == DropReason::NoLocator {
                    self.report(Observation::NoLocator { destination });
                }
                self.discard(reason, frame.packets());
            }
            Route::Refuse(problem) => {
                self.discard(DropReason::NegativeMapping, frame.packets());
                self.send_error(problem, inner);
            }
        }
    }

    /// Tells the source of `about`, which is either outside the tunnel or at the end of one.
    pub(super) fn send_error(&mut self, problem: Problem, about: &Inner) {
        if !self.state.icmp_limit.allows(&about.frame.ip, self.now) {
            return;
        }
        let mut buffer = [0; IPV6_MINIMUM];
        let frame = icmp::error(problem, &about.frame.ip, about.frame.bytes, &mut buffer)
            .and_then(|error| Some(Frame::plain(Ip::parse(error)?, error)));
        let Some(frame) = frame else { return };
        self.count(Traffic::IcmpSent, 1);
        let sender = about.source();
        let remote = self.policy.settings.roles.rtr || self.is_mapped(sender);
        if remote && !self.is_of_this_site(sender) {
            self.forward(&Inner { frame, ..*about }, Arrival::Site);
        } else {
            self.ports.deliver(about.instance, &frame.ip, frame.bytes);
        }
    }

    #[inline]
    fn encapsulate(
        &mut self,
        inner: &Inner,
        arrival: Arrival,
        header: DataHeader,
        path: &Path,
        flow: u32,
    ) {
        let mut ttl = inner.frame.ip.ttl.max(1);
        if arrival != Arrival::Site {
            // No kernel has counted this hop, and the count is what ends loops (RFC 9300 §5.3).
            // The next ETR carries it over to the inner header.
            if ttl == 1 {
                return self.discard(DropReason::TtlExpired, 1);
            }
            ttl -= 1;
            self.count(Traffic::Reencapsulated, 1);
        }
        path.mark_used();
        let (uplink, mtu) = self.egress(path);
        let outer = Outer {
            uplink: uplink as u16,
            destination: path.address(),
            port: ((u64::from(flow) * self.policy.settings.source_ports as u64) >> 32) as u8,
            ttl,
            traffic_class: inner.frame.ip.traffic_class,
            may_fragment: false,
        };
        self.send_within(mtu, outer, header, inner);
    }

    fn forward_natively(&mut self, inner: &Inner, arrival: Arrival) {
        let frame = &inner.frame;
        self.count(Traffic::Native, frame.packets());
        match arrival {
            Arrival::Site => self.ports.hand_back(inner.instance, frame),
            _ => self.ports.deliver(inner.instance, &frame.ip, frame.bytes),
        }
    }

    /// Routers inside a site may have no EID, and path MTU discovery needs their errors.
    fn is_error_of_this_site(&self, Inner { instance, frame }: &Inner) -> bool {
        let instance = *instance;
        icmp::quoted_destination(&frame.ip, frame.bytes).is_some_and(|address| {
            self.snapshot
                .local
                .lookup(Eid { instance, address })
                .is_some()
        })
    }

    #[inline]
    fn is_of_this_site(&self, source: Eid) -> bool {
        let is_uplink = |address: IpAddr| self.policy.uplink_with(address).is_some();
        self.snapshot.local.lookup(source).is_some() || is_uplink(source.address)
    }
}
