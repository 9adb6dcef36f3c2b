//! What the Map-Server knows about a prefix, as records that an ITR can safely cache.
//!
//! An answer has a scope: one record for exactly that prefix, and one for everything inside it.
//! An ITR therefore never holds a prefix without its more-specifics (RFC 9301 §5.5).

use waypost_wire::{Action, EidPrefix, Record};

use super::registry::{Registration, Registry};
use crate::MapServerSettings;
use crate::prefix_map::{PrefixMap, widest_clear};

/// What a message needs besides its records: a Map-Notify's header and its longest MAC.
pub(super) const NOTIFY_OVERHEAD: usize = 16 + 32;
/// RFC 9301 §8.3, for a site's prefix that nobody registers; also used for refusals.
pub(super) const SHORT_TTL_MINUTES: u32 = 1;

#[derive(Default)]
pub(super) struct Database {
    pub registry: Registry,
    site_prefixes: PrefixMap<()>,
    /// Indexes into the settings' delegations.
    pub delegated: PrefixMap<usize>,
    temporary_ttl_minutes: u32,
}

/// The room left in a message.
pub(super) struct Room {
    bytes: usize,
    records: usize,
}

impl Room {
    pub fn new(bytes: usize) -> Self {
        Self { bytes, records: 0 }
    }

    /// Takes the room for `record`, if there is any. A first record always goes.
    pub fn take(&mut self, record: &Record) -> bool {
        let length = record.encoded_len();
        let fits =
            self.records == 0 || (length <= self.bytes && self.records < waypost_wire::MAX_RECORDS);
        if fits {
            self.bytes = self.bytes.saturating_sub(length);
            self.records += 1;
        }
        fits
    }
}

impl Database {
    pub fn configure(&mut self, settings: &MapServerSettings) {
        self.site_prefixes = PrefixMap::default();
        for &prefix in settings.sites.iter().flat_map(|site| &site.prefixes) {
            self.site_prefixes.insert(prefix, ());
        }
        self.delegated = PrefixMap::default();
        for (index, delegation) in settings.delegations.iter().enumerate() {
            delegation
                .prefixes
                .iter()
                .for_each(|&prefix| self.delegated.insert(prefix, index));
        }
        let minutes = settings.temporary_ttl.as_secs().div_ceil(60).max(1);
        self.temporary_ttl_minutes = u32::try_from(minutes).unwrap_or(u32::MAX);
    }

    /// The longest registered prefix that covers `prefix`.
    pub fn cover(&self, prefix: EidPrefix) -> Option<(EidPrefix, &Registration)> {
        self.registry.prefixes.covering(prefix).next()
    }

    /// The outermost site prefix around `prefix`.
    pub fn site_prefix(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        self.site_prefixes
            .covering(prefix)
            .last()
            .map(|(site_prefix, ())| site_prefix)
    }

    pub fn is_unregistered(&self, scope: EidPrefix) -> bool {
        self.cover(scope).is_none() && !self.registry.prefixes.has_inside(scope)
    }

    /// The scope that answers `requested`, no shorter than `shortest`: the best match if that and
    /// its more-specifics fit in `bytes`, or else the widest prefix that has none.
    pub fn scope(&self, requested: EidPrefix, shortest: u8, bytes: usize) -> EidPrefix {
        let occupied = |prefix: EidPrefix| {
            self.registry.prefixes.has_inside(prefix) || self.delegated.has_inside(prefix)
        };
        if let Some((cover, _)) = self.cover(requested) {
            let widest = requested.widened(cover.length().max(shortest));
            if self.statement(widest, &[], bytes).is_some() {
                return widest;
            }
            return widest_clear(requested, widest.length(), occupied);
        }
        match self.site_prefix(requested) {
            Some(site) => widest_clear(requested, site.length().max(shortest), occupied),
            // RFC 9301 §8.4: the least specific prefix that holds no EID-prefix.
            None => widest_clear(requested, shortest, |prefix| {
                occupied(prefix) || self.site_prefixes.has_inside(prefix)
            }),
        }
    }

    /// The record for `scope` and then those for all inside it, if they fit in `bytes`.
    pub fn statement(
        &self,
        scope: EidPrefix,
        carved: &[EidPrefix],
        bytes: usize,
    ) -> Option<Vec<Record>> {
        let registered = (self.registry.prefixes.inside(scope))
            .filter(|(prefix, _)| !self.is_in_hole(*prefix, carved))
            .map(|(_, registration)| registration.mapping.clone());
        let holes = self.holes(scope, carved).map(|hole| self.referral(hole));
        let mut room = Room::new(bytes);
        (std::iter::once(self.scope_record(scope))
            .chain(holes)
            .chain(registered))
        .map(|record| room.take(&record).then_some(record))
        .collect()
    }

    /// The mapping that covers `scope`, cut down to it.
    pub fn covering_record(&self, scope: EidPrefix) -> Option<Record> {
        let (_, registration) = self.cover(scope)?;
        Some(Record {
            prefix: scope.into(),
            ..registration.mapping.clone()
        })
    }

    pub fn scope_record(&self, scope: EidPrefix) -> Record {
        self.covering_record(scope).unwrap_or_else(|| {
            Record::negative(scope, Action::NativelyForward, self.temporary_ttl_minutes)
        })
    }

    pub fn referral(&self, prefix: EidPrefix) -> Record {
        Record::negative(prefix, Action::SendMapRequest, self.temporary_ttl_minutes)
    }

    /// The parts of `scope` that a subscription to it does not serve.
    pub fn holes(&self, scope: EidPrefix, carved: &[EidPrefix]) -> impl Iterator<Item = EidPrefix> {
        carved
            .iter()
            .copied()
            .chain(self.delegated.inside(scope).map(|(prefix, _)| prefix))
    }

    pub fn is_in_hole(&self, prefix: EidPrefix, carved: &[EidPrefix]) -> bool {
        carved.iter().any(|hole| hole.covers(prefix))
            || (!self.delegated.is_empty() && self.delegated.covering(prefix).next().is_some())
    }
}

pub(super) fn withdrawal(prefix: EidPrefix) -> Record {
    Record::negative(prefix, Action::NoAction, 0)
}
