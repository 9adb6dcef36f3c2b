//! Registering with one Map-Server (RFC 9301 §5.6, §5.7, §8.2).

mod answers;
mod claim;
mod messenger;

use std::collections::BTreeMap;
use std::time::Duration;

use waypost_map_cache::PrefixTrie;
use waypost_time::{Moment, Timers};
use waypost_wire::{EidPrefix, Locator, Nonce};

pub(super) use self::answers::Outcome;
pub(super) use self::claim::Status;
use self::claim::{Claim, FIRST_RETRY};
use self::messenger::Messenger;
use super::database::Terms;
use super::nonces::Nonces;
use crate::context::Context;
use crate::{Counter, Registrar};

/// Registrations of one prefix that go without delay, each second.
const CLAIMS_PER_SECOND: u32 = 10;
/// Unanswered Map-Registers after which the operator is told.
const ATTEMPTS_BEFORE_ALARM: u32 = 2;
/// By then the registration has timed out by itself (RFC 9301 §8.2).
const WITHDRAWAL_ATTEMPTS: u32 = 8;
/// A large database goes out in slices, so as not to overrun the server's socket.
const SLICE_RECORDS: usize = 512;
const SLICE_PAUSE: Duration = Duration::from_millis(2);
pub(super) struct Registration {
    settings: Registrar,
    claims: BTreeMap<EidPrefix, Claim>,
    due: Timers<EidPrefix>,
    messenger: Messenger,
    /// Refreshes share one moment, so that they share messages.
    refresh_at: Moment,
    paused_until: Moment,
}

impl Registration {
    pub fn new(settings: Registrar, registered: &PrefixTrie<Terms>, now: Moment) -> Self {
        let mut registration = Self {
            settings,
            claims: BTreeMap::new(),
            due: Timers::default(),
            messenger: Messenger::default(),
            refresh_at: now,
            paused_until: now,
        };
        for (prefix, &terms) in registered.iter() {
            registration.set(prefix, Some(terms), now);
        }
        registration
    }

    pub fn reconfigured(mut self, settings: Registrar, now: Moment) -> Self {
        if settings != self.settings {
            self.messenger.doubts_first_key |= settings.keys != self.settings.keys;
            self.settings = settings;
            self.refresh_at = now;
            for (&prefix, claim) in &mut self.claims {
                claim.attempts = 0;
                self.due.set(prefix, &mut claim.alarm, now);
            }
        }
        self
    }

    pub fn settings(&self) -> &Registrar {
        &self.settings
    }

    pub fn status(&self, prefix: EidPrefix) -> Option<&Status> {
        self.claims.get(&prefix).map(|claim| &claim.status)
    }

    /// The locators of the site whose registration has superseded ours.
    pub fn rival(&self, prefix: EidPrefix) -> Option<&[Locator]> {
        match self.status(prefix)? {
            Status::Superseded { by, .. } => Some(by),
            _ => None,
        }
    }

    pub fn awaits(&self, nonce: Nonce) -> bool {
        self.messenger.in_flight.contains_key(&nonce)
    }

    /// Registers the prefix on these terms, or withdraws it.
    pub fn set(&mut self, prefix: EidPrefix, terms: Option<Terms>, now: Moment) {
        let claim = self.claims.entry(prefix).or_default();
        let superseded = matches!(claim.status, Status::Superseded { .. });
        claim.lost |= superseded && terms.is_none();
        claim.solicit = claim.terms.is_some() && !superseded;
        claim.terms = terms;
        claim.restart();
        let at = match terms {
            Some(_) => claim.damper.next_turn(now, CLAIMS_PER_SECOND),
            None if claim.asserted => now,
            // The server was not told of the stay that ends here.
            None => now + FIRST_RETRY,
        };
        self.due
            .set(prefix, &mut claim.alarm, ahead_of_refreshes(at, now));
    }

    /// Brings the next refresh forward, to learn whether the prefix is still ours.
    pub fn recheck(&mut self, prefix: EidPrefix, now: Moment) {
        let settled =
            |claim: &Claim| claim.terms.is_some() && claim.attempts == 0 && claim.since.is_some();
        if let Some(claim) = self.claims.get_mut(&prefix).filter(|claim| settled(claim)) {
            self.due.set(prefix, &mut claim.alarm, now);
        }
    }

    /// Registers everything anew at `at`.
    pub fn locators_changed(&mut self, at: Moment, now: Moment) {
        self.messenger.uplink = 0;
        for (&prefix, claim) in self
            .claims
            .iter_mut()
            .filter(|(_, claim)| claim.terms.is_some())
        {
            claim.solicit |= claim.asserted;
            claim.restart();
            self.due
                .set(prefix, &mut claim.alarm, ahead_of_refreshes(at, now));
        }
    }

    /// Withdraws everything, once and without waiting for an answer.
    pub fn close(&mut self, locators: &[Locator], nonces: &mut Nonces, cx: &mut Context) {
        let standing = self
            .claims
            .iter()
            .filter(|(_, claim)| !claim.is_withdrawn());
        let records = standing.map(|(&prefix, _)| Terms::WITHDRAWAL.record(prefix, locators));
        self.messenger
            .send(&self.settings, records.collect(), nonces, cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.due.next().map(|at| at.max(self.paused_until))
    }

    pub fn send_due(&mut self, locators: &[Locator], nonces: &mut Nonces, cx: &mut Context) {
        if locators.is_empty() || cx.now < self.paused_until {
            return;
        }
        let due: Vec<_> = std::iter::from_fn(|| self.due.pop_due(cx.now))
            .take(SLICE_RECORDS)
            .collect();
        if due.len() == SLICE_RECORDS {
            self.paused_until = cx.now + SLICE_PAUSE;
        }
        let (mut first, mut records, mut silence) = (Vec::new(), Vec::new(), false);
        for prefix in due {
            let Some(claim) = self.claims.get_mut(&prefix) else {
                continue;
            };
            if claim.is_withdrawn()
                || (claim.terms.is_none() && claim.attempts >= WITHDRAWAL_ATTEMPTS)
            {
                self.claims.remove(&prefix);
                continue;
            }
            if claim.status != Status::Refused {
                silence |= claim.attempts > 0;
                if claim.terms.is_some() && claim.attempts >= ATTEMPTS_BEFORE_ALARM {
                    claim.fail(Status::Unanswered, prefix, self.settings.address, cx);
                }
            }
            if claim.terms.is_some() && std::mem::take(&mut claim.lost) {
                first.push(Terms::WITHDRAWAL.record(prefix, locators));
            }
            records.push(
                claim
                    .terms
                    .unwrap_or(Terms::WITHDRAWAL)
                    .record(prefix, locators),
            );
            claim.asserted = claim.terms.is_some();
            claim.attempts = claim.attempts.saturating_add(1);
            let retry_at = cx.now + claim.patience(self.settings.register_interval);
            self.due.set(prefix, &mut claim.alarm, retry_at);
        }
        if silence {
            cx.counters.count(Counter::Retransmissions);
            self.messenger.try_another_way();
        }
        self.messenger.send(&self.settings, first, nonces, cx);
        for (nonce, prefix) in self.messenger.send(&self.settings, records, nonces, cx) {
            self.claims
                .entry(prefix)
                .and_modify(|claim| _ = claim.since.get_or_insert(nonce));
        }
    }
}

/// A change that may go now overtakes the refreshes that are queued.
fn ahead_of_refreshes(at: Moment, now: Moment) -> Moment {
    if at <= now { Moment::default() } else { at }
}
