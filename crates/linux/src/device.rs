//! The settings of our own TUN devices. No other interface's, and no global one, is written.

use std::net::{IpAddr, Ipv4Addr};
use std::{fs, io};

use rtnetlink::packet_core::NLM_F_CREATE;
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::interfaces::Interface;
use crate::netlink::Netlink;
use crate::netlink::message::{body_of, put};

/// The interface group of our devices, by which a rule can tell a route into the tunnel.
pub const GROUP: u32 = 4341;
/// Linux filters strictly on an interface without an IPv4 address, even when told to be loose.
/// This one has host scope, so it is never a source.
const PLACEHOLDER: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 43, 41, 1));
const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_RP_FILTER: u16 = 8;
const IPV4_DEVCONF_ACCEPT_LOCAL: u16 = 23;

/// HostChanges only what is amiss, since each change causes a notification and so another call.
pub fn prepare(netlink: &mut Netlink, device: &Interface) -> io::Result<()> {
    // Packets forwarded natively come out of the device with a source that lies elsewhere, or is
    // our own. The kernel takes the higher of `all` and the device's value, and 2 is loose.
    let rp_filter = if sysctl("ipv4", "all", "rp_filter") == Some(1) {
        2
    } else {
        0
    };
    for (key, number, value) in [
        ("rp_filter", IPV4_DEVCONF_RP_FILTER, rp_filter),
        ("accept_local", IPV4_DEVCONF_ACCEPT_LOCAL, 1),
    ] {
        if sysctl("ipv4", &device.name, key) != Some(value) {
            set_ipv4_option(netlink, device.index, number, value)?;
        }
    }
    // Netlink cannot set this one. If /proc/sys is read-only, the checks say what to do.
    if sysctl("ipv6", &device.name, "disable_ipv6") == Some(1) {
        let _ = fs::write(sysctl_path("ipv6", &device.name, "disable_ipv6"), "0");
    }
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

/// Works where /proc/sys is read-only, as in a container.
fn set_ipv4_option(netlink: &mut Netlink, index: u32, option: u16, value: u32) -> io::Result<()> {
    let nested = |value: Vec<u8>, kind| {
        let mut attribute = Vec::new();
        put(&mut attribute, kind, &value);
        attribute
    };
    let path = [
        option,
        IFLA_INET_CONF,
        libc::AF_INET as u16,
        libc::IFLA_AF_SPEC,
    ];
    let mut link = LinkMessage::default();
    link.header.index = index;
    let mut body = body_of(&RouteNetlinkMessage::SetLink(link));
    body.extend(path.into_iter().fold(value.to_ne_bytes().into(), nested));
    netlink.request_bytes(libc::RTM_SETLINK, 0, &body)
}

pub fn sysctl(family: &str, interface: &str, key: &str) -> Option<u32> {
    let text = fs::read_to_string(sysctl_path(family, interface, key)).ok()?;
    text.trim().parse().ok()
}

fn sysctl_path(family: &str, interface: &str, key: &str) -> String {
    format!("/proc/sys/net/{family}/conf/{interface}/{key}")
}
