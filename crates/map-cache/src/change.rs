//! The stream of changes to where packets go.

use std::sync::Arc;

use waypost_wire::{Eid, EidPrefix};

use crate::{LocatorSet, Mapping, Path, Presence};

/// The control plane reports every change of where a packet goes as one of these, in order.
/// What leaves packets on their way, such as a renewed TTL, is not reported.
#[derive(Clone, Debug)]
pub enum Change {
    /// A map-cache entry was added, replaced or removed.
    Mapping {
        prefix: EidPrefix,
        mapping: Option<Arc<Mapping>>,
    },
    /// One of this site's prefixes or hosts arrived, moved away or was forgotten.
    Local {
        prefix: EidPrefix,
        presence: Option<Presence>,
    },
    /// A dynamic EID now needs a host route to its link, or needs it no longer.
    HostRoute { host: Eid, here: bool },
    /// [`Snapshot::petrs`](crate::Snapshot::petrs) was replaced.
    Petrs,
    /// A remote locator's [`PathState`](crate::PathState) changed, for every set that lists it.
    Path(Arc<Path>),
    /// The set's locator-status bits changed.
    StatusBits(Arc<LocatorSet>),
}
