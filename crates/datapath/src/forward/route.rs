//! Where a packet goes, by the local EIDs and the map-cache.

use std::net::IpAddr;

use waypost_map_cache::{
    Binding, Families, Forwarding, LocatorSet, Mapping, Path, Presence, Snapshot,
};
use waypost_wire::{Action, Eid};

use super::nat;
use super::policy::Policy;
use crate::counters::DropReason;
use crate::packet::frame::Inner;
use crate::packet::icmp::{self, Problem};

/// How a packet came to be routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// The kernel routed it into the TUN device.
    Site,
    /// It was decapsulated, for a host that is not here or by an RTR.
    Tunnel,
    /// It was decapsulated by a PETR, and so may also leave LISP.
    Proxy,
}

#[derive(Clone, Copy)]
pub enum Route<'a> {
    Tunnel {
        path: &'a Path,
        map_version: u16,
    },
    /// From a relay, through a NAT.
    Bound(&'a Binding),
    /// To the kernel, to be routed without LISP.
    Native,
    Hold,
    Drop(DropReason),
    /// Dropped on a negative mapping's orders, with an ICMP error.
    Refuse(Problem),
}

/// All that decides a route.
#[derive(Clone, Copy)]
pub struct Routes<'a> {
    pub policy: &'a Policy,
    pub snapshot: &'a Snapshot,
}

impl<'a> Routes<'a> {
    #[inline]
    pub fn route(&self, destination: Eid, arrival: Arrival, flow: u32) -> Route<'a> {
        self.route_by(self.mapping_of(destination), destination, arrival, flow)
    }

    /// The same, when the destination's `mapping` has been looked up already.
    #[inline]
    pub fn route_by(
        &self,
        mapping: Option<&'a Mapping>,
        destination: Eid,
        arrival: Arrival,
        flow: u32,
    ) -> Route<'a> {
        let presence = self
            .snapshot
            .local
            .lookup(destination)
            .map(|local| &local.presence);
        let moved_to = match presence {
            Some(Presence::Here) => return Route::Native,
            Some(Presence::Away(Some(locators))) => Some(locators),
            _ => None,
        };
        if let Some(binding) = nat::binding_for(self.snapshot, destination) {
            return Route::Bound(binding);
        }
        // A packet from another site follows the move at once. One from this site tries the
        // map-cache first, since the host may have moved again.
        if let Some(locators) = moved_to.filter(|_| arrival != Arrival::Site) {
            return self.tunnel(locators, 0, flow);
        }
        let cached = match mapping {
            Some(mapping) => self.follow(mapping, flow),
            None if self.policy.resolves() => Route::Hold,
            None => Route::Native,
        };
        let ends_here = matches!(cached, Route::Native | Route::Drop(DropReason::OwnLocator));
        match (presence, moved_to, cached) {
            (.., Route::Tunnel { .. }) => cached,
            (_, Some(locators), _) => self.tunnel(locators, 0, flow),
            // No other site has registered the host, so it may be here and not have spoken yet.
            (Some(Presence::Roaming), ..) if ends_here => Route::Native,
            (Some(_), _, Route::Native) => Route::Drop(DropReason::HostAway),
            // The mapping is from before the host left, so wait for the new one.
            (Some(_), ..) if ends_here => Route::Hold,
            (None, _, Route::Native) => self.outside_lisp(arrival, flow),
            _ => cached,
        }
    }

    #[inline]
    fn follow(&self, mapping: &'a Mapping, flow: u32) -> Route<'a> {
        mapping.used.mark();
        match &mapping.forwarding {
            Forwarding::Encapsulate(locators) => {
                match self.tunnel(locators, mapping.map_version, flow) {
                    Route::Drop(DropReason::NoLocator) => self.across_families(locators, flow),
                    route => route,
                }
            }
            Forwarding::Negative(Action::NativelyForward) => Route::Native,
            Forwarding::Negative(Action::SendMapRequest) => Route::Hold,
            Forwarding::Negative(Action::Drop) => Route::Refuse(Problem::Unreachable),
            Forwarding::Negative(Action::PolicyDenied | Action::AuthFailure) => {
                Route::Refuse(Problem::Prohibited)
            }
            Forwarding::Negative(Action::NoAction | Action::Unassigned(_)) => {
                Route::Drop(DropReason::NegativeMapping)
            }
        }
    }

    #[inline]
    fn tunnel(&self, locators: &'a LocatorSet, map_version: u16, flow: u32) -> Route<'a> {
        let Some(locator) = locators.choose(flow, self.policy.families()) else {
            return Route::Drop(DropReason::NoLocator);
        };
        match self.policy.uplink_with(locator.path.address()) {
            Some(_) => Route::Drop(DropReason::OwnLocator),
            None => Route::Tunnel {
                path: &locator.path,
                map_version,
            },
        }
    }

    /// A PETR may reach locators in a family that this router has no uplink in (RFC 6832 §6).
    fn across_families(&self, locators: &LocatorSet, flow: u32) -> Route<'a> {
        match (&self.snapshot.petrs, locators.choose(flow, Families::BOTH)) {
            (Some(petrs), Some(_)) => self.tunnel(petrs, 0, flow),
            _ => Route::Drop(DropReason::NoLocator),
        }
    }

    fn outside_lisp(&self, arrival: Arrival, flow: u32) -> Route<'a> {
        match (arrival, &self.snapshot.petrs) {
            (Arrival::Site, Some(petrs)) => self.tunnel(petrs, 0, flow),
            (Arrival::Site | Arrival::Proxy, _) => Route::Native,
            (Arrival::Tunnel, _) => Route::Drop(DropReason::NotOurEid),
        }
    }

    /// Whether the map-cache already has locators for `eid`.
    pub fn is_mapped(&self, eid: Eid) -> bool {
        self.locators_of(eid).is_some()
    }

    pub fn mapping_of(&self, eid: Eid) -> Option<&'a Mapping> {
        self.snapshot.mappings.lookup(eid).map(|mapping| &**mapping)
    }

    pub fn locators_of(&self, eid: Eid) -> Option<&'a LocatorSet> {
        match &self.mapping_of(eid)?.forwarding {
            Forwarding::Encapsulate(locators) => Some(locators),
            Forwarding::Negative(_) => None,
        }
    }

    /// The path to `locator`, if a packet for `destination` can have been sent there.
    pub fn path_to(&self, destination: Eid, locator: IpAddr) -> Option<&'a Path> {
        let local = self.snapshot.local.lookup(destination);
        let moved_to = local.and_then(|local| match &local.presence {
            Presence::Away(locators) => locators.as_deref(),
            _ => None,
        });
        let petrs = self.snapshot.petrs.as_deref();
        let sets = [self.locators_of(destination), moved_to, petrs];
        let locators = sets.into_iter().flatten().flat_map(LocatorSet::locators);
        let bound = nat::binding_for(self.snapshot, destination).map(|binding| &binding.path);
        let mut paths = bound
            .into_iter()
            .chain(locators.map(|candidate| &*candidate.path));
        paths.find(|path| path.address() == locator)
    }

    #[inline]
    pub fn is_of_this_site(&self, eid: Eid) -> bool {
        self.snapshot.local.lookup(eid).is_some() || self.policy.uplink_with(eid.address).is_some()
    }

    /// An ICMP error about a packet for this site counts too, whatever its source. Routers inside
    /// a site may have no EID, and path MTU discovery needs their errors.
    #[inline]
    pub fn is_sent_by_this_site(&self, inner: &Inner) -> bool {
        let Inner { instance, frame } = *inner;
        let is_local = |address| {
            self.snapshot
                .local
                .lookup(Eid { instance, address })
                .is_some()
        };
        self.is_of_this_site(inner.source())
            || icmp::quoted_destination(&frame.ip, frame.bytes).is_some_and(is_local)
    }
}
