//! Putting what a subscription says into the map-cache.

use std::collections::BTreeSet;

use rand::Rng;
use waypost_wire::{EidPrefix, Key, Record};

use super::Itr;
use super::attempts::Attempt;
use super::holding::{Holding, Source, Stream};
use super::notify::Notification;
use super::queries::Kind;
use crate::Reject;
use crate::context::Context;
use crate::pubsub::{self, is_send_map_request};

/// A confirmation with no record for its scope and fewer bytes than this is taken to be complete.
const SHORT_CONFIRMATION: usize = 512;
/// The most holes in one subscription.
const MAX_HOLES: usize = 4096;

impl Itr {
    /// Takes an authentic confirmation of `scope`, whose nonce is newer than any held for it.
    pub(super) fn confirmed(
        &mut self,
        message: Notification<'_>,
        attempt: &Attempt,
        scope: EidPrefix,
        key: Option<Key>,
        cx: &mut Context,
    ) {
        let (nonce, records) = (message.notify.nonce, &message.notify.records[..]);
        let earlier = self.holdings.stream(scope).map(|stream| stream.nonce);
        if earlier.is_none() && !self.adopt(scope, attempt, message, cx) {
            match self.enclosing(scope).filter(|_| self.settings.single_nonce) {
                // The Map-Server has put this one in the place of the wider one.
                Some(wider) => self.ask(wider, Kind::Resync, cx),
                None => drop(self.send_unsubscribe(scope, attempt.resolver, nonce, cx)),
            }
            return;
        }
        if let Some(stream) = self.holdings.stream_mut(scope) {
            (stream.resolver, stream.server) = (attempt.resolver, message.from.remote.ip());
            (stream.key, stream.removed, stream.withdrawn) = (key, false, false);
            stream.confirmed_at = cx.now;
        }
        self.holdings.advance(scope, nonce, records, cx.now);
        let refresh = self
            .settings
            .refresh_interval
            .mul_f64(cx.rng.random_range(0.9..1.0));
        self.holdings.review_at(scope, cx.now + refresh);

        // A request that counts on shares its nonce with the publication that may have crossed it.
        // Under a single nonce that can be one of a subscription that only the Map-Server has.
        let shares_count = self.settings.single_nonce && attempt.counted;
        let maybe_publication =
            earlier.is_some_and(|earlier| shares_count || pubsub::follows(nonce, earlier));
        let complete = self.is_complete(scope, message, attempt);
        if let Some(stream) = self.holdings.stream_mut(scope) {
            // The answer to a refresh lists no mappings if the scope has grown large.
            let is_bare = records.iter().all(is_send_map_request);
            stream.large = is_bare || (stream.large && !complete);
        }
        if complete && !maybe_publication {
            self.start_afresh(scope, false);
            self.apply(scope, records, cx);
            self.finish(scope, cx);
        } else {
            self.apply(scope, records, cx);
            if complete && self.holds_more_than(scope, message) {
                self.ask(scope, Kind::Resync, cx);
            }
        }
        if let Some(stream) = self.holdings.stream_mut(scope) {
            stream.in_doubt |= shares_count && earlier.is_none() && !stream.transferring;
        }
        self.restore_carves(scope, message, cx);
        self.finish_misses(scope, cx);
    }

    /// Applies the records of one Map-Notify. They reach forwarding together, in one snapshot.
    pub(super) fn apply(&mut self, scope: EidPrefix, records: &[Record], cx: &mut Context) {
        let mut ends_transfer = false;
        // Of several records around the scope, the most specific speaks for it.
        let lengths = records
            .iter()
            .filter_map(|record| record.prefix.eid_prefix());
        let nearest = lengths
            .filter(|p| p.covers(scope))
            .map(|prefix| prefix.length())
            .max();
        for record in records {
            let Some(prefix) = record.prefix.eid_prefix() else {
                continue;
            };
            if prefix.covers(scope) && Some(prefix.length()) == nearest {
                ends_transfer |= self.apply_to_scope(scope, record, cx);
            } else if scope.covers(prefix) {
                self.apply_inside(scope, prefix, record, cx);
            }
        }
        if ends_transfer {
            self.finish(scope, cx);
            self.finish_misses(scope, cx);
        }
    }

    /// Makes `hole` a part of `scope` that its subscription does not serve.
    pub(super) fn open_hole(&mut self, scope: EidPrefix, hole: EidPrefix, cx: &mut Context) {
        let Some(holding) = self.holdings.scopes.get_mut(&scope) else {
            return;
        };
        let owner = holding.owner();
        let Some(stream) = holding.stream_mut() else {
            return;
        };
        let enclosed = stream.hole_around(hole).is_some_and(|wider| wider != hole);
        if enclosed {
            return;
        }
        if stream.holes.len() >= MAX_HOLES {
            return cx.counters.reject(Reject::SubscriptionsFull);
        }
        stream.holes.retain(|earlier, _| !hole.covers(*earlier));
        stream.holes.insert(hole, owner.tag);
        self.sweep(scope, hole, |prefix, _| prefix != hole, cx);
        if !self.holdings.scopes.contains_key(&hole) {
            self.cache.refer(hole, owner, cx);
        }
        self.wish_for_hole(scope, hole, cx);
    }

    /// Caches one record of a holding. Where there is no room, whatever covers it goes too.
    pub(super) fn store(
        &mut self,
        scope: EidPrefix,
        prefix: EidPrefix,
        record: &Record,
        cx: &mut Context,
    ) {
        let Some(holding) = self.holdings.scopes.get(&scope) else {
            return;
        };
        let (owner, overflowed) = (holding.owner(), holding.overflowed);
        let fits = match self.cache.contains(prefix) {
            true => !(overflowed && prefix == scope),
            false => !overflowed && (self.make_room(scope, cx) || prefix == scope),
        };
        if fits {
            return self.cache.set(prefix, record, owner, cx);
        }
        cx.counters.reject(Reject::CacheFull);
        self.cache
            .uncover(prefix, |wider, _| wider.length() > scope.length(), cx);
        self.cache.refer(scope, owner, cx);
        if let Some(holding) = self.holdings.scopes.get_mut(&scope) {
            holding.overflowed = true;
        }
    }

    /// The subscription that leaves no room for one to `scope`. Under a single nonce none overlap.
    fn enclosing(&self, scope: EidPrefix) -> Option<EidPrefix> {
        match self.settings.single_nonce {
            true => self
                .holdings
                .subscription_around(scope)
                .map(|(wider, _)| wider),
            false => self.holdings.serving(scope),
        }
    }

    /// Takes up a new subscription. False if another one already serves its scope.
    fn adopt(
        &mut self,
        scope: EidPrefix,
        attempt: &Attempt,
        message: Notification<'_>,
        cx: &mut Context,
    ) -> bool {
        // The request was for a subscription that has been given up since.
        if matches!(attempt.kind, Kind::Refresh | Kind::Resync)
            && self.holdings.stream(attempt.prefix).is_none()
        {
            return false;
        }
        if let Some(wider) = self.enclosing(scope) {
            if !self.is_husk(wider) {
                return false;
            }
            self.cancel_subscription(wider, cx);
            self.release(wider, cx);
        }
        let around = self.holdings.scopes.covering(scope);
        let plain = around.filter(|(wider, holding)| *wider != scope && holding.stream().is_none());
        let plain = plain.map(|(wider, _)| wider).next();
        if let Some(wider) = plain {
            self.release(wider, cx);
        }
        let stream = Stream::new(attempt.resolver, message.notify.nonce, cx.now);
        self.holdings
            .hold(scope, Source::Subscription(Box::new(stream)), cx.now);
        self.absorb(scope, |_| true, cx);
        self.wishes.granted(scope);
        true
    }

    /// Whether the message, if it is a confirmation, lists everything in the scope.
    fn is_complete(&self, scope: EidPrefix, message: Notification<'_>, attempt: &Attempt) -> bool {
        let records = &message.notify.records;
        let covers = |record: &&Record| record.prefix.eid_prefix().is_some_and(|p| p.covers(scope));
        match records.iter().find(covers) {
            Some(record) => !is_send_map_request(record),
            None if attempt.kind == Kind::Subscribe && !attempt.held => true,
            None => {
                self.holdings
                    .stream(scope)
                    .is_some_and(|stream| !stream.large)
                    && !records.iter().all(is_send_map_request)
                    && message.from.bytes.len() < SHORT_CONFIRMATION
            }
        }
    }

    fn holds_more_than(&self, scope: EidPrefix, message: Notification<'_>) -> bool {
        let Some(holding) = self.holdings.scopes.get(&scope) else {
            return false;
        };
        let listed = |as_hole: bool| -> BTreeSet<EidPrefix> {
            let records = message
                .notify
                .records
                .iter()
                .filter(|record| is_send_map_request(record) || !as_hole);
            records
                .filter_map(|record| record.prefix.eid_prefix())
                .collect()
        };
        let (prefixes, referrals) = (listed(false), listed(true));
        let entries = self
            .cache
            .learned_within(scope)
            .filter(|(prefix, mapping)| mapping.owner == holding.tag && !prefixes.contains(prefix));
        let holes = holding
            .stream()
            .into_iter()
            .flat_map(|stream| stream.holes.keys().copied());
        (entries
            .map(|(prefix, _)| prefix)
            .chain(holes.filter(|hole| !referrals.contains(hole))))
        .any(|prefix| prefix != scope && !self.wishes.is_carved(prefix))
    }

    /// From here on, entries that are not repeated count as stale.
    fn start_afresh(&mut self, scope: EidPrefix, transfer: bool) {
        let tag = self.holdings.new_tag();
        let Some(holding) = self.holdings.scopes.get_mut(&scope) else {
            return;
        };
        (holding.tag, holding.overflowed) = (tag, false);
        if let Some(stream) = holding.stream_mut() {
            (stream.transferring, stream.large) = (transfer, transfer);
            stream.in_doubt = false;
        }
    }

    /// All of the scope has been said, so what was not repeated is gone.
    fn finish(&mut self, scope: EidPrefix, cx: &mut Context) {
        for hole in self.wishes.carved_inside(scope) {
            self.open_hole(scope, hole, cx);
        }
        let Some(Holding {
            tag,
            source: Source::Subscription(stream),
            ..
        }) = self.holdings.scopes.get_mut(&scope)
        else {
            return;
        };
        let tag = *tag;
        stream.transferring = false;
        let mended = stream
            .holes
            .iter()
            .filter(|(_, said)| **said != tag)
            .map(|(hole, _)| *hole);
        for hole in mended.collect::<Vec<EidPrefix>>() {
            self.mend_hole(scope, hole, cx);
        }
        self.sweep(scope, scope, |_, mapping| mapping.owner != tag, cx);
    }

    /// Returns whether the record ends a transfer.
    fn apply_to_scope(&mut self, scope: EidPrefix, record: &Record, cx: &mut Context) -> bool {
        if is_send_map_request(record) {
            self.start_afresh(scope, true);
            // What is cached goes on being used. Elsewhere packets wait, and so never go astray.
            if !self.cache.contains(scope) {
                self.store(scope, scope, record, cx);
            }
            return false;
        }
        self.drop_stopgaps(scope, scope, cx);
        let withdrawn = record.ttl_minutes == 0;
        if withdrawn {
            self.cache.remove(scope, cx);
        } else {
            self.store(scope, scope, record, cx);
        }
        self.holdings.stream_mut(scope).is_some_and(|stream| {
            stream.withdrawn = withdrawn;
            stream.transferring
        })
    }

    fn apply_inside(
        &mut self,
        scope: EidPrefix,
        prefix: EidPrefix,
        record: &Record,
        cx: &mut Context,
    ) {
        if is_send_map_request(record) {
            return self.open_hole(scope, prefix, cx);
        }
        let Some(holding) = self.holdings.scopes.get(&scope) else {
            return;
        };
        if let Some(stream) = holding.stream()
            && let Some(hole) = stream.hole_around(prefix)
        {
            // Holes are listed first, so one that was not repeated has been mended.
            let stands = stream.holes.get(&hole) == Some(&holding.tag) || record.ttl_minutes == 0;
            if stands || self.wishes.is_carved(hole) {
                return;
            }
            self.mend_hole(scope, hole, cx);
        }
        self.drop_stopgaps(scope, prefix, cx);
        if record.ttl_minutes == 0 {
            self.cache.remove(prefix, cx);
        } else {
            self.store(scope, prefix, record, cx);
        }
    }

    fn mend_hole(&mut self, scope: EidPrefix, hole: EidPrefix, cx: &mut Context) {
        if let Some(stream) = self.holdings.stream_mut(scope) {
            stream.holes.remove(&hole);
        }
        self.wishes.hole_closed(hole);
        self.absorb(scope, |inner| hole.covers(inner), cx);
    }

    /// Drops the plain answers in `prefix` that stood in for the subscription.
    fn drop_stopgaps(&mut self, scope: EidPrefix, prefix: EidPrefix, cx: &mut Context) {
        let inner = self
            .holdings
            .scopes
            .within(prefix)
            .filter(|(host, holding)| {
                holding.stream().is_none() && self.holdings.serving(*host) == Some(scope)
            });
        let hosts: Vec<EidPrefix> = inner.map(|(host, _)| host).collect();
        hosts.into_iter().for_each(|host| self.release(host, cx));
    }

    /// Asks again for the carve-outs that the Map-Server does not list.
    fn restore_carves(&mut self, scope: EidPrefix, message: Notification<'_>, cx: &mut Context) {
        for hole in self.wishes.carved_inside(scope) {
            if !message.prefixes().any(|prefix| prefix == hole) {
                self.open_hole(scope, hole, cx);
                self.ask(hole, Kind::Unsubscribe, cx);
            }
        }
    }
}
