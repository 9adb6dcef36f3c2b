//! What the kernel says of one of the site's links.

use std::net::IpAddr;
use std::{fs, io};

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::sys::socket::{LinkAddr, SockaddrStorage};

use super::frames::{Mac, VRRP};

pub struct EthernetInterface {
    pub link: LinkAddr,
    pub mac: Mac,
    pub addresses: Vec<IpNet>,
    /// The addresses of this machine's interfaces that have a VRRP group's MAC (RFC 5798 §7.3).
    /// They may be on top of this link or of another.
    pub virtual_addresses: Vec<(IpAddr, Mac)>,
}

impl EthernetInterface {
    pub fn find(name: &str) -> io::Result<Option<Self>> {
        let entries: Vec<_> = getifaddrs()?.collect();
        let links = entries
            .iter()
            .filter_map(|entry| Some((&*entry.interface_name, *entry.address?.as_link_addr()?)));
        let Some((_, link)) = links.clone().find(|(link, _)| *link == name) else {
            return Ok(None);
        };
        let mac = (link.addr())
            .filter(|_| link.hatype() == libc::ARPHRD_ETHER)
            .ok_or_else(|| io::Error::other("it is not an Ethernet interface"))?;
        let mut virtual_addresses = Vec::new();
        for (name, link) in links {
            if let Some(mac @ [0, 0, 0x5e, 0, 1 | 2, _]) = link.addr() {
                virtual_addresses.extend(addresses(&entries, name).map(|net| (net.addr(), mac)));
            }
        }
        Ok(Some(Self {
            link,
            mac,
            addresses: addresses(&entries, name).collect(),
            virtual_addresses,
        }))
    }
}

/// A program that speaks VRRP needs a raw socket for it.
pub fn machine_runs_vrrp() -> bool {
    has_socket("raw", VRRP.into()) || has_socket("raw6", VRRP.into())
}

/// Whether a table in /proc/net has a socket at `port`. For a raw socket that is its protocol.
pub fn has_socket(table: &str, port: u16) -> bool {
    let sockets = fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default();
    let mut locals = sockets
        .lines()
        .filter_map(|line| line.split_whitespace().nth(1));
    locals.any(|local| local.ends_with(&format!(":{port:04X}")))
}

fn addresses(entries: &[InterfaceAddress], name: &str) -> impl Iterator<Item = IpNet> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip()));
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    // An IPv4 address may carry a label, as in "lan:1".
    (entries.iter())
        .filter(move |entry| entry.interface_name.split(':').next() == Some(name))
        .filter_map(move |entry| IpNet::with_netmask(ip(entry.address?)?, ip(entry.netmask?)?).ok())
}
