//! The host's interfaces and addresses, and the RLOCs that follow from them.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::netlink::Netlink;
use crate::netlink::message::{Message, address, attributes, messages, number, text};
use crate::settings::{Rloc, RlocSource};

/// As many as a Map-Request has room for (RFC 9301 §5.2).
const MAX_UPLINKS: usize = waypost_wire::MAX_ITR_RLOCS;
/// Assumed for an RLOC on the loopback interface, whose own MTU says nothing about the way out.
const ETHERNET_MTU: u32 = 1500;

/// The sizes of `struct ifinfomsg` and `struct ifaddrmsg`.
const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;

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
    /// The index of the VRF device that it belongs to. Its routes are then not in the main table.
    pub vrf: Option<u32>,
    pub mac: Option<[u8; 6]>,
    pub addresses: Vec<InterfaceAddress>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InterfaceAddress {
    /// The address, with the length of its subnet.
    pub net: IpNet,
    /// On a point-to-point link, the far end.
    pub peer: Option<IpAddr>,
    /// Global, and through duplicate address detection.
    pub usable: bool,
    /// Deprecated, or an IPv6 privacy address: about to go, and so a locator of last resort.
    pub short_lived: bool,
    /// IPv4: not the first in its subnet.
    pub secondary: bool,
    /// IPv6: it comes from a router advertisement or a DHCP client, not from the operator.
    pub autoconfigured: bool,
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

/// What a notification changed.
pub(crate) enum InterfaceChange {
    /// A link is new or different.
    Link,
    /// A link has gone, been disabled or lost its carrier.
    LinkLost(u32),
    Address,
    AddressLost(u32, IpAddr),
}

impl Interfaces {
    pub fn read() -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        let mut interfaces = Self::default();
        for (kind, header) in [
            (libc::RTM_GETLINK, LINK_HEADER),
            (libc::RTM_GETADDR, ADDRESS_HEADER),
        ] {
            for entry in messages(&netlink.dump_bytes(kind, &vec![0; header])?) {
                interfaces.apply(entry);
            }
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
            for interface in self
                .iter()
                .filter(|interface| interface.up && interface.vrf.is_none())
            {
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

    /// The interface that an `[[rloc]]` is on, whether or not it can be used now.
    pub fn of_rloc(&self, source: &RlocSource) -> Option<&Interface> {
        match source {
            RlocSource::Interface(name) => self.by_name(name),
            RlocSource::Address(wanted) => {
                let has = |link: &&Interface| {
                    link.addresses.iter().any(|ours| ours.net.addr() == *wanted)
                };
                self.iter().filter(has).min_by_key(|link| !link.up)
            }
        }
    }

    /// Takes in a notification or an entry of a dump.
    pub(crate) fn apply(&mut self, message: Message) -> Option<InterfaceChange> {
        match message.kind {
            libc::RTM_NEWLINK => self.set_link(message.body(), true),
            libc::RTM_DELLINK => self.set_link(message.body(), false),
            libc::RTM_NEWADDR => self.set_address(message.body(), true),
            libc::RTM_DELADDR => self.set_address(message.body(), false),
            _ => None,
        }
    }

    fn set_link(&mut self, body: &[u8], present: bool) -> Option<InterfaceChange> {
        // A bridge reports its ports in the same messages, under its own family.
        let (header, rest) = body
            .split_first_chunk::<LINK_HEADER>()
            .filter(|(header, _)| header[0] == 0)?;
        let index = number(&header[4..])?;
        if !present {
            return self
                .0
                .remove(&index)
                .map(|_| InterfaceChange::LinkLost(index));
        }
        let link = self.0.entry(index).or_default();
        let before = link.clone();
        link.update(index, number(&header[8..])?, rest);
        if (before.enabled && !link.enabled) || (before.up && !link.up) {
            return Some(InterfaceChange::LinkLost(index));
        }
        (*link != before).then_some(InterfaceChange::Link)
    }

    fn set_address(&mut self, body: &[u8], present: bool) -> Option<InterfaceChange> {
        let (header, rest) = body.split_first_chunk::<ADDRESS_HEADER>()?;
        let (index, address) = (
            number(&header[4..])?,
            InterfaceAddress::parse(header, rest)?,
        );
        let addresses = &mut self.0.get_mut(&index)?.addresses;
        match (
            addresses.iter().position(|known| known.is(&address)),
            present,
        ) {
            (Some(at), true) if addresses[at] == address => return None,
            (Some(at), true) => addresses[at] = address,
            (None, true) => addresses.push(address),
            (at, false) => {
                addresses.remove(at?);
                return Some(InterfaceChange::AddressLost(index, address.net.addr()));
            }
        }
        Some(InterfaceChange::Address)
    }
}

impl Interface {
    /// Its usable addresses, each with the length of its subnet.
    pub fn nets(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().filter(|a| a.usable).map(|a| a.net)
    }

    /// What those addresses make directly reachable: subnets, and the peers of point-to-point links.
    pub fn subnets(&self) -> impl Iterator<Item = IpNet> {
        let subnets = |address: &InterfaceAddress| match address.peer {
            Some(peer @ IpAddr::V4(_)) => [IpNet::new(peer, address.net.prefix_len()).ok(), None],
            peer => [Some(address.net), peer.map(IpNet::from)],
        };
        self.addresses
            .iter()
            .filter(|a| a.usable)
            .flat_map(subnets)
            .flatten()
            .map(|net| net.trunc())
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

    fn update(&mut self, index: u32, flags: u32, rest: &[u8]) {
        let has = |flag: i32| flags & flag as u32 != 0;
        self.index = index;
        self.enabled = has(libc::IFF_UP);
        self.up = self.enabled && has(libc::IFF_LOWER_UP) && !has(libc::IFF_DORMANT);
        self.loopback = has(libc::IFF_LOOPBACK);
        let (mut master, mut in_vrf) = (None, false);
        for (kind, value) in attributes(rest) {
            match kind {
                libc::IFLA_IFNAME => self.name = text(value),
                libc::IFLA_MTU => self.mtu = number(value).unwrap_or(self.mtu),
                libc::IFLA_GROUP => self.group = number(value).unwrap_or(self.group),
                libc::IFLA_ADDRESS => self.mac = value.try_into().ok(),
                libc::IFLA_MASTER => master = number(value),
                libc::IFLA_LINKINFO => {
                    in_vrf = attributes(value).any(|(kind, name)| {
                        kind == libc::IFLA_INFO_SLAVE_KIND && text(name) == "vrf"
                    });
                }
                // A wireless event comes as a link message that lacks most attributes.
                libc::IFLA_WIRELESS => return,
                _ => {}
            }
        }
        self.vrf = master.filter(|_| in_vrf);
    }
}

impl InterfaceAddress {
    fn parse(&[_, length, flags, scope, ..]: &[u8; ADDRESS_HEADER], rest: &[u8]) -> Option<Self> {
        let find = |wanted| address(attributes(rest).find(|(kind, _)| *kind == wanted)?.1);
        // `IFA_ADDRESS` is the peer's if there is one, and ours otherwise.
        let local = find(libc::IFA_LOCAL).or_else(|| find(libc::IFA_ADDRESS))?;
        let has = |flag| u32::from(flags) & flag != 0;
        // RFC 4429: an optimistic address may be used while it is still being checked.
        let checking = has(libc::IFA_F_TENTATIVE) && !has(libc::IFA_F_OPTIMISTIC);
        let global = matches!(scope, libc::RT_SCOPE_UNIVERSE | libc::RT_SCOPE_SITE);
        // IPv6 uses IPv4's "secondary" bit for privacy addresses.
        let private = local.is_ipv6() && has(libc::IFA_F_SECONDARY);
        Some(Self {
            net: IpNet::new(local, length).ok()?,
            peer: find(libc::IFA_ADDRESS).filter(|peer| *peer != local),
            usable: global && !checking && !has(libc::IFA_F_DADFAILED),
            secondary: local.is_ipv4() && has(libc::IFA_F_SECONDARY),
            short_lived: private || has(libc::IFA_F_DEPRECATED),
            autoconfigured: local.is_ipv6() && global && !has(libc::IFA_F_PERMANENT),
        })
    }

    /// A link can have one IPv4 address several times, with other peers or lengths.
    fn is(&self, other: &Self) -> bool {
        match self.net {
            IpNet::V4(_) => (self.net, self.peer) == (other.net, other.peer),
            IpNet::V6(_) => self.net.addr() == other.net.addr(),
        }
    }
}
