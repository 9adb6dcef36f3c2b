//! The uplink and the MTU towards a locator (RFC 9300 §7).
//!
//! The kernel matches ICMP "too big" messages to our sockets, and ages what they say. When it
//! refuses a datagram we ask it for the path MTU, and keep the answer on the locator's `Path`.

use std::net::IpAddr;

use waypost_map_cache::Path;
use waypost_wire::DataHeader;

use super::io::{Millis, PacketIo};
use super::policy::Policy;
use crate::packet::UDP_HEADER;
use crate::packet::ip::{IPV4_HEADER, IPV6_HEADER};

/// How long the kernel's answer about a locator is used before it is asked again.
const ANSWER_LIFETIME: Millis = 1000;

/// The uplink that the kernel named, packed into `Path::route_hint`.
struct CachedUplink {
    until: Millis,
    generation: u8,
    uplink: u16,
}

impl CachedUplink {
    fn unpack(bits: u64) -> Self {
        Self {
            until: bits >> 24,
            generation: (bits >> 16) as u8,
            uplink: bits as u16,
        }
    }

    fn pack(self) -> u64 {
        self.until << 24 | u64::from(self.generation) << 16 | u64::from(self.uplink)
    }
}

/// The uplink to send from and the outer MTU. There must be an uplink in the path's family.
#[inline]
pub fn choose(policy: &Policy, path: &Path, io: &mut impl PacketIo, now: Millis) -> (u16, usize) {
    let uplinks = policy.uplinks_for(path.address());
    let mut uplink = uplinks.start;
    if uplinks.len() > 1 || path.mtu().is_some() {
        let cached = CachedUplink::unpack(path.route_hint());
        uplink = cached.uplink.into();
        let current = cached.generation == policy.generation && uplinks.contains(&uplink);
        if !current || cached.until <= now {
            uplink = ask_kernel(policy, path, io, now);
        }
    }
    let path_mtu = path.mtu().map_or(usize::MAX, usize::from);
    (uplink as u16, policy.uplink_mtu(uplink).min(path_mtu))
}

/// Stores the kernel's uplink and MTU for a locator on its path, and returns the uplink.
#[cold]
pub fn ask_kernel(policy: &Policy, path: &Path, io: &mut impl PacketIo, now: Millis) -> usize {
    let locator = path.address();
    let uplinks = policy.uplinks_for(locator);
    let uplink = (uplinks.len() > 1)
        .then(|| path.detour().or_else(|| io.source_for(locator)))
        .and_then(|source| policy.uplink_with(source?))
        .unwrap_or(uplinks.start);
    let mtu = io.path_mtu(uplink, locator);
    let lower = mtu.filter(|mtu| *mtu < policy.uplink_mtu(uplink));
    path.set_mtu(lower.map(|mtu| mtu as u16));
    let cached = CachedUplink {
        until: now + ANSWER_LIFETIME,
        generation: policy.generation,
        uplink: uplink as u16,
    };
    path.set_route_hint(cached.pack());
    uplink
}

/// The bytes that encapsulation adds: H of RFC 9300 §7.1.
pub fn overhead(locator: IpAddr) -> usize {
    match locator {
        IpAddr::V4(_) => IPV4_HEADER + UDP_HEADER + DataHeader::LEN,
        IpAddr::V6(_) => IPV6_HEADER + UDP_HEADER + DataHeader::LEN,
    }
}
