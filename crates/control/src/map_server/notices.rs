//! Map-Notifies that belong to no subscription, kept until they are acked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{Auth, EidPrefix, Key, MapNotify, Nonce};

use crate::context::{Context, Received};
use crate::pubsub::publisher::{
    EarlyTimer, RETRANSMISSIONS, RoundTrips, ack_timeout, control_port_copy, first_prefix,
};
use crate::{Counter, Datagram, MapServerSettings};

/// Past this many, a notice is sent once and not kept.
const MAX_NOTICES: usize = 65_536;

/// A notice's nonce, and a number that tells it from others with that nonce.
type NoticeId = (Nonce, u64);

/// A signed Map-Notify, and what is needed to recognize its ack.
pub(super) struct Notice {
    pub datagram: Datagram,
    /// A copy goes to port 4342.
    pub both_ports: bool,
    pub nonce: Nonce,
    pub first_prefix: Option<EidPrefix>,
    pub key: Key,
    /// If false, it is still kept for a while, so that its ack is recognized.
    pub retransmit: bool,
}

struct Waiting<Subject> {
    subject: Subject,
    notice: Notice,
    /// `None` once it has been retransmitted, since its ack can then not be timed.
    sent_at: Option<Moment>,
    early: EarlyTimer,
    /// By the RFC's timers.
    retransmit_at: Moment,
    retransmissions: u32,
    alarm: Alarm,
}

/// There is one notice at most about each subject.
pub(crate) struct Notices<Subject> {
    waiting: BTreeMap<NoticeId, Waiting<Subject>>,
    by_subject: BTreeMap<Subject, NoticeId>,
    /// An ETR's move notices share a nonce, so an ack's first prefix is part of the index.
    by_prefix: BTreeSet<(Option<EidPrefix>, NoticeId)>,
    timers: Timers<NoticeId>,
    sent: u64,
    retransmit_interval: Duration,
}

impl<Subject: Clone + Ord> Notices<Subject> {
    pub fn new(settings: &MapServerSettings) -> Self {
        Self {
            waiting: BTreeMap::new(),
            by_subject: BTreeMap::new(),
            by_prefix: BTreeSet::new(),
            timers: Timers::default(),
            sent: 0,
            retransmit_interval: settings.retransmit_interval,
        }
    }

    pub fn configure(&mut self, settings: &MapServerSettings) {
        self.retransmit_interval = settings.retransmit_interval;
    }

    pub fn send(
        &mut self,
        subject: Subject,
        notice: Notice,
        round_trips: &RoundTrips,
        cx: &mut Context,
    ) {
        notice.transmit(cx);
        self.cancel(&subject);
        if self.waiting.len() >= MAX_NOTICES {
            return cx.counters.count(Counter::NoticesUnkept);
        }
        self.sent += 1;
        let id = (notice.nonce, self.sent);
        self.by_subject.insert(subject.clone(), id);
        self.by_prefix.insert((notice.first_prefix, id));
        let mut early = EarlyTimer::default();
        if notice.retransmit {
            early.start(notice.datagram.remote.ip(), round_trips, cx.now);
        }
        let mut waiting = Waiting {
            subject,
            notice,
            sent_at: Some(cx.now),
            early,
            retransmit_at: cx.now + self.retransmit_interval,
            retransmissions: 0,
            alarm: Alarm::default(),
        };
        waiting.schedule(id, &mut self.timers);
        self.waiting.insert(id, waiting);
    }

    pub fn cancel(&mut self, subject: &Subject) {
        if let Some(&id) = self.by_subject.get(subject) {
            self.remove(id);
        }
    }

    /// The subject of the notice that `ack` authentically answers.
    pub fn ack(
        &mut self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
        round_trips: &mut RoundTrips,
        now: Moment,
    ) -> Option<Subject> {
        let (first, last) = ((ack.nonce, 0), (ack.nonce, u64::MAX));
        let is_signed = |id: &NoticeId| {
            (self.waiting.get(id)).is_some_and(|w| auth.verify(from.bytes, &w.notice.key))
        };
        let id = if ack.records.is_empty() {
            self.waiting
                .range(first..=last)
                .map(|(id, _)| *id)
                .find(is_signed)
        } else {
            // ETRs that share a key can be at the same nonce, so the one that was sent it is first.
            let prefix = first_prefix(&ack.records);
            let candidates = self.by_prefix.range((prefix, first)..=(prefix, last));
            let is_elsewhere = |id: &NoticeId| {
                (self.waiting.get(id))
                    .is_none_or(|w| w.notice.datagram.remote.ip() != from.remote.ip())
            };
            candidates
                .map(|(_, id)| *id)
                .filter(is_signed)
                .min_by_key(is_elsewhere)
        };
        let waiting = self.remove(id?)?;
        let elapsed = waiting.sent_at.map(|at| now.since(at));
        round_trips.acknowledged(waiting.notice.datagram.remote.ip(), ack.nonce, elapsed);
        Some(waiting.subject)
    }

    pub fn timeout(&mut self, round_trips: &mut RoundTrips, cx: &mut Context) {
        for id in self.timers.due(cx.now) {
            let Some(waiting) = self.waiting.get_mut(&id) else {
                continue;
            };
            let is_due = waiting.retransmit_at <= cx.now;
            if is_due && (!waiting.notice.retransmit || waiting.retransmissions == RETRANSMISSIONS)
            {
                self.remove(id);
                continue;
            }
            if is_due {
                waiting.retransmissions += 1;
                waiting.retransmit_at =
                    cx.now + ack_timeout(self.retransmit_interval, waiting.retransmissions);
            }
            if waiting
                .early
                .fire(waiting.notice.datagram.remote.ip(), round_trips, cx.now)
                || is_due
            {
                waiting.sent_at = None;
                waiting.notice.transmit(cx);
                cx.counters.count(Counter::Retransmissions);
            }
            waiting.schedule(id, &mut self.timers);
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    fn remove(&mut self, id: NoticeId) -> Option<Waiting<Subject>> {
        let mut waiting = self.waiting.remove(&id)?;
        self.timers.cancel(id, &mut waiting.alarm);
        self.by_prefix.remove(&(waiting.notice.first_prefix, id));
        self.by_subject.remove(&waiting.subject);
        Some(waiting)
    }
}

impl Notice {
    fn transmit(&self, cx: &mut Context) {
        let Datagram {
            local,
            remote,
            bytes,
        } = self.datagram.clone();
        cx.send(local, remote, bytes);
        if let Some(copy) = control_port_copy(&self.datagram).filter(|_| self.both_ports) {
            cx.send(copy.local, copy.remote, copy.bytes);
        }
    }
}

impl<Subject> Waiting<Subject> {
    fn schedule(&mut self, id: NoticeId, timers: &mut Timers<NoticeId>) {
        let at = self
            .early
            .at()
            .into_iter()
            .fold(self.retransmit_at, Ord::min);
        timers.set(id, &mut self.alarm, at);
    }
}
