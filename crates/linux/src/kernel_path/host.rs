//! What the kernel path has to know of the host.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_core::NLM_F_ACK;
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteMetric};
use waypost_map_cache::Families;
use waypost_wire::InstanceId;

use super::names::DEVICE;
use crate::device::{GROUP, sysctl};
use crate::interfaces::{Interface, Interfaces, Uplink};
use crate::netlink::{Family, Netlink};
use crate::settings::{HostSettings, Instance};

/// The way from this router to a locator.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Underlay {
    pub source: IpAddr,
    /// Of the outer packet.
    pub mtu: u32,
}

pub struct Host {
    pub settings: HostSettings,
    pub interfaces: Interfaces,
    pub uplinks: Vec<Uplink>,
    /// For the tenants that the kernel cannot send an ICMP error to, their links' largest MTU.
    without_icmp: BTreeMap<InstanceId, u32>,
    /// By family, whether the kernel's choice among nexthops depends on the ports.
    hashes_ports: [bool; 2],
    /// The answers of [`Host::passes_rp_filter`] since the sysctls were last read.
    rp_filter: RefCell<BTreeMap<InstanceId, bool>>,
}

impl Host {
    pub fn new(settings: &HostSettings, interfaces: &Interfaces) -> Self {
        let without_icmp = settings.instances.iter().filter_map(|instance| {
            Some((
                instance.id,
                largest_mtu_if_ambiguous(instance, settings, interfaces)?,
            ))
        });
        let mut host = Self {
            settings: settings.clone(),
            interfaces: interfaces.clone(),
            uplinks: interfaces.uplinks(&settings.rlocs),
            without_icmp: without_icmp.collect(),
            hashes_ports: [false; 2],
            rp_filter: RefCell::default(),
        };
        host.read_sysctls();
        host
    }

    /// The kernel sends no notification when the hash policy changes.
    pub fn read_sysctls(&mut self) {
        self.rp_filter.get_mut().clear();
        self.hashes_ports = ["ipv4", "ipv6"].map(|family| {
            let path = format!("/proc/sys/net/{family}/fib_multipath_hash_policy");
            // 1 is the five-tuple, and 3 is fields that the operator has chosen.
            std::fs::read_to_string(path).is_ok_and(|policy| matches!(policy.trim(), "1" | "3"))
        });
    }

    pub fn hashes_ports(&self, family: Family) -> bool {
        self.hashes_ports[family as usize]
    }

    /// Whether the instance's IPv4 packets may be routed into the device. The kernel checks their
    /// source by a lookup that has no tunnel ID, and so does not find a tenant's table. That fails
    /// a strict check, and a loose one unless the host itself has a route that covers the source.
    pub fn passes_rp_filter(&self, id: InstanceId) -> bool {
        let Some(tenant) = self.settings.instance(id).and_then(|it| it.tenant.as_ref()) else {
            return true;
        };
        let is_covered = |net: IpNet| {
            let marked = RouteAttribute::Mark(self.settings.table);
            Netlink::open()
                .is_ok_and(|mut netlink| lookup(&mut netlink, net.network(), marked).is_some())
        };
        let passes = |link: &Interface| match sysctl("ipv4", "all", "rp_filter").max(sysctl(
            "ipv4",
            &link.name,
            "rp_filter",
        )) {
            Some(1) => false,
            Some(2) => link
                .nets()
                .filter(|net| net.addr().is_ipv4())
                .all(is_covered),
            _ => true,
        };
        let mut links = tenant
            .interfaces
            .iter()
            .filter_map(|name| self.interfaces.by_name(name));
        *self
            .rp_filter
            .borrow_mut()
            .entry(id)
            .or_insert_with(|| links.all(passes))
    }

    /// Whether a sender in the instance either is told of this MTU or cannot exceed it.
    pub fn can_enforce(&self, instance: InstanceId, mtu: u32) -> bool {
        (self.without_icmp.get(&instance)).is_none_or(|&largest| largest <= mtu)
    }

    pub fn families(&self) -> Families {
        let has = |ipv4| {
            self.uplinks
                .iter()
                .any(|uplink| uplink.address.is_ipv4() == ipv4)
        };
        Families {
            ipv4: has(true),
            ipv6: has(false),
        }
    }

    /// On a router with tenants, their links and the tunnels' ends. A header names any instance
    /// that its sender likes, so no tenant may be a sender.
    pub fn refused_interfaces(&self) -> Vec<&str> {
        let links = self
            .settings
            .tenants()
            .flat_map(|tenant| &tenant.interfaces);
        let devices = self
            .settings
            .instances
            .iter()
            .map(|instance| &instance.device);
        match self.settings.tenants().next() {
            Some(_) => links
                .chain(devices)
                .map(String::as_str)
                .chain([DEVICE])
                .collect(),
            None => Vec::new(),
        }
    }

    /// Picks the source as the TUN path does. `None` if the outer packets would not leave.
    pub fn underlay(&self, locator: IpAddr, netlink: &mut Netlink) -> Option<Underlay> {
        let uplinks = || {
            self.uplinks
                .iter()
                .filter(|uplink| uplink.address.is_ipv4() == locator.is_ipv4())
        };
        let marked = RouteAttribute::Mark(self.settings.table);
        let preferred = uplinks()
            .nth(1)
            .and_then(|_| lookup(netlink, locator, marked)?.source);
        let preferred = uplinks().find(|uplink| Some(uplink.address) == preferred);
        let uplink = preferred.or(uplinks().next())?;
        // The kernel's outer packets lack the mark that keeps the daemon's out of the tunnel.
        let route = lookup(
            netlink,
            locator,
            RouteAttribute::Source(uplink.address.into()),
        )?;
        let link = self.interfaces.by_index(route.interface)?;
        (link.group != GROUP && !link.loopback).then_some(Underlay {
            source: uplink.address,
            mtu: route.mtu.min(link.mtu).min(uplink.mtu),
        })
    }
}

/// The kernel's ICMP errors do not say which tenant they are for, so they cannot reach an address
/// that is in use elsewhere on this router too.
fn largest_mtu_if_ambiguous(
    instance: &Instance,
    settings: &HostSettings,
    interfaces: &Interfaces,
) -> Option<u32> {
    let tenant = instance.tenant.as_ref()?;
    let is_ours = |link: &Interface| tenant.interfaces.contains(&link.name);
    let nets = |ours: bool| -> Vec<IpNet> {
        let database = settings.database.iter().map(|(prefix, _)| prefix);
        let prefixes = database.chain(settings.dynamic.iter().map(|(range, _)| range));
        let prefixes = prefixes.filter(|prefix| (prefix.instance() == instance.id) == ours);
        let links = interfaces.iter().filter(|link| is_ours(link) == ours);
        let addresses = links
            .flat_map(|link| &link.addresses)
            .filter(|address| address.usable);
        prefixes
            .map(|prefix| prefix.net())
            .chain(addresses.map(|address| address.net))
            .collect()
    };
    let others = nets(false);
    let is_shared = |net: &IpNet| {
        others
            .iter()
            .any(|other| other.contains(net) || net.contains(other))
    };
    let largest = interfaces
        .iter()
        .filter(|link| is_ours(link))
        .map(|link| link.mtu)
        .max();
    largest.filter(|_| nets(true).iter().any(is_shared))
}

struct Found {
    interface: u32,
    source: Option<IpAddr>,
    /// Includes what the kernel has learned from ICMP.
    mtu: u32,
}

fn lookup(netlink: &mut Netlink, destination: IpAddr, selector: RouteAttribute) -> Option<Found> {
    let mut request = RouteMessage::default();
    let length = IpNet::from(destination).prefix_len();
    request.header.address_family = Family::of(destination).to_kernel();
    request.header.destination_prefix_length = length;
    if matches!(selector, RouteAttribute::Source(_)) {
        request.header.source_prefix_length = length;
    }
    request.attributes = vec![RouteAttribute::Destination(destination.into()), selector];
    let mut found = Found {
        interface: 0,
        source: None,
        mtu: u32::MAX,
    };
    let read = |answer| {
        let RouteNetlinkMessage::NewRoute(route) = answer else {
            return;
        };
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::Oif(index) => found.interface = index,
                RouteAttribute::PrefSource(RouteAddress::Inet(source)) => {
                    found.source = Some(source.into())
                }
                RouteAttribute::PrefSource(RouteAddress::Inet6(source)) => {
                    found.source = Some(source.into())
                }
                RouteAttribute::Metrics(metrics) => {
                    for metric in metrics {
                        if let RouteMetric::Mtu(mtu) = metric {
                            found.mtu = mtu;
                        }
                    }
                }
                _ => {}
            }
        }
    };
    netlink
        .exchange(RouteNetlinkMessage::GetRoute(request), NLM_F_ACK, read)
        .ok()?;
    Some(found)
}
