//! Kernel routes, read and written with all that decides where a packet goes.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_REPLACE};

use crate::netlink::message::{address, attributes, messages, number, put, put_address};
use crate::netlink::{Family, Netlink, PROTOCOL};
use crate::nexthop::{self, NextHop};

pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;
/// Unusual, so that replacing one of our routes never replaces anybody else's.
pub const METRIC: u32 = 4341;
/// Keeps exported routes apart from the others, should they share a table.
pub const EXPORT_METRIC: u32 = METRIC + 1;

/// The size of `struct rtmsg`.
const HEADER_BYTES: usize = 12;
pub const RTPROT_RA: u8 = 9;
const RTA_PREF: u16 = 20;
pub const RTA_NH_ID: u16 = 30;

/// What identifies a route to the kernel. Routes that were appended to one another share a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteKey {
    pub table: u32,
    pub destination: IpNet,
    /// IPv6: the sources that the route is for, as in `default from 2001:db8::/48`.
    pub from: Option<IpNet>,
    pub tos: u8,
    pub metric: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// One of the kernel's `RTN_` types. Only a unicast route has next hops.
    pub kind: u8,
    pub hops: Vec<NextHop>,
    /// The source address of this host's own packets.
    pub source: Option<IpAddr>,
    /// IPv6: the router preference, in the bits of RFC 4191 §2.1.
    pub preference: u8,
    /// The MTU, the MSS and the like, as the kernel encodes them.
    pub metrics: Vec<u8>,
}

/// A route as the kernel reports it.
#[derive(Clone, Debug, PartialEq)]
pub struct ListedRoute {
    pub key: RouteKey,
    pub protocol: u8,
    pub nexthop_object: Option<u32>,
    pub route: Route,
}

impl Route {
    pub fn link(interface: u32) -> Self {
        let hop = NextHop {
            interface,
            ..NextHop::default()
        };
        Self {
            hops: vec![hop],
            ..Self::of_kind(libc::RTN_UNICAST)
        }
    }

    /// Ends the lookup in this table, so that the next rule applies.
    pub fn throw() -> Self {
        Self::of_kind(libc::RTN_THROW)
    }

    pub fn unreachable() -> Self {
        Self::of_kind(libc::RTN_UNREACHABLE)
    }

    pub fn blackhole() -> Self {
        Self::of_kind(libc::RTN_BLACKHOLE)
    }

    fn of_kind(kind: u8) -> Self {
        Self {
            kind,
            ..Self::default()
        }
    }

    pub fn uses(&self, wanted: impl Fn(u32) -> bool) -> bool {
        self.hops.iter().any(|hop| wanted(hop.interface))
    }

    /// The same route with only the next hops on the wanted interfaces, if it has any.
    pub fn through(&self, wanted: impl Fn(u32) -> bool) -> Option<Self> {
        let mut route = self.uses(&wanted).then(|| self.clone())?;
        route.hops.retain(|hop| wanted(hop.interface));
        if let [only] = &mut route.hops[..] {
            only.weight = 0;
        }
        Some(route)
    }
}

impl RouteKey {
    pub fn new(table: u32, destination: IpNet) -> Self {
        Self {
            table,
            destination: destination.trunc(),
            from: None,
            tos: 0,
            metric: METRIC,
        }
    }

    /// None of our routes has link scope: the kernel looks among such routes for the gateway of a
    /// new one, and must not find it in the tunnel.
    fn body(self, scope: u8, kind: u8, flags: u8) -> Vec<u8> {
        let family = Family::of(self.destination.addr()).to_kernel().into();
        let (to, from) = (
            self.destination.prefix_len(),
            self.from.map_or(0, |net| net.prefix_len()),
        );
        let mut body = vec![family, to, from, self.tos, 0, PROTOCOL, scope, kind];
        body.extend(u32::from(flags).to_ne_bytes());
        put_address(&mut body, libc::RTA_DST, self.destination.addr());
        if let Some(from) = self.from {
            put_address(&mut body, libc::RTA_SRC, from.addr());
        }
        put(&mut body, libc::RTA_TABLE, &self.table.to_ne_bytes());
        put(&mut body, libc::RTA_PRIORITY, &self.metric.to_ne_bytes());
        body
    }
}

impl ListedRoute {
    /// `None` for another family's route, and for what the kernel has cached about one address.
    pub fn parse(body: &[u8]) -> Option<Self> {
        let (header, rest) = body.split_first_chunk::<HEADER_BYTES>()?;
        let [
            family,
            to_length,
            from_length,
            tos,
            table,
            protocol,
            _,
            kind,
            ..,
        ] = *header;
        let mut to = Family::from_kernel(family.into())?.unspecified();
        let (mut table, mut metric, mut from, mut nexthop_object) = (table.into(), 0, None, None);
        let (mut route, mut hop) = (Route::of_kind(kind), NextHop::default());
        for (kind, value) in attributes(rest) {
            match kind {
                libc::RTA_DST => to = address(value)?,
                libc::RTA_SRC => from = IpNet::new(address(value)?, from_length).ok(),
                libc::RTA_TABLE => table = number(value)?,
                libc::RTA_PRIORITY => metric = number(value)?,
                libc::RTA_PREFSRC => route.source = address(value),
                libc::RTA_METRICS => route.metrics = value.into(),
                libc::RTA_MULTIPATH => route.hops = nexthop::parse_multipath(value),
                RTA_PREF => route.preference = *value.first()?,
                RTA_NH_ID => nexthop_object = number(value),
                _ => hop.take(kind, value),
            }
        }
        if kind != libc::RTN_UNICAST {
            route.hops.clear();
        } else if route.hops.is_empty() {
            route.hops = vec![hop];
        }
        let destination = IpNet::new(to, to_length).ok()?;
        let key = RouteKey {
            table,
            destination,
            from,
            tos,
            metric,
        };
        let cached = number(&header[8..])? & libc::RTM_F_CLONED != 0;
        (!cached).then_some(Self {
            key,
            protocol,
            nexthop_object,
            route,
        })
    }
}

pub fn protocol_of(body: &[u8]) -> Option<u8> {
    body.get(5).copied()
}

/// Replaces the first route with this key, or adds one.
pub fn set(netlink: &mut Netlink, key: RouteKey, route: &Route) -> io::Result<()> {
    write(netlink, key, route, NLM_F_REPLACE)
}

/// Adds a route after the others with this key.
pub fn append(netlink: &mut Netlink, key: RouteKey, route: &Route) -> io::Result<()> {
    write(netlink, key, route, NLM_F_APPEND)
}

fn write(netlink: &mut Netlink, key: RouteKey, route: &Route, flags: u16) -> io::Result<()> {
    let header = |flags| key.body(libc::RT_SCOPE_UNIVERSE, route.kind, flags);
    let mut body = header(0);
    match &route.hops[..] {
        [] => {}
        [hop] => {
            body = header(hop.flags());
            put(&mut body, libc::RTA_OIF, &hop.interface.to_ne_bytes());
            body.extend(&hop.attributes);
        }
        hops => put(&mut body, libc::RTA_MULTIPATH, &nexthop::multipath(hops)),
    }
    if let Some(source) = route.source {
        put_address(&mut body, libc::RTA_PREFSRC, source);
    }
    if route.preference != 0 {
        put(&mut body, RTA_PREF, &[route.preference]);
    }
    if !route.metrics.is_empty() {
        put(&mut body, libc::RTA_METRICS, &route.metrics);
    }
    netlink.request_bytes(libc::RTM_NEWROUTE, NLM_F_CREATE | flags, &body)
}

/// Removes the first of our routes with this key, if there is one.
pub fn remove(netlink: &mut Netlink, key: RouteKey) -> io::Result<()> {
    let body = key.body(libc::RT_SCOPE_NOWHERE, libc::RTN_UNSPEC, 0);
    match netlink.request_bytes(libc::RTM_DELROUTE, 0, &body) {
        Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
        result => result,
    }
}

/// Lists routes. Naming the table spares the kernel a walk through the main one, which may be huge.
pub fn list(
    netlink: &mut Netlink,
    table: Option<u32>,
    protocol: Option<u8>,
    mut each: impl FnMut(ListedRoute),
) -> io::Result<()> {
    for family in Family::BOTH {
        let dump =
            match netlink.dump_bytes(libc::RTM_GETROUTE, &dump_request(family, table, protocol)) {
                // The table has never had a route of this family.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                result => result?,
            };
        // A kernel without IPv6 answers with the other families, and an old one does not filter.
        let wanted = |listed: &ListedRoute| {
            Family::of(listed.key.destination.addr()) == family
                && table.is_none_or(|table| listed.key.table == table)
                && protocol.is_none_or(|protocol| listed.protocol == protocol)
        };
        let routes = messages(&dump).filter_map(|entry| ListedRoute::parse(entry.body()));
        routes.filter(wanted).for_each(&mut each);
    }
    Ok(())
}

pub fn dump_request(family: Family, table: Option<u32>, protocol: Option<u8>) -> Vec<u8> {
    let mut body = vec![0; HEADER_BYTES];
    (body[0], body[5]) = (family.to_kernel().into(), protocol.unwrap_or(0));
    if let Some(table) = table {
        put(&mut body, libc::RTA_TABLE, &table.to_ne_bytes());
    }
    body
}

/// Asks the kernel how it would route a packet of this host's that has this firewall mark.
/// Returns the interface and the source address.
pub fn lookup(
    netlink: &mut Netlink,
    destination: IpAddr,
    mark: u32,
) -> io::Result<(u32, Option<IpAddr>)> {
    let mut body = dump_request(Family::of(destination), None, None);
    body[1] = IpNet::from(destination).prefix_len();
    put_address(&mut body, libc::RTA_DST, destination);
    put(&mut body, libc::RTA_MARK, &mark.to_ne_bytes());
    let (mut interface, mut source) = (0, None);
    netlink.exchange_bytes(libc::RTM_GETROUTE, NLM_F_ACK, &body, |answer| {
        for (kind, value) in attributes(answer.body().get(HEADER_BYTES..).unwrap_or_default()) {
            match kind {
                libc::RTA_OIF => interface = number(value).unwrap_or(0),
                libc::RTA_PREFSRC => source = address(value),
                _ => {}
            }
        }
    })?;
    Ok((interface, source))
}
