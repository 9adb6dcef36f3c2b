//! What a subscriber has yet to acknowledge, and the next message that tells it.
//!
//! The outbox holds prefixes, not records: a message is made from the mappings as they are when it
//! is sent. Each one repeats what is still unacknowledged, so a lost message that is overtaken
//! costs nothing.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use waypost_wire::{EidPrefix, Record};

use super::answer::{Database, Room, withdrawal};

/// Past this many changes, the subscriber is sent its whole scope instead.
const MAX_PENDING: usize = 1 << 16;

/// How a pending prefix becomes a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Its own mapping, or TTL 0.
    Registered,
    /// The mapping that covers the scope, or TTL 0.
    Cover,
    /// The mapping that covers the scope, or a negative one.
    Scope,
    Hole,
}

struct Pending {
    kind: Kind,
    version: u64,
    queued: bool,
}

/// A scope too large for one message, sent from its last prefix backwards: more-specifics always
/// come before what covers them, and the scope's own record ends it.
struct Transfer {
    id: u64,
    /// The referral that opens it has yet to be acked. Nothing else is sent meanwhile.
    opening: bool,
    /// Tells only what is registered, and implies nothing about the rest.
    partial: bool,
    /// The lowest prefixes acked, and sent.
    acked: Option<EidPrefix>,
    sent: Option<EidPrefix>,
}

/// What an ack of one message settles.
#[derive(Default)]
pub(super) struct Contents {
    /// It states the scope in answer to a request.
    pub is_confirmation: bool,
    versions: Vec<(EidPrefix, u64)>,
    /// The transfer, and the lowest prefix of it in this message; none for its opening.
    walked: Option<(u64, Option<EidPrefix>)>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pending: BTreeMap<EidPrefix, Pending>,
    /// The pending prefixes that the last message did not carry, and those that it did.
    queue: VecDeque<EidPrefix>,
    carried: Vec<EidPrefix>,
    transfer: Option<Transfer>,
    versions: u64,
}

/// What a subscription covers.
#[derive(Clone, Copy)]
pub(super) struct Coverage<'a> {
    pub database: &'a Database,
    pub scope: EidPrefix,
    pub carved: &'a [EidPrefix],
}

impl Outbox {
    pub fn is_transferring(&self) -> bool {
        self.transfer.is_some()
    }

    /// Whether there is something that no message on its way carries, once the last is acked.
    pub fn has_more(&mut self) -> bool {
        while self
            .queue
            .front()
            .is_some_and(|prefix| !self.pending.contains_key(prefix))
        {
            self.queue.pop_front();
        }
        !self.queue.is_empty() || self.transfer.is_some()
    }

    /// Notes a change. Returns whether it should be sent now.
    pub fn changed(&mut self, prefix: EidPrefix, kind: Kind, coverage: Coverage<'_>) -> bool {
        if let Some(transfer) = &self.transfer {
            let registered = &coverage.database.registry.prefixes;
            let passed = transfer.sent.is_some_and(|sent| prefix >= sent);
            // A prefix that the transfer has yet to reach must not overtake its more-specifics.
            let waits = prefix == coverage.scope
                || (registered.contains_key(&prefix) && registered.has_inside(prefix));
            if waits && !passed {
                return false;
            }
        }
        if self.pending.len() >= MAX_PENDING {
            *self = Self {
                versions: self.versions,
                ..Self::default()
            };
            self.start_transfer(false, coverage);
            return true;
        }
        self.enqueue(prefix, kind);
        self.transfer
            .as_ref()
            .is_none_or(|transfer| !transfer.opening)
    }

    /// Puts the whole scope at the head of the queue, or starts to transfer it.
    pub fn state(&mut self, coverage: Coverage<'_>, bytes: usize) {
        let Coverage {
            database,
            scope,
            carved,
        } = coverage;
        let Some(records) = database.statement(scope, carved, bytes) else {
            return self.start_transfer(false, coverage);
        };
        self.transfer = None;
        self.queue.clear();
        self.carried.clear();
        let earlier = std::mem::take(&mut self.pending);
        for prefix in records
            .iter()
            .filter_map(|record| record.prefix.eid_prefix())
        {
            let kind = match prefix {
                _ if prefix == scope => Kind::Scope,
                _ if database.is_in_hole(prefix, carved) => Kind::Hole,
                _ => Kind::Registered,
            };
            self.enqueue(prefix, kind);
        }
        // Withdrawals are implied, but only an ITR that sweeps its cache would see that.
        for prefix in earlier.into_keys() {
            if !self.pending.contains_key(&prefix) {
                self.enqueue(prefix, Kind::Registered);
            }
        }
    }

    pub fn start_transfer(&mut self, partial: bool, coverage: Coverage<'_>) {
        let Coverage {
            database,
            scope,
            carved,
        } = coverage;
        self.versions += 1;
        let id = self.versions;
        self.transfer = Some(Transfer {
            id,
            opening: !partial,
            partial,
            acked: None,
            sent: None,
        });
        // The transfer brings what is registered, in a safe order; withdrawals stay.
        self.pending.retain(|prefix, pending| {
            *prefix != scope
                && pending.kind == Kind::Registered
                && !database.registry.prefixes.contains_key(prefix)
        });
        database
            .holes(scope, carved)
            .for_each(|hole| self.enqueue(hole, Kind::Hole));
    }

    /// Takes back what the last message carried, for a message that will not.
    pub fn requeue(&mut self) {
        for prefix in std::mem::take(&mut self.carried) {
            self.queue_up(prefix);
        }
    }

    /// Stops telling of a prefix that is carved out.
    pub fn carve(&mut self, hole: EidPrefix) {
        self.pending.retain(|prefix, _| !hole.covers(*prefix));
    }

    /// The next message: new changes, then unacknowledged ones, then more of the transfer.
    pub fn compose(&mut self, coverage: Coverage<'_>, bytes: usize) -> (Vec<Record>, Contents) {
        let mut contents = Contents::default();
        if let Some(transfer) = self.transfer.as_ref().filter(|transfer| transfer.opening) {
            contents.walked = Some((transfer.id, None));
            self.requeue();
            return (vec![coverage.database.referral(coverage.scope)], contents);
        }
        self.requeue();
        let mut room = Room::new(bytes);
        let mut records = Vec::with_capacity(1);
        while let Some(&prefix) = self.queue.front() {
            if let Some(pending) = self
                .pending
                .get_mut(&prefix)
                .filter(|pending| pending.queued)
            {
                let record = record_for(prefix, pending.kind, coverage);
                if !record.as_ref().is_none_or(|record| room.take(record)) {
                    return (records, contents);
                }
                records.extend(record);
                pending.queued = false;
                contents.versions.push((prefix, pending.version));
                self.carried.push(prefix);
            }
            self.queue.pop_front();
        }
        if let Some(transfer) = &mut self.transfer
            && let Some(lowest) = transfer.walk(coverage, &mut room, &mut records)
        {
            contents.walked = Some((transfer.id, Some(lowest)));
        }
        (records, contents)
    }

    pub fn acknowledged(&mut self, contents: &Contents, scope: EidPrefix) {
        for (prefix, version) in &contents.versions {
            if self
                .pending
                .get(prefix)
                .is_some_and(|pending| pending.version == *version)
            {
                self.pending.remove(prefix);
            }
        }
        if let Some((id, lowest)) = contents.walked
            && let Some(transfer) = self.transfer.as_mut().filter(|transfer| transfer.id == id)
        {
            transfer.opening = false;
            transfer.acked = transfer.acked.into_iter().chain(lowest).min();
            if transfer.acked == Some(scope) {
                self.transfer = None;
            }
        }
    }

    fn enqueue(&mut self, prefix: EidPrefix, kind: Kind) {
        self.versions += 1;
        let version = self.versions;
        let queued = self
            .pending
            .get(&prefix)
            .is_some_and(|pending| pending.queued);
        self.pending.insert(
            prefix,
            Pending {
                kind,
                version,
                queued: true,
            },
        );
        if !queued {
            self.queue.push_back(prefix);
        }
    }

    fn queue_up(&mut self, prefix: EidPrefix) {
        if let Some(pending) = self
            .pending
            .get_mut(&prefix)
            .filter(|pending| !pending.queued)
        {
            pending.queued = true;
            self.queue.push_back(prefix);
        }
    }
}

impl Transfer {
    /// Adds what fits after the acked part, and returns the lowest prefix added.
    fn walk(
        &mut self,
        coverage: Coverage<'_>,
        room: &mut Room,
        records: &mut Vec<Record>,
    ) -> Option<EidPrefix> {
        let Coverage {
            database,
            scope,
            carved,
        } = coverage;
        let end = self.acked.map_or(
            Bound::Included(EidPrefix::host(scope.last())),
            Bound::Excluded,
        );
        let inside = (database
            .registry
            .prefixes
            .between(Bound::Excluded(scope), end)
            .rev())
        .filter(|(prefix, _)| !database.is_in_hole(*prefix, carved))
        .map(|(prefix, registration)| (prefix, Some(registration.mapping.clone())));
        let last = std::iter::once_with(|| match self.partial {
            true => (scope, database.covering_record(scope)),
            false => (scope, Some(database.scope_record(scope))),
        });
        let mut lowest = None;
        for (prefix, record) in inside.chain(last) {
            if !record.as_ref().is_none_or(|record| room.take(record)) {
                break;
            }
            records.extend(record);
            lowest = Some(prefix);
        }
        self.sent = self.sent.into_iter().chain(lowest).min();
        lowest
    }
}

fn record_for(prefix: EidPrefix, kind: Kind, coverage: Coverage<'_>) -> Option<Record> {
    let Coverage {
        database, carved, ..
    } = coverage;
    let record = match kind {
        Kind::Hole => {
            return database
                .is_in_hole(prefix, carved)
                .then(|| database.referral(prefix));
        }
        Kind::Registered => database
            .registry
            .prefixes
            .get(&prefix)
            .map(|r| r.mapping.clone()),
        Kind::Cover => database.covering_record(prefix),
        Kind::Scope => Some(database.scope_record(prefix)),
    };
    Some(record.unwrap_or_else(|| withdrawal(prefix)))
}
