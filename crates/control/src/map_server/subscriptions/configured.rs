//! Subscriptions that the Map-Server's configuration creates (RFC 9437 §5).

use std::collections::BTreeSet;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{EidPrefix, XtrId};

use super::publisher::Publisher;
use crate::ConfiguredSubscription;
use crate::context::Context;
use crate::map_server::database::ServedMappings;
use crate::pubsub::publisher::Subscription;

/// Their xTRs never ask, so the whole scope is sent this often, for one that has restarted.
const RESEND_EVERY: Duration = Duration::from_secs(5 * 60);

#[derive(Default)]
pub(crate) struct ConfiguredSubscriptions {
    /// Those that their xTRs may end, and have ended. A restart or a changed configuration brings
    /// them back.
    ended: BTreeSet<(XtrId, EidPrefix)>,
    wanted: BTreeSet<(XtrId, EidPrefix)>,
    resend_at: Option<Moment>,
}

impl ConfiguredSubscriptions {
    /// Makes the publisher's subscriptions agree with the configuration.
    pub fn install(
        &mut self,
        wanted: &[ConfiguredSubscription],
        publisher: &mut Publisher,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        self.wanted = wanted.iter().map(|w| (w.xtr_id, w.prefix)).collect();
        self.resend_at = (!wanted.is_empty()).then(|| cx.now + RESEND_EVERY);
        let is_gone =
            |s: &Subscription| !s.is_requested() && !self.wanted.contains(&(s.xtr_id(), s.scope()));
        for id in publisher.table().ids(is_gone) {
            publisher.dismiss(id, "no longer configured", cx);
        }
        for wanted in wanted {
            let usable = !wanted.rlocs.is_empty() && !wanted.pubsub_keys.is_empty();
            if usable && !self.ended.contains(&(wanted.xtr_id, wanted.prefix)) {
                publisher.add_configured(wanted, database, cx);
            }
        }
    }

    pub fn unsubscribed(&mut self, xtr_id: XtrId, scope: EidPrefix) {
        self.ended.extend(self.wanted.get(&(xtr_id, scope)));
    }

    pub fn timeout(
        &mut self,
        wanted: &[ConfiguredSubscription],
        publisher: &mut Publisher,
        database: &ServedMappings,
        cx: &mut Context,
    ) {
        if self.resend_at.is_some_and(|at| at <= cx.now) {
            for id in (publisher.table()).ids(|s| !s.is_requested() && s.can_resend_scope()) {
                publisher.resend_scope(id, database, cx);
            }
            self.install(wanted, publisher, database, cx);
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.resend_at
    }
}
