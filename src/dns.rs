//! Looking up the names of servers, through the C library.

use std::net::{IpAddr, ToSocketAddrs};
use std::{fs, io};

/// The second is where systemd-resolved lists the servers behind its stub.
const RESOLVER_FILES: [&str; 2] = ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"];
const MAX_ADDRESSES: usize = 16;

/// The name's unicast addresses, in the families of the RLOCs if it has such. It may block for long.
pub fn look_up(name: &str, rlocs: &[IpAddr]) -> io::Result<Vec<IpAddr>> {
    let found = (name, 0)
        .to_socket_addrs()?
        .map(|found| found.ip().to_canonical());
    let mut addresses: Vec<_> = found
        .filter(|address| !address.is_unspecified() && !address.is_multicast())
        .take(MAX_ADDRESSES)
        .collect();
    let usable = |address: &IpAddr| rlocs.iter().any(|rloc| rloc.is_ipv4() == address.is_ipv4());
    if addresses.iter().any(usable) {
        addresses.retain(usable);
    }
    if addresses.is_empty() {
        return Err(io::Error::other("it has no unicast address"));
    }
    Ok(addresses)
}

pub fn name_servers() -> Vec<IpAddr> {
    let text: String = RESOLVER_FILES
        .iter()
        .filter_map(|path| Some(fs::read_to_string(path).ok()? + "\n"))
        .collect();
    let lines = text
        .lines()
        .filter_map(|line| line.strip_prefix("nameserver"));
    lines
        .filter_map(|rest| rest.split_whitespace().next()?.parse().ok())
        .take(MAX_ADDRESSES)
        .collect()
}
