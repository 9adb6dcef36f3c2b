//! The settings of our own TUN devices. No other interface's, and no global one, is written.

use std::net::{IpAddr, Ipv4Addr};
use std::{fs, io};

use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::interfaces::Interface;
use crate::netlink::Netlink;

/// The interface group of our devices, by which a rule can tell a route into the tunnel.
pub const GROUP: u32 = 4341;
/// Linux filters strictly on an interface without an IPv4 address, even when told to be loose.
/// This one has host scope, so it is never a source.
const PLACEHOLDER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 43, 41, 1));

/// HostChanges only what is amiss, since each change causes a notification and so another call.
pub fn prepare(device: &Interface) -> io::Result<()> {
    // Packets forwarded natively come out of the device with a source that lies elsewhere, or is
    // our own. The kernel takes the higher of `all` and the device's value, and 2 is loose.
    let strict = sysctl("ipv4", "all", "rp_filter") == Some(1);
    for (family, key, value) in [
        ("ipv4", "rp_filter", if strict { 2 } else { 0 }),
        ("ipv4", "accept_local", 1),
        ("ipv6", "disable_ipv6", 0),
    ] {
        let path = sysctl_path(family, &device.name, key);
        if sysctl(family, &device.name, key).is_some_and(|now| now != value)
            && let Err(error) = fs::write(&path, value.to_string())
        {
            tracing::warn!(%error, "cannot set {path} to {value}; some packets may be dropped");
        }
    }

    // A socket of its own, because the watcher must hear of these changes.
    let mut netlink = Netlink::open()?;
    if !device.enabled || device.group != GROUP {
        let mut link = LinkMessage::default();
        link.header.index = device.index;
        link.header.flags = LinkFlags::Up;
        link.header.change_mask = LinkFlags::Up;
        link.attributes.push(LinkAttribute::Group(GROUP));
        netlink.request(RouteNetlinkMessage::SetLink(link), 0)?;
    }
    if device
        .addresses
        .iter()
        .all(|address| address.net.addr() != PLACEHOLDER)
    {
        let mut address = AddressMessage::default();
        address.header.family = AddressFamily::Inet;
        address.header.prefix_len = 32;
        address.header.scope = AddressScope::Host;
        address.header.index = device.index;
        address
            .attributes
            .push(AddressAttribute::Local(PLACEHOLDER));
        match netlink.request(RouteNetlinkMessage::NewAddress(address), NLM_F_CREATE) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

pub fn sysctl(family: &str, interface: &str, key: &str) -> Option<u32> {
    let text = fs::read_to_string(sysctl_path(family, interface, key)).ok()?;
    text.trim().parse().ok()
}

fn sysctl_path(family: &str, interface: &str, key: &str) -> String {
    format!("/proc/sys/net/{family}/conf/{interface}/{key}")
}
