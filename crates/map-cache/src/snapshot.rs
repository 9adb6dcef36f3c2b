//! The snapshot, and its way from the control task to the forwarding threads.
//!
//! A reader borrows the snapshot for one batch of packets, so an idle thread holds none. The
//! publisher keeps each replaced snapshot until its last reader has let go, so whatever a change
//! made garbage is freed by the control task and never on the packet path.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};

use crate::{LocalEid, LocatorSet, Mapping, NatForwarding, PrefixTrie};

/// The map-cache.
pub type Mappings = PrefixTrie<Arc<Mapping>>;

/// Everything that forwarding decides by. Cloning copies a few pointers.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub mappings: Mappings,
    pub local: PrefixTrie<LocalEid>,
    /// Where packets for destinations outside LISP go, instead of being forwarded natively.
    pub petrs: Option<Arc<LocatorSet>>,
    pub nat: NatForwarding,
}

#[derive(Debug, Default)]
struct Version {
    generation: u64,
    snapshot: Snapshot,
}

/// The control task's end. It starts with an empty snapshot.
#[derive(Debug, Default)]
pub struct SnapshotWriter {
    current: Arc<ArcSwap<Version>>,
    /// At most one for each guard that was alive at the last call.
    retired: Vec<Arc<Version>>,
}

impl SnapshotWriter {
    pub fn reader(&self) -> Reader {
        Reader(Arc::clone(&self.current))
    }

    /// Makes `snapshot` what every later `Reader::load` sees.
    pub fn publish(&mut self, snapshot: Snapshot) {
        let generation = self.current.load().generation + 1;
        let version = Arc::new(Version {
            generation,
            snapshot,
        });
        self.retired.push(self.current.swap(version));
        self.reclaim();
    }

    /// Whether a replaced snapshot was still being read, so that `reclaim` is due shortly.
    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Frees the replaced snapshots that nobody reads any more.
    pub fn reclaim(&mut self) {
        // The swap turned every guard into a counted reference, and no new one can appear.
        self.retired
            .retain(|snapshot| Arc::strong_count(snapshot) > 1);
    }
}

/// A forwarding thread's end.
#[derive(Clone, Debug)]
pub struct Reader(Arc<ArcSwap<Version>>);

impl Reader {
    /// Takes no lock, writes no shared cache line, and allocates only on a thread's first call.
    #[inline]
    pub fn load(&self) -> SnapshotGuard {
        SnapshotGuard(self.0.load())
    }
}

/// A borrowed snapshot. Drop it before waiting for packets.
#[derive(Debug)]
pub struct SnapshotGuard(Guard<Arc<Version>>);

impl SnapshotGuard {
    /// Rises by one with each snapshot published.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.0.generation
    }
}

impl Deref for SnapshotGuard {
    type Target = Snapshot;

    #[inline]
    fn deref(&self) -> &Snapshot {
        &self.0.snapshot
    }
}
