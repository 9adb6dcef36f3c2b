//! The map-cache: a persistent prefix trie, the mappings it holds, locator choice, and the
//! snapshot through which the control task hands all of them to the forwarding threads.

mod echo;
mod locator;
mod mapping;
mod observation;
mod path;
mod pool;
mod snapshot;
mod trie;

pub use echo::EchoNonce;
pub use locator::{Families, LocatorSet, RemoteLocator};
pub use mapping::{Forwarding, LocalEid, Mapping, Origin, Presence, UseFlag};
pub use observation::Observation;
pub use path::{Hearing, Path};
pub use pool::LocatorPool;
pub use snapshot::{Publisher, Reader, Snapshot, SnapshotGuard};
pub use trie::PrefixTrie;
pub use waypost_time::Moment;
