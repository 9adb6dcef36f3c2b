//! What a subscriber has yet to acknowledge, and the next message that tells it.
//!
//! The outbox holds prefixes, not records: a message is made from the mappings as they are when it
//! is sent. Each one repeats what is still unacknowledged, so a lost message that is overtaken
//! costs nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use waypost_wire::{EidPrefix, MAX_RECORDS, Record};

use super::scope::{MessageRoom, Scope, withdrawal};

/// Past this many unacknowledged changes, the subscriber is sent its whole scope instead.
const MAX_PENDING: usize = 1 << 16;

/// Which record tells the subscriber about a pending prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RecordKind {
    /// The prefix's own mapping, or TTL 0.
    Registered,
    /// The mapping that covers the scope, or TTL 0.
    Cover,
    /// The mapping that covers the scope, or a negative one.
    Scope,
    /// Send-Map-Request, if the prefix is still excluded.
    Excluded,
}

struct Pending {
    kind: RecordKind,
    /// Rises with each change, so that the ack of an older message does not clear a newer change.
    version: u64,
    place: Place,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Unsent,
    InLastMessage,
    ToRepeat,
}

/// A scope too large for one message, sent from its last prefix backwards: more-specifics always
/// come before what covers them, and the scope's own record ends it.
struct Transfer {
    id: u64,
    /// The Send-Map-Request record that opens it is not yet acked. Nothing else is sent meanwhile.
    opening: bool,
    /// It only adds what is registered. It has no opening record, so the ITR drops nothing.
    additive: bool,
    lowest_acked: Option<EidPrefix>,
    lowest_sent: Option<EidPrefix>,
}

/// What one Map-Notify carried, and so what its ack clears from the outbox.
#[derive(Default)]
pub(super) struct Contents {
    versions: Vec<(EidPrefix, u64)>,
    /// The transfer's ID, and its lowest prefix in this message. The opening message has none.
    transferred: Option<(u64, Option<EidPrefix>)>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pending: BTreeMap<EidPrefix, Pending>,
    /// The pending prefixes in each [`Place`]. One that has gone elsewhere is skipped when reached.
    unsent: VecDeque<EidPrefix>,
    to_repeat: VecDeque<EidPrefix>,
    carried: Vec<EidPrefix>,
    transfer: Option<Transfer>,
    versions: u64,
}

impl Outbox {
    pub fn is_transferring(&self) -> bool {
        self.transfer.is_some()
    }

    /// Whether another message must follow once the last is acked.
    pub fn has_more(&mut self) -> bool {
        for queue in [&mut self.unsent, &mut self.to_repeat] {
            while queue
                .front()
                .is_some_and(|prefix| !self.pending.contains_key(prefix))
            {
                queue.pop_front();
            }
        }
        !self.unsent.is_empty() || !self.to_repeat.is_empty() || self.transfer.is_some()
    }

    /// After [`Self::compose`]: whether changes are left that no message has carried.
    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
            && self
                .transfer
                .as_ref()
                .is_none_or(|transfer| !transfer.opening)
    }

    /// Notes a change. Returns whether it should be sent now.
    pub fn add_change(&mut self, prefix: EidPrefix, kind: RecordKind, scope: Scope<'_>) -> bool {
        // A prefix that the transfer has yet to reach must not overtake its more-specifics.
        let has_more_specifics = || {
            scope.mappings.registered(prefix).is_some()
                && scope.mappings.inside(prefix, None).next().is_some()
        };
        if let Some(transfer) = &self.transfer
            && transfer.lowest_sent.is_none_or(|sent| prefix < sent)
            && (prefix == scope.prefix || has_more_specifics())
        {
            return false;
        }
        if self.pending.len() >= MAX_PENDING {
            self.take_pending();
            self.start_transfer(false, scope);
            return true;
        }
        self.enqueue(prefix, kind);
        (self.transfer.as_ref()).is_none_or(|transfer| !transfer.opening)
    }

    /// Puts the whole scope at the head of the queue, or starts to transfer it.
    pub fn add_scope(&mut self, scope: Scope<'_>, bytes: usize) {
        let Some(records) = scope.records(bytes) else {
            return self.start_transfer(false, scope);
        };
        self.transfer = None;
        let earlier = self.take_pending();
        for prefix in records.iter().filter_map(|r| r.prefix.eid_prefix()) {
            let kind = match prefix {
                _ if prefix == scope.prefix => RecordKind::Scope,
                _ if scope.excludes(prefix) => RecordKind::Excluded,
                _ => RecordKind::Registered,
            };
            self.enqueue(prefix, kind);
        }
        // Pending withdrawals are still sent, for an ITR that does not drop what a scope leaves out.
        for prefix in earlier.into_keys() {
            if !self.pending.contains_key(&prefix) {
                self.enqueue(prefix, RecordKind::Registered);
            }
        }
    }

    pub fn start_transfer(&mut self, additive: bool, scope: Scope<'_>) {
        self.versions += 1;
        self.transfer = Some(Transfer {
            id: self.versions,
            opening: !additive,
            additive,
            lowest_acked: None,
            lowest_sent: None,
        });
        // The transfer brings what is registered, in a safe order. Only withdrawals stay pending.
        self.pending.retain(|prefix, pending| {
            *prefix != scope.prefix
                && pending.kind == RecordKind::Registered
                && scope.mappings.registered(*prefix).is_none()
        });
        for excluded in scope.excluded() {
            self.enqueue(excluded, RecordKind::Excluded);
        }
    }

    /// Queues again what the last message carried and is not yet acked.
    pub fn requeue(&mut self) {
        for prefix in std::mem::take(&mut self.carried) {
            if let Some(pending) = self
                .pending
                .get_mut(&prefix)
                .filter(|p| p.place == Place::InLastMessage)
            {
                pending.place = Place::ToRepeat;
                self.to_repeat.push_back(prefix);
            }
        }
        // While new changes fill every message, nothing else takes acked prefixes off the queue.
        if self.to_repeat.len() > 2 * self.pending.len() + MAX_RECORDS {
            let mut seen = BTreeSet::new();
            let waits = |prefix: &EidPrefix| {
                self.pending
                    .get(prefix)
                    .is_some_and(|p| p.place == Place::ToRepeat)
            };
            self.to_repeat
                .retain(|prefix| waits(prefix) && seen.insert(*prefix));
        }
    }

    pub fn remove_inside(&mut self, carved_out: EidPrefix) {
        self.pending.retain(|prefix, _| !carved_out.covers(*prefix));
    }

    /// The next message: new changes, then unacknowledged ones, then more of the transfer.
    pub fn compose(&mut self, scope: Scope<'_>, bytes: usize) -> (Vec<Record>, Contents) {
        let mut contents = Contents::default();
        self.requeue();
        if let Some(transfer) = self.transfer.as_ref().filter(|transfer| transfer.opening) {
            contents.transferred = Some((transfer.id, None));
            return (vec![scope.send_map_request(scope.prefix)], contents);
        }
        let mut room = MessageRoom::new(bytes);
        let mut records = Vec::with_capacity(1);
        for (queue, place) in [
            (&mut self.unsent, Place::Unsent),
            (&mut self.to_repeat, Place::ToRepeat),
        ] {
            while let Some(&prefix) = queue.front() {
                if let Some(pending) = self.pending.get_mut(&prefix).filter(|p| p.place == place) {
                    let record = pending.kind.record(prefix, scope);
                    if !record.as_ref().is_none_or(|record| room.take(record)) {
                        return (records, contents);
                    }
                    records.extend(record);
                    pending.place = Place::InLastMessage;
                    contents.versions.push((prefix, pending.version));
                    self.carried.push(prefix);
                }
                queue.pop_front();
            }
        }
        if let Some(transfer) = &mut self.transfer
            && let Some(lowest) = transfer.fill(scope, &mut room, &mut records)
        {
            contents.transferred = Some((transfer.id, Some(lowest)));
        }
        (records, contents)
    }

    pub fn acknowledged(&mut self, contents: &Contents, scope: EidPrefix) {
        for (prefix, version) in &contents.versions {
            if (self.pending.get(prefix)).is_some_and(|pending| pending.version == *version) {
                self.pending.remove(prefix);
            }
        }
        if let Some((id, lowest)) = contents.transferred
            && let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.id == id)
        {
            transfer.opening = false;
            transfer.lowest_acked = transfer.lowest_acked.into_iter().chain(lowest).min();
            if transfer.lowest_acked == Some(scope) {
                self.transfer = None;
            }
        }
    }

    fn take_pending(&mut self) -> BTreeMap<EidPrefix, Pending> {
        (self.unsent, self.to_repeat, self.carried) = Default::default();
        std::mem::take(&mut self.pending)
    }

    fn enqueue(&mut self, prefix: EidPrefix, kind: RecordKind) {
        self.versions += 1;
        let pending = Pending {
            kind,
            version: self.versions,
            place: Place::Unsent,
        };
        if (self.pending.insert(prefix, pending))
            .is_none_or(|earlier| earlier.place != Place::Unsent)
        {
            self.unsent.push_back(prefix);
        }
    }
}

impl Transfer {
    /// Adds the records that fit below the acked part, and returns the lowest prefix added.
    fn fill(
        &mut self,
        scope: Scope<'_>,
        room: &mut MessageRoom,
        records: &mut Vec<Record>,
    ) -> Option<EidPrefix> {
        let inside = scope.registered(self.lowest_acked).rev();
        let inside = inside.map(|(prefix, record)| (prefix, Some(record)));
        let last = std::iter::once_with(|| match self.additive {
            true => (scope.prefix, scope.mappings.covering(scope.prefix)),
            false => (scope.prefix, Some(scope.own_record())),
        });
        let mut lowest = None;
        for (prefix, record) in inside.chain(last) {
            if !record.as_ref().is_none_or(|record| room.take(record)) {
                break;
            }
            records.extend(record);
            lowest = Some(prefix);
        }
        self.lowest_sent = self.lowest_sent.into_iter().chain(lowest).min();
        lowest
    }
}

impl RecordKind {
    fn record(self, prefix: EidPrefix, scope: Scope<'_>) -> Option<Record> {
        let or_withdrawal = |record: Option<Record>| record.or_else(|| Some(withdrawal(prefix)));
        match self {
            Self::Registered => or_withdrawal(scope.mappings.registered(prefix)),
            Self::Cover => or_withdrawal(scope.mappings.covering(prefix)),
            Self::Scope => Some(scope.own_record()),
            Self::Excluded => (scope.excludes(prefix)).then(|| scope.send_map_request(prefix)),
        }
    }
}
