//! The subscriber's end of one subscription, from its confirmation on (RFC 9437 §5 and §6).
//!
//! It sends nothing and caches nothing. It judges authentic Map-Notifies by their nonces, and keeps
//! track of whether the ITR can rely on what it has cached.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{Action, EidPrefix, Key, MapNotify, Nonce, Record};

use super::nonce_policy::{MAX_STEP, follows};
use super::signals::{Cached, is_send_map_request};

/// The most excluded prefixes in one subscription.
const MAX_EXCLUSIONS: usize = 4096;
/// A confirmation shorter than this had room for more records, so the Map-Server left none out.
const SHORT_CONFIRMATION: usize = 512;

/// How the cached mappings stand to the Map-Server's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The ITR has every mapping in the scope, and publications keep them current.
    Active,
    /// Entries may be missing or left over. Every request asks for the whole scope again.
    NeedsResync,
    /// The Map-Server is sending the scope in several Map-Notifies.
    Transferring,
    /// A transfer is under way, but part of it may have been missed.
    TransferringWithGap,
}

/// What moves a subscription from one [`State`] to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SubscriptionEvent {
    /// A Map-Notify may have been lost, or applied out of order.
    PossibleGap,
    /// A confirmation that cannot be a publication listed the whole scope.
    ScopeListed,
    /// A Send-Map-Request record for the scope arrived.
    TransferOpened,
    /// Any other record for the scope arrived.
    TransferClosed,
}

impl State {
    fn after(self, event: SubscriptionEvent) -> Self {
        match (self, event) {
            (_, SubscriptionEvent::ScopeListed) => Self::Active,
            (_, SubscriptionEvent::TransferOpened) => Self::Transferring,
            (Self::Active, SubscriptionEvent::PossibleGap) => Self::NeedsResync,
            (Self::Transferring, SubscriptionEvent::PossibleGap) => Self::TransferringWithGap,
            (Self::Transferring, SubscriptionEvent::TransferClosed) => Self::Active,
            (Self::TransferringWithGap, SubscriptionEvent::TransferClosed) => Self::NeedsResync,
            (unchanged, _) => unchanged,
        }
    }
}

/// What the Map-Server last said about its end. A confirmation restores `Confirmed`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AtServer {
    Confirmed,
    /// The scope's own record came with TTL 0. Our Map-Server keeps the subscription; others may not.
    ScopeWithdrawn,
    /// The Map-Server has removed the subscription. The ITR keeps forwarding and subscribes again.
    Removed,
}

/// An authentic Map-Notify that has the nonce of a subscription request.
pub(crate) struct Confirmation<'a> {
    pub notify: &'a MapNotify,
    /// The size of the message in bytes.
    pub length: usize,
    /// Where the request went, and where the answer came from.
    pub resolver: IpAddr,
    pub server: IpAddr,
    /// The PubSubKey, if it is derived from the request's one-time key (RFC 9437 §7.1).
    pub key: Option<Key>,
    pub requested_at: Moment,
}

/// How a confirmation stands to the Map-Notifies that a subscription has already had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Older,
    /// Two requests were under way at once, and the Map-Server may have taken them in either order.
    Unknown,
    Newer,
}

/// What an authentic Map-Notify in the subscription's nonce sequence turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Receipt {
    Publication {
        previous: Nonce,
    },
    /// The last Map-Notify again: its Map-Notify-Ack was lost.
    Retransmission,
    /// Other records under the last nonce: the Map-Server has lost its state in between.
    ReusedNonce,
    Removal,
    RepeatedRemoval,
}

/// RFC 9437 §5: one record with no locators and ACT 5 says that the subscription was removed.
pub(crate) fn is_removal(records: &[Record]) -> bool {
    matches!(records, [record] if record.locators.is_empty() && record.action == Action::AuthFailure)
}

pub(crate) struct Subscription {
    state: State,
    at_server: AtServer,
    /// The scope does not fit in one Map-Notify, so the answer to a refresh does not list it.
    large: bool,
    resolver: IpAddr,
    server: IpAddr,
    key: Option<Key>,
    /// The last Map-Notify accepted. Its records tell a retransmission from a reused nonce.
    received: Nonce,
    records: Vec<Record>,
    /// The last nonce used in either direction.
    latest: Nonce,
    heard_at: Moment,
    confirmed_at: Moment,
    /// Each with the generation of the scope's entries in which it was last listed.
    exclusions: BTreeMap<EidPrefix, u64>,
    publications: u64,
}

impl Subscription {
    pub fn new(confirmation: &Confirmation<'_>, now: Moment) -> Self {
        let MapNotify { nonce, records, .. } = confirmation.notify;
        Self {
            state: State::Active,
            at_server: AtServer::Confirmed,
            large: false,
            resolver: confirmation.resolver,
            server: confirmation.server,
            key: confirmation.key.clone(),
            received: *nonce,
            records: records.clone(),
            latest: *nonce,
            heard_at: now,
            confirmed_at: now,
            exclusions: BTreeMap::new(),
            publications: 0,
        }
    }

    pub fn handle(&mut self, event: SubscriptionEvent) {
        self.state = self.state.after(event);
        if matches!(
            event,
            SubscriptionEvent::ScopeListed | SubscriptionEvent::TransferOpened
        ) {
            self.large = event == SubscriptionEvent::TransferOpened;
        }
    }

    /// With `publications_count`, a publication since the request also leaves the order open,
    /// because another request may have started the sequence that it belongs to.
    pub fn order_of(&self, confirmation: &Confirmation<'_>, publications_count: bool) -> Order {
        let MapNotify { nonce, records, .. } = confirmation.notify;
        if self.has_passed(*nonce) {
            return Order::Older;
        }
        let settled_at = match publications_count {
            true => self.heard_at,
            false => self.confirmed_at,
        };
        let in_order = confirmation.requested_at >= settled_at
            || (confirmation.key.is_none() && follows(*nonce, self.received));
        let changes_nothing = nonce.is_after(self.received) && self.records == *records;
        match in_order || changes_nothing {
            true => Order::Newer,
            false => Order::Unknown,
        }
    }

    /// Takes a confirmation that is [`Order::Newer`], and returns whether it lists the whole scope.
    /// A Map-Server always sends all of it to an ITR that has `nothing_cached`.
    pub fn confirm(
        &mut self,
        scope: EidPrefix,
        confirmation: &Confirmation<'_>,
        nothing_cached: bool,
        now: Moment,
    ) -> bool {
        let MapNotify { nonce, records, .. } = confirmation.notify;
        (self.resolver, self.server) = (confirmation.resolver, confirmation.server);
        self.key.clone_from(&confirmation.key);
        (self.at_server, self.confirmed_at) = (AtServer::Confirmed, now);
        self.advance(*nonce, records, now);

        let has_no_mappings = records.iter().all(is_send_map_request);
        let covers = |record: &&Record| record.prefix.eid_prefix().is_some_and(|p| p.covers(scope));
        let complete = match records.iter().find(covers) {
            Some(record) => !is_send_map_request(record),
            None if nothing_cached => true,
            None => !self.large && !has_no_mappings && confirmation.length < SHORT_CONFIRMATION,
        };
        self.large = has_no_mappings || (self.large && !complete);
        complete
    }

    /// Takes any other Map-Notify. Peers that send no MAC use one nonce for all of theirs, so only
    /// a `signed` one can reuse a nonce.
    pub fn receive(&mut self, notify: &MapNotify, signed: bool, now: Moment) -> Receipt {
        let previous = self.received;
        if is_removal(&notify.records) {
            if std::mem::replace(&mut self.at_server, AtServer::Removed) == AtServer::Removed {
                return Receipt::RepeatedRemoval;
            }
            self.advance(notify.nonce, &[], now);
            Receipt::Removal
        } else if notify.nonce == previous && notify.records == self.records {
            Receipt::Retransmission
        } else if notify.nonce == previous && signed {
            Receipt::ReusedNonce
        } else {
            self.publications += 1;
            self.advance(notify.nonce, &notify.records, now);
            Receipt::Publication { previous }
        }
    }

    /// Notes whether the scope's own record, which has just arrived, has TTL 0.
    pub fn set_withdrawn(&mut self, withdrawn: bool) {
        self.at_server = match self.at_server {
            AtServer::Removed => AtServer::Removed,
            _ if withdrawn => AtServer::ScopeWithdrawn,
            _ => AtServer::Confirmed,
        };
    }

    /// Notes a request that continued the nonce sequence.
    pub fn requested(&mut self, nonce: Nonce) {
        self.latest = nonce;
    }

    /// What the next request tells the Map-Server. A large scope without an entry of its own is
    /// one whose transfer never arrived.
    pub fn cached(&self, scope_has_entry: bool) -> Cached {
        match self.state {
            State::Transferring | State::TransferringWithGap => Cached::Nothing,
            _ if self.large && !scope_has_entry => Cached::Nothing,
            State::NeedsResync => Cached::NeedsResync,
            State::Active => Cached::All,
        }
    }

    /// Excludes `prefix` in place of any exclusions inside it. False if there is no room.
    pub fn exclude(&mut self, prefix: EidPrefix, generation: u64) -> bool {
        let fits = self.exclusions.len() < MAX_EXCLUSIONS;
        if fits {
            self.exclusions.retain(|inner, _| !prefix.covers(*inner));
            self.exclusions.insert(prefix, generation);
        }
        fits
    }

    pub fn include(&mut self, prefix: EidPrefix) {
        self.exclusions.remove(&prefix);
    }

    pub fn exclusions(&self) -> &BTreeMap<EidPrefix, u64> {
        &self.exclusions
    }

    pub fn exclusion_around(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        let (&nearest, _) = self.exclusions.range(..=prefix).next_back()?;
        nearest.covers(prefix).then_some(nearest)
    }

    /// Whether `nonce` is that of the last Map-Notify, or an earlier one of the same sequence.
    pub fn has_passed(&self, nonce: Nonce) -> bool {
        self.received.steps_after(nonce) <= MAX_STEP
    }

    pub fn is_transferring(&self) -> bool {
        matches!(self.state, State::Transferring | State::TransferringWithGap)
    }

    pub fn silence(&self, now: Moment) -> Duration {
        now.since(self.heard_at)
    }

    pub fn at_server(&self) -> AtServer {
        self.at_server
    }

    pub fn is_large(&self) -> bool {
        self.large
    }

    pub fn resolver(&self) -> IpAddr {
        self.resolver
    }

    pub fn server(&self) -> IpAddr {
        self.server
    }

    pub fn derived_key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    pub fn received_nonce(&self) -> Nonce {
        self.received
    }

    pub fn latest_nonce(&self) -> Nonce {
        self.latest
    }

    pub fn publications(&self) -> u64 {
        self.publications
    }

    fn advance(&mut self, nonce: Nonce, records: &[Record], now: Moment) {
        if !follows(self.latest, nonce) {
            self.latest = nonce;
        }
        (self.received, self.heard_at) = (nonce, now);
        records.clone_into(&mut self.records);
    }
}
