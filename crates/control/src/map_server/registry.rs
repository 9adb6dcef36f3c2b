//! Which ETRs have registered each prefix, and the mapping that results.
//!
//! The newest registration wins, and a refresh does not make one newer. So the late refresh of an
//! ETR that a host has left cannot win the host back.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{Action, EidPrefix, Identity, Locator, Prefix, Record, SiteId};

use crate::Reject;
use crate::prefix_map::PrefixMap;

/// The most ETRs that may register one prefix.
const MAX_ETRS: usize = 32;
/// The most locators in a mapping: as many as there are locator-status bits.
pub(super) const MAX_LOCATORS: usize = 32;

/// How long an ETR without an xTR-ID has to heed a move notice. If it still registers the prefix
/// after that, it wins it back: it may be one ETR that has returned to an earlier address.
const HEED_MOVE_WITHIN: Duration = Duration::from_secs(10);

/// What tells one ETR from another.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Registrant {
    /// The same xTR, whichever of the sites that share a key and a prefix it is taken for.
    Xtr(Identity),
    /// An ETR that sends no xTR-ID: its site, and the address that it registers from.
    Address(Arc<str>, IpAddr),
}

impl Registrant {
    pub fn identity(&self) -> Option<Identity> {
        match self {
            Self::Xtr(identity) => Some(*identity),
            Self::Address(..) => None,
        }
    }
}

/// What a Map-Register says of the ETR that sent it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct RegisteringEtr {
    pub registrant: Registrant,
    pub site: Arc<str>,
    pub source: IpAddr,
    /// The Map-Server's address that it registered with.
    pub local: IpAddr,
    pub key_id: u8,
    pub proxy_reply: bool,
    /// The site's settings have the Map-Server reply, whatever the ETR asks for.
    pub site_wants_proxy: bool,
    pub lisp_sec: bool,
    pub merge: bool,
}

impl RegisteringEtr {
    fn site_id(&self) -> Option<SiteId> {
        Some(self.registrant.identity()?.site_id)
    }

    /// Whether the two serve a prefix together, so that neither takes it from the other.
    ///
    /// An ETR that asks for proxy replies lists all the site's locators, unless it asks to merge.
    /// One that does not may list only its own (RFC 9301 §8.2). Site-ID 0 names no site.
    fn serves_with(&self, other: &Self) -> bool {
        let is_partial = !(self.proxy_reply && other.proxy_reply);
        let names_a_site = self.site_id().is_some_and(|id| id != SiteId(0));
        self.site == other.site
            && self.site_id() == other.site_id()
            && ((self.merge && other.merge) || (is_partial && names_a_site))
    }
}

/// One ETR's registration of one prefix.
///
/// An ETR registers many prefixes alike, so they share one `etr` and one `record`, which has no
/// prefix. The mapping is made when it is read. That keeps millions of registrations small.
pub(crate) struct Registration {
    pub etr: Arc<RegisteringEtr>,
    pub record: Arc<Record>,
    pub since: Moment,
    pub expires: Moment,
}

/// The registrations of one prefix.
#[derive(Default)]
pub(crate) struct Entry {
    /// Oldest first. Nearly always there is one, so no spare room is kept.
    registrations: Box<[Registration]>,
    alarm: Alarm,
}

#[derive(Default)]
pub(crate) struct Registry {
    /// No entry is empty.
    prefixes: PrefixMap<Entry>,
    timers: Timers<EidPrefix>,
    registrations: usize,
    etrs: Shared<RegisteringEtr>,
    records: Shared<Record>,
}

impl Registry {
    pub fn len(&self) -> usize {
        self.registrations
    }

    pub fn prefixes(&self) -> &PrefixMap<Entry> {
        &self.prefixes
    }

    /// Adds or refreshes a registration. Returns whether the mapping changed.
    pub fn register(
        &mut self,
        prefix: EidPrefix,
        etr: &RegisteringEtr,
        record: &Record,
        (since, expires): (Moment, Moment),
        limit: usize,
    ) -> Result<bool, Reject> {
        let earlier = self.prefixes.get(&prefix);
        let registrations = earlier.map_or(&[][..], |entry| &entry.registrations);
        let index = (registrations.iter()).position(|r| r.etr.registrant == etr.registrant);
        if index.is_none() && (self.registrations >= limit || registrations.len() >= MAX_ETRS) {
            return Err(Reject::RegistrationsFull);
        }
        let before = earlier.map(|entry| entry.mapping(prefix));
        let mut record = record.clone();
        record.prefix = Prefix::default();
        record.locators.truncate(MAX_LOCATORS);
        let registration = Registration {
            etr: self.etrs.share(etr),
            record: self.records.share(&record),
            since,
            expires,
        };
        let entry = self.prefixes.get_or_default(prefix);
        match index {
            Some(index) => entry.refresh(index, registration),
            None => {
                let earlier = std::mem::take(&mut entry.registrations).into_vec();
                entry.registrations = earlier.into_iter().chain([registration]).collect();
                self.registrations += 1;
            }
        }
        self.timers.wake_by(prefix, &mut entry.alarm, expires);
        Ok(before != Some(entry.mapping(prefix)))
    }

    /// Keeps the registrations that `keep` approves. Returns whether the mapping changed.
    pub fn retain(&mut self, prefix: EidPrefix, keep: impl FnMut(&Registration) -> bool) -> bool {
        let Some(entry) = self.prefixes.get_mut(&prefix) else {
            return false;
        };
        let before = entry.mapping(prefix);
        self.registrations -= entry.registrations.len();
        let earlier = std::mem::take(&mut entry.registrations).into_vec();
        entry.registrations = earlier.into_iter().filter(keep).collect();
        self.registrations += entry.registrations.len();
        let Some(expiry) = entry.registrations.iter().map(|r| r.expires).min() else {
            self.timers.cancel(prefix, &mut entry.alarm);
            self.prefixes.remove(&prefix);
            return true;
        };
        self.timers.set(prefix, &mut entry.alarm, expiry);
        before != entry.mapping(prefix)
    }

    /// Drops the registrations that were not refreshed. Returns the prefixes whose mappings changed.
    pub fn expire(&mut self, now: Moment) -> Vec<EidPrefix> {
        let mut due = self.timers.due(now);
        due.retain(|&prefix| self.retain(prefix, |registration| registration.expires > now));
        due
    }

    pub fn next_expiry(&self) -> Option<Moment> {
        self.timers.next()
    }
}

impl Entry {
    /// Oldest first.
    pub fn registrations(&self) -> &[Registration] {
        &self.registrations
    }

    /// The mapping as a proxy Map-Reply gives it, for `prefix`.
    pub fn mapping(&self, prefix: EidPrefix) -> Record {
        let mut mapping = Record::positive(prefix, self.locators(), 0);
        mapping.authoritative = false;
        if let Some(Registration { record, .. }) = self.registrations.last() {
            (mapping.ttl_minutes, mapping.map_version) = (record.ttl_minutes, record.map_version);
            mapping.action = match record.action {
                _ if !mapping.locators.is_empty() => Action::NoAction,
                // In a Map-Notify these two are the Map-Server's own signals.
                Action::SendMapRequest | Action::AuthFailure => Action::Drop,
                action => action,
            };
        }
        mapping
    }

    /// Whether the prefix has moved away from the ETR that made `registration`.
    pub fn supersedes(&self, registration: &Registration) -> bool {
        let is_its =
            |l: &Locator| (registration.record.locators.iter()).any(|own| own.address == l.address);
        !(self.winners()).any(|winner| winner.etr.registrant == registration.etr.registrant)
            && !self.locators().iter().any(is_its)
    }

    /// The registrations that are not superseded, newest first.
    pub fn current(&self) -> impl Iterator<Item = &Registration> {
        self.registrations
            .iter()
            .rev()
            .filter(|r| !self.supersedes(r))
    }

    fn refresh(&mut self, index: usize, mut registration: Registration) {
        let earlier = &self.registrations[index];
        // A change from an ETR that still serves the prefix, such as the loss of a locator, must
        // show in the mapping. So it becomes the newest.
        let is_update = earlier.record != registration.record && !self.supersedes(earlier);
        let superseded_for =
            (self.registrations.last()).map(|newest| registration.since.since(newest.since));
        let returns = earlier.etr.registrant.identity().is_none()
            && superseded_for >= Some(HEED_MOVE_WITHIN)
            && self.supersedes(earlier);
        if !returns {
            registration.since = earlier.since;
        }
        self.registrations[index] = registration;
        if is_update || returns {
            self.registrations[index..].rotate_left(1);
        }
    }

    /// The newest registration, and those that serve the prefix with it; newest first.
    fn winners(&self) -> impl Iterator<Item = &Registration> {
        let mut registrations = self.registrations.iter().rev();
        let newest = registrations.next();
        let merges =
            move |other: &&Registration| newest.is_some_and(|n| n.etr.serves_with(&other.etr));
        newest.into_iter().chain(registrations.filter(merges))
    }

    fn locators(&self) -> Vec<Locator> {
        let mut locators = Vec::new();
        for winner in self.winners() {
            locators.extend_from_slice(&winner.record.locators);
        }
        // Ascending (RFC 9301 §5.5), with LCAFs last and by type (RFC 8060 §3). Of two ETRs that
        // list one locator, the one that has it is kept.
        locators
            .sort_by(|one, other| (&one.address, !one.local).cmp(&(&other.address, !other.local)));
        locators.dedup_by(|one, other| one.address == other.address);
        locators.truncate(MAX_LOCATORS);
        for locator in &mut locators {
            // RFC 9301 §5.4: a proxy sets neither.
            (locator.local, locator.probed) = (false, false);
        }
        locators
    }
}

/// Keeps one copy of equal values. Copies that nothing uses are dropped each time the set doubles.
struct Shared<T> {
    values: HashSet<Arc<T>>,
    in_use: usize,
}

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self {
            values: HashSet::new(),
            in_use: 0,
        }
    }
}

impl<T: Clone + Eq + Hash> Shared<T> {
    fn share(&mut self, value: &T) -> Arc<T> {
        if let Some(shared) = self.values.get(value) {
            return shared.clone();
        }
        if self.values.len() > 2 * self.in_use {
            self.values.retain(|value| Arc::strong_count(value) > 1);
            self.in_use = self.values.len();
            self.values.shrink_to(2 * self.in_use + 1);
        }
        let shared = Arc::new(value.clone());
        self.values.insert(shared.clone());
        shared
    }
}
