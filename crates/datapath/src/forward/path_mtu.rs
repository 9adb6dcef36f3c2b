//! The uplink and the MTU towards a locator, and packets that exceed it (RFC 9300 §7).
//!
//! The kernel matches ICMP "too big" messages to our sockets and ages what they say. A send that
//! it refuses is the cue to ask it, and the answer is kept on the locator's `Path`.

use std::net::IpAddr;

use waypost_map_cache::{Path, Presence};
use waypost_wire::DataHeader;

use super::encapsulate::Inner;
use super::{Burst, Millis, Outer, Ports};
use crate::packet::UDP_HEADER;
use crate::packet::fragment::Fragments;
use crate::packet::frame::Frame;
use crate::packet::icmp::{IPV4_MINIMUM, IPV6_MINIMUM, Problem};
use crate::packet::ip::{IPV4_HEADER, IPV6_HEADER, Ip};
use crate::{DropReason, Traffic};

/// How long the kernel's answer about a locator is used before it is asked again.
const HINT_LIFETIME: Millis = 1000;

/// That answer, packed into `Path::route_hint`.
struct Hint {
    until: Millis,
    generation: u8,
    uplink: u16,
}

impl Hint {
    fn unpack(bits: u64) -> Self {
        Self {
            until: bits >> 24,
            generation: (bits >> 16) as u8,
            uplink: bits as u16,
        }
    }

    fn pack(self) -> u64 {
        self.until << 24 | u64::from(self.generation) << 16 | u64::from(self.uplink)
    }
}

impl<'a, P: Ports> Burst<'a, P> {
    /// The uplink to send from and the outer MTU. There must be an uplink in the path's family.
    #[inline]
    pub(super) fn egress(&mut self, path: &Path) -> (usize, usize) {
        let uplinks = self.policy.uplinks_for(path.address());
        let mut uplink = uplinks.start;
        if uplinks.len() > 1 || path.mtu().is_some() {
            let hint = Hint::unpack(path.route_hint());
            uplink = hint.uplink.into();
            let current = hint.generation == self.policy.generation && uplinks.contains(&uplink);
            if !current || hint.until <= self.now {
                uplink = self.survey(path);
            }
        }
        let mtu = self.policy.uplink_mtu(uplink);
        (
            uplink,
            path.mtu().map_or(mtu, |learned| mtu.min(learned.into())),
        )
    }

    /// Sends each packet of `inner` whole, in fragments, or not at all.
    #[inline]
    pub(super) fn send_within(
        &mut self,
        outer_mtu: usize,
        mut outer: Outer,
        header: DataHeader,
        inner: &Inner,
    ) {
        let frame = &inner.frame;
        let room = outer_mtu.saturating_sub(overhead(outer.destination));
        // A host cannot be asked to go below the minimum, so then the outer packet is
        // fragmented instead (RFC 2473 §7.1).
        let minimum = if frame.ip.source.is_ipv4() {
            IPV4_MINIMUM
        } else {
            IPV6_MINIMUM
        };
        outer.may_fragment = room < minimum;
        let mtu = room.max(minimum);
        for index in 0..frame.packets() {
            let length = frame.packet_length(index);
            if length <= mtu {
                frame.write(index, self.datagram(&outer, header, length));
            } else {
                self.send_oversized(mtu, &outer, header, inner, index);
            }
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
        let header = DataHeader::from_bytes(*header);
        let inner = Inner {
            instance: header.instance(),
            frame: Frame::plain(ip, packet),
        };
        let Some(path) = self.path_taken(&inner, outer.destination) else {
            return self.discard(DropReason::SendFailed, 1);
        };
        if self.surveyed.replace(outer.destination) != Some(outer.destination) {
            self.survey(path);
        }
        let (uplink, mtu) = self.egress(path);
        self.send_within(
            mtu,
            Outer {
                uplink: uplink as u16,
                ..outer
            },
            header,
            &inner,
        );
    }

    /// Asks the kernel about the way to a locator, and returns the uplink.
    #[cold]
    fn survey(&mut self, path: &Path) -> usize {
        let (policy, locator) = (self.policy, path.address());
        let uplinks = policy.uplinks_for(locator);
        let routed = (uplinks.len() > 1)
            .then(|| path.detour().or_else(|| self.ports.source_for(locator)))
            .flatten();
        let uplink = routed
            .and_then(|source| policy.uplink_with(source))
            .unwrap_or(uplinks.start);
        let mtu = self.ports.path_mtu(uplink, locator);
        path.set_mtu(
            mtu.filter(|mtu| *mtu < policy.uplink_mtu(uplink))
                .map(|mtu| mtu as u16),
        );
        let until = self.now + HINT_LIFETIME;
        let hint = Hint {
            until,
            generation: policy.generation,
            uplink: uplink as u16,
        };
        path.set_route_hint(hint.pack());
        uplink
    }

    fn path_taken(&self, inner: &Inner, locator: IpAddr) -> Option<&'a Path> {
        let local = self.snapshot.local.lookup(inner.destination());
        let moved_to = local.and_then(|local| match &local.presence {
            Presence::Away(locators) => locators.as_deref(),
            _ => None,
        });
        [
            self.locators_of(inner.destination()),
            moved_to,
            self.snapshot.petrs.as_deref(),
        ]
        .into_iter()
        .flatten()
        .flat_map(|set| set.locators())
        .map(|candidate| &*candidate.path)
        .find(|path| path.address() == locator)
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
        // An ICMP error fits every path, so this function is never entered twice.
        let mut scratch = std::mem::take(&mut self.state.scratch);
        let packet = &mut scratch[..frame.packet_length(index)];
        frame.write(index, packet);
        let ip = Ip {
            length: packet.len(),
            ..frame.ip
        };
        if !ip.may_fragment {
            let about = Inner {
                frame: Frame::plain(ip, packet),
                ..*inner
            };
            self.send_error(Problem::TooBig { mtu: mtu as u16 }, &about);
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

    /// Starts a datagram, and returns the room for its inner packet.
    #[inline]
    fn datagram(&mut self, outer: &Outer, header: DataHeader, length: usize) -> &mut [u8] {
        let datagram = self.ports.encapsulate(outer, DataHeader::LEN + length);
        let (start, packet) = datagram.split_at_mut(DataHeader::LEN);
        start.copy_from_slice(&header.to_bytes());
        packet
    }
}

/// H of RFC 9300 §7.1.
fn overhead(locator: IpAddr) -> usize {
    UDP_HEADER
        + DataHeader::LEN
        + if locator.is_ipv4() {
            IPV4_HEADER
        } else {
            IPV6_HEADER
        }
}
