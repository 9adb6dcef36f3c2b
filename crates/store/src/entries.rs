//! What the store holds: keys and values whose meaning only the control plane knows.

use std::collections::BTreeMap;

/// A key with its new value, or with `None` to remove it.
pub type EntryChange = (Vec<u8>, Option<Vec<u8>>);
pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;
/// The latest change of each key that the database does not have yet.
pub type PendingChanges = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
