//! Next hops: those written into a route, and the objects that routing daemons share among routes.

use std::collections::BTreeMap;
use std::io;

use crate::netlink::Netlink;
use crate::netlink::message::{attributes, messages, number, put, records};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
pub const RTNLGRP_NEXTHOP: u32 = 32;
pub const RTNH_F_ONLINK: u8 = 4;

/// The size of both `struct nhmsg` and `struct rtnexthop`.
const HEADER_BYTES: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
pub const NHA_ID: u16 = 1;
pub const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NextHop {
    pub interface: u32,
    /// The weight in a multipath route, less one.
    pub weight: u8,
    pub has_gateway: bool,
    /// The gateway, the realm and the encapsulation, as route attributes.
    pub attributes: Vec<u8>,
}

impl NextHop {
    /// Keeps a route's attribute if it describes the next hop.
    pub fn take(&mut self, kind: u16, value: &[u8]) {
        match kind {
            libc::RTA_OIF => self.interface = number(value).unwrap_or(0),
            libc::RTA_GATEWAY | RTA_VIA | libc::RTA_FLOW | RTA_ENCAP_TYPE | RTA_ENCAP => {
                self.has_gateway |= matches!(kind, libc::RTA_GATEWAY | RTA_VIA);
                put(&mut self.attributes, kind, value);
            }
            _ => {}
        }
    }

    /// A gateway is always written as on-link. It comes from a route that works, whatever the
    /// table of the copy can reach.
    pub fn flags(&self) -> u8 {
        if self.has_gateway { RTNH_F_ONLINK } else { 0 }
    }
}

/// Reads the value of `RTA_MULTIPATH`.
pub fn parse_multipath(value: &[u8]) -> Vec<NextHop> {
    let parse = |record: &[u8]| {
        let mut hop = NextHop {
            interface: number(&record[4..]).unwrap_or(0),
            weight: record[3],
            ..NextHop::default()
        };
        attributes(&record[HEADER_BYTES..]).for_each(|(kind, value)| hop.take(kind, value));
        hop
    };
    records(value, HEADER_BYTES).map(parse).collect()
}

pub fn multipath(hops: &[NextHop]) -> Vec<u8> {
    let mut value = Vec::new();
    for hop in hops {
        value.extend(((HEADER_BYTES + hop.attributes.len()) as u16).to_ne_bytes());
        value.extend([hop.flags(), hop.weight]);
        value.extend(hop.interface.to_ne_bytes());
        value.extend(&hop.attributes);
    }
    value
}

/// The kernel's nexthop objects by ID. With `net.ipv4.nexthop_compat_mode=0`, a route that uses
/// one says nothing else about where it leads.
#[derive(Default)]
pub struct NexthopObjects(BTreeMap<u32, NexthopObject>);

#[derive(Default)]
struct NexthopObject {
    hop: NextHop,
    /// The gateway's address. Its attribute depends on the family of the route.
    gateway: Vec<u8>,
    /// In a group, the ID and the weight of each member.
    members: Vec<(u32, u8)>,
}

impl NexthopObjects {
    pub fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let dump = match netlink.dump_bytes(RTM_GETNEXTHOP, &[0; HEADER_BYTES]) {
            // Before Linux 5.3 there are none.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
            result => result?,
        };
        Ok(Self(
            messages(&dump)
                .filter_map(|entry| parse_object(entry.body()))
                .collect(),
        ))
    }

    /// The next hops of a route that uses this object, or `None` if the object is gone.
    pub fn hops(&self, id: u32, ipv4: bool) -> Option<Vec<NextHop>> {
        let object = self.0.get(&id)?;
        if object.members.is_empty() {
            return Some(vec![object.hop(0, ipv4)]);
        }
        let members = object.members.iter();
        Some(
            members
                .filter_map(|(id, weight)| Some(self.0.get(id)?.hop(*weight, ipv4)))
                .collect(),
        )
    }
}

impl NexthopObject {
    fn hop(&self, weight: u8, ipv4: bool) -> NextHop {
        let mut hop = NextHop {
            weight,
            ..self.hop.clone()
        };
        match self.gateway.len() {
            0 => {}
            // RFC 8950: an IPv4 route with an IPv6 gateway.
            16 if ipv4 => {
                let family = (libc::AF_INET6 as u16).to_ne_bytes();
                hop.take(RTA_VIA, &[&family, &self.gateway[..]].concat());
            }
            _ => hop.take(libc::RTA_GATEWAY, &self.gateway),
        }
        hop
    }
}

/// The ID of the object that a notification is about.
pub fn object_id(body: &[u8]) -> Option<u32> {
    parse_object(body).map(|(id, _)| id)
}

fn parse_object(body: &[u8]) -> Option<(u32, NexthopObject)> {
    let (mut id, mut object) = (None, NexthopObject::default());
    for (kind, value) in attributes(body.get(HEADER_BYTES..)?) {
        match kind {
            NHA_ID => id = number(value),
            NHA_OIF => object.hop.take(libc::RTA_OIF, value),
            NHA_GATEWAY => object.gateway = value.into(),
            NHA_ENCAP_TYPE => object.hop.take(RTA_ENCAP_TYPE, value),
            NHA_ENCAP => object.hop.take(RTA_ENCAP, value),
            NHA_GROUP => {
                // A route's own next hops have no weight above 256.
                let weight = |member: &[u8]| if member[5] > 0 { u8::MAX } else { member[4] };
                let member = |member| Some((number(member)?, weight(member)));
                object.members = value.chunks_exact(8).filter_map(member).collect();
            }
            _ => {}
        }
    }
    Some((id?, object))
}
