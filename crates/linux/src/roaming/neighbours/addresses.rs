//! Whose each address on the link is: ours, another router's, or a host's that is here or not.

use std::collections::BTreeMap;
use std::net::IpAddr;

use waypost_control::DynamicEidRange;
use waypost_time::Moment;

use super::routers::Routers;
use crate::roaming::frames::Mac;

/// A host that the ETR takes to be here.
#[derive(Default)]
pub struct Resident {
    /// A static host has none until it is heard.
    pub mac: Option<Mac>,
    /// It has not been heard since the last probe.
    pub probed: bool,
}

pub struct Addresses {
    pub ranges: Vec<DynamicEidRange>,
    /// Each with the MAC that it is reached at.
    pub own: Vec<(IpAddr, Mac)>,
    pub routers: Routers,
    pub here: BTreeMap<IpAddr, Resident>,
}

impl Addresses {
    /// The closest range that contains the address, whoever has it.
    pub fn range(&self, address: IpAddr) -> Option<&DynamicEidRange> {
        let containing = (self.ranges.iter()).filter(|range| range.prefix.net().contains(&address));
        containing.max_by_key(|range| range.prefix.length())
    }

    /// The range of an address that a host could have.
    pub fn host_range(&self, address: IpAddr, now: Moment) -> Option<&DynamicEidRange> {
        let is_unicast = !address.is_unspecified() && !address.is_multicast();
        self.range(address).filter(|range| {
            is_unicast
                && !self.is_own(address)
                && (!self.routers.has_address(address, now)
                    || range
                        .static_hosts
                        .iter()
                        .any(|host| host.address == address))
        })
    }

    pub fn proxies_for(&self, address: IpAddr, now: Moment) -> bool {
        self.host_range(address, now)
            .is_some_and(|range| range.proxy)
            && !self.here.contains_key(&address)
            && !self.routers.awaits_master(now)
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.own.iter().any(|&(own, _)| own == address)
    }

    /// Whether the MAC is known to be a router's on this link, ours included.
    pub fn is_router_mac(&self, mac: Mac) -> bool {
        self.own.iter().any(|&(_, own)| own == mac) || self.routers.has_mac(mac)
    }

    pub fn mac_of(&self, host: IpAddr) -> Option<Mac> {
        self.here.get(&host)?.mac
    }
}
