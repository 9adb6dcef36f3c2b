//! The entries that forwarding reads. Every real change to them is reported.

use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{Change, Forwarding, Mapping, Origin, PrefixTrie, UseFlag};
use waypost_time::Moment;
use waypost_wire::{Action, Eid, EidPrefix, Record};

use crate::StaticMapping;
use crate::context::Context;

/// How long after an entry goes its locators are looked at, to free those that nothing lists.
const PRUNE_DELAY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(in crate::itr) struct Entries {
    mappings: PrefixTrie<Arc<Mapping>>,
    statics: Vec<EidPrefix>,
    prune_at: Option<Moment>,
}

/// Where an entry comes from. A scope takes a new generation whenever the Map-Server starts to list
/// all of it, so the entries that keep the old one were not listed again.
#[derive(Clone, Copy)]
pub(in crate::itr) struct Owner {
    pub origin: Origin,
    pub generation: u64,
}

impl Owner {
    /// For entries that belong to no scope.
    pub fn unscoped(origin: Origin) -> Self {
        Self {
            origin,
            generation: 0,
        }
    }
}

impl Entries {
    pub fn mappings(&self) -> &PrefixTrie<Arc<Mapping>> {
        &self.mappings
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.prune_at
    }

    pub fn learned(&self) -> usize {
        self.mappings.len() - self.statics.len()
    }

    pub fn contains(&self, prefix: EidPrefix) -> bool {
        self.mappings.get(prefix).is_some()
    }

    /// Whether a packet for `eid` would have to wait.
    pub fn misses(&self, eid: Eid) -> bool {
        self.mappings.longest_match(eid).is_none_or(|(_, mapping)| {
            matches!(
                mapping.forwarding,
                Forwarding::Negative(Action::SendMapRequest)
            )
        })
    }

    /// The entries that `scope` covers, apart from static ones.
    pub fn learned_within(&self, scope: EidPrefix) -> impl Iterator<Item = (EidPrefix, &Mapping)> {
        let entries = self
            .mappings
            .within(scope)
            .map(|(prefix, mapping)| (prefix, &**mapping));
        entries.filter(|(_, mapping)| mapping.origin != Origin::Static)
    }

    /// Whether any packet has used an entry in `scope` since the last call.
    pub fn take_used(&self, scope: EidPrefix) -> bool {
        self.learned_within(scope)
            .filter(|(_, mapping)| mapping.used.take())
            .count()
            > 0
    }

    /// Caches `record` under `prefix`, unless a static entry is there.
    pub fn set(&mut self, prefix: EidPrefix, record: &Record, owner: Owner, cx: &mut Context) {
        let old = self.mappings.get(prefix);
        if old.is_some_and(|old| old.origin == Origin::Static) && owner.origin != Origin::Static {
            return;
        }
        let forwarding = match record.locators.is_empty() {
            true => Forwarding::Negative(record.action),
            false => Forwarding::Encapsulate(cx.locators.set(&record.locators)),
        };
        let used = UseFlag::default();
        if old.is_some_and(|old| old.used.is_set()) {
            used.mark();
        }
        let renewal = old.is_some_and(|old| is_same(&old.forwarding, &forwarding));
        let mapping = Arc::new(Mapping {
            forwarding,
            origin: owner.origin,
            map_version: record.map_version,
            ttl_minutes: record.ttl_minutes,
            learned: old.map_or(cx.now, |old| old.learned),
            updated: cx.now,
            owner: owner.generation,
            used,
        });
        let replaced = self.mappings.insert(prefix, mapping.clone()).is_some();
        cx.snapshot_changed = true;
        if !renewal {
            cx.change(Change::Mapping {
                prefix,
                mapping: Some(mapping),
            });
            if replaced {
                self.prune_at.get_or_insert(cx.now + PRUNE_DELAY);
            }
        }
    }

    /// Makes packets for `prefix` wait for a Map-Request, and not follow a wider entry.
    pub fn set_send_map_request(&mut self, prefix: EidPrefix, owner: Owner, cx: &mut Context) {
        self.set(
            prefix,
            &Record::negative(prefix, Action::SendMapRequest, 1),
            owner,
            cx,
        );
    }

    pub fn remove(&mut self, prefix: EidPrefix, cx: &mut Context) {
        if self
            .mappings
            .get(prefix)
            .is_some_and(|mapping| mapping.origin != Origin::Static)
        {
            self.delete(prefix, cx);
        }
    }

    /// Removes the entries in `scope` that `stale` picks.
    pub fn remove_within(
        &mut self,
        scope: EidPrefix,
        stale: impl Fn(EidPrefix, &Mapping) -> bool,
        cx: &mut Context,
    ) {
        let entries = self
            .learned_within(scope)
            .filter(|(prefix, mapping)| stale(*prefix, mapping));
        let prefixes: Vec<EidPrefix> = entries.map(|(prefix, _)| prefix).collect();
        prefixes
            .into_iter()
            .for_each(|prefix| self.delete(prefix, cx));
    }

    /// Removes the entries that cover `prefix` and that `picked` picks. Without an entry of their
    /// own, packets for `prefix` would follow those to the wrong site.
    pub fn remove_covering(
        &mut self,
        prefix: EidPrefix,
        picked: impl Fn(EidPrefix, &Mapping) -> bool,
        cx: &mut Context,
    ) {
        let around = self
            .mappings
            .covering(prefix)
            .filter(|(wider, m)| picked(*wider, m));
        let prefixes: Vec<EidPrefix> = around.map(|(wider, _)| wider).collect();
        prefixes
            .into_iter()
            .for_each(|wider| self.remove(wider, cx));
    }

    /// Returns the prefixes that are no longer static.
    pub fn set_static(&mut self, wanted: &[StaticMapping], cx: &mut Context) -> Vec<EidPrefix> {
        let mut statics: Vec<EidPrefix> = wanted.iter().map(|mapping| mapping.prefix).collect();
        statics.sort();
        statics.dedup();
        let mut gone = std::mem::replace(&mut self.statics, statics);
        gone.retain(|prefix| self.statics.binary_search(prefix).is_err());
        gone.iter().for_each(|&prefix| self.delete(prefix, cx));
        for StaticMapping {
            prefix,
            locators,
            action,
        } in wanted
        {
            let mut record = Record::negative(*prefix, *action, u32::MAX);
            record.locators.clone_from(locators);
            self.set(*prefix, &record, Owner::unscoped(Origin::Static), cx);
        }
        gone
    }

    pub fn prune(&mut self, cx: &mut Context) {
        if self.prune_at.take_if(|at| *at <= cx.now).is_some() {
            cx.locators.prune();
        }
    }

    fn delete(&mut self, prefix: EidPrefix, cx: &mut Context) {
        self.mappings.remove(prefix);
        self.prune_at.get_or_insert(cx.now + PRUNE_DELAY);
        cx.change(Change::Mapping {
            prefix,
            mapping: None,
        });
    }
}

fn is_same(one: &Forwarding, other: &Forwarding) -> bool {
    match (one, other) {
        (Forwarding::Encapsulate(one), Forwarding::Encapsulate(other)) => Arc::ptr_eq(one, other),
        (Forwarding::Negative(one), Forwarding::Negative(other)) => one == other,
        _ => false,
    }
}
