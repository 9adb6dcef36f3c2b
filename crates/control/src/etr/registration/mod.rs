//! Registering with one Map-Server (RFC 9301 §5.6, §5.7, §8.2).
//!
//! The server answers a Map-Register with a Map-Notify. It also sends one, a move notice, when
//! another site registers our prefix: that has the nonce of our last Map-Register, and lists none
//! of our locators. After a restart it sends a restart notice, to have everything registered again.

mod prefix;
mod sender;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use waypost_map_cache::PrefixTrie;
use waypost_time::{Moment, RoundTrip, Timers};
use waypost_wire::{Auth, EidPrefix, Locator, MapNotify, Nonce, Record};

pub(super) use self::prefix::Status;
use self::prefix::{FIRST_RETRY, PrefixRegistration};
use self::sender::RegisterSender;
use super::database::RecordFields;
use super::nonces::RegisterNonceSource;
use crate::context::{Context, Received};
use crate::{Counter, Event, Registrar, pubsub};

/// Registrations of one prefix that go without delay, each second.
const CHANGES_PER_SECOND: u32 = 10;
/// Unanswered Map-Registers after which the failure is reported.
const ATTEMPTS_BEFORE_REPORT: u32 = 2;
/// A withdrawal is sent at most this often. By then the registration has timed out by itself
/// (RFC 9301 §8.2).
const WITHDRAWAL_ATTEMPTS: u32 = 8;
/// A large database goes out in slices, so as not to overrun the server's socket.
const SLICE_RECORDS: usize = 512;
const SLICE_PAUSE: Duration = Duration::from_millis(2);

/// What a Map-Notify means for the rest of the ETR.
pub(super) enum RegisterOutcome {
    /// The server now hands out a changed mapping, so senders can be told to ask for it.
    Changed(EidPrefix),
    Superseded {
        prefix: EidPrefix,
        by: Vec<Locator>,
        /// When the Map-Register left that drew the notice, or else when the notice came.
        as_of: Moment,
    },
}

/// The answer to the latest Map-Register that has had one.
#[derive(Clone, Copy)]
struct Answer {
    nonce: Nonce,
    sent_at: Moment,
    received_at: Moment,
}

/// The ETR's registrations at one Map-Server.
pub(super) struct MapServerClient {
    settings: Registrar,
    prefixes: BTreeMap<EidPrefix, PrefixRegistration>,
    due: Timers<EidPrefix>,
    sender: RegisterSender,
    key_has_worked: bool,
    round_trip: RoundTrip,
    last_answer: Option<Answer>,
    last_restart_notice: Option<Nonce>,
    /// All prefixes are refreshed at this time, so that they share Map-Registers.
    refresh_at: Moment,
    paused_until: Moment,
}

impl MapServerClient {
    pub fn new(settings: Registrar, registered: &PrefixTrie<RecordFields>, now: Moment) -> Self {
        let mut registration = Self {
            settings,
            prefixes: BTreeMap::new(),
            due: Timers::default(),
            key_has_worked: false,
            sender: RegisterSender::default(),
            round_trip: RoundTrip::default(),
            last_answer: None,
            last_restart_notice: None,
            refresh_at: now,
            paused_until: now,
        };
        for (prefix, &fields) in registered.iter() {
            registration.set(prefix, Some(fields), now);
        }
        registration
    }

    pub fn reconfigured(mut self, settings: Registrar, now: Moment) -> Self {
        if settings != self.settings {
            self.sender.uses_every_key |= settings.keys != self.settings.keys;
            self.key_has_worked &= settings.keys == self.settings.keys;
            self.settings = settings;
            self.refresh_all(now);
        }
        self
    }

    pub fn settings(&self) -> &Registrar {
        &self.settings
    }

    pub fn round_trip(&self) -> &RoundTrip {
        &self.round_trip
    }

    pub fn status(&self, prefix: EidPrefix) -> Option<&Status> {
        self.prefixes.get(&prefix).map(|entry| &entry.status)
    }

    /// The locators of the site whose registration has superseded ours.
    pub fn superseded_by(&self, prefix: EidPrefix) -> Option<&[Locator]> {
        match self.status(prefix)? {
            Status::Superseded { by, .. } => Some(by),
            _ => None,
        }
    }

    pub fn awaits(&self, nonce: Nonce) -> bool {
        self.sender.unanswered.contains_key(&nonce)
    }

    /// Registers the prefix, or with `None` withdraws it.
    pub fn set(&mut self, prefix: EidPrefix, fields: Option<RecordFields>, now: Moment) {
        let entry = self.prefixes.entry(prefix).or_default();
        let superseded = matches!(entry.status, Status::Superseded { .. });
        entry.withdraw_first |= superseded && fields.is_none();
        entry.needs_smr = entry.fields.is_some() && !superseded;
        entry.fields = fields;
        entry.restart();
        let at = match fields {
            Some(_) => entry.damper.next_turn(now, CHANGES_PER_SECOND),
            None if entry.last_sent_registered => now,
            // The prefix left before its Map-Register was sent, so the withdrawal is not urgent.
            None => now + FIRST_RETRY,
        };
        self.due
            .set(prefix, &mut entry.alarm, ahead_of_refreshes(at, now));
    }

    /// Brings the next refresh forward, to learn whether the prefix is still ours.
    pub fn recheck(&mut self, prefix: EidPrefix, now: Moment) {
        let idle = |entry: &PrefixRegistration| {
            entry.fields.is_some() && entry.attempts == 0 && entry.since.is_some()
        };
        if let Some(entry) = self.prefixes.get_mut(&prefix).filter(|entry| idle(entry)) {
            entry.make_urgent();
            self.due.set(prefix, &mut entry.alarm, now);
        }
    }

    /// Registers everything anew at `at`.
    pub fn locators_changed(&mut self, at: Moment, now: Moment) {
        self.sender.uplink = 0;
        for (&prefix, entry) in self
            .prefixes
            .iter_mut()
            .filter(|(_, entry)| entry.fields.is_some())
        {
            entry.needs_smr |= entry.last_sent_registered;
            entry.restart();
            self.due
                .set(prefix, &mut entry.alarm, ahead_of_refreshes(at, now));
        }
    }

    /// Withdraws everything, once and without waiting for an answer.
    pub fn close(
        &mut self,
        locators: &[Locator],
        nonces: &mut RegisterNonceSource,
        cx: &mut Context,
    ) {
        let registered = self
            .prefixes
            .iter()
            .filter(|(_, entry)| !entry.is_withdrawn());
        let records =
            registered.map(|(&prefix, _)| RecordFields::WITHDRAWAL.record(prefix, locators));
        self.sender
            .send(&self.settings, records.collect(), nonces, cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.due.next().map(|at| at.max(self.paused_until))
    }

    pub fn send_due(
        &mut self,
        locators: &[Locator],
        nonces: &mut RegisterNonceSource,
        cx: &mut Context,
    ) {
        if locators.is_empty() || cx.now < self.paused_until {
            return;
        }
        let due: Vec<_> = std::iter::from_fn(|| self.due.pop_due(cx.now))
            .take(SLICE_RECORDS)
            .collect();
        if due.len() == SLICE_RECORDS {
            self.paused_until = cx.now + SLICE_PAUSE;
        }
        let (mut first, mut records) = (Vec::new(), Vec::new());
        let (mut silence, mut early) = (false, false);
        for prefix in due {
            let Some(entry) = self.prefixes.get_mut(&prefix) else {
                continue;
            };
            if entry.is_withdrawn()
                || (entry.fields.is_none() && entry.attempts >= WITHDRAWAL_ATTEMPTS)
            {
                self.prefixes.remove(&prefix);
                continue;
            }
            // If the server has answered no later Map-Register, this one may just be in its queue.
            let earlier_answer = self
                .last_answer
                .filter(|answer| answer.sent_at <= entry.sent_at());
            if entry.is_early(cx.now) {
                let due = earlier_answer
                    .map(|answer| entry.next_try(answer.received_at, &self.round_trip, cx));
                if let Some(due) = due.filter(|&due| due > cx.now) {
                    self.due.set(prefix, &mut entry.alarm, due);
                    continue;
                }
                early = true;
            } else if entry.status != Status::Refused && entry.attempts > 0 {
                silence = true;
                if earlier_answer.is_some() {
                    self.round_trip.unanswered();
                }
                if entry.fields.is_some() && entry.attempts >= ATTEMPTS_BEFORE_REPORT {
                    let status = match self.key_has_worked {
                        true => Status::NoLongerAnswered,
                        false => Status::Unanswered,
                    };
                    entry.fail(status, prefix, self.settings.address, cx);
                }
            }
            if entry.fields.is_some() && std::mem::take(&mut entry.withdraw_first) {
                first.push(RecordFields::WITHDRAWAL.record(prefix, locators));
            }
            records.push(
                entry
                    .fields
                    .unwrap_or(RecordFields::WITHDRAWAL)
                    .record(prefix, locators),
            );
            let retry_at = entry.sent(&self.round_trip, self.settings.register_interval, cx);
            self.due.set(prefix, &mut entry.alarm, retry_at);
        }
        if silence || early {
            cx.counters.count(Counter::Retransmissions);
            self.sender.uplink = self.sender.uplink.wrapping_add(1);
        }
        // The fault may lie with the uplink, or after a longer silence with the key.
        self.sender.uses_every_key |= silence;
        self.sender.send(&self.settings, first, nonces, cx);
        for (nonce, prefix) in self.sender.send(&self.settings, records, nonces, cx) {
            self.prefixes
                .entry(prefix)
                .and_modify(|entry| _ = entry.since.get_or_insert(nonce));
        }
    }

    /// Takes a Map-Notify that one of this server's keys authenticates.
    pub fn notify(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Vec<RegisterOutcome> {
        let Some(key) = from.signed_by(auth, &self.settings.keys).cloned() else {
            return Vec::new();
        };
        if is_restart_notice(notify) {
            self.server_restarted(notify.nonce, cx);
            return Vec::new();
        }
        let answered = self.sender.unanswered.get(&notify.nonce);
        let sent_from = answered.and_then(|sent| sent.locator);
        let as_of = answered.map_or(cx.now, |sent| sent.at);
        // Other sites register our relay too. Unlike a move notice, a confirmation has our IDs.
        let relay = cx.nat.relay.as_ref().filter(|_| notify.identity.is_some());
        let sent_from = sent_from.or(relay.map(|relay| relay.address));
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
            self.sender.uses_every_key &= self.settings.keys.first() != Some(&key);
            return self.confirm(notify, cx);
        }
        let ack = notify.encode_ack(&key, auth.mac_length());
        cx.send(Some(from.local), from.remote, ack);
        moves
            .into_iter()
            .filter_map(|record| self.supersede(record, notify.nonce, as_of))
            .collect()
    }

    /// The notice has the nonce of the last Map-Register that the server accepted. Once a later
    /// one has been answered, the notice is a replay.
    fn server_restarted(&mut self, nonce: Nonce, cx: &Context) {
        let outdated = self
            .last_answer
            .is_some_and(|answer| answer.nonce.is_after(nonce))
            || self
                .last_restart_notice
                .is_some_and(|last| !nonce.is_after(last));
        if !outdated && !cx.rfc_timers {
            self.last_restart_notice = Some(nonce);
            self.round_trip.answered_untimed();
            self.refresh_all(cx.now);
        }
    }

    pub fn refresh_all(&mut self, now: Moment) {
        self.refresh_at = now;
        for (&prefix, entry) in &mut self.prefixes {
            entry.make_urgent();
            self.due.set(prefix, &mut entry.alarm, now);
        }
    }

    fn confirm(&mut self, notify: &MapNotify, cx: &mut Context) -> Vec<RegisterOutcome> {
        let Some(sent) = self.sender.unanswered.remove(&notify.nonce) else {
            return Vec::new();
        };
        self.key_has_worked = true;
        // Each retransmission has a nonce of its own, so every answer can be timed.
        self.round_trip.sample(cx.now.since(sent.at));
        if self
            .last_answer
            .is_none_or(|last| notify.nonce.is_after(last.nonce))
        {
            self.last_answer = Some(Answer {
                nonce: notify.nonce,
                sent_at: sent.at,
                received_at: cx.now,
            });
        }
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
            let Some(entry) = self
                .prefixes
                .get_mut(&prefix)
                .filter(|entry| entry.is_current(notify.nonce))
            else {
                continue;
            };
            let retry_at = entry.answered();
            if entry.fields.is_none() {
                (entry.status, entry.withdraw_first) = (Status::Confirmed, false);
                self.due.set(prefix, &mut entry.alarm, cx.now + FIRST_RETRY);
            } else if accepted.contains(&prefix) {
                match entry.status {
                    // The server answers the refresh of a superseded registration with both a
                    // move notice and a confirmation. The notice is the one that counts.
                    Status::Superseded { notice, .. } if !notify.nonce.is_after(notice) => {}
                    // The prefix is ours again, so a replay of the old notice must not count.
                    Status::Superseded { .. } => {
                        (entry.status, entry.since) = (Status::Confirmed, Some(notify.nonce));
                    }
                    Status::Confirmed => {}
                    _ => {
                        entry.status = Status::Confirmed;
                        cx.event(Event::Registered { prefix, map_server });
                    }
                }
                self.due.set(prefix, &mut entry.alarm, self.refresh_at);
            } else {
                entry.fail(Status::Refused, prefix, map_server, cx);
                self.due.set(prefix, &mut entry.alarm, retry_at);
                continue;
            }
            entry.attempts = 0;
            if std::mem::take(&mut entry.needs_smr) {
                outcomes.push(RegisterOutcome::Changed(prefix));
            }
        }
        outcomes
    }

    pub fn supersede(
        &mut self,
        record: &Record,
        notice: Nonce,
        as_of: Moment,
    ) -> Option<RegisterOutcome> {
        let prefix = record.prefix.eid_prefix()?;
        let known = self.superseded_by(prefix) == Some(&record.locators);
        // A notice with an older nonce is from before the prefix came back here. If it has moved
        // again since, our next Map-Register draws a new notice.
        let entry = self
            .prefixes
            .get_mut(&prefix)
            .filter(|entry| entry.fields.is_some() && entry.is_current(notice))?;
        entry.status = Status::Superseded {
            by: record.locators.clone(),
            notice,
        };
        (!known).then(|| RegisterOutcome::Superseded {
            prefix,
            by: record.locators.clone(),
            as_of,
        })
    }
}

/// One Send-Map-Request record for `0.0.0.0/0`, which no answer to a Map-Register has.
fn is_restart_notice(notify: &MapNotify) -> bool {
    matches!(&notify.records[..], [record]
        if pubsub::is_send_map_request(record) && record.prefix.eid_prefix() == Some(pubsub::everything()))
}

/// A change that is due now gets the earliest time, so that it goes ahead of queued refreshes.
fn ahead_of_refreshes(at: Moment, now: Moment) -> Moment {
    if at <= now { Moment::default() } else { at }
}
