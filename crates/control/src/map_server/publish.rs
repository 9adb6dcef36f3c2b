//! Publication: sending changes at the permitted pace, and again until they are acked
//! (RFC 9437 §6).

use waypost_wire::{Action, CONTROL_PORT, EidPrefix, MapNotify, Nonce, Record};

use super::MapServer;
use super::answer::NOTIFY_OVERHEAD;
use super::notices::{RETRANSMISSIONS, ack_timeout, first_prefix};
use super::outbox::{Contents, Coverage, Kind};
use super::subscriptions::{Flight, Id, Origin, Subscription};
use crate::context::Context;
use crate::{Counter, Event};

/// Acks of older Map-Notifies than this many are ignored; newer ones repeat their contents.
const MAX_FLIGHTS: usize = 32;

impl MapServer {
    /// Notes a change for everyone whom it concerns. [`Self::publish_changes`] sends it.
    pub(super) fn mapping_changed(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let (database, table) = (&self.database, &mut self.subscriptions);
        let around = table
            .by_scope
            .covering(prefix)
            .map(|(_, ids)| (prefix, Kind::Registered, ids));
        let covered = (table.by_scope.inside(prefix))
            .filter(|(scope, _)| {
                database
                    .cover(*scope)
                    .is_none_or(|(cover, _)| cover.covers(prefix))
            })
            .map(|(scope, ids)| (scope, Kind::Cover, ids));
        let (mut subscribers, expires) = (0, cx.now + self.settings.temporary_ttl);
        for (changed, kind, ids) in around.chain(covered) {
            for &id in ids {
                let subscription = &mut table.all[id];
                let Subscription {
                    scope,
                    carved,
                    outbox,
                    delivery,
                    ..
                } = subscription;
                if database.is_in_hole(changed, carved) {
                    continue;
                }
                subscribers += 1;
                subscription.ending = false;
                subscription.expires = expires;
                let coverage = Coverage {
                    database,
                    scope: *scope,
                    carved,
                };
                if outbox.changed(changed, kind, coverage) && !delivery.listed {
                    delivery.listed = true;
                    table.changed.push(id);
                }
            }
        }
        let mapping = database
            .registry
            .prefixes
            .get(&prefix)
            .map(|r| &r.mapping.locators);
        let locators = mapping
            .into_iter()
            .flatten()
            .filter_map(|l| l.address.ip())
            .collect();
        cx.event(Event::MappingChanged {
            prefix,
            locators,
            subscribers,
        });
    }

    pub(super) fn publish_changes(&mut self, cx: &mut Context) {
        for id in std::mem::take(&mut self.subscriptions.changed) {
            self.subscriptions.all[id].delivery.listed = false;
            self.publish(id, cx);
        }
    }

    /// Tells a subscriber all of its scope again.
    pub(super) fn restate(&mut self, id: Id, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        let (outbox, coverage) = subscription.outbox_over(&self.database);
        outbox.state(coverage, cx.message_size - NOTIFY_OVERHEAD);
        subscription.unswept = !outbox.is_transferring();
        self.publish(id, cx);
    }

    /// Tells a subscriber that its scope's record is gone, or what covers it.
    pub(super) fn publish_cover(&mut self, id: Id, cx: &mut Context) {
        let (outbox, coverage) = self.subscriptions.all[id].outbox_over(&self.database);
        if outbox.changed(coverage.scope, Kind::Cover, coverage) {
            self.publish(id, cx);
        }
    }

    /// Sends the outbox's next message now, or when its turn comes. Changes merge meanwhile.
    pub(super) fn publish(&mut self, id: Id, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        let turn = *subscription.delivery.turn.get_or_insert_with(|| {
            let (per_xtr, overall) = (self.settings.notify_rate_per_xtr, self.settings.notify_rate);
            let xtr = &mut self.subscriptions.xtrs[subscription.xtr].pace;
            let turn = xtr.ready_at(per_xtr).max(self.pace.ready_at(overall));
            xtr.spend(cx.now, per_xtr);
            self.pace.spend(cx.now, overall);
            turn
        });
        if turn > cx.now {
            return self.subscriptions.wake_by(id, turn);
        }
        subscription.delivery.turn = None;
        let nonce = self.next_nonce(id, cx);
        let (records, contents) = self.compose(id, cx);
        cx.counters.count(Counter::PublicationsSent);
        self.launch(id, nonce, records, contents, cx);
    }

    pub(super) fn compose(&mut self, id: Id, cx: &Context) -> (Vec<Record>, Contents) {
        let (outbox, coverage) = self.subscriptions.all[id].outbox_over(&self.database);
        outbox.compose(coverage, cx.message_size - NOTIFY_OVERHEAD)
    }

    /// Sends a new Map-Notify and awaits its ack.
    pub(super) fn launch(
        &mut self,
        id: Id,
        nonce: Nonce,
        records: Vec<Record>,
        contents: Contents,
        cx: &mut Context,
    ) {
        let table = &mut self.subscriptions;
        let subscription = &mut table.all[id];
        let (remote, delivery) = (subscription.endpoint.remote(), &mut subscription.delivery);
        delivery.message = MapNotify {
            nonce,
            records,
            identity: None,
        };
        let first = first_prefix(&delivery.message);
        delivery.flights.push_back(Flight {
            nonce,
            remote,
            first,
            contents,
        });
        // A running timer is left alone, or constant change would keep a dead subscriber for ever.
        let due = *delivery
            .retransmit_at
            .get_or_insert(cx.now + self.settings.retransmit_interval);
        transmit(subscription, cx);
        if self.settings.single_nonce {
            table.xtrs[subscription.xtr].unacknowledged.insert(id);
        }
        table.by_flight.insert((nonce, remote, id));
        table.forget_flights(id, MAX_FLIGHTS);
        table.wake_by(id, due);
    }

    pub(super) fn wake_subscriptions(&mut self, cx: &mut Context) {
        for id in self.subscriptions.timers.due(cx.now) {
            let table = &mut self.subscriptions;
            table.timers.cancel(id, &mut table.all[id].alarm);
            if table.all[id]
                .delivery
                .turn
                .is_some_and(|turn| turn <= cx.now)
            {
                self.publish(id, cx);
            }
            let retransmit_at = self.subscriptions.all[id].delivery.retransmit_at;
            if retransmit_at.is_some_and(|at| at <= cx.now) && !self.retransmit(id, cx) {
                self.dismiss(id, "no acknowledgement", cx);
                continue;
            }
            if self.subscriptions.all[id].expires <= cx.now {
                self.expire(id, cx);
            }
            let Subscription {
                delivery, expires, ..
            } = &self.subscriptions.all[id];
            let next = delivery
                .turn
                .into_iter()
                .chain(delivery.retransmit_at)
                .fold(*expires, Ord::min);
            self.subscriptions.wake_by(id, next);
        }
    }

    /// Ends a subscription against the subscriber's will, and tells it once (RFC 9437 §5).
    pub(super) fn dismiss(&mut self, id: Id, reason: &'static str, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        let records = vec![Record::negative(subscription.scope, Action::AuthFailure, 0)];
        let nonce = subscription.guard.last;
        subscription.delivery.message = MapNotify {
            nonce,
            records,
            identity: None,
        };
        transmit(subscription, cx);
        self.remove_subscription(id, reason, cx);
    }

    /// False once every ITR-RLOC has had all its retransmissions.
    fn retransmit(&mut self, id: Id, cx: &mut Context) -> bool {
        let subscription = &mut self.subscriptions.all[id];
        let Subscription {
            endpoint, delivery, ..
        } = subscription;
        if delivery.retransmissions < RETRANSMISSIONS {
            delivery.retransmissions += 1;
        } else {
            delivery.retransmissions = 0;
            delivery.rlocs_tried += 1;
            endpoint.rlocs.rotate_left(1);
            if delivery.rlocs_tried >= endpoint.rlocs.len()
                && subscription.origin == Origin::Request
            {
                return false;
            }
        }
        let wait = ack_timeout(self.settings.retransmit_interval, delivery.retransmissions);
        delivery.retransmit_at = Some(cx.now + wait);
        cx.counters.count(Counter::Retransmissions);
        transmit(subscription, cx);
        // RFC 9301 §5.7 has an xTR listen on the control port, whichever port it asked from.
        let asked_from = std::mem::replace(&mut subscription.endpoint.port, CONTROL_PORT);
        if asked_from != CONTROL_PORT {
            transmit(subscription, cx);
        }
        subscription.endpoint.port = asked_from;
        true
    }

    /// RFC 9437 §5: a subscription to unregistered space is temporary.
    fn expire(&mut self, id: Id, cx: &mut Context) {
        let subscription = &mut self.subscriptions.all[id];
        subscription.expires = cx.now + self.settings.temporary_ttl;
        let temporary = subscription.origin == Origin::Request && !subscription.unsure;
        if temporary && self.database.is_unregistered(subscription.scope) {
            subscription.ending = true;
            self.publish_cover(id, cx);
        }
    }
}

fn transmit(subscription: &Subscription, cx: &mut Context) {
    let endpoint = &subscription.endpoint;
    let bytes = subscription
        .delivery
        .message
        .encode(&endpoint.keys[0], endpoint.mac_length);
    cx.send(endpoint.source(), endpoint.remote(), bytes);
}
