//! The ETR's, PETR's and RTR's side: out of the tunnel.

use std::net::IpAddr;

use waypost_map_cache::{Observation, Presence};
use waypost_wire::{DataHeader, Eid};

use super::encapsulate::Inner;
use super::route::Arrival;
use super::{Burst, Ports, Received};
use crate::packet::frame::Frame;
use crate::packet::ip::{self, Ip};
use crate::packet::marks;
use crate::{DropReason, Traffic};

/// All that the admission of a packet depends on, within one burst.
#[derive(Clone, Copy, PartialEq)]
pub struct Envelope {
    header: DataHeader,
    source: IpAddr,
    destination: IpAddr,
    from: IpAddr,
}

impl<P: Ports> Burst<'_, P> {
    /// Takes the payload of one UDP datagram to the data port.
    pub fn accept_datagram(&mut self, outer: Received, datagram: &mut [u8]) {
        if let Err(reason) = self.decapsulate(outer, datagram) {
            self.discard(reason, 1);
        }
    }

    #[inline]
    fn decapsulate(&mut self, outer: Received, datagram: &mut [u8]) -> Result<(), DropReason> {
        let (header, inner) = self.unwrap(outer, datagram)?;
        let envelope = Envelope {
            header,
            source: inner.frame.ip.source,
            destination: inner.frame.ip.destination,
            from: outer.from,
        };
        let onward = match self.admitted {
            Some((last, onward)) if last == envelope => onward,
            _ => {
                let onward = self.admit(header, &inner, outer.from)?;
                self.admitted = Some((envelope, onward));
                onward
            }
        };
        self.count(Traffic::DecapsulatedPackets, 1);
        self.count(Traffic::DecapsulatedBytes, inner.frame.bytes.len());
        match onward {
            Some(arrival) => self.forward(&inner, arrival),
            None => self
                .ports
                .deliver(inner.instance, &inner.frame.ip, inner.frame.bytes),
        }
        Ok(())
    }

    /// Decides whether to take a packet, and how it goes on. `None` hands it to the kernel.
    fn admit(
        &mut self,
        header: DataHeader,
        inner: &Inner,
        from: IpAddr,
    ) -> Result<Option<Arrival>, DropReason> {
        let (source, destination) = (inner.source(), inner.destination());
        let onward = match self.snapshot.local.lookup(destination) {
            Some(local) => {
                let here = matches!(local.presence, Presence::Here);
                self.report(if here {
                    Observation::Correspondent {
                        source,
                        destination,
                        from,
                    }
                } else {
                    Observation::Away {
                        source,
                        destination,
                        from,
                    }
                });
                self.check_map_versions(header, inner, local, from)?;
                (!here).then_some(Arrival::Tunnel)
            }
            None => self.admit_client(source, destination, from)?,
        };
        self.read_reachability(header, source, from);
        Ok(onward)
    }

    /// Checks the inner packet, and gives it the TTL, DSCP and ECN that the outer header calls for.
    #[inline]
    fn unwrap<'d>(
        &self,
        outer: Received,
        datagram: &'d mut [u8],
    ) -> Result<(DataHeader, Inner<'d>), DropReason> {
        let (header, rest) = datagram
            .split_first_chunk_mut()
            .ok_or(DropReason::Malformed)?;
        let header = DataHeader::from_bytes(*header);
        let mut ip = match Ip::parse(rest).filter(|ip| ip.header_is_intact(rest)) {
            _ if header.is_encrypted() => return Err(DropReason::Encrypted),
            parsed => parsed.ok_or(DropReason::Malformed)?,
        };
        let instance = header.instance();
        self.policy
            .device(instance)
            .ok_or(DropReason::UnknownInstance)?;
        // A link-local source could speak to this host as its neighbour.
        if !(ip::is_routable(ip.source) && ip::is_routable(ip.destination)) {
            return Err(DropReason::NotUnicast);
        }
        if marks::is_unexpected(ip.traffic_class, outer.traffic_class) {
            self.count(Traffic::UnexpectedEcn, 1);
        }
        let traffic_class = marks::traffic_class(ip.traffic_class, outer.traffic_class)
            .ok_or(DropReason::Congestion)?;
        let (packet, ttl) = (&mut rest[..ip.length], ip.ttl.min(outer.ttl));
        marks::rewrite(packet, &mut ip, ttl, traffic_class);
        Ok((
            header,
            Inner {
                instance,
                frame: Frame::plain(ip, packet),
            },
        ))
    }

    /// Decides on a packet for somewhere else. `None` sends it straight out of LISP.
    fn admit_client(
        &self,
        source: Eid,
        destination: Eid,
        from: IpAddr,
    ) -> Result<Option<Arrival>, DropReason> {
        let (roles, clients) = (self.policy.settings.roles, &self.policy.settings.clients);
        if !(roles.petr || roles.rtr) {
            return Err(DropReason::NotOurEid);
        }
        // An RTR reaches only registered EIDs, as a PITR does for anyone. A PETR reaches
        // everything, so it has to be told whom to serve (RFC 6832 §6).
        let may_leave_lisp = roles.petr && !clients.is_empty();
        if !clients.admit(source, from) || !(may_leave_lisp || roles.rtr) {
            return Err(DropReason::SourceRefused);
        }
        Ok(if !may_leave_lisp {
            Some(Arrival::Tunnel)
        } else {
            (roles.rtr || self.is_mapped(destination)).then_some(Arrival::Proxy)
        })
    }
}
