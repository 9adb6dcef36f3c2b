//! Where a packet goes, by the local EIDs and the map-cache.

use waypost_map_cache::{Families, Forwarding, LocatorSet, Mapping, Path, Presence};
use waypost_wire::{Action, Eid};

use super::Burst;
use crate::DropReason;
use crate::packet::icmp::Problem;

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
    /// To the kernel, to be routed without LISP.
    Native,
    Hold,
    Drop(DropReason),
    /// Dropped on a negative mapping's orders, with an ICMP error.
    Refuse(Problem),
}

impl<'a, P> Burst<'a, P> {
    #[inline]
    pub(super) fn route(&self, destination: Eid, arrival: Arrival, flow: u32) -> Route<'a> {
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
        // Packets in flight follow the move at once. The site's own go by the map-cache where it
        // knows better, since the host may have moved on.
        if let Some(locators) = moved_to.filter(|_| arrival != Arrival::Site) {
            return self.tunnel(locators, 0, flow);
        }
        let cached = match self.snapshot.mappings.lookup(destination) {
            Some(mapping) => self.follow(mapping, flow),
            None if self.policy.resolves() => Route::Hold,
            None => Route::Native,
        };
        let ends_here = matches!(cached, Route::Native | Route::Drop(DropReason::OwnLocator));
        match (presence, moved_to, cached) {
            (.., Route::Tunnel { .. }) => cached,
            (_, Some(locators), _) => self.tunnel(locators, 0, flow),
            // Nobody else claims the host, so it may be here and silent.
            (Some(Presence::Roaming), ..) if ends_here => Route::Native,
            (Some(_), _, Route::Native) => Route::Drop(DropReason::HostAway),
            // The mapping predates the move, and its successor is on its way.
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
    pub(super) fn is_mapped(&self, eid: Eid) -> bool {
        self.locators_of(eid).is_some()
    }

    pub(super) fn locators_of(&self, eid: Eid) -> Option<&'a LocatorSet> {
        match &self.snapshot.mappings.lookup(eid)?.forwarding {
            Forwarding::Encapsulate(locators) => Some(locators),
            Forwarding::Negative(_) => None,
        }
    }
}
