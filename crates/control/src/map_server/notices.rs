//! Map-Notifies that belong to no subscription, kept until they are acked.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use waypost_map_cache::Moment;
use waypost_wire::{Auth, EidPrefix, Key, MacLength, MapNotify, Nonce, XtrId};

use super::key_binding::Credentials;
use super::registry::Registrant;
use crate::Counter;
use crate::context::{Context, Received};
use crate::timers::{Alarm, Timers};

/// Past this many, a notice is sent once and not kept.
const MAX_NOTICES: usize = 65_536;
/// RFC 9301 §5.7.
pub(super) const RETRANSMISSIONS: u32 = 6;

/// How long to wait for an ack after this many retransmissions: three intervals, three doubled
/// ones (RFC 9301 §5.7), and a last one for the answer.
pub(super) fn ack_timeout(interval: Duration, retransmissions: u32) -> Duration {
    match retransmissions {
        3..RETRANSMISSIONS => interval.saturating_mul(1 << (retransmissions - 2)),
        _ => interval,
    }
}

/// Whether `ack` repeats the Map-Notify whose first record was about `first`. Nonces alone do not
/// tell, since separate subscriptions may be at the same one.
pub(super) fn acknowledges(ack: &MapNotify, first: Option<EidPrefix>) -> bool {
    ack.records
        .first()
        .is_none_or(|record| record.prefix.eid_prefix() == first)
}

pub(super) fn first_prefix(notify: &MapNotify) -> Option<EidPrefix> {
    notify.records.first()?.prefix.eid_prefix()
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purpose {
    /// Tells an ETR that the prefix is now elsewhere.
    Move(EidPrefix, Registrant),
    /// Confirms a request to drop an xTR's stale state, which the ack then authorizes.
    Reset(XtrId, Nonce, Credentials),
    /// Confirms a request that left no subscription behind. Never retransmitted: the xTR asks again.
    Confirmation(XtrId, EidPrefix),
}

pub(super) struct Notice {
    pub notify: MapNotify,
    pub key: Key,
    pub mac_length: MacLength,
    pub local: Option<IpAddr>,
    pub remote: SocketAddr,
}

struct Waiting {
    purpose: Purpose,
    notice: Notice,
    retransmissions: u32,
    alarm: Alarm,
}

#[derive(Default)]
pub(super) struct Notices {
    waiting: slab::Slab<Waiting>,
    by_purpose: BTreeMap<Purpose, usize>,
    by_nonce: BTreeSet<(Nonce, usize)>,
    timers: Timers<usize>,
}

impl Notice {
    fn transmit(&self, cx: &mut Context) {
        cx.send(
            self.local,
            self.remote,
            self.notify.encode(&self.key, self.mac_length),
        );
    }
}

impl Notices {
    pub fn send(&mut self, purpose: Purpose, notice: Notice, interval: Duration, cx: &mut Context) {
        notice.transmit(cx);
        self.cancel(&purpose);
        if self.waiting.len() >= MAX_NOTICES {
            return cx.counters.count(Counter::NoticesUnkept);
        }
        let id = self.waiting.vacant_key();
        let mut alarm = Alarm::default();
        self.timers.wake_by(id, &mut alarm, cx.now + interval);
        self.by_nonce.insert((notice.notify.nonce, id));
        self.by_purpose.insert(purpose.clone(), id);
        let once = matches!(purpose, Purpose::Confirmation(..));
        let retransmissions = if once { RETRANSMISSIONS } else { 0 };
        self.waiting.insert(Waiting {
            purpose,
            notice,
            retransmissions,
            alarm,
        });
    }

    pub fn cancel(&mut self, purpose: &Purpose) {
        if let Some(&id) = self.by_purpose.get(purpose) {
            self.remove(id);
        }
    }

    /// The purpose of the notice that `ack` authentically answers.
    pub fn ack(&mut self, from: Received<'_>, ack: &MapNotify, auth: Auth) -> Option<Purpose> {
        let candidates = self
            .by_nonce
            .range((ack.nonce, 0)..=(ack.nonce, usize::MAX));
        let id = candidates.map(|&(_, id)| id).find(|&id| {
            let notice = &self.waiting[id].notice;
            acknowledges(ack, first_prefix(&notice.notify)) && auth.verify(from.bytes, &notice.key)
        })?;
        Some(self.remove(id))
    }

    pub fn retransmit(&mut self, interval: Duration, cx: &mut Context) {
        for id in self.timers.due(cx.now) {
            let waiting = &mut self.waiting[id];
            if waiting.retransmissions == RETRANSMISSIONS {
                self.remove(id);
                continue;
            }
            waiting.retransmissions += 1;
            waiting.notice.transmit(cx);
            cx.counters.count(Counter::Retransmissions);
            self.timers.cancel(id, &mut waiting.alarm);
            let next = cx.now + ack_timeout(interval, waiting.retransmissions);
            self.timers.wake_by(id, &mut waiting.alarm, next);
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    fn remove(&mut self, id: usize) -> Purpose {
        let mut waiting = self.waiting.remove(id);
        self.timers.cancel(id, &mut waiting.alarm);
        self.by_nonce.remove(&(waiting.notice.notify.nonce, id));
        self.by_purpose.remove(&waiting.purpose);
        waiting.purpose
    }
}
