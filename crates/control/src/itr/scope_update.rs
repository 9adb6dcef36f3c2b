//! Puts the records of a confirmation or a publication into the map-cache.

use std::collections::BTreeSet;

use waypost_wire::{EidPrefix, Record};

use super::cache::MapCache;
use super::requests::SentRequest;
use super::task::{Kind, Task, Unsubscription};
use crate::context::Context;
use crate::pubsub::subscriber::{Confirmation, Subscription, SubscriptionEvent};
use crate::pubsub::{self, Cached, is_send_map_request};

/// One Map-Notify's changes to one subscription's scope. They reach forwarding in one snapshot.
pub(super) struct ScopeUpdate<'a> {
    cache: &'a mut MapCache,
    scope: EidPrefix,
    cx: &'a mut Context,
}

impl<'a> ScopeUpdate<'a> {
    pub fn new(cache: &'a mut MapCache, scope: EidPrefix, cx: &'a mut Context) -> Self {
        Self { cache, scope, cx }
    }

    /// Takes a confirmation that is newer than any Map-Notify that the scope has had.
    pub fn confirm(&mut self, confirmation: &Confirmation<'_>, request: &SentRequest) {
        let (scope, now) = (self.scope, self.cx.now);
        let (nonce, records) = (confirmation.notify.nonce, &confirmation.notify.records[..]);
        let previous = self.subscription().map(Subscription::received_nonce);
        if previous.is_none() && !self.start_subscription(confirmation, request) {
            // Without nesting, the Map-Server has ended the wider subscription in favour of this one.
            let replaced = (self.cache.conflicting_subscription(scope))
                .filter(|_| !self.cache.subscriptions_nest());
            return self.cache.push_task(match replaced {
                Some(wider) => Task::Ask(wider, Kind::Resync),
                None => Task::Decline(Unsubscription {
                    scope,
                    resolver: request.resolver,
                    latest_nonce: nonce,
                }),
            });
        }
        let nothing_cached = request.kind == Kind::Subscribe && request.cached == Cached::Nothing;
        let confirm = |s: &mut Subscription| s.confirm(scope, confirmation, nothing_cached, now);
        let complete = self.cache.scopes_mut().update(scope, confirm) == Some(true);
        self.cache.schedule_refresh(scope, self.cx);

        // A publication that crossed the request can have its nonce, and lists only what changed.
        // Entries are therefore removed only for a message that cannot be one.
        let in_shared_sequence = request.in_shared_sequence;
        let may_be_publication =
            previous.is_some_and(|last| in_shared_sequence || pubsub::follows(nonce, last));
        if complete && !may_be_publication {
            self.start_listing(SubscriptionEvent::ScopeListed);
            self.apply(records);
            self.finish_listing();
        } else {
            self.apply(records);
            if complete && self.has_entries_beyond(records) {
                self.cache.push_task(Task::Ask(scope, Kind::Resync));
            }
        }
        // With a single nonce it may be a publication of a subscription that only the Map-Server has.
        if in_shared_sequence && previous.is_none() && !self.is_transferring() {
            self.handle(SubscriptionEvent::PossibleGap);
        }
        for carved in self.cache.standing().carve_outs_inside(scope) {
            // The Map-Server lists the carve-outs that it knows of.
            if !records
                .iter()
                .any(|record| record.prefix.eid_prefix() == Some(carved))
            {
                self.cache.exclude(scope, carved, self.cx);
                self.cache.push_task(Task::Ask(carved, Kind::Unsubscribe));
            }
        }
        self.cache.push_task(Task::Resolved(scope));
    }

    pub fn apply(&mut self, records: &[Record]) {
        let scope = self.scope;
        let records = records
            .iter()
            .filter_map(|record| Some((record.prefix.eid_prefix()?, record)));
        // Of several records that cover the scope, the most specific is its mapping.
        let covering = records
            .clone()
            .map(|(prefix, _)| prefix)
            .filter(|prefix| prefix.covers(scope));
        let nearest = covering.max_by_key(|prefix| prefix.length());
        let mut closes_transfer = false;
        for (prefix, record) in records {
            if Some(prefix) == nearest {
                closes_transfer |= self.apply_to_scope(record);
            } else if scope.covers(prefix) {
                self.apply_inside(prefix, record);
            }
        }
        if closes_transfer {
            self.finish_listing();
            self.cache.push_task(Task::Resolved(scope));
        }
    }

    fn start_subscription(
        &mut self,
        confirmation: &Confirmation<'_>,
        request: &SentRequest,
    ) -> bool {
        let given_up = matches!(request.kind, Kind::Refresh | Kind::Resync)
            && self.cache.scopes().subscription(request.prefix).is_none();
        let subscription = Subscription::new(confirmation, self.cx.now);
        !given_up
            && self
                .cache
                .add_subscription(self.scope, subscription, self.cx)
    }

    /// Returns whether the record closes a transfer.
    fn apply_to_scope(&mut self, record: &Record) -> bool {
        let scope = self.scope;
        if is_send_map_request(record) {
            self.start_listing(SubscriptionEvent::TransferOpened);
            // A cached mapping stays in use. Without one, packets wait until the transfer is over.
            if !self.cache.entries().contains(scope) {
                self.cache.store(scope, scope, record, self.cx);
            }
            return false;
        }
        self.replace(scope, record);
        self.cache
            .scopes_mut()
            .update(scope, |s| s.set_withdrawn(record.ttl_minutes == 0));
        self.is_transferring()
    }

    fn apply_inside(&mut self, prefix: EidPrefix, record: &Record) {
        if is_send_map_request(record) {
            return self.cache.exclude(self.scope, prefix, self.cx);
        }
        if let Some(subscription) = self.subscription()
            && let Some(excluded) = subscription.exclusion_around(prefix)
        {
            // Exclusions are listed before mappings, so one that was not listed again has ended.
            let listed = subscription.exclusions().get(&excluded).copied() == self.generation();
            if listed || record.ttl_minutes == 0 || self.cache.standing().is_carved_out(excluded) {
                return;
            }
            self.cache.include(self.scope, excluded);
        }
        self.replace(prefix, record);
    }

    /// The record also replaces the Map-Replies for hosts in `prefix`, which the ITR asked for while
    /// the subscription had no entry for them.
    fn replace(&mut self, prefix: EidPrefix, record: &Record) {
        let scopes = self.cache.scopes();
        let replies = scopes
            .within(prefix)
            .filter(|(_, cached)| cached.is_reply());
        let hosts = replies
            .map(|(host, _)| host)
            .filter(|&host| scopes.serving(host) == Some(self.scope));
        for host in hosts.collect::<Vec<_>>() {
            self.cache.remove_scope(host, self.cx);
        }
        match record.ttl_minutes {
            0 => self.cache.remove_entry(prefix, self.cx),
            _ => self.cache.store(self.scope, prefix, record, self.cx),
        }
    }

    fn start_listing(&mut self, event: SubscriptionEvent) {
        self.cache.scopes_mut().start_generation(self.scope);
        self.handle(event);
    }

    /// The whole scope has been listed, so the entries and exclusions that were left out are gone.
    fn finish_listing(&mut self) {
        let scope = self.scope;
        for carved in self.cache.standing().carve_outs_inside(scope) {
            self.cache.exclude(scope, carved, self.cx);
        }
        self.handle(SubscriptionEvent::TransferClosed);
        let (Some(subscription), Some(current)) = (self.subscription(), self.generation()) else {
            return;
        };
        let ended = subscription
            .exclusions()
            .iter()
            .filter(|(_, listed_in)| **listed_in != current);
        for excluded in ended.map(|(prefix, _)| *prefix).collect::<Vec<_>>() {
            self.cache.include(scope, excluded);
        }
        self.cache
            .remove_entries(scope, scope, |_, entry| entry.owner != current, self.cx);
    }

    /// Whether the scope has an entry or an exclusion that `records` do not list.
    fn has_entries_beyond(&self, records: &[Record]) -> bool {
        let (Some(subscription), Some(current)) = (self.subscription(), self.generation()) else {
            return false;
        };
        let prefix_of = |record: &Record| record.prefix.eid_prefix();
        let listed: BTreeSet<_> = records.iter().filter_map(prefix_of).collect();
        let excluding = records.iter().filter(|record| is_send_map_request(record));
        let excluded: BTreeSet<_> = excluding.filter_map(prefix_of).collect();
        let entries = (self.cache.entries().learned_within(self.scope))
            .filter(|(prefix, entry)| entry.owner == current && !listed.contains(prefix));
        let exclusions = subscription
            .exclusions()
            .keys()
            .filter(|prefix| !excluded.contains(prefix));
        (entries.map(|(prefix, _)| prefix).chain(exclusions.copied()))
            .any(|prefix| prefix != self.scope && !self.cache.standing().is_carved_out(prefix))
    }

    fn handle(&mut self, event: SubscriptionEvent) {
        self.cache
            .scopes_mut()
            .update(self.scope, |subscription| subscription.handle(event));
    }

    fn subscription(&self) -> Option<&Subscription> {
        self.cache.scopes().subscription(self.scope)
    }

    fn is_transferring(&self) -> bool {
        self.subscription()
            .is_some_and(Subscription::is_transferring)
    }

    fn generation(&self) -> Option<u64> {
        Some(self.cache.scopes().get(&self.scope)?.owner().generation)
    }
}
