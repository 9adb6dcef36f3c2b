//! Subscriptions and their nonces across restarts and reloads.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use waypost_wire::{Algorithm, EidPrefix, Identity, Key, MacLength, Nonce, SiteId, XtrId};

use super::MapServer;
use super::access::{self, Asker};
use super::answer::NOTIFY_OVERHEAD;
use super::key_binding::{Credentials, KeySet};
use super::replay::{Guard, GuardKey};
use super::subscriptions::{Endpoint, Id, Origin, Subscription};
use crate::RestoreError;
use crate::context::Context;
use crate::stored::{Stored, Table, Tag};

const SUBSCRIPTIONS: Table<(XtrId, EidPrefix), Saved> = Table::new(Tag::Subscription);

/// Nonces are stored this many ahead, and again when half are used, so a publication neither
/// waits for the disk nor repeats a nonce after a crash.
pub(super) const NONCE_BLOCK: u64 = 1024;

#[derive(Serialize, Deserialize)]
struct Saved {
    requested: EidPrefix,
    site_id: SiteId,
    rlocs: Vec<IpAddr>,
    port: u16,
    local: Option<IpAddr>,
    /// A PubSubKey derived from a one-time key. Pre-shared ones come from the configuration.
    derived_key: Option<Vec<u8>>,
    guard: Guard,
    carved: Vec<EidPrefix>,
    negative: bool,
}

impl MapServer {
    /// What stands against a request from this xTR about this prefix.
    pub(super) fn guard(&self, xtr_id: XtrId, prefix: EidPrefix) -> Option<Guard> {
        let table = &self.subscriptions;
        let live = match self.settings.single_nonce {
            true => table.xtr(xtr_id).and_then(|xtr| xtr.guard),
            false => (table.find(xtr_id, prefix).map(|id| &table.all[id]))
                .filter(|subscription| subscription.origin == Origin::Request)
                .map(|subscription| subscription.guard),
        };
        live.or_else(|| self.memories.guards.get(&self.guard_key(xtr_id, prefix)))
    }

    pub(super) fn guard_key(&self, xtr_id: XtrId, prefix: EidPrefix) -> GuardKey {
        (xtr_id, (!self.settings.single_nonce).then_some(prefix))
    }

    /// The prefix whose nonces a request about `prefix` uses.
    pub(super) fn counted_under(&self, prefix: EidPrefix) -> EidPrefix {
        if self.settings.single_nonce {
            crate::pubsub::everything()
        } else {
            prefix
        }
    }

    /// Remembers the nonce of a request that has no subscription of its own.
    pub(super) fn remember_request(
        &mut self,
        xtr_id: XtrId,
        prefix: EidPrefix,
        nonce: Nonce,
        cx: &mut Context,
    ) {
        let guard = Guard::after(self.guard(xtr_id, prefix), nonce);
        self.memories
            .guards
            .set(self.guard_key(xtr_id, prefix), guard, cx);
        if let Some(xtr) = self
            .subscriptions
            .xtr_mut(xtr_id)
            .filter(|xtr| xtr.guard.is_some())
        {
            xtr.guard = Some(guard);
            xtr.requests.note(nonce, cx.now);
        }
    }

    pub(super) fn next_nonce(&mut self, id: Id, cx: &mut Context) -> Nonce {
        let subscription = &mut self.subscriptions.all[id];
        let shared = self.subscriptions.xtrs[subscription.xtr].guard.as_mut();
        let nonce = match shared.filter(|_| subscription.origin == Origin::Request) {
            Some(shared) => {
                shared.last = shared.last.plus(1);
                subscription.guard = *shared;
                shared.last
            }
            None => subscription.guard.last.plus(1),
        };
        subscription.guard.last = nonce;
        if !(NONCE_BLOCK / 2..=NONCE_BLOCK).contains(&subscription.reserved.steps_after(nonce)) {
            self.save(id, cx);
        }
        nonce
    }

    /// An authentic ack shows that the request behind `nonce` came from the key's holder.
    pub(super) fn prove(&mut self, id: Id, nonce: Nonce, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        let shared = self.subscriptions.xtrs[subscription.xtr].guard.as_mut();
        if let Some(shared) = shared.filter(|shared| shared.spans(nonce)) {
            shared.prove();
        }
        // Under a single nonce, it may have gone on to another request's count since.
        if subscription.guard.is_proven() || !subscription.guard.spans(nonce) {
            return;
        }
        subscription.guard.prove();
        let (xtr_id, requested) = (subscription.xtr_id(), subscription.requested);
        if requested != subscription.scope && !self.settings.single_nonce {
            let mut guard = Guard::after(None, subscription.guard.first);
            guard.prove();
            self.memories
                .guards
                .set((xtr_id, Some(requested)), guard, cx);
        }
        self.save(id, cx);
    }

    pub(super) fn save(&mut self, id: Id, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        subscription.reserved = subscription.guard.last.plus(NONCE_BLOCK);
        let Subscription {
            scope,
            endpoint,
            reserved,
            ..
        } = &*subscription;
        if subscription.origin != Origin::Request {
            return self
                .configured
                .reserve(subscription.xtr_id(), *scope, *reserved, cx);
        }
        let mut guard = subscription.guard;
        guard.last = *reserved;
        let saved = Saved {
            requested: subscription.requested,
            site_id: endpoint.identity.site_id,
            rlocs: endpoint.rlocs.clone(),
            port: endpoint.port,
            local: endpoint.local,
            derived_key: endpoint
                .derived
                .then(|| endpoint.keys[0].expose_secret().to_vec()),
            guard,
            carved: subscription.carved.clone(),
            negative: subscription.negative,
        };
        cx.store(SUBSCRIPTIONS, &(subscription.xtr_id(), *scope), &saved);
    }

    pub(super) fn forget_saved(&self, xtr_id: XtrId, scope: EidPrefix, cx: &mut Context) {
        cx.unstore(SUBSCRIPTIONS, &(xtr_id, scope));
    }

    pub(super) fn restore_subscriptions(
        &mut self,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<(), RestoreError> {
        let mut removed = Vec::new();
        for ((xtr_id, scope), saved) in SUBSCRIPTIONS.read(stored)? {
            let derived = saved
                .derived_key
                .map(|secret| Key::new(0, Algorithm::HmacSha256, &secret));
            let mut endpoint = Endpoint {
                identity: Identity {
                    xtr_id,
                    site_id: saved.site_id,
                },
                rlocs: saved.rlocs,
                port: saved.port,
                local: saved.local,
                derived: derived.is_some(),
                keys: derived.into_iter().collect(),
                mac_length: MacLength::Full,
                lenient: false,
            };
            if endpoint.rlocs.is_empty() || !self.readmit(&mut endpoint, scope, cx) {
                self.forget_saved(xtr_id, scope, cx);
                removed.push(xtr_id);
                self.memories
                    .guards
                    .set(self.guard_key(xtr_id, scope), saved.guard, cx);
                continue;
            }
            let latest = self
                .guard(xtr_id, scope)
                .filter(|g| g.last.is_after(saved.guard.last));
            let mut subscription = Subscription::new(scope, endpoint, saved.guard, cx.now);
            subscription.requested = saved.requested;
            subscription.carved = saved.carved;
            subscription.negative = saved.negative;
            subscription.unsure = true;
            subscription.expires = cx.now + self.settings.temporary_ttl;
            let id = self.subscriptions.insert(subscription);
            self.subscriptions
                .wake_by(id, cx.now + self.settings.temporary_ttl);
            if self.settings.single_nonce {
                let xtr = self.subscriptions.all[id].xtr;
                self.subscriptions.xtrs[xtr].guard = Some(latest.unwrap_or(saved.guard));
            }
        }
        removed.retain(|&xtr_id| self.subscriptions.xtr(xtr_id).is_none());
        for xtr_id in removed {
            self.bindings.release(xtr_id, cx);
        }
        Ok(())
    }

    /// Applies a new subscriber list: new keys for those on it, dismissal for the rest.
    pub(super) fn recheck_subscribers(&mut self, cx: &mut Context) {
        for id in self.subscriptions.ids() {
            let subscription = &self.subscriptions.all[id];
            if subscription.origin != Origin::Request {
                continue;
            }
            let mut endpoint = subscription.endpoint.clone();
            if self.readmit(&mut endpoint, subscription.scope, cx) {
                self.subscriptions.all[id].endpoint = endpoint;
            } else {
                self.dismiss(id, "no longer permitted", cx);
            }
        }
    }

    /// Sites have had their time to register, so what is missing now is withdrawn.
    pub(super) fn end_grace(&mut self, cx: &mut Context) {
        for id in self.subscriptions.ids() {
            let subscription = &mut self.subscriptions.all[id];
            if !std::mem::take(&mut subscription.unsure) {
                continue;
            }
            subscription.unswept = true;
            let Subscription {
                scope,
                carved,
                negative,
                ..
            } = &*subscription;
            let bytes = cx.message_size - NOTIFY_OVERHEAD;
            let large = self.database.statement(*scope, carved, bytes).is_none();
            // What vanished from inside a small scope shows in the answer to its next refresh.
            if large || *negative || subscription.outbox.is_transferring() {
                self.restate(id, cx);
            } else if self.database.cover(*scope).is_none() {
                self.publish_cover(id, cx);
            }
        }
    }

    /// Takes the endpoint's keys from the subscriber list. False if it is not on it.
    fn readmit(&mut self, endpoint: &mut Endpoint, scope: EidPrefix, cx: &mut Context) -> bool {
        let asker = Asker {
            source: None,
            rlocs: &endpoint.rlocs,
            identity: Some(endpoint.identity),
            lisp_sec_key: None,
            lacks_site_id: false,
        };
        let (xtr_id, derived) = (endpoint.identity.xtr_id, endpoint.derived);
        let bound = self.bindings.keys(xtr_id);
        let mut permit = access::to_subscribe(&self.settings, asker, scope, |entry| {
            bound.is_none_or(|keys| Credentials::new(entry, derived).may_act_for(keys))
        });
        // A pre-shared key may have been replaced. A derived key falls with the key that wrapped it.
        if permit.is_none() && !derived {
            permit = access::to_subscribe(&self.settings, asker, scope, |_| true);
        }
        let Some(subscriber) = permit.and_then(|permit| permit.subscriber) else {
            return false;
        };
        if bound.is_some() && derived {
            (self.bindings).bind(xtr_id, &KeySet::lisp_sec(&subscriber.lisp_sec_keys), cx);
        }
        if !endpoint.derived {
            endpoint.keys.clone_from(&subscriber.pubsub_keys);
        }
        (endpoint.mac_length, endpoint.lenient) = (subscriber.mac_length, subscriber.lenient);
        !endpoint.keys.is_empty()
    }
}
