//! A Map-Server's Map-Notifies: confirmations, and notices that a prefix has moved.
//!
//! A notice carries the nonce of our last Map-Register, and lists none of our locators.

use std::collections::BTreeSet;

use waypost_time::Moment;
use waypost_wire::{Auth, EidPrefix, Locator, MapNotify, Nonce, Record};

use super::Registration;
use super::claim::{FIRST_RETRY, Status};
use crate::context::{Context, Received};
use crate::{EtrEvent, Event};

/// What a Map-Notify means for the rest of the ETR.
pub(in crate::etr) enum Outcome {
    /// The server now hands out a changed mapping, so senders can be told to ask for it.
    Changed(EidPrefix),
    Superseded {
        prefix: EidPrefix,
        by: Vec<Locator>,
        /// When the Map-Register left that drew the notice, or else when the notice came.
        as_of: Moment,
    },
}

impl Registration {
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
        let answered = self.messenger.in_flight.get(&notify.nonce);
        let sent_from = answered.and_then(|sent| sent.locator);
        let as_of = answered.map_or(cx.now, |sent| sent.at);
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
            self.messenger.doubts_first_key &= self.settings.keys.first() != Some(&key);
            return self.confirm(notify, cx);
        }
        let ack = notify.encode_ack(&key, auth.mac_length());
        cx.send(Some(from.local), from.remote, ack);
        moves
            .into_iter()
            .filter_map(|record| self.supersede(record, notify.nonce, as_of))
            .collect()
    }

    fn confirm(&mut self, notify: &MapNotify, cx: &mut Context) -> Vec<Outcome> {
        let Some(sent) = self.messenger.in_flight.remove(&notify.nonce) else {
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
                self.due.set(prefix, &mut claim.alarm, cx.now + FIRST_RETRY);
            } else if accepted.contains(&prefix) {
                match claim.status {
                    // A refresh that has lost draws both a notice and a confirmation.
                    Status::Superseded { notice, .. } if !notify.nonce.is_after(notice) => {}
                    Status::Superseded { .. } | Status::Confirmed => {
                        claim.status = Status::Confirmed
                    }
                    _ => {
                        claim.status = Status::Confirmed;
                        cx.event(Event::Etr(EtrEvent::Registered { prefix, map_server }));
                    }
                }
                self.due.set(prefix, &mut claim.alarm, self.refresh_at);
            } else {
                claim.fail(Status::Refused, prefix, map_server, cx);
                continue;
            }
            claim.attempts = 0;
            if std::mem::take(&mut claim.solicit) {
                outcomes.push(Outcome::Changed(prefix));
            }
        }
        outcomes
    }

    fn supersede(&mut self, record: &Record, notice: Nonce, as_of: Moment) -> Option<Outcome> {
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
        (!known).then(|| Outcome::Superseded {
            prefix,
            by: record.locators.clone(),
            as_of,
        })
    }
}
