//! A received Map-Notify, and its acknowledgement.

use std::net::IpAddr;

use waypost_wire::{Auth, EidPrefix, Key, MapNotify};

use crate::context::{Context, Received};
use crate::pubsub::subscriber;

#[derive(Clone, Copy)]
pub(super) struct Notification<'a> {
    pub from: Received<'a>,
    pub notify: &'a MapNotify,
    pub auth: Auth,
}

/// How a Map-Notify was authenticated: by a key, or by a setting that waives it.
pub(super) enum Proof {
    Key(Key),
    Waived,
}

impl Notification<'_> {
    pub fn sender(&self) -> IpAddr {
        self.from.remote.ip()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = EidPrefix> {
        (self.notify.records.iter()).filter_map(|record| record.prefix.eid_prefix())
    }

    /// Whether it could be about `scope`.
    pub fn concerns(&self, scope: EidPrefix) -> bool {
        self.notify.records.is_empty() || self.prefixes().any(|prefix| prefix.overlaps(scope))
    }

    pub fn is_within(&self, scope: EidPrefix) -> bool {
        self.prefixes().all(|prefix| scope.covers(prefix))
    }

    pub fn is_removal(&self) -> bool {
        subscriber::is_removal(&self.notify.records)
    }

    pub fn acknowledge(&self, proof: &Proof, cx: &mut Context) {
        let bytes = match proof {
            Proof::Key(key) => self.notify.encode_ack(key, self.auth.mac_length()),
            Proof::Waived => self.notify.encode_unauthenticated_ack(),
        };
        cx.send(Some(self.from.local), self.from.remote, bytes);
    }
}
