//! Who claims each prefix, and the mapping that results.
//!
//! The newest claim wins and a superseded one never regains its place, so the late refresh of
//! an ETR that a host has left cannot win the host back.

use std::net::IpAddr;
use std::sync::Arc;

use waypost_map_cache::Moment;
use waypost_wire::{Action, EidPrefix, Identity, Locator, Record, SiteId};

use crate::prefix_map::PrefixMap;
use crate::timers::{Alarm, Timers};

/// The most xTRs that may claim one prefix.
const MAX_CLAIMS: usize = 32;
/// The most locators in a mapping: as many as there are locator-status bits.
pub(super) const MAX_LOCATORS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Registrant {
    /// The same xTR, whichever of the sites that share a key and a prefix it is taken for.
    Xtr(Identity),
    /// A site whose xTRs send no xTR-ID. The address tells apart those that merge their locators.
    Site(Arc<str>, Option<IpAddr>),
}

impl Registrant {
    fn site_id(&self) -> Option<SiteId> {
        match self {
            Self::Xtr(identity) => Some(identity.site_id),
            Self::Site(..) => None,
        }
    }
}

pub(super) struct Claim {
    pub registrant: Registrant,
    pub site: Arc<str>,

    pub record: Record,
    pub source: IpAddr,
    /// The address that it registered with, and the ID of the key that it used.
    pub local: IpAddr,
    pub key_id: u8,
    pub proxy_reply: bool,
    pub lisp_sec: bool,
    pub merge: bool,
    pub since: Moment,
    pub expires: Moment,
}

pub(super) struct Registration {
    /// Oldest first; never empty.
    pub claims: Vec<Claim>,
    /// As a proxy Map-Reply gives it.
    pub mapping: Record,
    alarm: Alarm,
}

#[derive(Default)]
pub(super) struct Registry {
    pub prefixes: PrefixMap<Registration>,
    timers: Timers<EidPrefix>,
    claims: usize,
}

/// The table has no room for another claim.
pub(super) struct Full;

impl Registry {
    pub fn claims(&self) -> usize {
        self.claims
    }

    /// Adds or refreshes a claim. Returns whether the mapping changed.
    pub fn claim(&mut self, prefix: EidPrefix, claim: Claim, limit: usize) -> Result<bool, Full> {
        let Some(registration) = self.prefixes.get_mut(&prefix) else {
            if self.claims >= limit {
                return Err(Full);
            }
            let mut alarm = Alarm::default();
            self.timers.wake_by(prefix, &mut alarm, claim.expires);
            let claims = vec![claim];
            let mapping = mapping_of(prefix, &claims);
            self.prefixes.insert(
                prefix,
                Registration {
                    claims,
                    mapping,
                    alarm,
                },
            );
            self.claims += 1;
            return Ok(true);
        };
        let held =
            (registration.claims.iter()).position(|held| held.registrant == claim.registrant);
        let stands =
            held.is_some_and(|index| !registration.supersedes(&registration.claims[index]));
        let claims = &mut registration.claims;
        let full = self.claims >= limit || claims.len() >= MAX_CLAIMS;
        match held {
            Some(index) => {
                // News from an xTR that still serves the prefix, such as a sibling's death, counts.
                let news = stands && claims[index].record != claim.record;
                claims[index] = Claim {
                    since: claims[index].since,
                    ..claim
                };
                if news {
                    claims[index..].rotate_left(1);
                }
            }
            None if full => return Err(Full),
            None => {
                claims.push(claim);
                self.claims += 1;
            }
        }
        Ok(self.retain(prefix, |_| true))
    }

    /// Keeps the claims that `keep` approves. Returns whether the mapping changed.
    pub fn retain(&mut self, prefix: EidPrefix, keep: impl FnMut(&Claim) -> bool) -> bool {
        let Some(registration) = self.prefixes.get_mut(&prefix) else {
            return false;
        };
        self.claims -= registration.claims.len();
        registration.claims.retain(keep);
        self.claims += registration.claims.len();
        let Some(expiry) = registration.claims.iter().map(|claim| claim.expires).min() else {
            self.timers.cancel(prefix, &mut registration.alarm);
            self.prefixes.remove(&prefix);
            return true;
        };
        self.timers.wake_by(prefix, &mut registration.alarm, expiry);
        let mapping = mapping_of(prefix, &registration.claims);
        let changed = mapping != registration.mapping;
        registration.mapping = mapping;
        changed
    }

    /// Drops the claims that were not refreshed. Returns the prefixes whose mappings changed.
    pub fn expire(&mut self, now: Moment) -> Vec<EidPrefix> {
        let mut due = self.timers.due(now);
        due.retain(|&prefix| {
            if let Some(registration) = self.prefixes.get_mut(&prefix) {
                self.timers.cancel(prefix, &mut registration.alarm);
            }
            self.retain(prefix, |claim| claim.expires > now)
        });
        due
    }

    pub fn next_expiry(&self) -> Option<Moment> {
        self.timers.next()
    }
}

impl Registration {
    /// Whether the prefix has gone elsewhere than to the xTR behind `claim`.
    pub fn supersedes(&self, claim: &Claim) -> bool {
        let listed = |locator: &Locator| {
            self.mapping
                .locators
                .iter()
                .any(|winner| winner.address == locator.address)
        };
        !winners(&self.claims).any(|winner| winner.registrant == claim.registrant)
            && !claim.record.locators.iter().any(listed)
    }

    /// The claims whose ETRs can answer for the mapping.
    pub fn standing(&self) -> impl Iterator<Item = &Claim> {
        self.claims
            .iter()
            .rev()
            .filter(|claim| !self.supersedes(claim))
    }
}

/// The newest claim, and the claims of its site that merge with it; newest first.
fn winners(claims: &[Claim]) -> impl Iterator<Item = &Claim> {
    claims
        .iter()
        .rev()
        .enumerate()
        .filter_map(move |(age, claim)| {
            let newest = claims.last()?;
            let same_site = newest.site == claim.site
                && newest.registrant.site_id() == claim.registrant.site_id();
            let merges = newest.merge && claim.merge && same_site;
            (age == 0 || merges).then_some(claim)
        })
}

fn mapping_of(prefix: EidPrefix, claims: &[Claim]) -> Record {
    let mut locators: Vec<Locator> = winners(claims)
        .flat_map(|claim| claim.record.locators.iter().cloned())
        .collect();
    // Ascending (RFC 9301 §5.5). Of two that list one locator, the xTR that has it knows best.
    locators.sort_by_key(|locator| (locator.address.ip(), !locator.local));
    locators.dedup_by(|one, other| one.address == other.address);
    locators.truncate(MAX_LOCATORS);
    for locator in &mut locators {
        // RFC 9301 §5.4: a proxy sets neither.
        (locator.local, locator.probed) = (false, false);
    }
    let mut mapping = Record::positive(prefix, locators, 0);
    mapping.authoritative = false;
    if let Some(newest) = claims.last() {
        mapping.ttl_minutes = newest.record.ttl_minutes;
        mapping.map_version = newest.record.map_version;
        mapping.action = match newest.record.action {
            _ if !mapping.locators.is_empty() => Action::NoAction,
            // In a Map-Notify these two are the Map-Server's own signals.
            Action::SendMapRequest | Action::AuthFailure => Action::Drop,
            action => action,
        };
    }
    mapping
}
