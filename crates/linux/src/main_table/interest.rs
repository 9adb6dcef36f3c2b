//! Which of the main table's routes matter.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::interfaces::{Interface, Interfaces};
use crate::route::{ListedRoute, RTPROT_RA};
use crate::settings::HostSettings;

#[derive(Clone, Default, PartialEq)]
pub struct Interest {
    /// The routes around and inside these are always wanted: database prefixes that follow an
    /// interface, tenants' subnets, and the servers.
    prefixes: BTreeSet<IpNet>,
    lengths: BTreeSet<u8>,
    /// With several uplinks or with tenants, any route may have to be copied.
    everything: bool,
}

/// Routes share a limit with the others of their kind on their interface. So a full table from a
/// provider crowds out neither the default route nor the site's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteGroup {
    /// Zero for a route that has none, such as a blackhole.
    pub interface: u32,
    kind: GroupKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum GroupKind {
    /// Default routes, connected subnets, and the routes around one of the prefixes.
    Essential,
    Inside(IpNet),
    Other,
}

impl Interest {
    pub fn new(settings: &HostSettings, interfaces: &Interfaces) -> Self {
        let everything = settings.rlocs.len() > 1 || settings.tenants().next().is_some();
        let following = settings.database.iter().filter(|(_, link)| link.is_some());
        let tenant_links = settings.tenants().flat_map(|tenant| &tenant.interfaces);
        let subnets = tenant_links
            .filter_map(|name| interfaces.by_name(name))
            .flat_map(Interface::subnets);
        let servers = settings
            .servers
            .iter()
            .filter(|_| everything)
            .map(|&server| server.into());
        let prefixes: BTreeSet<_> = following
            .map(|(prefix, _)| prefix.net())
            .chain(subnets)
            .chain(servers)
            .collect();
        Self {
            lengths: prefixes.iter().map(IpNet::prefix_len).collect(),
            prefixes,
            everything,
        }
    }

    /// `None` for a route that does not matter.
    pub fn group(&self, listed: &ListedRoute) -> Option<RouteGroup> {
        let net = listed.key.destination;
        if matches!(net, IpNet::V6(net) if net.addr().is_unicast_link_local()) {
            return None;
        }
        let connected =
            self.everything && [libc::RTPROT_KERNEL, RTPROT_RA].contains(&listed.protocol);
        // Prefixes sort by address and then by length, so those inside `net` come right after it.
        let is_around = self
            .prefixes
            .range(net..)
            .next()
            .is_some_and(|next| net.contains(next));
        let shorter = self.lengths.range(..net.prefix_len()).rev();
        let mut supernets =
            shorter.filter_map(|&length| Some(IpNet::new(net.addr(), length).ok()?.trunc()));
        let kind = if net.prefix_len() == 0 || connected || is_around {
            GroupKind::Essential
        } else if let Some(prefix) = supernets.find(|supernet| self.prefixes.contains(supernet)) {
            GroupKind::Inside(prefix)
        } else {
            self.everything.then_some(GroupKind::Other)?
        };
        let interface = listed.route.hops.first().map_or(0, |hop| hop.interface);
        Some(RouteGroup { interface, kind })
    }
}
