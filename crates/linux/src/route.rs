//! Kernel routes, as far as the daemon reads and writes them.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteScope, RouteType, RouteVia,
};

use crate::netlink::{Family, Netlink, PROTOCOL};

pub const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;
/// Unusual, so that replacing one of our routes never replaces anybody else's.
pub const METRIC: u32 = 4341;
/// Keeps exported routes apart from the others, should they share a table.
pub const EXPORT_METRIC: u32 = METRIC + 1;
/// The most gateway routes read from the main table, default routes aside.
const MAX_FOREIGN_ROUTES: usize = 4096;

/// What identifies a route to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteKey {
    pub table: u32,
    pub destination: IpNet,
    pub metric: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteAction {
    Link {
        interface: u32,
        gateway: Option<IpAddr>,
        source: Option<IpAddr>,
    },
    /// Carry on with the next rule.
    Throw,
    Unreachable,
}

/// One next hop of a route that somebody else put into the main table.
#[derive(Clone, Copy, Debug)]
pub struct MainRoute {
    pub destination: IpNet,
    pub interface: u32,
    pub gateway: Option<IpAddr>,
}

impl RouteAction {
    pub fn link(interface: u32) -> Self {
        Self::Link {
            interface,
            gateway: None,
            source: None,
        }
    }
}

impl MainRoute {
    pub fn is_default(&self, family: Family) -> bool {
        self.destination.prefix_len() == 0 && Family::of(self.destination.addr()) == family
    }

    pub fn target(&self) -> RouteAction {
        RouteAction::Link {
            interface: self.interface,
            gateway: self.gateway,
            source: None,
        }
    }
}

/// None has link scope: the kernel looks among such routes for the gateway of a new one, and
/// must not find it in the tunnel.
pub fn set(netlink: &mut Netlink, key: RouteKey, target: RouteAction) -> io::Result<()> {
    let mut message = key.message();
    let attributes = &mut message.attributes;
    message.header.kind = match target {
        RouteAction::Throw => RouteType::Throw,
        RouteAction::Unreachable => RouteType::Unreachable,
        RouteAction::Link {
            interface,
            gateway,
            source,
        } => {
            attributes.push(RouteAttribute::Oif(interface));
            attributes.extend(source.map(|source| RouteAttribute::PrefSource(source.into())));
            if let Some(gateway) = gateway {
                // It is a copy of a route that works, whatever this table can reach.
                message.header.flags = RouteFlags::Onlink;
                attributes.push(match (key.destination, gateway) {
                    (IpNet::V4(_), IpAddr::V6(via)) => RouteAttribute::Via(RouteVia::Inet6(via)),
                    _ => RouteAttribute::Gateway(gateway.into()),
                });
            }
            RouteType::Unicast
        }
    };
    netlink.request(
        RouteNetlinkMessage::NewRoute(message),
        NLM_F_CREATE | NLM_F_REPLACE,
    )
}

pub fn remove(netlink: &mut Netlink, key: RouteKey) -> io::Result<()> {
    let mut message = key.message();
    message.header.scope = RouteScope::NoWhere;
    match netlink.request(RouteNetlinkMessage::DelRoute(message), 0) {
        Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
        result => result,
    }
}

pub fn ours(netlink: &mut Netlink, mut each: impl FnMut(RouteKey, RouteAction)) -> io::Result<()> {
    let mut filter = RouteMessage::default();
    filter.header.protocol = PROTOCOL.into();
    routes(netlink, &filter, |route| {
        let Some(key) = RouteKey::of(route).filter(|_| is_ours(route)) else {
            return;
        };
        each(
            key,
            match route.header.kind {
                RouteType::Throw => RouteAction::Throw,
                RouteType::Unicast => {
                    let (interface, gateway, source) = next_hop(&route.attributes);
                    RouteAction::Link {
                        interface,
                        gateway,
                        source,
                    }
                }
                _ => RouteAction::Unreachable,
            },
        );
    })
}

/// Of routes to one destination, the kernel's favourite comes first.
pub fn main_table(netlink: &mut Netlink) -> io::Result<Vec<MainRoute>> {
    let mut filter = RouteMessage::default();
    filter.header.table = libc::RT_TABLE_MAIN;
    let (mut found, mut skipped) = (Vec::new(), 0);
    routes(netlink, &filter, |route| {
        let wanted = !is_ours(route) && route.header.kind == RouteType::Unicast;
        let Some(key) = RouteKey::of(route).filter(|p| wanted && p.table == MAIN_TABLE) else {
            return;
        };
        let destination = key.destination;
        for (interface, gateway) in next_hops(route) {
            let essential = gateway.is_none() || destination.prefix_len() == 0;
            if essential || found.len() < MAX_FOREIGN_ROUTES {
                found.push(MainRoute {
                    destination,
                    interface,
                    gateway,
                });
            } else {
                skipped += 1;
            }
        }
    })?;
    if skipped > 0 {
        tracing::warn!(
            skipped,
            "the main table has too many routes to copy for uplinks and tenants"
        );
    }
    Ok(found)
}

fn routes(
    netlink: &mut Netlink,
    filter: &RouteMessage,
    mut each: impl FnMut(&RouteMessage),
) -> io::Result<()> {
    for family in Family::BOTH {
        let mut request = filter.clone();
        request.header.address_family = family.to_kernel();
        netlink.dump(
            RouteNetlinkMessage::GetRoute(request),
            |message| match message {
                // A kernel without IPv6 answers with the other families instead.
                RouteNetlinkMessage::NewRoute(route)
                    if route.header.address_family == family.to_kernel()
                        && !route.header.flags.contains(RouteFlags::Cloned) =>
                {
                    each(&route)
                }
                _ => {}
            },
        )?;
    }
    Ok(())
}

impl RouteKey {
    pub fn new(table: u32, destination: IpNet) -> Self {
        Self {
            table,
            destination: destination.trunc(),
            metric: METRIC,
        }
    }

    fn of(route: &RouteMessage) -> Option<Self> {
        let mut address = Family::from_kernel(route.header.address_family)?.unspecified();
        let (mut table, mut metric) = (route.header.table.into(), 0);
        for attribute in &route.attributes {
            match attribute {
                RouteAttribute::Destination(destination) => address = ip(destination)?,
                RouteAttribute::Table(value) => table = *value,
                RouteAttribute::Priority(value) => metric = *value,
                _ => {}
            }
        }
        let destination = IpNet::new(address, route.header.destination_prefix_length).ok()?;
        Some(Self {
            table,
            destination,
            metric,
        })
    }

    fn message(self) -> RouteMessage {
        let mut message = RouteMessage::default();
        message.header.address_family = Family::of(self.destination.addr()).to_kernel();
        message.header.destination_prefix_length = self.destination.prefix_len();
        message.header.protocol = PROTOCOL.into();
        message.attributes = vec![
            RouteAttribute::Destination(self.destination.addr().into()),
            RouteAttribute::Table(self.table),
            RouteAttribute::Priority(self.metric),
        ];
        message
    }
}

fn is_ours(route: &RouteMessage) -> bool {
    u8::from(route.header.protocol) == PROTOCOL
}

fn next_hops(route: &RouteMessage) -> Vec<(u32, Option<IpAddr>)> {
    for attribute in &route.attributes {
        if let RouteAttribute::MultiPath(hops) = attribute {
            return hops
                .iter()
                .map(|hop| (hop.interface_index, next_hop(&hop.attributes).1))
                .collect();
        }
    }
    let (interface, gateway, _) = next_hop(&route.attributes);
    vec![(interface, gateway)]
}

/// The interface, the gateway and the preferred source.
fn next_hop(attributes: &[RouteAttribute]) -> (u32, Option<IpAddr>, Option<IpAddr>) {
    let (mut interface, mut gateway, mut source) = (0, None, None);
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(index) => interface = *index,
            RouteAttribute::Gateway(address) => gateway = ip(address),
            RouteAttribute::Via(RouteVia::Inet6(address)) => gateway = Some((*address).into()),
            RouteAttribute::PrefSource(address) => source = ip(address),
            _ => {}
        }
    }
    (interface, gateway, source)
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}
