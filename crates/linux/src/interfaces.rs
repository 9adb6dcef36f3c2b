//! The host's interfaces and addresses, and the RLOCs that follow from them.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope,
};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::netlink::Netlink;
use crate::settings::{Rloc, RlocSource};

/// As many as a Map-Request has room for (RFC 9301 §5.2).
const MAX_UPLINKS: usize = waypost_wire::MAX_ITR_RLOCS;
/// Assumed for an RLOC on the loopback interface, whose own MTU says nothing about the way out.
const ETHERNET_MTU: u32 = 1500;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interfaces(BTreeMap<u32, Interface>);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// Set up by the administrator, which is all that a route through it needs.
    pub enabled: bool,
    /// Enabled, and with a carrier.
    pub up: bool,
    pub loopback: bool,
    pub mtu: u32,
    pub group: u32,
    pub mac: Option<[u8; 6]>,
    pub addresses: Vec<InterfaceAddress>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InterfaceAddress {
    /// The address, with the length of its subnet.
    pub net: IpNet,
    /// Global, and through duplicate address detection.
    pub usable: bool,
    /// Deprecated, or an IPv6 privacy address: about to go, and so a locator of last resort.
    pub short_lived: bool,
    /// IPv4: not the first in its subnet.
    pub secondary: bool,
}

/// An RLOC that can be used now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Uplink {
    pub address: IpAddr,
    pub priority: u8,
    pub weight: u8,
    pub interface: u32,
    pub mtu: u32,
}

impl Interfaces {
    pub fn read() -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        let mut interfaces = Self::default();
        let links = RouteNetlinkMessage::GetLink(LinkMessage::default());
        let addresses = RouteNetlinkMessage::GetAddress(AddressMessage::default());
        for request in [links, addresses] {
            netlink.dump(request, |message| {
                interfaces.apply(&message);
            })?;
        }
        Ok(interfaces)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.0.values()
    }

    pub fn by_index(&self, index: u32) -> Option<&Interface> {
        self.0.get(&index)
    }

    pub fn by_name(&self, name: &str) -> Option<&Interface> {
        self.iter().find(|interface| interface.name == name)
    }

    /// Best priority first.
    pub fn uplinks(&self, rlocs: &[Rloc]) -> Vec<Uplink> {
        let mut uplinks = Vec::<Uplink>::new();
        for rloc in rlocs {
            for interface in self.iter().filter(|interface| interface.up) {
                for address in interface.locators(&rloc.source) {
                    if uplinks.iter().all(|uplink| uplink.address != address) {
                        uplinks.push(Uplink {
                            address,
                            priority: rloc.priority,
                            weight: rloc.weight,
                            interface: interface.index,
                            mtu: if interface.loopback {
                                ETHERNET_MTU
                            } else {
                                interface.mtu
                            },
                        });
                    }
                }
            }
        }
        uplinks.sort_by_key(|uplink| uplink.priority);
        uplinks.truncate(MAX_UPLINKS);
        uplinks
    }

    /// Takes in a notification or part of a dump, and says whether it may have changed anything.
    pub(super) fn apply(&mut self, message: &RouteNetlinkMessage) -> bool {
        // A bridge reports its ports in the same messages, under its own family.
        let is_link = |link: &LinkMessage| link.header.interface_family == AddressFamily::Unspec;
        match message {
            RouteNetlinkMessage::NewLink(link) if is_link(link) => {
                self.0.entry(link.header.index).or_default().update(link)
            }
            RouteNetlinkMessage::DelLink(link) if is_link(link) => {
                self.0.remove(&link.header.index).is_some()
            }
            RouteNetlinkMessage::NewAddress(address) => self.set_address(address, true),
            RouteNetlinkMessage::DelAddress(address) => self.set_address(address, false),
            _ => false,
        }
    }

    fn set_address(&mut self, message: &AddressMessage, present: bool) -> bool {
        let interface = self.0.get_mut(&message.header.index);
        let (Some(interface), Some(address)) = (interface, InterfaceAddress::parse(message)) else {
            return false;
        };
        let addresses = &mut interface.addresses;
        match addresses.iter().position(|known| known.net == address.net) {
            Some(at) if present => {
                return std::mem::replace(&mut addresses[at], address) != address;
            }
            Some(at) => _ = addresses.remove(at),
            None if present => addresses.push(address),
            None => return false,
        }
        true
    }
}

impl Interface {
    /// Its usable addresses, each with the length of its subnet.
    pub fn nets(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().filter(|a| a.usable).map(|a| a.net)
    }

    fn locators(&self, source: &RlocSource) -> impl Iterator<Item = IpAddr> {
        let usable = || self.addresses.iter().filter(|address| address.usable);
        let has_lasting =
            move |ipv4| usable().any(|a| !a.short_lived && a.net.addr().is_ipv4() == ipv4);
        usable()
            .filter(move |address| match source {
                RlocSource::Address(wanted) => address.net.addr() == *wanted,
                RlocSource::Interface(name) => {
                    *name == self.name
                        && !(address.short_lived && has_lasting(address.net.addr().is_ipv4()))
                }
            })
            .map(|address| address.net.addr())
    }

    fn update(&mut self, link: &LinkMessage) -> bool {
        let before = self.clone();
        let flags = link.header.flags;
        self.index = link.header.index;
        self.enabled = flags.contains(LinkFlags::Up);
        self.up = flags.contains(LinkFlags::Up | LinkFlags::LowerUp)
            && !flags.contains(LinkFlags::Dormant);
        self.loopback = flags.contains(LinkFlags::Loopback);
        for attribute in &link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => self.name.clone_from(name),
                LinkAttribute::Mtu(mtu) => self.mtu = *mtu,
                LinkAttribute::Group(group) => self.group = *group,
                LinkAttribute::Address(mac) => self.mac = mac.as_slice().try_into().ok(),
                _ => {}
            }
        }
        *self != before
    }
}

impl InterfaceAddress {
    fn parse(message: &AddressMessage) -> Option<Self> {
        // On a point-to-point link `Address` is the peer's, and `Local` is ours.
        let mut address = None;
        for attribute in &message.attributes {
            match attribute {
                AddressAttribute::Local(local) => address = Some(*local),
                AddressAttribute::Address(other) => address = address.or(Some(*other)),
                _ => {}
            }
        }
        let net = IpNet::new(address?, message.header.prefix_len).ok()?;
        let has = |flag| message.header.flags.contains(flag);
        // RFC 4429: an optimistic address may be used while it is still being checked.
        let checking = has(AddressHeaderFlags::Tentative) && !has(AddressHeaderFlags::Optimistic);
        let global = matches!(
            message.header.scope,
            AddressScope::Universe | AddressScope::Site
        );
        // IPv6 uses IPv4's "secondary" bit for privacy addresses.
        let private = net.addr().is_ipv6() && has(AddressHeaderFlags::Secondary);
        Some(Self {
            net,
            usable: global && !checking && !has(AddressHeaderFlags::Dadfailed),
            secondary: net.addr().is_ipv4() && has(AddressHeaderFlags::Secondary),
            short_lived: private || has(AddressHeaderFlags::Deprecated),
        })
    }
}
