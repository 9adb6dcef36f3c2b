//! Solicit-Map-Requests (RFC 9301 §6.1): who sends to us, and telling them to ask again.
//!
//! The rate limit is per RLOC and prefix. Per RLOC alone, as the RFC recommends, a site with ten
//! prefixes would need half a minute to announce a new locator.
//!
//! Nothing acknowledges an SMR, so the first one after a change is repeated early in any case. The
//! repeat has the same nonce, by which our ITR knows that it need not ask twice.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use rand::Rng;
use waypost_map_cache::{LocalEid, PrefixTrie};
use waypost_time::{Alarm, Moment, Timers, TokenBucket};
use waypost_wire::{CONTROL_PORT, Eid, EidPrefix, MapRequest, Nonce, RequestRecord};

use crate::context::Context;
use crate::{Counter, Event, Reject};

/// The RFC's minute, and the 20 s that forwarding leaves between reports of one sender.
const CORRESPONDENT_LIFETIME: Duration = Duration::from_secs(80);
/// The size of each of the two tables.
const MAX_ENTRIES: usize = 65_536;
const SMRS_PER_SECOND: u32 = 2000;
const SHORTEST_REPEAT: Duration = Duration::from_secs(1);

struct Solicitation {
    ours: Eid,
    theirs: Eid,
    /// SMRs still to send. At 0 the entry is kept only to enforce the interval between SMRs.
    remaining: u8,
    /// The next SMR is the first after a change.
    is_first: bool,
    ready_at: Moment,
    alarm: Alarm,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Smr {
    from: IpAddr,
    to: IpAddr,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct SmrSender {
    enabled: bool,
    interval: Duration,
    /// For our EID and an RLOC that sends to it: the sender's EID, and when it last did.
    correspondents: BTreeMap<(Eid, IpAddr), (Eid, Moment)>,
    sweep_at: Option<Moment>,
    solicitations: BTreeMap<(EidPrefix, IpAddr), Solicitation>,
    timers: Timers<(EidPrefix, IpAddr)>,
    bucket: TokenBucket,
    repeat_wait: Option<Duration>,
    /// Each waits less than a second, so the bucket bounds their number.
    repeats: Timers<Smr>,
}

impl SmrSender {
    pub fn configure(&mut self, enabled: bool, interval: Duration) {
        if !enabled {
            *self = Self::default();
        }
        (self.enabled, self.interval) = (enabled, interval);
    }

    /// The ETR measures no round trip to ITRs, so that to its Map-Server spaces the early repeats.
    pub fn set_repeat_wait(&mut self, wait: Option<Duration>) {
        self.repeat_wait = wait;
    }

    /// `theirs`, behind `rloc`, sends to `ours`.
    pub fn note(&mut self, ours: Eid, rloc: IpAddr, theirs: Eid, cx: &mut Context) {
        let key = (ours, rloc);
        if self.correspondents.len() >= MAX_ENTRIES && !self.correspondents.contains_key(&key) {
            cx.counters.reject(Reject::CorrespondentsFull);
        } else if self.enabled {
            self.correspondents.insert(key, (theirs, cx.now));
            self.sweep_at.get_or_insert(cx.now + CORRESPONDENT_LIFETIME);
        }
    }

    /// Treats the RLOCs that we send to as senders, since they have probably cached our `prefixes`.
    pub fn note_peers(
        &mut self,
        prefixes: impl Iterator<Item = EidPrefix>,
        peers: &[(IpAddr, Eid)],
        cx: &mut Context,
    ) {
        for (index, ours) in prefixes.map(|prefix| prefix.first()).enumerate() {
            if index * peers.len() >= MAX_ENTRIES {
                return cx.counters.reject(Reject::CorrespondentsFull);
            }
            for &(rloc, theirs) in peers {
                if theirs.instance == ours.instance
                    && theirs.address.is_ipv4() == ours.address.is_ipv4()
                {
                    self.note(ours, rloc, theirs, cx);
                }
            }
        }
    }

    /// The mapping has changed. Packets to a locator that is gone never reach us to show that an
    /// SMR was lost, so it is sent twice.
    pub fn changed(&mut self, prefix: EidPrefix, local: &PrefixTrie<LocalEid>, cx: &mut Context) {
        self.solicit_all(prefix, 2, local, cx);
    }

    /// The prefix is at another site now.
    pub fn moved(&mut self, prefix: EidPrefix, local: &PrefixTrie<LocalEid>, cx: &mut Context) {
        self.solicit_all(prefix, 1, local, cx);
    }

    /// A packet shows that `rloc` has an old mapping. If the rate limit forbids an SMR now, none is
    /// queued, because the next such packet will draw one.
    pub fn stale_sender(
        &mut self,
        prefix: EidPrefix,
        ours: Eid,
        rloc: IpAddr,
        theirs: Eid,
        cx: &mut Context,
    ) {
        if self
            .solicitations
            .get(&(prefix, rloc))
            .is_none_or(|last| last.ready_at <= cx.now)
        {
            self.queue((prefix, rloc), (ours, theirs), 1, false, cx);
            self.timeout(cx);
        }
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        while let Some(key @ (prefix, to)) = self.timers.pop_due(cx.now) {
            let Some(solicitation) = self
                .solicitations
                .get_mut(&key)
                .filter(|entry| entry.remaining > 0)
            else {
                self.solicitations.remove(&key);
                continue;
            };
            if !self.bucket.admit(cx.now, SMRS_PER_SECOND) {
                self.timers
                    .set(key, &mut solicitation.alarm, cx.now + SHORTEST_REPEAT);
                continue;
            }
            if let Some(smr) = Smr::new(to, solicitation, cx) {
                cx.event(Event::SmrSent { prefix, to });
                if let Some(wait) = self
                    .repeat_wait
                    .filter(|_| std::mem::take(&mut solicitation.is_first))
                {
                    self.repeats
                        .set(smr.clone(), &mut Alarm::default(), cx.now + wait);
                }
                smr.send(cx);
            }
            solicitation.remaining -= 1;
            solicitation.ready_at = cx.now + self.interval;
            self.timers.set(
                key,
                &mut solicitation.alarm,
                cx.now + self.interval.max(SHORTEST_REPEAT),
            );
        }
        while let Some(smr) = self.repeats.pop_due(cx.now) {
            if cx.is_own(smr.from) {
                cx.counters.count(Counter::Retransmissions);
                smr.send(cx);
            }
        }
        if self.sweep_at.is_some_and(|at| at <= cx.now) {
            self.correspondents
                .retain(|_, (_, last)| cx.now.since(*last) < CORRESPONDENT_LIFETIME);
            self.sweep_at =
                (!self.correspondents.is_empty()).then(|| cx.now + CORRESPONDENT_LIFETIME);
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [self.timers.next(), self.repeats.next(), self.sweep_at];
        deadlines.into_iter().flatten().min()
    }

    fn solicit_all(
        &mut self,
        prefix: EidPrefix,
        times: u8,
        local: &PrefixTrie<LocalEid>,
        cx: &mut Context,
    ) {
        let lowest = (prefix.first(), IpAddr::from(Ipv4Addr::UNSPECIFIED));
        let senders: Vec<_> = (self.correspondents.range(lowest..))
            .take_while(|((ours, _), _)| prefix.contains(*ours))
            .filter(|(_, (_, last))| cx.now.since(*last) < CORRESPONDENT_LIFETIME)
            // Naming an EID of a more-specific prefix would refresh that one instead.
            .filter(|((ours, _), _)| {
                local
                    .longest_match(*ours)
                    .is_none_or(|(closest, _)| closest.covers(prefix))
            })
            .map(|(&(ours, rloc), &(theirs, _))| (rloc, ours, theirs))
            .collect();
        for (rloc, ours, theirs) in senders {
            self.queue((prefix, rloc), (ours, theirs), times, true, cx);
        }
        self.timeout(cx);
    }

    fn queue(
        &mut self,
        key: (EidPrefix, IpAddr),
        (ours, theirs): (Eid, Eid),
        remaining: u8,
        is_first: bool,
        cx: &mut Context,
    ) {
        if !self.solicitations.contains_key(&key) && self.solicitations.len() >= MAX_ENTRIES {
            cx.counters.reject(Reject::CorrespondentsFull);
        } else if self.enabled && !cx.is_own(key.1) {
            let last = self.solicitations.remove(&key);
            let (ready_at, mut alarm) = last.map_or((cx.now, Alarm::default()), |last| {
                (last.ready_at, last.alarm)
            });
            self.timers.set(key, &mut alarm, ready_at);
            let solicitation = Solicitation {
                ours,
                theirs,
                remaining,
                is_first,
                ready_at,
                alarm,
            };
            self.solicitations.insert(key, solicitation);
        }
    }
}

impl Smr {
    /// The source EID names what has changed. The record is the receiver's own EID, without which
    /// Open Overlay Router drops the message.
    fn new(to: IpAddr, solicitation: &Solicitation, cx: &mut Context) -> Option<Self> {
        let from = cx.source_for(to, 0)?;
        let smr = MapRequest {
            smr: true,
            dont_reply: true,
            nonce: Nonce(cx.rng.random()),
            source_eid: solicitation.ours.into(),
            itr_rlocs: vec![cx.nat.public_address(from).into()],
            records: vec![RequestRecord {
                prefix: EidPrefix::host(solicitation.theirs).into(),
                notify: false,
            }],
            ..MapRequest::default()
        };
        Some(Self {
            from,
            to,
            bytes: smr.encode(),
        })
    }

    fn send(self, cx: &mut Context) {
        cx.counters.count(Counter::SmrsSent);
        cx.send(
            Some(self.from),
            SocketAddr::new(self.to, CONTROL_PORT),
            self.bytes,
        );
    }
}
