//! Requests that fall inside, or around, another subscription of the same xTR.

use waypost_wire::{EidPrefix, Nonce, XtrId};

use super::MapServer;
use super::subscriptions::{Id, Origin, Subscription};
use crate::context::Context;
use crate::pubsub;

impl MapServer {
    /// The wider subscription that a request continues, instead of starting one of its own.
    ///
    /// Two subscriptions that overlap must not have neighbouring nonces, or the xTR could not tell
    /// their Map-Notifies apart. A retry has such a nonce, and so has every request when the xTR
    /// keeps a single one.
    pub(super) fn joined_scope(
        &self,
        xtr_id: XtrId,
        requested: EidPrefix,
        nonce: Nonce,
    ) -> Option<EidPrefix> {
        let table = &self.subscriptions;
        let around = table
            .around(xtr_id, requested)
            .into_iter()
            .map(|id| &table.all[id]);
        let mut asked_for = around.filter(|wider| wider.origin == Origin::Request);
        let is_retried = |wider: &Subscription| {
            wider.requested == requested && pubsub::follows(nonce, wider.guard.first)
        };
        asked_for
            .find(|wider| self.settings.single_nonce || is_retried(wider))
            .map(|wider| wider.scope)
    }

    /// Under a single nonce, leaves the subscription alone in its scope.
    pub(super) fn end_overlaps(&mut self, id: Id, cx: &mut Context) {
        let Subscription {
            scope,
            requested,
            xtr,
            ..
        } = self.subscriptions.all[id];
        let table = &self.subscriptions;
        let from_scope = table.xtrs[xtr].scopes.range(scope..).skip(1);
        let inside = from_scope
            .take_while(|(inner, _)| scope.covers(**inner))
            .map(|(_, id)| *id);
        let mut others = table.around(table.all[id].xtr_id(), scope);
        others.extend(inside);
        others.retain(|&other| table.all[other].origin == Origin::Request);
        for other in others {
            self.remove_subscription(other, "replaced by one that overlaps it", cx);
        }
        if requested != scope {
            self.subscriptions.all[id]
                .carved
                .retain(|hole| !hole.overlaps(requested));
            self.save(id, cx);
        }
    }

    /// The xTR's subscriptions that have a hole around `prefix`.
    pub(super) fn carved_from(&self, xtr_id: XtrId, prefix: EidPrefix) -> Vec<Id> {
        let table = &self.subscriptions;
        let mut around = table.around(xtr_id, prefix);
        around.retain(|&id| table.all[id].carved.iter().any(|hole| hole.covers(prefix)));
        around
    }

    /// A subscription to a carved-out prefix mends the hole (RFC 9437 §5).
    pub(super) fn uncarve(&mut self, id: Id, prefix: EidPrefix, cx: &mut Context) {
        let carved = &mut self.subscriptions.all[id].carved;
        if carved.contains(&prefix) {
            carved.retain(|hole| *hole != prefix);
            self.save(id, cx);
            self.restate(id, cx);
        }
    }
}
