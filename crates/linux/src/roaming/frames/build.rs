//! The frames that this router sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder, PacketBuilderStep};
use ipnet::IpNet;

use super::fields::*;

/// Makes frames that come from this router's MAC and addresses on one link. Where a method takes
/// `to`, `None` sends the frame to every host.
#[derive(Default)]
pub struct FrameBuilder {
    pub mac: Mac,
    addresses: Vec<IpNet>,
}

impl FrameBuilder {
    pub fn new(mac: Mac, addresses: Vec<IpNet>) -> Self {
        Self { mac, addresses }
    }

    /// Asks who has `target`. The sender is never 0.0.0.0: a host that is checking its address
    /// would take that for a rival's check, and give the address up (RFC 5227 §2.1.1).
    pub fn probe(&self, target: IpAddr, to: Option<Mac>) -> Vec<u8> {
        match target {
            IpAddr::V4(target) => self.request((self.mac, self.ipv4_sender(target)), target, to),
            IpAddr::V6(target) => {
                let solicited_node = 0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff;
                let group = Ipv6Addr::from_bits(solicited_node);
                self.discovery(to, group, [SOLICITATION, 0], target, self.mac)
            }
        }
    }

    /// Makes this router known to the link's other Waypost routers. It asks for no real address.
    pub fn hello(&self) -> Vec<u8> {
        self.probe(DUMMY_ADDRESS.into(), None)
    }

    /// An echo request for all nodes, which only `to` gets. A host replies from its address that
    /// is closest to `source` (RFC 6724 §5).
    pub fn echo_request(&self, source: Ipv6Addr, to: Mac) -> Vec<u8> {
        let ip =
            PacketBuilder::ethernet2(self.mac, to).ipv6(source.octets(), ALL_NODES.octets(), 1);
        finish(ip.icmpv6_echo_request(0, 0), &[])
    }

    /// Tells `asker` that `target` is reached through us.
    pub fn answer(&self, target: IpAddr, asker: IpAddr, asker_mac: Mac) -> Option<Vec<u8>> {
        match (target, asker) {
            (IpAddr::V4(target), IpAddr::V4(asker)) => {
                let reply = self.arp(asker_mac, ARP_REPLY, (self.mac, target), (asker_mac, asker));
                Some([&reply[..], &ROUTER_MARK].concat())
            }
            // RFC 4861 §7.2.8: a proxy does not override the owner's own answer. The only
            // link-local addresses that we answer for are routers', and without the router flag
            // the host would drop its default route (§7.2.5).
            (IpAddr::V6(target), IpAddr::V6(asker)) => {
                let router = if target.is_unicast_link_local() {
                    ROUTER
                } else {
                    0
                };
                let header = [ADVERTISEMENT, SOLICITED | router];
                Some(self.discovery(Some(asker_mac), asker, header, target, self.mac))
            }
            _ => None,
        }
    }

    /// Has hosts replace their cached MAC for `address` with `mac`.
    pub fn announce(&self, address: IpAddr, mac: Mac, is_router: bool, to: Option<Mac>) -> Vec<u8> {
        match address {
            IpAddr::V4(address) => self.request((mac, address), address, to),
            IpAddr::V6(address) => {
                let flags = OVERRIDE | if is_router { ROUTER } else { 0 };
                self.discovery(to, ALL_NODES, [ADVERTISEMENT, flags], address, mac)
            }
        }
    }

    /// A host answers a sender in its own subnet even if it has no default route.
    fn ipv4_sender(&self, target: Ipv4Addr) -> Ipv4Addr {
        let own = self.addresses.iter().filter_map(|net| match net {
            IpNet::V4(net) => Some(net),
            IpNet::V6(_) => None,
        });
        own.min_by_key(|net| !net.contains(&target))
            .map_or(DUMMY_ADDRESS, |net| net.addr())
    }

    fn link_local(&self) -> Ipv6Addr {
        let assigned = self.addresses.iter().find_map(|net| match net.addr() {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(address),
            _ => None,
        });
        assigned.unwrap_or(link_local_from_mac(self.mac))
    }

    fn request(&self, sender: (Mac, Ipv4Addr), target: Ipv4Addr, to: Option<Mac>) -> Vec<u8> {
        self.arp(
            to.unwrap_or(BROADCAST),
            ARP_REQUEST,
            sender,
            (ROUTER_MARK, target),
        )
    }

    pub(super) fn arp(
        &self,
        to: Mac,
        operation: u8,
        sender: (Mac, Ipv4Addr),
        target: (Mac, Ipv4Addr),
    ) -> Vec<u8> {
        let ethernet = [&to[..], &self.mac, &ARP].concat();
        let addresses = [
            &sender.0[..],
            &sender.1.octets(),
            &target.0,
            &target.1.octets(),
        ]
        .concat();
        [
            &ethernet[..],
            &ARP_FOR_ETHERNET_AND_IPV4,
            &[operation],
            &addresses,
        ]
        .concat()
    }

    /// Without `to`, `destination` is a multicast group.
    fn discovery(
        &self,
        to: Option<Mac>,
        destination: Ipv6Addr,
        header: [u8; 2],
        target: Ipv6Addr,
        mac: Mac,
    ) -> Vec<u8> {
        let [.., a, b, c, d] = destination.octets();
        let ethernet = [self.mac, to.unwrap_or([0x33, 0x33, a, b, c, d])];
        discovery(
            ethernet,
            [self.link_local(), destination],
            header,
            target,
            mac,
        )
    }
}

/// An ND message whose link-layer address option holds `mac`.
pub(super) fn discovery(
    [from, to]: [Mac; 2],
    [source, destination]: [Ipv6Addr; 2],
    [kind, flags]: [u8; 2],
    target: Ipv6Addr,
    mac: Mac,
) -> Vec<u8> {
    let option = match kind {
        SOLICITATION => SOURCE_MAC_OPTION,
        _ => TARGET_MAC_OPTION,
    };
    let headers = PacketBuilder::ethernet2(from, to)
        .ipv6(source.octets(), destination.octets(), ON_LINK_HOP_LIMIT)
        .icmpv6(Icmpv6Type::Unknown {
            type_u8: kind,
            code_u8: 0,
            bytes5to8: [flags, 0, 0, 0],
        });
    finish(
        headers,
        &[&target.octets()[..], &[option, 1], &mac].concat(),
    )
}

fn finish(headers: PacketBuilderStep<etherparse::Icmpv6Header>, body: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    headers
        .write(&mut frame, body)
        .expect("a message of fixed size fits an IPv6 packet");
    frame
}

/// The address that `mac` gives an interface in the /64 of `network` (RFC 4291 appendix A).
pub fn address_from_mac(network: Ipv6Addr, mac: Mac) -> Ipv6Addr {
    let [a, b, c, d, e, f] = mac;
    let identifier = u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
    Ipv6Addr::from_bits(network.to_bits() >> 64 << 64 | u128::from(identifier))
}

pub fn link_local_from_mac(mac: Mac) -> Ipv6Addr {
    address_from_mac(Ipv6Addr::from_bits(0xfe80 << 112), mac)
}
