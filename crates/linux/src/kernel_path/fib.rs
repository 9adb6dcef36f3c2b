//! Nexthop objects, and the routes that use them. The numbers are those of `linux/nexthop.h`,
//! `linux/lwtunnel.h` and `linux/rtnetlink.h`.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use waypost_wire::{EidPrefix, InstanceId};

use super::attributes::{Attributes, new};
use super::names::table;
use crate::netlink::message::octets;
use crate::netlink::{Family, KERNEL_PATH_PROTOCOL as PROTOCOL, Netlink};
use crate::nexthop::{NHA_GROUP, NHA_ID, RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use crate::route::RTA_NH_ID;

/// Flags of an encapsulation.
const CHECKSUM: u16 = 0x01;
const HAS_INSTANCE: u16 = 0x04;
const DONT_FRAGMENT: u16 = 0x100;
/// A group shares out this many hash buckets by weight.
const BUCKETS: u16 = 256;

/// The outer header for one instance's packets of one family to one locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tunnel {
    pub instance: InstanceId,
    pub inner: Family,
    pub source: IpAddr,
    pub destination: IpAddr,
}

pub struct Fib {
    netlink: Netlink,
    device: u32,
    last_id: u32,
}

impl Fib {
    pub fn open(device: u32) -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            device,
            // Routing daemons count up from 1.
            last_id: u32::from(PROTOCOL) << 24,
        })
    }

    pub fn add_tunnel(&mut self, tunnel: Tunnel) -> io::Result<u32> {
        let (kind, flags): (u16, _) = match tunnel.destination {
            IpAddr::V4(_) => (2, CHECKSUM | HAS_INSTANCE | DONT_FRAGMENT),
            IpAddr::V6(_) => (4, CHECKSUM | HAS_INSTANCE),
        };
        let encapsulation = new()
            .bytes(1, &u64::from(tunnel.instance.0).to_be_bytes())
            .bytes(2, &octets(tunnel.destination))
            .bytes(3, &octets(tunnel.source))
            .bytes(6, &flags.to_be_bytes());
        let nexthop = nexthop(tunnel.inner.to_kernel().into(), PROTOCOL).native(5, self.device);
        self.add(nexthop.bytes(7, &kind.to_ne_bytes()).nest(8, encapsulation))
    }

    /// `members` are nexthops with their weights, none of which is zero.
    pub fn add_group(&mut self, members: &[(u32, u8)]) -> io::Result<u32> {
        self.add(group(members))
    }

    /// Redirects every route that uses the group.
    pub fn replace_group(&mut self, id: u32, members: &[(u32, u8)]) -> io::Result<()> {
        self.request(
            RTM_NEWNEXTHOP,
            NLM_F_REPLACE,
            group(members).native(NHA_ID, id),
        )
    }

    /// The routes that use the nexthop or group go with it.
    pub fn remove_nexthop(&mut self, id: u32) -> io::Result<()> {
        match self.request(RTM_DELNEXTHOP, 0, nexthop(0, 0).native(NHA_ID, id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    pub fn set_route(&mut self, prefix: EidPrefix, group: u32, mtu: u32) -> io::Result<()> {
        // Locked, or for IPv6 the kernel would keep a lower MTU that it once learned.
        let metrics = new().native(1, 1 << 2).native(2, mtu);
        let route = route(prefix).native(RTA_NH_ID, group);
        let route = route.nest(libc::RTA_METRICS, metrics);
        self.request(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, route)
    }

    pub fn remove_route(&mut self, prefix: EidPrefix) -> io::Result<()> {
        match self.request(libc::RTM_DELROUTE, 0, route(prefix)) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            result => result,
        }
    }

    fn add(&mut self, nexthop: Attributes) -> io::Result<u32> {
        loop {
            self.last_id = self.last_id.wrapping_add(1).max(1);
            let numbered = nexthop.clone().native(NHA_ID, self.last_id);
            match self.request(RTM_NEWNEXTHOP, NLM_F_CREATE | NLM_F_EXCL, numbered) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                result => return result.map(|()| self.last_id),
            }
        }
    }

    fn request(&mut self, kind: u16, flags: u16, attributes: Attributes) -> io::Result<()> {
        self.netlink.request_bytes(kind, flags, &attributes.0)
    }
}

fn nexthop(family: u8, protocol: u8) -> Attributes {
    Attributes::after(&[family, 0, protocol, 0, 0, 0, 0, 0])
}

/// A resilient group (Linux 5.13): when a member comes or goes, only the flows that have to move
/// do so. An idle time of zero makes them move at once.
fn group(members: &[(u32, u8)]) -> Attributes {
    let entry = |&(id, weight): &(u32, u8)| [id.to_ne_bytes(), [weight - 1, 0, 0, 0]];
    let members: Vec<u8> = members.iter().flat_map(entry).flatten().collect();
    let resilient = new().bytes(1, &BUCKETS.to_ne_bytes()).native(2, 0);
    let group = nexthop(0, PROTOCOL).bytes(NHA_GROUP, &members);
    group.bytes(3, &1u16.to_ne_bytes()).nest(12, resilient)
}

fn route(prefix: EidPrefix) -> Attributes {
    let address = prefix.net().addr();
    let family = Family::of(address).to_kernel().into();
    let header = [
        family,
        prefix.length(),
        0,
        0,
        0,
        PROTOCOL,
        0,
        libc::RTN_UNICAST,
        0,
        0,
        0,
        0,
    ];
    let route = Attributes::after(&header).bytes(libc::RTA_DST, &octets(address));
    route.native(libc::RTA_TABLE, table(prefix.instance()))
}
