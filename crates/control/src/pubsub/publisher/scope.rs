//! The records that describe a prefix, in a form that an ITR can safely cache.

use waypost_wire::{Action, EidPrefix, MAX_RECORDS, Record};

/// What a Map-Notify needs besides its records: its header and the longest MAC.
pub(crate) const NOTIFY_OVERHEAD: usize = 16 + 32;

/// What a subscription reads of the Map-Server's tables.
pub(crate) trait Mappings {
    /// The mapping registered for exactly `prefix`.
    fn registered(&self, prefix: EidPrefix) -> Option<Record>;

    /// The longest registered mapping that covers `prefix`, cut down to it.
    fn covering(&self, prefix: EidPrefix) -> Option<Record>;

    /// The registered more-specifics of `prefix` that sort before `end`, in order.
    fn inside(
        &self,
        prefix: EidPrefix,
        end: Option<EidPrefix>,
    ) -> Box<dyn DoubleEndedIterator<Item = (EidPrefix, Record)> + '_>;

    /// The more-specifics of `prefix` that are delegated to other Map-Servers.
    fn delegated_inside(&self, prefix: EidPrefix) -> Box<dyn Iterator<Item = EidPrefix> + '_>;

    fn is_delegated(&self, prefix: EidPrefix) -> bool;

    fn negative_ttl_minutes(&self) -> u32;
}

/// A prefix, less the parts that are excluded from it, as the mappings now are.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub mappings: &'a dyn Mappings,
    pub prefix: EidPrefix,
    pub carved_out: &'a [EidPrefix],
}

impl<'a> Scope<'a> {
    pub fn whole(mappings: &'a dyn Mappings, prefix: EidPrefix) -> Self {
        Self {
            mappings,
            prefix,
            carved_out: &[],
        }
    }

    /// The scope's own record and then those for everything inside it, if they fit in `bytes`. An
    /// ITR must never cache a prefix without its more-specifics (RFC 9301 §5.5).
    pub fn records(self, bytes: usize) -> Option<Vec<Record>> {
        let excluded = self.excluded().map(|prefix| self.send_map_request(prefix));
        let registered = self.registered(None).map(|(_, record)| record);
        let records = [self.own_record()].into_iter().chain(excluded);
        let mut room = MessageRoom::new(bytes);
        (records.chain(registered))
            .map(|record| room.take(&record).then_some(record))
            .collect()
    }

    pub(super) fn own_record(self) -> Record {
        let ttl = self.mappings.negative_ttl_minutes();
        (self.mappings.covering(self.prefix))
            .unwrap_or_else(|| Record::negative(self.prefix, Action::NativelyForward, ttl))
    }

    /// The record that makes the ITR ask before it forwards to anything in `prefix`.
    pub(super) fn send_map_request(self, prefix: EidPrefix) -> Record {
        let ttl = self.mappings.negative_ttl_minutes();
        Record::negative(prefix, Action::SendMapRequest, ttl)
    }

    /// The registered more-specifics that sort before `end` and are not excluded.
    pub(super) fn registered(
        self,
        end: Option<EidPrefix>,
    ) -> impl DoubleEndedIterator<Item = (EidPrefix, Record)> + 'a {
        (self.mappings.inside(self.prefix, end)).filter(move |(prefix, _)| !self.excludes(*prefix))
    }

    pub(super) fn excluded(self) -> impl Iterator<Item = EidPrefix> + 'a {
        let carved_out = self.carved_out.iter().copied();
        carved_out.chain(self.mappings.delegated_inside(self.prefix))
    }

    pub(super) fn excludes(self, prefix: EidPrefix) -> bool {
        self.carved_out.iter().any(|carved| carved.covers(prefix))
            || self.mappings.is_delegated(prefix)
    }

    pub(super) fn is_covered(self) -> bool {
        self.mappings.covering(self.prefix).is_some()
    }

    /// Whether nothing is registered in or around it.
    pub(super) fn is_unregistered(self) -> bool {
        !self.is_covered() && self.mappings.inside(self.prefix, None).next().is_none()
    }
}

/// The room left for records in one message.
pub(crate) struct MessageRoom {
    bytes: usize,
    records: usize,
}

impl MessageRoom {
    pub fn new(bytes: usize) -> Self {
        Self { bytes, records: 0 }
    }

    /// Takes the room for `record`, if there is any. A first record always goes.
    pub fn take(&mut self, record: &Record) -> bool {
        let length = record.encoded_len();
        let fits = self.records == 0 || (length <= self.bytes && self.records < MAX_RECORDS);
        if fits {
            self.bytes = self.bytes.saturating_sub(length);
            self.records += 1;
        }
        fits
    }
}

/// The record with TTL 0 that removes `prefix` from a map-cache.
pub(crate) fn withdrawal(prefix: EidPrefix) -> Record {
    Record::negative(prefix, Action::NoAction, 0)
}
