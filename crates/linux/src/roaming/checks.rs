//! What other programs on this router do on a roaming link that would fail its hosts, for `doctor`.

use std::net::IpAddr;

use waypost_control::{DynamicEidRange, EtrSettings};
use waypost_wire::Eid;

use super::frames::link_local_from_mac;
use super::interface::{EthernetInterface, has_socket};
use crate::Problem;

const DHCP_SERVER_PORT: u16 = 67;

/// Each rests on a guess at what a program's socket is for, so none is certain.
pub fn likely_problems(etr: &EtrSettings) -> Vec<Problem> {
    let check = |range: &DynamicEidRange| {
        let link = EthernetInterface::find(&range.interface).ok()??;
        match range.prefix.net().addr() {
            IpAddr::V4(_) => dhcp_relay(etr, range, &link),
            IpAddr::V6(_) => router_advertisements(range, &link),
        }
    };
    etr.dynamic_eids.iter().filter_map(check).collect()
}

/// A DHCP server answers to the relay's address on the link (RFC 2131 §4.1).
fn dhcp_relay(
    etr: &EtrSettings,
    range: &DynamicEidRange,
    link: &EthernetInterface,
) -> Option<Problem> {
    let is_this_sites = |address: IpAddr| {
        let eid = Eid {
            instance: range.prefix.instance(),
            address,
        };
        let mut prefixes = etr.database.iter().map(|entry| entry.prefix);
        prefixes.any(|prefix| prefix.contains(eid) && !prefix.covers(range.prefix))
    };
    let has_own_address = link.addresses.iter().any(|net| is_this_sites(net.addr()));
    (!has_own_address && has_socket("udp", DHCP_SERVER_PORT)).then(|| Problem {
        what: format!(
            "a DHCP relay or server runs here, and {} has no address in {} that is this site's \
             alone; a server at another site cannot answer a relay at the shared gateway address",
            range.interface, range.prefix
        ),
        fix: format!(
            "if it is a relay, add an unused address to {}, list it in [[database]] and relay \
             from it; see docs/guides/roaming-links.md",
            range.interface
        ),
    })
}

/// A host's next site can guess its old router's link-local address only from that router's MAC.
fn router_advertisements(range: &DynamicEidRange, link: &EthernetInterface) -> Option<Problem> {
    let link_locals: Vec<_> = (link.addresses.iter())
        .filter_map(|net| match net.addr() {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
            _ => None,
        })
        .collect();
    // A short one, such as fe80::1, was chosen by the operator to be the same at every site.
    let is_suitable = |address: &std::net::Ipv6Addr| {
        *address == link_local_from_mac(link.mac) || address.segments()[4..7] == [0; 3]
    };
    let address = link_locals
        .first()
        .filter(|_| !link_locals.iter().any(is_suitable))?;
    has_socket("raw6", libc::IPPROTO_ICMPV6 as u16).then(|| Problem {
        what: format!(
            "if router advertisements on {} come from {address}, a host that moves to another \
             site keeps sending to this router's MAC for up to 50 s",
            range.interface
        ),
        fix: format!(
            "add fe80::1 to {} at every site and advertise from it; see \
             docs/guides/roaming-links.md",
            range.interface
        ),
    })
}
