//! The frames that this router sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder};

use super::fields::*;

/// Makes frames that come from this router's MAC and link-local address on one link.
pub struct FrameBuilder {
    pub mac: Mac,
    pub(super) link_local: Ipv6Addr,
}

impl Default for FrameBuilder {
    fn default() -> Self {
        Self::new([0; 6], &[])
    }
}

impl FrameBuilder {
    pub fn new(mac: Mac, addresses: &[IpAddr]) -> Self {
        let assigned = addresses.iter().find_map(|address| match address {
            IpAddr::V6(address) if address.is_unicast_link_local() => Some(*address),
            _ => None,
        });
        // RFC 4291 appendix A.
        let [a, b, c, d, e, f] = mac;
        let identifier = u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        let derived = 0xfe80 << 112 | u128::from(identifier);
        Self {
            mac,
            link_local: assigned.unwrap_or(derived.into()),
        }
    }

    /// Asks who has `target`, in a way that needs no address of ours in its subnet.
    pub fn probe(&self, target: IpAddr) -> Vec<u8> {
        match target {
            IpAddr::V4(target) => self.arp(
                BROADCAST,
                ARP_REQUEST,
                Ipv4Addr::UNSPECIFIED,
                [0; 6],
                target,
            ),
            IpAddr::V6(target) => {
                let solicited_node = 0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff;
                self.discovery(
                    None,
                    Ipv6Addr::from_bits(solicited_node),
                    SOLICITATION,
                    0,
                    target,
                )
            }
        }
    }

    /// Tells `asker` that `target` is reached through us.
    pub fn answer(&self, target: IpAddr, asker: IpAddr, asker_mac: Mac) -> Option<Vec<u8>> {
        match (target, asker) {
            (IpAddr::V4(target), IpAddr::V4(asker)) => {
                Some(self.arp(asker_mac, ARP_REPLY, target, asker_mac, asker))
            }
            // RFC 4861 §7.2.8: a proxy does not override the owner's own answer.
            (IpAddr::V6(target), IpAddr::V6(asker)) => {
                Some(self.discovery(Some(asker_mac), asker, ADVERTISEMENT, SOLICITED, target))
            }
            _ => None,
        }
    }

    /// Has one host, or all, replace a cached MAC for `address` with ours.
    pub fn announce(&self, address: IpAddr, is_router: bool, to: Option<Mac>) -> Vec<u8> {
        match address {
            IpAddr::V4(address) => self.arp(
                to.unwrap_or(BROADCAST),
                ARP_REQUEST,
                address,
                ON_BEHALF,
                address,
            ),
            IpAddr::V6(address) => {
                let flags = if is_router {
                    ROUTER | OVERRIDE
                } else {
                    OVERRIDE
                };
                self.discovery(to, ALL_NODES, ADVERTISEMENT, flags, address)
            }
        }
    }

    pub(super) fn arp(
        &self,
        to: Mac,
        operation: u8,
        sender: Ipv4Addr,
        target_mac: Mac,
        target: Ipv4Addr,
    ) -> Vec<u8> {
        let header = [
            &to[..],
            &self.mac,
            &ARP,
            &ARP_FOR_ETHERNET_AND_IPV4,
            &[operation],
        ]
        .concat();
        [
            &header[..],
            &self.mac,
            &sender.octets(),
            &target_mac,
            &target.octets(),
        ]
        .concat()
    }

    /// Without `to`, `destination` is a multicast group.
    fn discovery(
        &self,
        to: Option<Mac>,
        destination: Ipv6Addr,
        kind: u8,
        flags: u8,
        target: Ipv6Addr,
    ) -> Vec<u8> {
        let [.., a, b, c, d] = destination.octets();
        let option = if kind == SOLICITATION {
            SOURCE_MAC_OPTION
        } else {
            TARGET_MAC_OPTION
        };
        let body = [&target.octets()[..], &[option, 1], &self.mac].concat();
        let mut frame = Vec::new();
        PacketBuilder::ethernet2(self.mac, to.unwrap_or([0x33, 0x33, a, b, c, d]))
            .ipv6(
                self.link_local.octets(),
                destination.octets(),
                ON_LINK_HOP_LIMIT,
            )
            .icmpv6(Icmpv6Type::Unknown {
                type_u8: kind,
                code_u8: 0,
                bytes5to8: [flags, 0, 0, 0],
            })
            .write(&mut frame, &body)
            .expect("a message of fixed size fits an IPv6 packet");
        frame
    }
}
