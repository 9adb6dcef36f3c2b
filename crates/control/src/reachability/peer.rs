//! The verdict on one remote locator, from probes and from echoed nonces.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use waypost_map_cache::{Hearing, Path};
use waypost_time::Moment;
use waypost_wire::EidPrefix;

use super::detour::Detour;
use super::probes::Probe;
use crate::context::Context;
use crate::{EtrEvent, Event, LocatorRow, ReachabilitySettings};

/// A locator is in use for this long after a packet went to it.
const IN_USE: Duration = Duration::from_secs(60);
/// RFC 9301 §5.3: after ten unanswered requests, one each 30 s.
const QUICK_PROBES: u32 = 10;
const SLOW_INTERVAL: Duration = Duration::from_secs(30);
const FIRST_DOUBT: Duration = Duration::from_secs(1);
/// Dropping a mapping's last locator gains nothing and costs much if it is a mistake.
const LAST_LOCATOR_PATIENCE: u32 = 3;
/// Only data can show that echoes work again, so it is tried after this many rounds.
const ECHO_HOLD_ROUNDS: u32 = 30;

/// What a locator is to the locator-sets that list it.
#[derive(Clone, Copy)]
pub(super) struct Role {
    pub prefix: EidPrefix,
    /// One of them carries traffic.
    pub active: bool,
    /// Each that does has another locator that answers.
    pub replaceable: bool,
    /// At least one has.
    pub rivalled: bool,
    /// The mapping of `prefix` came from a Map-Reply, so nobody tells us when it changes.
    pub unwatched: bool,
}

#[derive(Default)]
struct Echoes {
    requested: bool,
    /// It has echoed before, so its failure to do so means something.
    capable: bool,
    missed: u32,
    hold_rounds: u32,
}

pub(super) struct Peer {
    path: Arc<Path>,
    /// For this round. `None` if we could not send to it anyway.
    pub role: Option<Role>,
    used: Option<Moment>,
    probed: Option<Moment>,
    /// When the mapping system was last asked about it, and how long until the next time.
    doubted: Option<(Moment, Duration)>,
    /// When it last answered, and after how long.
    answer: Option<(Moment, Duration)>,
    unanswered: u32,
    /// Too many are unanswered, whether or not that puts it out of use.
    overdue: bool,
    probes_failed: bool,
    /// It has had a probe out of turn in this round.
    hurried: bool,
    echoes: Echoes,
    detour: Detour,
}

impl Peer {
    pub fn new(path: &Arc<Path>) -> Self {
        Self {
            path: Arc::clone(path),
            role: None,
            used: None,
            probed: None,
            doubted: None,
            answer: None,
            unanswered: 0,
            overdue: false,
            probes_failed: false,
            hurried: false,
            echoes: Echoes::default(),
            detour: Detour::default(),
        }
    }

    pub fn is_in_use(&self, now: Moment) -> bool {
        self.used.is_some_and(|at| now.since(at) < IN_USE)
    }

    pub fn has_answered(&self) -> bool {
        self.answer.is_some()
    }

    pub fn is_answering(&self, settings: &ReachabilitySettings) -> bool {
        self.has_answered() && self.unanswered < settings.failures && self.path.is_reachable()
    }

    /// Whether its silence is new, or is about to be acted on again.
    pub fn is_suspect(&self, now: Moment) -> bool {
        let doubt_is_due = |(at, wait)| !self.probes_failed && now.since(at) >= wait;
        self.unanswered == 1 || self.doubted.is_some_and(doubt_is_due)
    }

    pub fn start_round(&mut self, now: Moment) {
        (self.role, self.hurried) = (None, false);
        if self.path.take_used() {
            self.used = Some(now);
        }
    }

    /// The result does not depend on the order in which sets are visited.
    pub fn add_role(&mut self, new: Role) {
        self.role = Some(match self.role {
            Some(old) if old.active == new.active => Role {
                rivalled: old.rivalled || new.rivalled,
                ..std::cmp::min_by_key(old, new, |role| {
                    (role.replaceable, !role.unwatched, role.prefix)
                })
            },
            Some(old) if old.active => old,
            _ => new,
        });
    }

    /// Judges the locator. If it is time to probe it, returns about what and from where.
    pub fn round(&mut self, cx: &mut Context) -> Option<(EidPrefix, Vec<Option<IpAddr>>)> {
        let silent = self.unanswered > 0;
        self.judge_echoes(cx);
        let probe = match self.role.filter(|_| cx.reachability.probing) {
            Some(role) => self.judge_probes(role, cx).then_some(role.prefix),
            None => {
                (self.unanswered, self.overdue, self.probes_failed) = (0, false, false);
                self.path.set_detour(None);
                None
            }
        };
        self.publish(cx);
        probe.map(|prefix| (prefix, self.detour.sources(&self.path, silent, cx)))
    }

    /// A new mapping names it. If it is out of use, returns the sources to probe it from now.
    pub fn hurry(&mut self, cx: &Context) -> Vec<Option<IpAddr>> {
        if !self.overdue || std::mem::replace(&mut self.hurried, true) {
            return Vec::new();
        }
        self.detour.sources(&self.path, true, cx)
    }

    pub fn answered(&mut self, probe: &Probe, cx: &mut Context) {
        self.detour
            .answered(probe.from, self.unanswered > 1, &self.path, cx);
        self.answer = Some((cx.now, cx.now.since(probe.sent)));
        self.doubted = None;
        (self.unanswered, self.overdue, self.probes_failed) = (0, false, false);
        self.publish(cx);
    }

    pub fn row(&self, now: Moment) -> LocatorRow {
        let state = match self.answer {
            _ if !self.path.is_reachable() => "down",
            _ if self.overdue => "silent",
            Some(_) => "up",
            None => "unprobed",
        };
        LocatorRow {
            address: self.path.address(),
            state: state.to_owned(),
            round_trip_us: self.answer.map(|(_, took)| took.as_micros() as u64),
            last_heard_seconds: self.answer.map(|(at, _)| now.since(at).as_secs()),
        }
    }

    /// Returns whether to send another.
    fn judge_probes(&mut self, role: Role, cx: &mut Context) -> bool {
        let failures = cx.reachability.failures;
        self.overdue = self.unanswered >= failures;
        if self.overdue && role.active {
            let given_up = self.unanswered >= failures.saturating_mul(LAST_LOCATOR_PATIENCE);
            // One that has never answered may simply not know how, and is better than none.
            self.probes_failed =
                role.replaceable || (self.has_answered() && (given_up || self.probes_failed));
        }
        let surprising = self.has_answered() || role.unwatched;
        if self.overdue && surprising && role.active && !role.replaceable && !self.probes_failed {
            self.doubt(role.prefix, cx);
        }
        let mute =
            !self.has_answered() && !role.rivalled && self.unanswered >= QUICK_PROBES.max(failures);
        let slow_turn = self
            .probed
            .is_none_or(|at| cx.now.since(at) >= SLOW_INTERVAL);
        let probe = match role.active {
            true => !mute || slow_turn,
            false => self.probes_failed && slow_turn,
        };
        if probe {
            self.probed = Some(cx.now);
            self.unanswered = self.unanswered.saturating_add(1);
        }
        probe
    }

    /// The site may have a new locator that we were not told of.
    fn doubt(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let wait = match self.doubted {
            None => FIRST_DOUBT,
            Some((at, wait)) if cx.now.since(at) >= wait => (2 * wait).min(SLOW_INTERVAL),
            Some(_) => return,
        };
        self.doubted = Some((cx.now, wait));
        cx.doubted.push(prefix.first());
    }

    /// RFC 9300 §10.1: if its packets reach us and do not echo our nonce, ours do not reach it.
    fn judge_echoes(&mut self, cx: &mut Context) {
        let (echo, state) = (self.path.echo(), &mut self.echoes);
        if !cx.reachability.echo_nonce {
            *state = Echoes::default();
            return;
        }
        let both_ways = echo.take_heard() && self.used == Some(cx.now);
        state.hold_rounds = state.hold_rounds.saturating_sub(1);
        if !echo.is_awaited() {
            state.capable |= state.requested;
            (state.requested, state.missed, state.hold_rounds) = (true, 0, 0);
            echo.request(cx.rng.random());
        } else if state.capable && both_ways && state.hold_rounds == 0 {
            state.missed += 1;
            if state.missed >= cx.reachability.failures {
                (state.missed, state.hold_rounds) = (0, ECHO_HOLD_ROUNDS);
            }
        }
    }

    fn publish(&self, cx: &mut Context) {
        self.path.set_hearing(match self.answer {
            _ if self.overdue => Hearing::Silent,
            Some(_) => Hearing::Answering,
            None => Hearing::Unknown,
        });
        let reachable = !self.probes_failed && self.echoes.hold_rounds == 0;
        if reachable != self.path.is_reachable() {
            self.path.set_reachable(reachable);
            let address = self.path.address();
            cx.event(Event::Etr(match reachable {
                true => EtrEvent::LocatorUp { address },
                false => EtrEvent::LocatorDown { address },
            }));
        }
    }
}

impl Drop for Peer {
    /// The path can be used again by a later mapping, and nobody would then mark it up.
    fn drop(&mut self) {
        self.path.set_reachable(true);
        self.path.set_hearing(Hearing::Unknown);
        self.path.set_detour(None);
    }
}
