//! Which keys may speak for an xTR-ID.
//!
//! A subscriber entry that names no xTR-ID admits any. Without more, the holder of one entry's key
//! could replace or end the subscriptions made under another's, by sending their xTR-ID. So an
//! xTR-ID that has subscriptions is bound to the keys that last authenticated it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use waypost_time::Moment;
use waypost_wire::{Key, XtrId};

use crate::context::Context;
use crate::stored::{Stored, Table, Tag};
use crate::{RestoreError, Subscriber};

/// A binding lapses after this long without an authentic message, so that an xTR which was given
/// another entry's key is not shut out by its own old subscriptions.
const LIFETIME: Duration = Duration::from_secs(5 * 60);

const BINDINGS: Table<XtrId, KeySet> = Table::new(Tag::KeyBinding);

/// Keys of one kind, as digests, so that storing them stores no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct KeySet {
    lisp_sec: bool,
    digests: Vec<[u8; 16]>,
}

impl KeySet {
    pub fn pubsub(keys: &[Key]) -> Self {
        let digest = |key: &Key| {
            let digest = Sha256::new_with_prefix(b"key binding").chain_update(key.expose_secret());
            let digest = digest.finalize();
            std::array::from_fn(|index| digest[index])
        };
        Self {
            lisp_sec: false,
            digests: keys.iter().map(digest).collect(),
        }
    }

    pub fn lisp_sec(keys: &[Key]) -> Self {
        Self {
            lisp_sec: true,
            ..Self::pubsub(keys)
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.lisp_sec == other.lisp_sec && self.digests.iter().any(|d| other.digests.contains(d))
    }
}

/// The keys that a request's sender has shown, or must show in its Map-Notify-Ack.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Credentials {
    /// The subscriber entry names the xTR-ID, so the operator has vouched for it.
    names_xtr_id: bool,
    pubsub: KeySet,
    /// Empty unless LISP-SEC protected the request.
    lisp_sec: KeySet,
}

impl Credentials {
    pub fn new(entry: &Subscriber, used_lisp_sec: bool) -> Self {
        let shown = if used_lisp_sec {
            &entry.lisp_sec_keys[..]
        } else {
            &[]
        };
        Self {
            names_xtr_id: entry.xtr_id.is_some(),
            pubsub: KeySet::pubsub(&entry.pubsub_keys),
            lisp_sec: KeySet::lisp_sec(shown),
        }
    }

    pub fn lisp_sec_keys(&self) -> &KeySet {
        &self.lisp_sec
    }

    /// Whether the sender may change subscriptions that were made under `keys`.
    pub fn may_act_for(&self, keys: &KeySet) -> bool {
        match keys.lisp_sec {
            true => self.lisp_sec.overlaps(keys),
            false => self.names_xtr_id || self.pubsub.overlaps(keys),
        }
    }
}

/// One entry at most for each xTR that has subscriptions.
pub(crate) struct KeyBindings(BTreeMap<XtrId, (KeySet, Moment)>);

impl KeyBindings {
    pub fn restore(stored: &Stored, now: Moment) -> Result<Self, RestoreError> {
        let bindings = BINDINGS.read(stored)?.into_iter();
        let bindings = bindings.map(|(xtr_id, keys)| (xtr_id, (keys, now + LIFETIME)));
        Ok(Self(bindings.collect()))
    }

    /// The keys that last authenticated the xTR, however long ago.
    pub fn keys(&self, xtr_id: XtrId) -> Option<&KeySet> {
        self.0.get(&xtr_id).map(|(keys, _)| keys)
    }

    pub fn admits(&self, xtr_id: XtrId, credentials: &Credentials, now: Moment) -> bool {
        (self.0.get(&xtr_id))
            .is_none_or(|(keys, lapses)| *lapses <= now || credentials.may_act_for(keys))
    }

    /// Binds the xTR-ID to `keys`, whatever it was bound to.
    pub fn bind(&mut self, xtr_id: XtrId, keys: &KeySet, cx: &mut Context) {
        if keys.digests.is_empty() {
            return;
        }
        let earlier = self.0.insert(xtr_id, (keys.clone(), cx.now + LIFETIME));
        if earlier.is_none_or(|(earlier, _)| earlier != *keys) {
            cx.store(BINDINGS, &xtr_id, keys);
        }
    }

    /// Notes an authentic Map-Notify-Ack under pre-shared `keys`.
    pub fn acknowledged(&mut self, xtr_id: XtrId, keys: &[Key], cx: &mut Context) {
        let bound = self.0.get(&xtr_id);
        // Most acks find the binding just renewed, and need not pay for the digests.
        if bound.is_some_and(|(_, lapses)| lapses.since(cx.now) > LIFETIME - LIFETIME / 32) {
            return;
        }
        let keys = KeySet::pubsub(keys);
        if bound.is_none_or(|(bound, lapses)| *lapses <= cx.now || bound.overlaps(&keys)) {
            self.bind(xtr_id, &keys, cx);
        }
    }

    pub fn release(&mut self, xtr_id: XtrId, cx: &mut Context) {
        if self.0.remove(&xtr_id).is_some() {
            cx.unstore(BINDINGS, &xtr_id);
        }
    }
}
