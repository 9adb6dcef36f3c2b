//! What forwarding needs to know. The control task writes it, and the forwarding threads read it.
//!
//! - A [`Snapshot`] is all of it at one moment: the map-cache, this site's own EIDs, and the PETRs.
//!   It is immutable. Its tables are [`PrefixTrie`]s, which share all unchanged nodes with the
//!   version before, so a new snapshot is cheap. A [`SnapshotWriter`] hands it to the [`Reader`]s with
//!   one atomic swap.
//! - A [`Mapping`] in the map-cache names a [`LocatorSet`], which picks a locator for each flow.
//!   Each locator has a [`Path`], which says whether it is up. The [`LocatorPool`] keeps one of
//!   each, however many prefixes use it. They change in place, so a failover is one store.
//! - A [`Change`] reports one difference, in the snapshot or in place, to those who keep a copy of
//!   the forwarding state, such as routes in the kernel.
//! - An [`Observation`] goes the other way, from forwarding to the control task.

mod change;
mod echo;
mod locator;
mod mapping;
mod nat;
mod observation;
mod path;
mod pool;
mod snapshot;
mod trie;
mod use_flag;

pub use change::Change;
pub use echo::EchoNonce;
pub use locator::{Families, LocatorSet, RemoteLocator, UNUSABLE_PRIORITY};
pub use mapping::{Forwarding, LocalEid, Mapping, Origin, Presence};
pub use nat::{Binding, NatForwarding};
pub use observation::Observation;
pub use path::{Path, PathState, ProbeState};
pub use pool::LocatorPool;
pub use snapshot::{Mappings, Reader, Snapshot, SnapshotGuard, SnapshotWriter};
pub use trie::{LOOKUP_BURST, PrefixTrie, prefetch};
pub use use_flag::UseFlag;
