//! Which packets an ETR, PETR or RTR takes out of the tunnel.

use std::net::IpAddr;

use waypost_wire::{DataHeader, Eid};

use super::io::Received;
use super::nat;
use super::policy::Policy;
use super::route::{Arrival, Routes};
use crate::counters::{DropReason, ThreadCounters, Traffic};
use crate::packet::frame::{Frame, Inner};
use crate::packet::ip::{self, Ip};
use crate::packet::{marks, unfinished};

/// Checks the inner packet, and gives it the TTL, DSCP and ECN that the outer header calls for.
#[inline]
pub fn decapsulate<'d>(
    policy: &Policy,
    counters: &ThreadCounters,
    outer: Received,
    datagram: &'d mut [u8],
) -> Result<(DataHeader, Inner<'d>), DropReason> {
    let (header, rest) = datagram
        .split_first_chunk_mut()
        .ok_or(DropReason::Malformed)?;
    let header = DataHeader::from_bytes(*header);
    if header.is_encrypted() {
        return Err(DropReason::Encrypted);
    }
    let ip = Ip::parse(rest).filter(|ip| ip.header_is_intact(rest));
    let (mut ip, instance) = (ip.ok_or(DropReason::Malformed)?, header.instance());
    policy.device(instance).ok_or(DropReason::UnknownInstance)?;
    // With a link-local source, a remote sender could pose as this host's neighbour.
    if !(ip::is_routable(ip.source) && ip::is_routable(ip.destination)) {
        return Err(DropReason::NotUnicast);
    }
    if marks::is_unexpected(ip.traffic_class, outer.traffic_class) {
        counters.count(Traffic::UnexpectedEcn, 1);
    }
    let traffic_class = marks::traffic_class(ip.traffic_class, outer.traffic_class);
    let traffic_class = traffic_class.ok_or(DropReason::Congestion)?;
    let (packet, ttl) = (&mut rest[..ip.length], ip.ttl.min(outer.ttl));
    marks::rewrite(packet, &mut ip, ttl, traffic_class);
    let unfinished = header
        .is_vxlan_gpe()
        .then(|| unfinished::frame(&ip, packet))
        .flatten();
    let frame = unfinished.unwrap_or_else(|| Frame::plain(ip, packet));
    Ok((header, Inner { instance, frame }))
}

/// Decides whether a PETR or RTR takes a packet that is not for this site, and how it is routed.
/// With `None`, the kernel routes it.
pub fn admit_client(
    routes: Routes,
    source: Eid,
    destination: Eid,
    from: IpAddr,
) -> Result<Option<Arrival>, DropReason> {
    let (roles, clients) = (
        routes.policy.settings.roles,
        &routes.policy.settings.clients,
    );
    if !(roles.petr || roles.rtr) {
        return Err(DropReason::NotOurEid);
    }
    // An RTR reaches only registered EIDs, as a PITR does for anyone. A PETR reaches
    // everything, so it has to be told whom to serve (RFC 6832 §6).
    let may_leave_lisp = roles.petr && !clients.is_empty();
    // A relay is on the Internet, so without a list it serves only the routers that it has bound.
    let needs_list = routes.snapshot.nat.bindings.is_some() && clients.is_empty();
    if needs_list || !clients.admit(source, from) || !(may_leave_lisp || roles.rtr) {
        return match nat::is_of_client(routes.snapshot, source, destination, from) {
            true => Ok(Some(Arrival::Tunnel)),
            false => Err(DropReason::SourceRefused),
        };
    }
    Ok(if may_leave_lisp {
        (roles.rtr || routes.is_mapped(destination)).then_some(Arrival::Proxy)
    } else {
        Some(Arrival::Tunnel)
    })
}
