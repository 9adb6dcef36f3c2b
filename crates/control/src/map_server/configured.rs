//! Subscriptions that the Map-Server's configuration creates (RFC 9437 §5).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use waypost_map_cache::Moment;
use waypost_wire::{CONTROL_PORT, EidPrefix, Identity, MacLength, Nonce, SiteId, XtrId};

use super::MapServer;
use super::replay::Guard;
use super::subscriptions::{Endpoint, Origin, Subscription};
use crate::context::Context;
use crate::stored::{Stored, Table, Tag};
use crate::{ConfiguredSubscription, Event, RestoreError};

/// Their xTRs never ask, so one that restarted is filled again by a restatement this often.
const RESTATE_EVERY: Duration = Duration::from_secs(5 * 60);

/// The initial nonce, and the last one reserved since.
const NONCES: Table<(XtrId, EidPrefix), (Nonce, Nonce)> = Table::new(Tag::ConfiguredNonce);

pub(super) struct Configured {
    nonces: BTreeMap<(XtrId, EidPrefix), (Nonce, Nonce)>,
    /// Those that their xTRs have ended. A restart or a changed configuration brings them back.
    ended: BTreeSet<(XtrId, EidPrefix)>,
    restate_at: Option<Moment>,
}

impl Configured {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        let nonces = NONCES.read(stored)?.into_iter().collect();
        Ok(Self {
            nonces,
            ended: BTreeSet::new(),
            restate_at: None,
        })
    }

    pub fn reserve(&mut self, xtr_id: XtrId, scope: EidPrefix, reserved: Nonce, cx: &mut Context) {
        if let Some(nonces) = self.nonces.get_mut(&(xtr_id, scope)) {
            nonces.1 = reserved;
            cx.store(NONCES, &(xtr_id, scope), nonces);
        }
    }

    pub fn end(&mut self, xtr_id: XtrId, scope: EidPrefix) {
        if self.nonces.contains_key(&(xtr_id, scope)) {
            self.ended.insert((xtr_id, scope));
        }
    }

    pub fn forget_ended(&mut self) {
        self.ended.clear();
    }

    pub fn next_restatement(&self) -> Option<Moment> {
        self.restate_at
    }
}

impl MapServer {
    /// Makes the table agree with the configuration.
    pub(super) fn install_configured(&mut self, cx: &mut Context) {
        let wanted = self.settings.subscriptions.clone();
        let names: BTreeSet<(XtrId, EidPrefix)> = wanted
            .iter()
            .map(|wanted| (wanted.xtr_id, wanted.prefix))
            .collect();
        for id in self.subscriptions.ids() {
            let subscription = &self.subscriptions.all[id];
            if subscription.origin != Origin::Request
                && !names.contains(&(subscription.xtr_id(), subscription.scope))
            {
                self.dismiss(id, "no longer configured", cx);
            }
        }
        self.configured.restate_at = (!wanted.is_empty()).then(|| cx.now + RESTATE_EVERY);
        for subscription in wanted {
            self.install(subscription, cx);
        }
    }

    pub(super) fn restate_configured(&mut self, cx: &mut Context) {
        if self.configured.restate_at.is_none_or(|at| at > cx.now) {
            return;
        }
        for id in self.subscriptions.ids() {
            let Subscription {
                origin,
                unsure,
                outbox,
                ..
            } = &self.subscriptions.all[id];
            if *origin != Origin::Request && !unsure && !outbox.is_transferring() {
                self.restate(id, cx);
            }
        }
        self.install_configured(cx);
    }

    fn install(&mut self, wanted: ConfiguredSubscription, cx: &mut Context) {
        let ConfiguredSubscription {
            prefix,
            xtr_id,
            initial_nonce,
            locked,
            ..
        } = wanted;
        let usable = !wanted.rlocs.is_empty() && !wanted.pubsub_keys.is_empty();
        if !usable || self.configured.ended.contains(&(xtr_id, prefix)) {
            return;
        }
        let endpoint = Endpoint {
            identity: Identity {
                xtr_id,
                site_id: SiteId(0),
            },
            rlocs: wanted.rlocs,
            port: CONTROL_PORT,
            local: None,
            keys: wanted.pubsub_keys,
            derived: false,
            mac_length: MacLength::Full,
            lenient: false,
        };
        let origin = Origin::Configuration { locked };
        let nonces = self.configured.nonces.get(&(xtr_id, prefix));
        let resumed = nonces
            .filter(|(initial, _)| *initial == initial_nonce)
            .map(|(_, last)| *last);
        if let Some(id) = self.subscriptions.find(xtr_id, prefix) {
            let subscription = &mut self.subscriptions.all[id];
            match subscription.origin {
                // The xTR has made it its own, as it may.
                Origin::Request if !locked => return,
                Origin::Configuration { .. } if resumed.is_some() => {
                    (subscription.endpoint, subscription.origin) = (endpoint, origin);
                    return;
                }
                _ => self.dismiss(id, "replaced by the configuration", cx),
            }
        }
        let last = resumed.unwrap_or(initial_nonce);
        self.configured
            .nonces
            .insert((xtr_id, prefix), (initial_nonce, last));
        let mut subscription =
            Subscription::new(prefix, endpoint, Guard::after(None, last), cx.now);
        subscription.origin = origin;
        subscription.negative = true;
        subscription.unsure = resumed.is_some() && self.grace_ends.is_some();
        let unsure = subscription.unsure;
        let id = self.subscriptions.insert(subscription);
        cx.event(Event::SubscriberAdded { prefix, xtr_id });
        if !unsure {
            self.restate(id, cx);
        }
    }
}
