//! What is stored of each subscription, so that it outlives a restart and repeats no nonce.

use std::collections::BTreeMap;

use waypost_wire::{EidPrefix, Nonce, XtrId};

use crate::context::Context;
use crate::pubsub::publisher::{Saved, Subscription};
use crate::stored::{Stored, Table, Tag};
use crate::{ConfiguredSubscription, RestoreError};

type SubscriberAndScope = (XtrId, EidPrefix);

const REQUESTED: Table<SubscriberAndScope, Saved> = Table::new(Tag::Subscription);
/// A configured subscription's initial nonce, and the last one reserved since.
const CONFIGURED: Table<SubscriberAndScope, (Nonce, Nonce)> = Table::new(Tag::ConfiguredNonce);

pub(super) struct SubscriptionStore {
    configured: BTreeMap<SubscriberAndScope, (Nonce, Nonce)>,
}

impl SubscriptionStore {
    /// Also returns the requested subscriptions.
    pub fn restore(
        stored: &Stored,
    ) -> Result<(Self, Vec<(SubscriberAndScope, Saved)>), RestoreError> {
        let configured = CONFIGURED.read(stored)?.into_iter().collect();
        Ok((Self { configured }, REQUESTED.read(stored)?))
    }

    pub fn save(&mut self, subscription: &mut Subscription, cx: &mut Context) {
        let (name, saved) = (
            (subscription.xtr_id(), subscription.scope()),
            subscription.save(),
        );
        if subscription.is_requested() {
            cx.store(REQUESTED, &name, &saved);
        } else if let Some(nonces) = self.configured.get_mut(&name) {
            nonces.1 = saved.sequence().last();
            cx.store(CONFIGURED, &name, nonces);
        }
    }

    pub fn remove_requested(&self, name: SubscriberAndScope, cx: &mut Context) {
        cx.unstore(REQUESTED, &name);
    }

    /// The last nonce reserved for a configured subscription. `None` if it is new, or has been
    /// given another initial nonce.
    pub fn resumed(&self, wanted: &ConfiguredSubscription) -> Option<Nonce> {
        let &(initial, last) = self.configured.get(&(wanted.xtr_id, wanted.prefix))?;
        (initial == wanted.initial_nonce).then_some(last)
    }

    pub fn start_configured(&mut self, wanted: &ConfiguredSubscription, last: Nonce) {
        (self.configured).insert((wanted.xtr_id, wanted.prefix), (wanted.initial_nonce, last));
    }
}
