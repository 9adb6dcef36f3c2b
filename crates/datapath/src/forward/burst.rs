//! The steps that take a packet into the tunnel or out of it.

use std::net::IpAddr;
use std::sync::Arc;

use waypost_map_cache::{
    Binding, LOOKUP_BURST, Mapping, Observation, Path, Presence, Snapshot, prefetch,
};
use waypost_wire::{ControlPacket, DataHeader, InstanceId};

use super::held::Held;
use super::io::{Millis, Outer, PacketIo, Received};
use super::policy::Policy;
use super::route::{Arrival, Route, Routes};
use super::throttle::{IcmpLimit, Reports};
use super::{admission, signals, uplink};
use crate::counters::{DropReason, ThreadCounters, Traffic};
use crate::packet::flow::FlowHasher;
use crate::packet::fragment::Fragments;
use crate::packet::frame::{Frame, Inner};
use crate::packet::icmp::{self, IPV4_MINIMUM, IPV6_MINIMUM, Problem};
use crate::packet::ip::{self, Ip, MAX_PACKET};

/// What one thread remembers from burst to burst. Nothing in it is shared, so nothing is locked.
pub struct Forwarder {
    counters: Arc<ThreadCounters>,
    held: Held,
    flows: FlowHasher,
    reports: Reports,
    icmp_limit: IcmpLimit,
    scratch: Vec<u8>,
}

impl Forwarder {
    pub fn new(counters: Arc<ThreadCounters>) -> Self {
        Self {
            counters,
            held: Held::default(),
            flows: FlowHasher::new(),
            reports: Reports::new(),
            icmp_limit: IcmpLimit::new(),
            scratch: vec![0; MAX_PACKET],
        }
    }

    pub fn has_held_packets(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn burst<'a, P>(
        &'a mut self,
        policy: &'a Policy,
        snapshot: &'a Snapshot,
        io: &'a mut P,
        now: Millis,
    ) -> Burst<'a, P> {
        Burst {
            state: self,
            routes: Routes { policy, snapshot },
            io,
            now,
            last_admitted: None,
            last_refused: None,
        }
    }
}

/// The forwarding of some packets, at one moment and by one snapshot. End it with `finish`.
pub struct Burst<'a, P> {
    state: &'a mut Forwarder,
    routes: Routes<'a>,
    io: &'a mut P,
    now: Millis,
    /// The decision on the last packet out of the tunnel. It usually holds for the next one too.
    last_admitted: Option<(AdmissionKey, Option<Arrival>)>,
    /// The locator of the last refused datagram, about which the kernel has been asked already.
    last_refused: Option<IpAddr>,
}

/// All that the admission of a packet depends on, within one burst.
#[derive(Clone, Copy, PartialEq)]
struct AdmissionKey {
    header: DataHeader,
    source: IpAddr,
    destination: IpAddr,
    from: IpAddr,
}

impl<'a, P: PacketIo> Burst<'a, P> {
    /// Takes reads from the TUN devices, virtio headers included. Their destinations are looked up
    /// together, which in a large map-cache is several times as fast.
    pub fn accept_frames<'f>(&mut self, reads: impl IntoIterator<Item = (InstanceId, &'f [u8])>) {
        let (mut reads, mappings) = (reads.into_iter().peekable(), &self.routes.snapshot.mappings);
        while reads.peek().is_some() {
            let mut frames = [None; LOOKUP_BURST];
            for (place, (instance, bytes)) in frames.iter_mut().zip(&mut reads) {
                *place = Frame::read(bytes).map(|frame| Inner { instance, frame });
                if place.is_none() {
                    self.discard(DropReason::Malformed, 1);
                }
            }
            let frames = frames.iter().flatten();
            let found = mappings.lookup_burst(frames.clone().map(Inner::destination));
            found
                .iter()
                .flatten()
                .for_each(|mapping| prefetch::<Mapping>(mapping));
            for (inner, mapping) in frames.zip(found) {
                self.accept_frame(inner, mapping.map(Arc::as_ref));
            }
        }
    }

    #[inline]
    fn accept_frame(&mut self, inner: &Inner, mapping: Option<&'a Mapping>) {
        let frame = &inner.frame;
        if !ip::is_routable(frame.ip.destination) {
            // The kernel's own router solicitations and multicast reports are not worth counting.
            if frame.ip.ttl != 1 && ip::is_routable(frame.ip.source) {
                self.discard(DropReason::NotUnicast, frame.packets());
            }
            return;
        }
        let roles = self.routes.policy.settings.roles;
        if !(roles.itr || roles.pitr) {
            self.discard(DropReason::NotItr, frame.packets());
        } else if roles.pitr || !roles.etr || self.routes.is_sent_by_this_site(inner) {
            self.forward_by(mapping, inner, Arrival::Site);
        } else {
            // Encapsulating for sources outside the site is a PITR's job (RFC 6832 §5).
            self.forward_natively(inner, Arrival::Site);
        }
    }

    /// Takes the payload of one UDP datagram to the data port.
    pub fn accept_datagram(&mut self, outer: Received, datagram: &mut [u8]) {
        if self.routes.snapshot.nat.sending.is_some() && ControlPacket::is_in(datagram) {
            self.io.pass_control_message(outer.from, datagram);
        } else if let Err(reason) = self.decapsulate(outer, datagram) {
            self.discard(reason, 1);
        }
    }

    /// Takes back a datagram that the kernel found too big for its path, or one behind it.
    pub fn accept_refused(&mut self, outer: Outer, datagram: &[u8]) {
        let Some((header, packet)) = datagram.split_first_chunk() else {
            return;
        };
        let Some(ip) = Ip::parse(packet) else {
            return self.discard(DropReason::Malformed, 1);
        };
        let (header, frame) = (DataHeader::from_bytes(*header), Frame::plain(ip, packet));
        let instance = header.instance();
        let inner = Inner { instance, frame };
        let Some(path) = self.routes.path_to(inner.destination(), outer.destination) else {
            return self.discard(DropReason::SendFailed, 1);
        };
        if self.last_refused.replace(outer.destination) != Some(outer.destination) {
            uplink::ask_kernel(self.routes.policy, path, self.io, self.now);
        }
        let (uplink, mtu) = uplink::choose(self.routes.policy, path, self.io, self.now);
        let uplink = outer.nat_port.map_or(uplink, |_| outer.uplink);
        self.send_within(mtu, Outer { uplink, ..outer }, header, &inner);
    }

    /// Forwards, in order of arrival, the held packets that the snapshot now has an answer for.
    pub fn release_held(&mut self) {
        let routes = self.routes;
        let is_resolved =
            |destination, arrival| !matches!(routes.route(destination, arrival, 0), Route::Hold);
        for held in self.state.held.take_resolved(is_resolved) {
            if let Some(inner) = held.inner() {
                self.forward(&inner, held.arrival);
                // Batching would keep the order only within each flow.
                self.io.flush();
            }
        }
    }

    /// Drops the held packets that have waited too long, and reports the others' misses again.
    pub fn expire_held(&mut self) {
        let expired = self.state.held.expire(self.now, self.io);
        self.discard(DropReason::Unresolved, expired);
    }

    /// Sends what has been gathered. What the kernel finds too big is tried once more.
    pub fn finish(mut self) {
        self.io.flush();
        let refused = self.io.take_refused();
        if !refused.is_empty() {
            for (outer, datagram) in refused {
                self.accept_refused(outer, &datagram);
            }
            self.io.flush();
            let refused_again = self.io.take_refused();
            self.discard(DropReason::SendFailed, refused_again.len());
        }
    }

    #[inline]
    fn decapsulate(&mut self, outer: Received, datagram: &mut [u8]) -> Result<(), DropReason> {
        let (header, inner) =
            admission::decapsulate(self.routes.policy, &self.state.counters, outer, datagram)?;
        let frame = &inner.frame;
        let key = AdmissionKey {
            header,
            source: frame.ip.source,
            destination: frame.ip.destination,
            from: outer.from,
        };
        let onward = match self.last_admitted {
            Some((last, onward)) if last == key => onward,
            _ => {
                let onward = self.admit(header, &inner, outer.from)?;
                self.last_admitted = Some((key, onward));
                onward
            }
        };
        self.count(Traffic::DecapsulatedPackets, 1);
        self.count(Traffic::DecapsulatedBytes, frame.bytes.len());
        match onward {
            Some(arrival) => self.forward(&inner, arrival),
            None => self.deliver(&inner),
        }
        Ok(())
    }

    /// Decides whether to take a packet, and how it is routed. With `None`, the kernel routes it.
    fn admit(
        &mut self,
        header: DataHeader,
        inner: &Inner,
        from: IpAddr,
    ) -> Result<Option<Arrival>, DropReason> {
        let (routes, source, destination) = (self.routes, inner.source(), inner.destination());
        let onward = match routes.snapshot.local.lookup(destination) {
            Some(local) => {
                let here = matches!(local.presence, Presence::Here);
                self.report(match here {
                    true => Observation::Correspondent {
                        source,
                        destination,
                        from,
                    },
                    false => Observation::Away {
                        source,
                        destination,
                        from,
                    },
                });
                if let Some(stale) =
                    signals::check_map_versions(routes, header, inner, local, from)?
                {
                    self.report(stale);
                }
                if here && header.is_vxlan_gpe() && routes.policy.settings.kernel_path {
                    self.report(Observation::VxlanGpe {
                        source,
                        destination,
                        from,
                    });
                }
                (!here).then_some(Arrival::Tunnel)
            }
            None => admission::admit_client(routes, source, destination, from)?,
        };
        if let Some(status) = signals::read_reachability(routes, header, source, from) {
            self.report(status);
        }
        Ok(onward)
    }

    fn forward(&mut self, inner: &Inner, arrival: Arrival) {
        self.forward_by(self.routes.mapping_of(inner.destination()), inner, arrival);
    }

    fn forward_by(&mut self, mapping: Option<&'a Mapping>, inner: &Inner, arrival: Arrival) {
        let (frame, destination) = (&inner.frame, inner.destination());
        let flow = self.state.flows.hash(&frame.ip, frame.bytes);
        // A held packet counts too: its Map-Request may be unanswered because the NAT has changed.
        if let Some(sending) = &self.routes.snapshot.nat.sending {
            sending.mark();
        }
        match self.routes.route_by(mapping, destination, arrival, flow) {
            Route::Tunnel { path, map_version } => {
                let header = signals::header(self.routes, inner.source(), path, map_version);
                self.encapsulate(inner, arrival, header, path, None, flow);
                if arrival == Arrival::Site && self.routes.policy.settings.kernel_path {
                    self.report(Observation::Encapsulated { destination });
                }
            }
            Route::Bound(binding) => self.relay(inner, arrival, binding),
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

    fn relay(&mut self, inner: &Inner, arrival: Arrival, binding: &Binding) {
        let (source, destination) = (inner.source(), inner.destination());
        // Only the mapping system can say when the router has left its NAT.
        if self.routes.snapshot.mappings.lookup(destination).is_none() {
            self.report(Observation::Miss {
                source,
                destination,
            });
        }
        let Some(uplink) = self.routes.policy.uplink_with(binding.local) else {
            return self.discard(DropReason::NoLocator, inner.frame.packets());
        };
        let header = DataHeader::default().with_instance(inner.instance);
        let through_nat = Some((uplink as u16, binding.port));
        self.encapsulate(inner, arrival, header, &binding.path, through_nat, 0);
    }

    #[inline]
    fn deliver(&mut self, Inner { instance, frame }: &Inner) {
        match frame.virtio.flags {
            0 => self.io.deliver(*instance, &frame.ip, frame.bytes),
            // The kernel finishes it, but it must not overtake packets that wait to be merged.
            _ => {
                self.io.flush();
                self.io.hand_back(*instance, frame);
            }
        }
    }

    fn forward_natively(&mut self, inner: &Inner, arrival: Arrival) {
        let Inner { instance, frame } = inner;
        self.count(Traffic::Native, frame.packets());
        match arrival {
            Arrival::Site => self.io.hand_back(*instance, frame),
            _ => self.deliver(inner),
        }
    }

    #[cold]
    fn hold(&mut self, inner: &Inner, arrival: Arrival) {
        let hold_time = self.routes.policy.settings.hold_time;
        if self
            .state
            .held
            .push(inner, arrival, self.now, hold_time, self.io)
        {
            self.count(Traffic::Held, inner.frame.packets());
        } else {
            let (source, destination) = (inner.source(), inner.destination());
            self.report(Observation::Miss {
                source,
                destination,
            });
            self.discard(DropReason::HoldFull, inner.frame.packets());
        }
    }

    /// `through_nat` is the uplink and the port of a binding.
    #[inline]
    fn encapsulate(
        &mut self,
        inner: &Inner,
        arrival: Arrival,
        header: DataHeader,
        path: &Path,
        through_nat: Option<(u16, u16)>,
        flow: u32,
    ) {
        let (policy, mut ttl) = (self.routes.policy, inner.frame.ip.ttl.max(1));
        if arrival != Arrival::Site {
            // No kernel has lowered the TTL for this hop, and only the TTL ends a loop
            // (RFC 9300 §5.3). The next ETR copies it to the inner header.
            if ttl == 1 {
                return self.discard(DropReason::TtlExpired, 1);
            }
            ttl -= 1;
            self.count(Traffic::Reencapsulated, 1);
        }
        path.mark_used();
        let (uplink, mtu) = uplink::choose(policy, path, self.io, self.now);
        let outer = Outer {
            uplink: through_nat.map_or(uplink, |(uplink, _)| uplink),
            nat_port: through_nat.map(|(_, port)| port),
            destination: path.address(),
            port: ((u64::from(flow) * policy.settings.source_ports as u64) >> 32) as u8,
            ttl,
            traffic_class: inner.frame.ip.traffic_class,
            may_fragment: false,
        };
        self.send_within(mtu, outer, header, inner);
    }

    /// Sends each packet of `inner` whole, in fragments, or not at all (RFC 9300 §7).
    #[inline]
    fn send_within(
        &mut self,
        outer_mtu: usize,
        mut outer: Outer,
        header: DataHeader,
        inner: &Inner,
    ) {
        let frame = &inner.frame;
        let fits = outer_mtu.saturating_sub(uplink::overhead(outer.destination));
        // A host cannot be asked to go below the minimum, so then the outer packet is
        // fragmented instead (RFC 2473 §7.1).
        let minimum = match frame.ip.source {
            IpAddr::V4(_) => IPV4_MINIMUM,
            IpAddr::V6(_) => IPV6_MINIMUM,
        };
        outer.may_fragment = fits < minimum;
        let mtu = fits.max(minimum);
        for index in 0..frame.packets() {
            let length = frame.packet_length(index);
            if length <= mtu {
                frame.write(index, self.datagram(&outer, header, length));
            } else {
                self.send_oversized(mtu, &outer, header, inner, index);
            }
        }
    }

    #[cold]
    fn send_oversized(
        &mut self,
        mtu: usize,
        outer: &Outer,
        header: DataHeader,
        inner: &Inner,
        index: usize,
    ) {
        let frame = &inner.frame;
        if !frame.ip.may_fragment {
            self.discard(DropReason::TooBig, 1);
            if index > 0 {
                return;
            }
        }
        // An ICMP error fits every path, so sending one never needs the buffer a second time.
        let mut scratch = std::mem::take(&mut self.state.scratch);
        let length = frame.packet_length(index);
        let (packet, ip) = (&mut scratch[..length], Ip { length, ..frame.ip });
        frame.write(index, packet);
        if !ip.may_fragment {
            let frame = Frame::plain(ip, packet);
            self.send_error(
                Problem::TooBig { mtu: mtu as u16 },
                &Inner { frame, ..*inner },
            );
        } else if let Some(fragments) = Fragments::new(&ip, packet, mtu) {
            self.count(Traffic::Fragmented, 1);
            for index in 0..fragments.count() {
                fragments.write(index, self.datagram(outer, header, fragments.length(index)));
            }
        } else {
            self.discard(DropReason::Malformed, 1);
        }
        self.state.scratch = scratch;
    }

    /// Sends an ICMP error to the source of `about`, through a tunnel if that source is remote.
    fn send_error(&mut self, problem: Problem, about: &Inner) {
        if !self.state.icmp_limit.allows(&about.frame.ip, self.now) {
            return;
        }
        let mut buffer = [0; IPV6_MINIMUM];
        let frame = icmp::error(problem, &about.frame.ip, about.frame.bytes, &mut buffer)
            .and_then(|error| Some(Frame::plain(Ip::parse(error)?, error)));
        let Some(frame) = frame else { return };
        self.count(Traffic::IcmpSent, 1);
        let (routes, sender) = (self.routes, about.source());
        let remote = routes.policy.settings.roles.rtr || routes.is_mapped(sender);
        if remote && !routes.is_of_this_site(sender) {
            self.forward(&Inner { frame, ..*about }, Arrival::Site);
        } else {
            self.io.deliver(about.instance, &frame.ip, frame.bytes);
        }
    }

    /// Starts a datagram, and returns the buffer for its inner packet.
    #[inline]
    fn datagram(&mut self, outer: &Outer, header: DataHeader, length: usize) -> &mut [u8] {
        let datagram = self.io.encapsulate(outer, DataHeader::LEN + length);
        let (start, packet) = datagram.split_at_mut(DataHeader::LEN);
        start.copy_from_slice(&header.to_bytes());
        packet
    }

    fn count(&self, traffic: Traffic, amount: usize) {
        self.state.counters.count(traffic, amount);
    }

    fn discard(&self, reason: DropReason, packets: usize) {
        self.state.counters.discard(reason, packets);
    }

    fn report(&mut self, observation: Observation) {
        let send = |due| self.io.observe(due);
        self.state.reports.report(observation, self.now, send);
    }
}
