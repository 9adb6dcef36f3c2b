//! Map-Notifies that belong to no subscription, kept until they are acked.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{Auth, EidPrefix, Key, MapNotify, Nonce};

use crate::context::{Context, Received};
use crate::pubsub::publisher::{RETRANSMISSIONS, ack_timeout, first_prefix};
use crate::{Counter, Datagram, MapServerSettings};

/// Past this many, a notice is sent once and not kept.
const MAX_NOTICES: usize = 65_536;

/// A notice's nonce, and a number that tells it from others with that nonce.
type NoticeId = (Nonce, u64);

struct Notice<Subject> {
    subject: Subject,
    datagram: Datagram,
    first_prefix: Option<EidPrefix>,
    key: Key,
    retransmissions: u32,
    alarm: Alarm,
}

/// There is one notice at most about each subject.
pub(crate) struct Notices<Subject> {
    waiting: BTreeMap<NoticeId, Notice<Subject>>,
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

    /// Sends a Map-Notify that has this nonce and first prefix, and is signed with `key`. One that
    /// is not to be retransmitted is still kept for a while, so that its ack is recognized.
    pub fn send(
        &mut self,
        subject: Subject,
        datagram: Datagram,
        (nonce, first_prefix): (Nonce, Option<EidPrefix>),
        key: &Key,
        retransmit: bool,
        cx: &mut Context,
    ) {
        cx.send(datagram.local, datagram.remote, datagram.bytes.clone());
        self.cancel(&subject);
        if self.waiting.len() >= MAX_NOTICES {
            return cx.counters.count(Counter::NoticesUnkept);
        }
        self.sent += 1;
        let (id, mut alarm) = ((nonce, self.sent), Alarm::default());
        self.timers
            .set(id, &mut alarm, cx.now + self.retransmit_interval);
        self.by_subject.insert(subject.clone(), id);
        self.by_prefix.insert((first_prefix, id));
        let notice = Notice {
            subject,
            datagram,
            first_prefix,
            key: key.clone(),
            retransmissions: if retransmit { 0 } else { RETRANSMISSIONS },
            alarm,
        };
        self.waiting.insert(id, notice);
    }

    pub fn cancel(&mut self, subject: &Subject) {
        if let Some(&id) = self.by_subject.get(subject) {
            self.remove(id);
        }
    }

    /// The subject of the notice that `ack` authentically answers.
    pub fn ack(&mut self, from: Received<'_>, ack: &MapNotify, auth: Auth) -> Option<Subject> {
        let (first, last) = ((ack.nonce, 0), (ack.nonce, u64::MAX));
        let is_signed =
            |id: &NoticeId| (self.waiting.get(id)).is_some_and(|n| auth.verify(from.bytes, &n.key));
        let id = if ack.records.is_empty() {
            self.waiting
                .range(first..=last)
                .map(|(id, _)| *id)
                .find(is_signed)
        } else {
            let prefix = first_prefix(&ack.records);
            let candidates = self.by_prefix.range((prefix, first)..=(prefix, last));
            candidates.map(|(_, id)| *id).find(is_signed)
        };
        self.remove(id?)
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        for id in self.timers.due(cx.now) {
            let notice = self.waiting.get_mut(&id);
            let Some(notice) = notice.filter(|notice| notice.retransmissions < RETRANSMISSIONS)
            else {
                self.remove(id);
                continue;
            };
            notice.retransmissions += 1;
            let Datagram {
                local,
                remote,
                bytes,
            } = notice.datagram.clone();
            cx.send(local, remote, bytes);
            cx.counters.count(Counter::Retransmissions);
            let wait = ack_timeout(self.retransmit_interval, notice.retransmissions);
            self.timers.set(id, &mut notice.alarm, cx.now + wait);
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    fn remove(&mut self, id: NoticeId) -> Option<Subject> {
        let mut notice = self.waiting.remove(&id)?;
        self.timers.cancel(id, &mut notice.alarm);
        self.by_prefix.remove(&(notice.first_prefix, id));
        self.by_subject.remove(&notice.subject);
        Some(notice.subject)
    }
}
