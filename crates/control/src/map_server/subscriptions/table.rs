//! The subscriptions, found by xTR, by scope and by deadline.

use std::collections::{BTreeMap, BTreeSet};

use slab::Slab;
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{EidPrefix, XtrId};

use crate::map_server::database::ServedMappings;
use crate::prefix_map::PrefixMap;
use crate::pubsub::publisher::{Next, Subscription, SubscriptionId};
use crate::view::PAGE;
use crate::{Cursor, Page, SubscriberRow};

struct Slot {
    subscription: Subscription,
    alarm: Alarm,
    /// It is in the table's `changed`.
    changed: bool,
}

#[derive(Default)]
pub(crate) struct SubscriptionTable {
    slots: Slab<Slot>,
    by_xtr: BTreeMap<XtrId, BTreeMap<EidPrefix, SubscriptionId>>,
    by_scope: PrefixMap<BTreeSet<SubscriptionId>>,
    timers: Timers<SubscriptionId>,
    /// Those that have changes to publish once the present message is handled.
    changed: Vec<SubscriptionId>,
}

impl SubscriptionTable {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// How many subscriptions the xTR has.
    pub fn count(&self, xtr_id: XtrId) -> usize {
        self.by_xtr.get(&xtr_id).map_or(0, BTreeMap::len)
    }

    pub fn get(&self, id: SubscriptionId) -> Option<&Subscription> {
        Some(&self.slots.get(id.0)?.subscription)
    }

    pub fn get_mut(&mut self, id: SubscriptionId) -> Option<&mut Subscription> {
        Some(&mut self.slots.get_mut(id.0)?.subscription)
    }

    pub fn ids(&self, wanted: impl Fn(&Subscription) -> bool) -> Vec<SubscriptionId> {
        let all = self.slots.iter().map(|(_, slot)| &slot.subscription);
        all.filter(|s| wanted(s)).map(Subscription::id).collect()
    }

    pub fn find(&self, xtr_id: XtrId, scope: EidPrefix) -> Option<&Subscription> {
        self.get(*self.by_xtr.get(&xtr_id)?.get(&scope)?)
    }

    pub fn of_xtr(&self, xtr_id: XtrId) -> impl Iterator<Item = &Subscription> {
        let scopes = self.by_xtr.get(&xtr_id).into_iter().flatten();
        scopes.filter_map(|(_, id)| self.get(*id))
    }

    /// The xTR's subscriptions that are less specific than `prefix`, longest first.
    pub fn around(&self, xtr_id: XtrId, prefix: EidPrefix) -> impl Iterator<Item = &Subscription> {
        let scopes = self.by_xtr.get(&xtr_id);
        let lengths = (0..prefix.length()).rev();
        lengths.filter_map(move |length| self.get(*scopes?.get(&prefix.widened(length))?))
    }

    /// The xTR's subscriptions that are more specific than `prefix`.
    pub fn inside(&self, xtr_id: XtrId, prefix: EidPrefix) -> impl Iterator<Item = &Subscription> {
        let scopes = self.by_xtr.get(&xtr_id).into_iter();
        (scopes.flat_map(move |scopes| scopes.range(prefix..=EidPrefix::host(prefix.last()))))
            .filter(move |(scope, _)| **scope != prefix)
            .filter_map(|(_, id)| self.get(*id))
    }

    pub fn insert(&mut self, make: impl FnOnce(SubscriptionId) -> Subscription) -> SubscriptionId {
        let id = SubscriptionId(self.slots.vacant_key());
        let subscription = make(id);
        let (xtr_id, scope) = (subscription.xtr_id(), subscription.scope());
        self.by_xtr.entry(xtr_id).or_default().insert(scope, id);
        self.by_scope.get_or_default(scope).insert(id);
        self.slots.insert(Slot {
            subscription,
            alarm: Alarm::default(),
            changed: false,
        });
        self.schedule(id);
        id
    }

    pub fn remove(&mut self, id: SubscriptionId) -> Option<Subscription> {
        let mut slot = self.slots.try_remove(id.0)?;
        self.timers.cancel(id, &mut slot.alarm);
        let (xtr_id, scope) = (slot.subscription.xtr_id(), slot.subscription.scope());
        let scopes = self.by_xtr.entry(xtr_id).or_default();
        scopes.remove(&scope);
        if scopes.is_empty() {
            self.by_xtr.remove(&xtr_id);
        }
        let ids = self.by_scope.get_or_default(scope);
        ids.remove(&id);
        if ids.is_empty() {
            self.by_scope.remove(&scope);
        }
        Some(slot.subscription)
    }

    /// Tells every subscription that `prefix` is inside of, or is the best match for. Returns how
    /// many it concerns.
    pub fn mapping_changed(
        &mut self,
        prefix: EidPrefix,
        database: &ServedMappings,
        expires: Moment,
    ) -> usize {
        let covered = (self.by_scope.inside(prefix)).filter(|(scope, _)| {
            database
                .best_match(*scope)
                .is_none_or(|best| best.covers(prefix))
        });
        let mut subscribers = 0;
        for &id in (self.by_scope.covering(prefix).chain(covered)).flat_map(|(_, ids)| ids) {
            if let Some(slot) = self.slots.get_mut(id.0)
                && let Some(next) = slot.subscription.mapping_changed(prefix, database, expires)
            {
                subscribers += 1;
                if next == Next::Publish && !std::mem::replace(&mut slot.changed, true) {
                    self.changed.push(id);
                }
            }
        }
        subscribers
    }

    pub fn take_changed(&mut self) -> Vec<SubscriptionId> {
        for id in &self.changed {
            if let Some(slot) = self.slots.get_mut(id.0) {
                slot.changed = false;
            }
        }
        std::mem::take(&mut self.changed)
    }

    /// Must follow whatever can bring a subscription's deadline forward, and [`Self::take_due`].
    pub fn schedule(&mut self, id: SubscriptionId) {
        if let Some(slot) = self.slots.get_mut(id.0) {
            (self.timers).wake_by(id, &mut slot.alarm, slot.subscription.next_deadline());
        }
    }

    pub fn take_due(&mut self, now: Moment) -> Vec<SubscriptionId> {
        let due = self.timers.due(now);
        for &id in &due {
            if let Some(slot) = self.slots.get_mut(id.0) {
                self.timers.cancel(id, &mut slot.alarm);
            }
        }
        due
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    pub fn rows(
        &self,
        database: &ServedMappings,
        from: Cursor,
        now: Moment,
    ) -> Page<SubscriberRow> {
        let index = from.index + PAGE;
        let page = (from.index..index).filter_map(|id| self.get(SubscriptionId(id)));
        let prefix = None;
        Page {
            rows: page
                .map(|subscription| subscription.row(database, now))
                .collect(),
            next: (index < self.slots.capacity()).then_some(Cursor { prefix, index }),
        }
    }
}
