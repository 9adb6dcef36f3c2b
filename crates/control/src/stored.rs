//! State that outlives the process, as typed tables over opaque keys and values.
//!
//! A key is a table's tag byte and then postcard; a value is postcard. Users' stores hold these
//! bytes, so a table's types never change: a new layout takes a new tag, and reads the old one.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StoreChange;

/// Every tag in use.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tag {
    EtrNonce = 1,
    ItrNonce = 2,
    UnsolicitedNonce = 3,
    RegisterNonce = 4,
    Subscription = 5,
    RequestNonce = 6,
    OneTimeKey = 7,
    UsedReset = 8,
    ConfiguredNonce = 9,
    OverwrittenSequence = 10,
    KeyBinding = 11,
    KnownEtr = 12,
    DynamicHost = 32,
}

pub(crate) struct Table<K, V>(Tag, PhantomData<fn(K, V)>);

impl<K, V> Clone for Table<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Table<K, V> {}

/// All that was stored, as the driver read it.
pub(crate) type Stored = [(Vec<u8>, Vec<u8>)];

#[derive(Debug, thiserror::Error)]
#[error("an entry of the stored table {0} cannot be read")]
pub struct RestoreError(u8);

impl<K, V> Table<K, V> {
    pub const fn new(tag: Tag) -> Self {
        Self(tag, PhantomData)
    }
}

impl<K: Serialize, V: Serialize> Table<K, V> {
    pub fn change(&self, key: &K, value: Option<&V>) -> StoreChange {
        StoreChange {
            key: encode(key, vec![self.0 as u8]),
            value: value.map(|value| encode(value, Vec::new())),
        }
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned> Table<K, V> {
    pub fn read(&self, stored: &Stored) -> Result<Vec<(K, V)>, RestoreError> {
        let tag = self.0 as u8;
        let rows = stored
            .iter()
            .filter_map(|(key, value)| Some((key.strip_prefix(&[tag])?, value)));
        rows.map(|(key, value)| Ok((postcard::from_bytes(key)?, postcard::from_bytes(value)?)))
            .collect::<Result<_, postcard::Error>>()
            .map_err(|_| RestoreError(tag))
    }
}

fn encode(value: &impl Serialize, prefix: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, prefix).expect("plain data of known length always serializes")
}
