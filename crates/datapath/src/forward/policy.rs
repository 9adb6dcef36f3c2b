//! The settings and uplinks, arranged for the packet path.

use std::net::IpAddr;
use std::ops::Range;

use waypost_map_cache::Families;
use waypost_wire::InstanceId;

use crate::{Settings, Uplink};

pub struct Policy {
    /// Its devices are sorted by instance.
    pub settings: Settings,
    /// IPv4 first, and otherwise in the order given.
    pub uplinks: Vec<Uplink>,
    ipv4_uplinks: usize,
    /// Changes with each new policy, so that an uplink index cached under an older one is not used.
    pub generation: u8,
}

impl Policy {
    pub fn new(mut settings: Settings, mut uplinks: Vec<Uplink>, generation: u8) -> Self {
        settings.devices.sort_by_key(|device| device.instance);
        settings.source_ports = settings.source_ports.clamp(1, Settings::MAX_SOURCE_PORTS);
        uplinks.truncate(u16::MAX.into());
        uplinks.sort_by_key(|uplink| uplink.address.is_ipv6());
        let ipv4_uplinks = uplinks.partition_point(|uplink| uplink.address.is_ipv4());
        Self {
            settings,
            uplinks,
            ipv4_uplinks,
            generation,
        }
    }

    /// The index of an instance's device.
    pub fn device(&self, instance: InstanceId) -> Option<usize> {
        self.settings
            .devices
            .binary_search_by_key(&instance, |device| device.instance)
            .ok()
    }

    pub fn families(&self) -> Families {
        Families {
            ipv4: self.ipv4_uplinks > 0,
            ipv6: self.ipv4_uplinks < self.uplinks.len(),
        }
    }

    /// The indices of the uplinks in the family of `locator`.
    pub fn uplinks_for(&self, locator: IpAddr) -> Range<usize> {
        match locator {
            IpAddr::V4(_) => 0..self.ipv4_uplinks,
            IpAddr::V6(_) => self.ipv4_uplinks..self.uplinks.len(),
        }
    }

    pub fn uplink_with(&self, address: IpAddr) -> Option<usize> {
        self.uplinks
            .iter()
            .position(|uplink| uplink.address == address)
    }

    /// The largest outer packet that may leave by an uplink.
    pub fn uplink_mtu(&self, uplink: usize) -> usize {
        let cap = self.settings.mtu.unwrap_or(u16::MAX);
        self.uplinks[uplink].mtu.min(cap.into()) as usize
    }

    /// Whether this router has a role that asks the mapping system about destinations.
    pub fn resolves(&self) -> bool {
        let roles = self.settings.roles;
        roles.itr || roles.pitr || roles.rtr
    }
}
