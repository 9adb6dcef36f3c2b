//! Registering with one Map-Server (RFC 9301 §5.6, §5.7, §8.2).

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use waypost_map_cache::{Moment, PrefixTrie};
use waypost_wire::{
    Auth, CONTROL_PORT, EidPrefix, Locator, MAX_RECORDS, MapNotify, MapRegister, Nonce, Record,
};

use super::claim::{Claim, FIRST_RETRY, Status};
use super::database::Terms;
use super::deadlines::Deadlines;
use super::nonces::Nonces;
use crate::context::{Context, Received};
use crate::{Counter, EtrEvent, Event, Registrar};

/// Registrations of one prefix that go without delay, each second.
const CLAIMS_PER_SECOND: u32 = 10;
/// Unanswered Map-Registers after which the operator is told.
const ATTEMPTS_BEFORE_ALARM: u32 = 2;
/// By then the registration has timed out by itself (RFC 9301 §8.2).
const WITHDRAWAL_ATTEMPTS: u32 = 8;
/// A large database goes out in slices, so as not to overrun the server's socket.
const SLICE_RECORDS: usize = 512;
const SLICE_PAUSE: Duration = Duration::from_millis(2);
/// Map-Registers whose answer is still recognized.
const MAX_IN_FLIGHT: usize = 32_768;

/// What a Map-Notify means for the rest of the ETR.
pub(super) enum Outcome {
    /// The server now hands out a changed mapping, so senders can be told to ask for it.
    Changed(EidPrefix),
    Superseded(EidPrefix, Vec<Locator>),
}

struct InFlight {
    prefixes: Vec<EidPrefix>,
    /// One of our locators as it then was, to tell the confirmation from a move notice.
    locator: Option<IpAddr>,
}

pub(super) struct Registration {
    settings: Registrar,
    claims: BTreeMap<EidPrefix, Claim>,
    due: Deadlines<EidPrefix>,
    in_flight: BTreeMap<Nonce, InFlight>,
    /// Refreshes share one moment, so that they share messages.
    refresh_at: Moment,
    paused_until: Moment,
    /// Which of our RLOCs we send from. It moves on when the server does not answer.
    uplink: usize,
    /// The server may not have the first key, so every message goes under each key.
    doubts_first_key: bool,
}

impl Registration {
    pub fn new(settings: Registrar, registered: &PrefixTrie<Terms>, now: Moment) -> Self {
        let mut registration = Self {
            settings,
            claims: BTreeMap::new(),
            due: Deadlines::default(),
            in_flight: BTreeMap::new(),
            refresh_at: now,
            paused_until: now,
            uplink: 0,
            doubts_first_key: false,
        };
        for (prefix, &terms) in registered.iter() {
            registration.set(prefix, Some(terms), now);
        }
        registration
    }

    pub fn reconfigured(mut self, settings: Registrar, now: Moment) -> Self {
        if settings != self.settings {
            self.doubts_first_key |= settings.keys != self.settings.keys;
            self.settings = settings;
            self.refresh_at = now;
            for (&prefix, claim) in &mut self.claims {
                claim.attempts = 0;
                self.due.set(prefix, now);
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
        self.in_flight.contains_key(&nonce)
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
        self.due.set(prefix, ahead_of_refreshes(at, now));
    }

    /// Registers everything anew at `at`.
    pub fn locators_changed(&mut self, at: Moment, now: Moment) {
        self.uplink = 0;
        for (&prefix, claim) in self
            .claims
            .iter_mut()
            .filter(|(_, claim)| claim.terms.is_some())
        {
            claim.solicit |= claim.asserted;
            claim.restart();
            self.due.set(prefix, ahead_of_refreshes(at, now));
        }
    }

    /// Withdraws everything, once and without waiting for an answer.
    pub fn close(&mut self, locators: &[Locator], nonces: &mut Nonces, cx: &mut Context) {
        let standing = self
            .claims
            .iter()
            .filter(|(_, claim)| !claim.is_withdrawn());
        let records = standing.map(|(&prefix, _)| Terms::WITHDRAWAL.record(prefix, locators));
        self.send(records.collect(), nonces, cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.due.next_deadline().map(|at| at.max(self.paused_until))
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
                    fail(prefix, claim, Status::Unanswered, self.settings.address, cx);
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
            self.due.set(
                prefix,
                cx.now + claim.patience(self.settings.register_interval),
            );
        }
        if silence {
            cx.counters.count(Counter::Retransmissions);
            self.uplink = self.uplink.wrapping_add(1);
            self.doubts_first_key = true;
        }
        self.send(first, nonces, cx);
        for (nonce, prefix) in self.send(records, nonces, cx) {
            self.claims
                .entry(prefix)
                .and_modify(|claim| _ = claim.since.get_or_insert(nonce));
        }
    }

    /// Takes a Map-Notify that one of this server's keys authenticates.
    pub fn notify(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Vec<Outcome> {
        let Some(key) = from.signed_by(auth, &self.settings.keys).cloned() else {
            return Vec::new();
        };
        let sent_from = self
            .in_flight
            .get(&notify.nonce)
            .and_then(|sent| sent.locator);
        let ours = |locator: &Locator| {
            locator
                .address
                .ip()
                .is_some_and(|address| sent_from == Some(address) || cx.is_own(address))
        };
        let foreign = |record: &&Record| {
            record.ttl_minutes > 0
                && !record.locators.is_empty()
                && !record.locators.iter().any(ours)
        };
        let moves: Vec<_> = notify.records.iter().filter(foreign).collect();
        if moves.is_empty() {
            self.doubts_first_key &= self.settings.keys.first() != Some(&key);
            return self.confirm(notify, cx);
        }
        let ack = notify.encode_ack(&key, auth.mac_length());
        cx.send(Some(from.local), from.remote, ack);
        moves
            .into_iter()
            .filter_map(|record| self.supersede(record, notify.nonce))
            .collect()
    }

    fn confirm(&mut self, notify: &MapNotify, cx: &mut Context) -> Vec<Outcome> {
        let Some(sent) = self.in_flight.remove(&notify.nonce) else {
            return Vec::new();
        };
        if self.refresh_at <= cx.now {
            self.refresh_at = cx.now + self.settings.register_interval;
        }
        let map_server = self.settings.address;
        let accepted: BTreeSet<_> = notify
            .records
            .iter()
            .filter_map(|record| record.prefix.eid_prefix())
            .collect();
        let mut outcomes = Vec::new();
        for prefix in sent.prefixes {
            let Some(claim) = self
                .claims
                .get_mut(&prefix)
                .filter(|claim| claim.is_current(notify.nonce))
            else {
                continue;
            };
            if claim.terms.is_none() {
                (claim.status, claim.lost) = (Status::Confirmed, false);
                self.due.set(prefix, cx.now + FIRST_RETRY);
            } else if accepted.contains(&prefix) {
                match claim.status {
                    // If it is still superseded, a new notice follows this confirmation.
                    Status::Superseded { notice, .. } if !notify.nonce.is_after(notice) => {}
                    Status::Superseded { .. } | Status::Confirmed => {
                        claim.status = Status::Confirmed
                    }
                    _ => {
                        claim.status = Status::Confirmed;
                        cx.event(Event::Etr(EtrEvent::Registered { prefix, map_server }));
                    }
                }
                self.due.set(prefix, self.refresh_at);
            } else {
                fail(prefix, claim, Status::Refused, map_server, cx);
                continue;
            }
            claim.attempts = 0;
            if std::mem::take(&mut claim.solicit) {
                outcomes.push(Outcome::Changed(prefix));
            }
        }
        outcomes
    }

    fn supersede(&mut self, record: &Record, notice: Nonce) -> Option<Outcome> {
        let prefix = record.prefix.eid_prefix()?;
        let known = self.rival(prefix) == Some(&record.locators);
        // An older notice is about an earlier stay. If ours has lost again, we are told again.
        let claim = self
            .claims
            .get_mut(&prefix)
            .filter(|claim| claim.terms.is_some() && claim.is_current(notice))?;
        claim.status = Status::Superseded {
            by: record.locators.clone(),
            notice,
        };
        (!known).then(|| Outcome::Superseded(prefix, record.locators.clone()))
    }

    /// Sends the records in as few messages as fit, and says which nonce each went under.
    fn send(
        &mut self,
        records: Vec<Record>,
        nonces: &mut Nonces,
        cx: &mut Context,
    ) -> Vec<(Nonce, EidPrefix)> {
        let server = &self.settings;
        let remote = SocketAddr::new(server.address, CONTROL_PORT);
        let key_count = if self.doubts_first_key {
            server.keys.len()
        } else {
            1
        };
        let mut carried = Vec::new();
        for records in pack(
            records,
            cx.message_size.saturating_sub(MapRegister::OVERHEAD),
        ) {
            let prefixes: Vec<_> = records
                .iter()
                .filter_map(|record| record.prefix.eid_prefix())
                .collect();
            let mut register = MapRegister {
                proxy_reply: server.proxy_reply,
                lisp_sec: server.lisp_sec,
                merge: server.merge,
                want_notify: true,
                records,
                identity: Some(cx.identity),
                ..MapRegister::default()
            };
            for key in server.keys.iter().take(key_count) {
                register.nonce = nonces.take(cx);
                cx.counters.count(Counter::RegistersSent);
                cx.send(
                    cx.source_for(server.address, self.uplink),
                    remote,
                    register.encode(key, server.mac_length),
                );
                carried.extend(prefixes.iter().map(|&prefix| (register.nonce, prefix)));
                let locator = cx.rlocs.first().map(|rloc| rloc.address);
                self.in_flight.insert(
                    register.nonce,
                    InFlight {
                        prefixes: prefixes.clone(),
                        locator,
                    },
                );
                if self.in_flight.len() > MAX_IN_FLIGHT {
                    self.in_flight.pop_first();
                }
            }
        }
        carried
    }
}

/// A change that may go now overtakes the refreshes that are queued.
fn ahead_of_refreshes(at: Moment, now: Moment) -> Moment {
    if at <= now { Moment::default() } else { at }
}

fn fail(
    prefix: EidPrefix,
    claim: &mut Claim,
    status: Status,
    map_server: IpAddr,
    cx: &mut Context,
) {
    if let Some(reason) = status.reason().filter(|_| status != claim.status) {
        cx.event(Event::Etr(EtrEvent::RegistrationFailed {
            prefix,
            map_server,
            reason,
        }));
    }
    claim.status = status;
}

fn pack(records: Vec<Record>, room: usize) -> Vec<Vec<Record>> {
    let mut messages: Vec<Vec<Record>> = Vec::new();
    let mut used = 0;
    for record in records {
        let length = record.encoded_len();
        match messages.last_mut() {
            Some(last) if used + length <= room && last.len() < MAX_RECORDS => last.push(record),
            _ => {
                messages.push(vec![record]);
                used = 0;
            }
        }
        used += length;
    }
    messages
}
