//! Makes sure that an address is not on the link before this router speaks for it. Its owner would
//! take our announcement for an address conflict (RFC 5227 §2.4, RFC 4862 §5.4.4).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use waypost_time::{Alarm, Moment, Timers};

use crate::roaming::frames::Mac;

/// How long a probe waits for its answer. Meanwhile the neighbours of a host that has left still
/// send to its MAC.
pub const ANSWER_WAIT: Duration = Duration::from_millis(20);
/// Taking over the address of a router that is only slow would divert its hosts, so it gets more
/// time than a host that another site has already registered.
const PROBES_FOR_A_ROUTER: u8 = 5;
const MAX_CHECKS: usize = 65_536;
/// A host sends the next probe of its duplicate check, or ends it, within 2 s (RFC 5227 §2.1.1).
const DUPLICATE_CHECK: Duration = Duration::from_secs(3);

/// What to do once an address is known to be absent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// A host has moved: tell its neighbours to use our MAC.
    Departure,
    /// The host with this MAC may use the address as its router: tell it to use our MAC.
    Correction(Mac),
    /// This host has asked for the address, to use it as its router: answer.
    Answer(IpAddr, Mac),
}

pub enum Step {
    Probe(IpAddr, Option<Mac>),
    Absent(IpAddr, Purpose),
}

struct Check {
    purpose: Purpose,
    probes_left: u8,
    /// Who answered the last probe.
    answered_by: Option<Mac>,
    /// A probe has gone unanswered.
    missed: bool,
    etr_probes: bool,
    alarm: Alarm,
}

#[derive(Default)]
pub struct AbsenceChecks {
    checks: BTreeMap<IpAddr, Check>,
    timers: Timers<IpAddr>,
    /// The addresses in a duplicate check, whose hosts answer no probe yet. The second set is the
    /// older, and is dropped at `rotate_at`. The link's frame rate bounds both.
    tentative: [BTreeSet<IpAddr>; 2],
    rotate_at: Moment,
}

impl AbsenceChecks {
    /// Returns whether the check is new, and so needs its first probe.
    pub fn start(&mut self, address: IpAddr, purpose: Purpose, now: Moment) -> bool {
        if self.checks.len() >= MAX_CHECKS || self.checks.contains_key(&address) {
            return false;
        }
        let mut check = Check {
            purpose,
            probes_left: match purpose {
                Purpose::Departure => 0,
                _ => PROBES_FOR_A_ROUTER - 1,
            },
            answered_by: None,
            missed: false,
            etr_probes: false,
            alarm: Alarm::default(),
        };
        self.timers
            .set(address, &mut check.alarm, now + ANSWER_WAIT);
        self.checks.insert(address, check);
        true
    }

    pub fn cancel(&mut self, address: IpAddr) {
        if let Some(mut check) = self.checks.remove(&address) {
            self.timers.cancel(address, &mut check.alarm);
        }
    }

    /// Whether an answer from the address is for the check alone, and not for the ETR.
    pub fn hides_answers(&self, address: IpAddr) -> bool {
        self.checks
            .get(&address)
            .is_some_and(|check| !check.etr_probes)
    }

    /// The ETR has begun to probe for the address as well.
    pub fn report_answers(&mut self, address: IpAddr) {
        self.checks
            .entry(address)
            .and_modify(|check| check.etr_probes = true);
    }

    /// Whether the host has answered every probe since another site registered it.
    pub fn has_stayed(&self, address: IpAddr) -> bool {
        self.checks.get(&address).is_some_and(|check| !check.missed)
    }

    /// The owner of the address is on the link. A host that has moved may be about to leave it,
    /// so its check goes on.
    pub fn heard(&mut self, address: IpAddr, mac: Mac) {
        self.tentative
            .iter_mut()
            .for_each(|set| _ = set.remove(&address));
        match self.checks.get_mut(&address) {
            Some(check) if check.purpose == Purpose::Departure => check.answered_by = Some(mac),
            _ => self.cancel(address),
        }
    }

    pub fn heard_duplicate_check(&mut self, address: IpAddr, now: Moment) {
        self.rotate(now);
        self.tentative[0].insert(address);
    }

    pub fn is_tentative(&mut self, address: IpAddr, now: Moment) -> bool {
        self.rotate(now);
        self.tentative.iter().any(|set| set.contains(&address))
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }

    pub fn next_step(&mut self, now: Moment) -> Option<Step> {
        let address = self.timers.pop_due(now)?;
        let tentative = self.is_tentative(address, now);
        let check = self.checks.get_mut(&address)?;
        let (owner, mut wait) = (check.answered_by.take(), ANSWER_WAIT);
        check.missed |= owner.is_none();
        if tentative {
            wait = DUPLICATE_CHECK / 3;
        } else if owner.is_none() {
            let Some(left) = check.probes_left.checked_sub(1) else {
                return Some(Step::Absent(address, self.checks.remove(&address)?.purpose));
            };
            check.probes_left = left;
        }
        self.timers.set(address, &mut check.alarm, now + wait);
        Some(Step::Probe(address, owner))
    }

    fn rotate(&mut self, now: Moment) {
        if self.rotate_at <= now {
            let newer = std::mem::take(&mut self.tentative[0]);
            let is_recent = now < self.rotate_at + DUPLICATE_CHECK;
            self.tentative[1] = if is_recent { newer } else { BTreeSet::new() };
            self.rotate_at = now + DUPLICATE_CHECK;
        }
    }
}
