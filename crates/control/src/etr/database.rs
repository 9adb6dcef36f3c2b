//! The EID-to-RLOC database: what this site registers, with which locators, and what forwarding
//! takes to be local.

use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{Change, LocalEid, LocatorSet, PrefixTrie, Presence};
use waypost_time::Moment;
use waypost_wire::{EidPrefix, Locator, MAX_LOCATORS, Record};

use crate::context::Context;

/// The 'use-LSB' timer of RFC 9300 §13.1.
const STATUS_BITS_OFF_FOR: Duration = Duration::from_secs(5 * 60);

/// The fields of a record other than its prefix and locators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct RecordFields {
    pub ttl_minutes: u32,
    pub map_version: u16,
}

impl RecordFields {
    pub const WITHDRAWAL: Self = Self {
        ttl_minutes: 0,
        map_version: 0,
    };

    pub fn record(self, prefix: EidPrefix, locators: &[Locator]) -> Record {
        Record {
            authoritative: true,
            map_version: self.map_version,
            ..Record::positive(prefix, locators.to_vec(), self.ttl_minutes)
        }
    }
}

/// Where a prefix is. It is to be registered if it has `fields`.
pub(super) struct DatabaseState {
    pub presence: Presence,
    pub map_version: u16,
    pub fields: Option<RecordFields>,
}

#[derive(Default)]
pub(super) struct Database {
    registered: PrefixTrie<RecordFields>,
    local: PrefixTrie<LocalEid>,
    site_locators: Vec<Locator>,
    /// `site_locators` with their paths, which probing marks up or down.
    siblings: Option<Arc<LocatorSet>>,
    /// Ours and the site's other xTRs', in address order (RFC 9301 §5.5). Empty while we have
    /// no RLOC.
    locators: Vec<Locator>,
    status_bits: Option<u32>,
    /// The bits are not sent until then: a sender may have cached a record that lists the
    /// locators in another order, and would mark the wrong one down.
    status_bits_off_until: Option<Moment>,
    ever_had_locators: bool,
}

impl Database {
    pub fn registered(&self) -> &PrefixTrie<RecordFields> {
        &self.registered
    }

    pub fn local(&self) -> &PrefixTrie<LocalEid> {
        &self.local
    }

    pub fn locators(&self) -> &[Locator] {
        &self.locators
    }

    pub fn siblings(&self) -> Option<&Arc<LocatorSet>> {
        self.siblings.as_ref()
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.status_bits_off_until
    }

    /// Returns whether what is registered has changed.
    pub fn set(
        &mut self,
        prefix: EidPrefix,
        state: Option<DatabaseState>,
        cx: &mut Context,
    ) -> bool {
        cx.snapshot_changed = true;
        let presence = state.as_ref().map(|entry| entry.presence.clone());
        if presence.as_ref() != self.local.get(prefix).map(|local| &local.presence) {
            cx.change(Change::Local { prefix, presence });
        }
        let Some(DatabaseState {
            presence,
            map_version,
            fields,
        }) = state
        else {
            self.local.remove(prefix);
            return self.registered.remove(prefix).is_some();
        };
        let map_version = if cx.reachability.map_versions {
            map_version
        } else {
            0
        };
        let locator_status = self.status_bits;
        self.local.insert(
            prefix,
            LocalEid {
                presence,
                map_version,
                locator_status,
            },
        );
        match fields {
            Some(fields) => self.registered.insert(prefix, fields) != Some(fields),
            None => self.registered.remove(prefix).is_some(),
        }
    }

    pub fn set_site_locators(&mut self, locators: Vec<Locator>, cx: &mut Context) {
        self.siblings = (!locators.is_empty()).then(|| cx.locators.set(&locators));
        self.site_locators = locators;
    }

    /// Follows our RLOCs and the siblings' state. Returns whether the locators have changed.
    pub fn update_locators(&mut self, cx: &mut Context) -> bool {
        let locators = self.current_locators(cx);
        let changed = locators != self.locators;
        let renumbered = !(locators.iter().map(|locator| &locator.address))
            .eq(self.locators.iter().map(|locator| &locator.address));
        if renumbered && self.ever_had_locators && cx.reachability.locator_status_bits {
            self.status_bits_off_until = Some(cx.now + STATUS_BITS_OFF_FOR);
        }
        self.ever_had_locators |= !locators.is_empty();
        self.locators = locators;
        self.update_status_bits(cx);
        changed
    }

    fn current_locators(&self, cx: &Context) -> Vec<Locator> {
        let mut ours = cx
            .rlocs
            .iter()
            .filter_map(|rloc| cx.nat.locator(rloc))
            .peekable();
        if ours.peek().is_none() {
            return Vec::new();
        }
        let siblings = self.site_locators.iter().map(|locator| {
            let path = locator
                .address
                .ip()
                .and_then(|address| cx.locators.path(address));
            Locator {
                reachable: path.is_none_or(|path| path.is_reachable()),
                ..locator.clone()
            }
        });
        // `site_locators` may list our own address too. The sort is stable, so our entry is kept.
        let mut locators: Vec<_> = ours.chain(siblings).take(MAX_LOCATORS).collect();
        locators.sort_by_key(|locator| locator.address.ip());
        locators.dedup_by_key(|locator| locator.address.ip());
        locators
    }

    fn update_status_bits(&mut self, cx: &mut Context) {
        self.status_bits_off_until.take_if(|until| *until <= cx.now);
        let in_use = cx.reachability.locator_status_bits
            && self.status_bits_off_until.is_none()
            && !self.locators.is_empty();
        // Bits past our list are set: a Map-Server may have merged it into a longer one.
        let down = self
            .locators
            .iter()
            .zip(0..u32::BITS)
            .filter(|(locator, _)| !locator.reachable);
        let bits = in_use.then(|| down.fold(u32::MAX, |bits, (_, ordinal)| bits & !(1 << ordinal)));
        if bits != self.status_bits {
            self.status_bits = bits;
            self.local = (self.local.iter())
                .map(|(prefix, eid)| {
                    (
                        prefix,
                        LocalEid {
                            locator_status: bits,
                            ..eid.clone()
                        },
                    )
                })
                .collect();
            cx.snapshot_changed = true;
        }
    }
}
