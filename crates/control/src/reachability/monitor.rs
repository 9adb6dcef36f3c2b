//! Decides whether one remote locator is up, from RLOC-probes and from echoed nonces.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use waypost_map_cache::{Change, Path, PathState, ProbeState};
use waypost_time::Moment;
use waypost_wire::EidPrefix;

use super::detour::Detour;
use super::probes::Probe;
use crate::context::Context;
use crate::{Event, LocatorRow, ReachabilitySettings};

/// A locator is in use for this long after a packet went to it.
const IN_USE: Duration = Duration::from_secs(60);
/// RFC 9301 §5.3: after ten unanswered requests, one each 30 s.
const QUICK_PROBES: u32 = 10;
const SLOW_INTERVAL: Duration = Duration::from_secs(30);
const FIRST_LOOKUP_INTERVAL: Duration = Duration::from_secs(1);
/// A mapping's last locator may miss this many times more probes than any other. Marking it down
/// gains nothing, and cuts the site off if only the probes were lost.
const LAST_LOCATOR_FACTOR: u32 = 3;
/// A locator that stopped echoing is used again after this many rounds, since only data sent to
/// it can show that it has recovered.
const ECHO_DOWN_ROUNDS: u32 = 30;

/// How the locator-sets that list a locator depend on it.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    /// What its probes ask about.
    pub prefix: EidPrefix,
    /// At least one of the sets carries traffic.
    pub active: bool,
    /// Every set that carries traffic has another locator that answers.
    pub replaceable: bool,
    /// At least one of the sets has another locator that answers.
    pub has_alternative: bool,
    /// The mapping of `prefix` came from a Map-Reply, so nobody tells us when it changes.
    pub unsubscribed: bool,
}

#[derive(Default)]
struct Echoes {
    requested: bool,
    /// It has echoed before, so its failure to do so means something.
    capable: bool,
    missed: u32,
    down_rounds: u32,
}

pub(super) struct LocatorMonitor {
    path: Arc<Path>,
    /// For this round. `None` if we could not send to it anyway.
    pub usage: Option<Usage>,
    used: Option<Moment>,
    /// When it was last probed, unless it has been heard from since.
    probed: Option<Moment>,
    /// When its silence last made the ITR look the mapping up again, and the wait until the next.
    looked_up: Option<(Moment, Duration)>,
    /// When it last answered, and after how long.
    answer: Option<(Moment, Duration)>,
    unanswered: u32,
    /// Too many probes in a row are unanswered.
    overdue: bool,
    /// It is overdue, and has been marked down for that.
    probes_failed: bool,
    reported_down: bool,
    /// A new mapping has already drawn an extra probe in this round.
    probed_early: bool,
    /// When it was probed ahead of the rounds, as one of a new mapping's locators.
    first_probe: Option<Moment>,
    /// It has not answered yet, and another locator of that mapping has.
    late: bool,
    echoes: Echoes,
    detour: Detour,
}

impl LocatorMonitor {
    pub fn new(path: &Arc<Path>) -> Self {
        Self {
            path: Arc::clone(path),
            usage: None,
            used: None,
            probed: None,
            looked_up: None,
            answer: None,
            unanswered: 0,
            overdue: false,
            probes_failed: false,
            reported_down: false,
            probed_early: false,
            first_probe: None,
            late: false,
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

    /// Whether it has just missed its first probe, or its mapping is about to be looked up again.
    /// Either way the prefix in its [`Usage`] must be one that it still serves.
    pub fn needs_current_prefix(&self, now: Moment) -> bool {
        let lookup_is_due = |(at, wait)| !self.probes_failed && now.since(at) >= wait;
        self.unanswered == 1 || self.looked_up.is_some_and(lookup_is_due)
    }

    pub fn start_round(&mut self, now: Moment) {
        (self.usage, self.probed_early) = (None, false);
        if self.path.take_used() {
            self.used = Some(now);
        }
    }

    /// The result does not depend on the order in which sets are visited.
    pub fn add_usage(&mut self, new: Usage) {
        self.usage = Some(match self.usage {
            Some(old) if old.active == new.active => Usage {
                has_alternative: old.has_alternative || new.has_alternative,
                ..std::cmp::min_by_key(old, new, |usage| {
                    (usage.replaceable, !usage.unsubscribed, usage.prefix)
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
        let probe = match self.usage.filter(|_| cx.reachability.probing) {
            Some(usage) => self.judge_probes(usage, cx).then_some(usage.prefix),
            None => {
                (self.unanswered, self.overdue, self.probes_failed) = (0, false, false);
                self.late = false;
                self.detour.end();
                None
            }
        };
        let to = self.path.address();
        let probe = probe.map(|prefix| (prefix, self.detour.sources(to, silent, cx)));
        self.publish(cx);
        probe
    }

    /// A new mapping lists the locator. If it is overdue, returns the sources to probe it from now.
    pub fn probe_early(&mut self, cx: &mut Context) -> Vec<Option<IpAddr>> {
        if !self.overdue || std::mem::replace(&mut self.probed_early, true) {
            return Vec::new();
        }
        let sources = self.detour.sources(self.path.address(), true, cx);
        self.publish(cx);
        sources
    }

    /// Returns the sources to probe it from, unless it has been probed before.
    pub fn probe_first(&mut self, cx: &Context) -> Vec<Option<IpAddr>> {
        if self.first_probe.is_some() || self.has_answered() || self.unanswered > 0 {
            return Vec::new();
        }
        self.first_probe = Some(cx.now);
        self.detour.sources(self.path.address(), false, cx)
    }

    /// Another locator of a new mapping has answered in time.
    pub fn first_wait_ended(&mut self, cx: &mut Context) {
        self.late = !self.has_answered();
        self.publish(cx);
    }

    pub fn answered(&mut self, probe: &Probe, cx: &mut Context) {
        self.detour.answered(probe.from, self.unanswered > 1, cx);
        self.answer = Some((cx.now, cx.now.since(probe.sent)));
        (self.looked_up, self.late) = (None, false);
        (self.unanswered, self.overdue, self.probes_failed) = (0, false, false);
        self.publish(cx);
    }

    pub fn heard(&mut self) {
        self.probed = None;
    }

    fn is_down(&self) -> bool {
        self.probes_failed || self.echoes.down_rounds > 0
    }

    pub fn row(&self, now: Moment) -> LocatorRow {
        let state = match self.answer {
            _ if self.is_down() => "down",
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

    /// Marks the locator down if it has missed too many probes. Returns whether to send another.
    fn judge_probes(&mut self, usage: Usage, cx: &mut Context) -> bool {
        let failures = cx.reachability.failures;
        self.overdue = self.unanswered >= failures;
        if self.overdue && usage.active {
            let given_up = self.unanswered >= failures.saturating_mul(LAST_LOCATOR_FACTOR);
            // A locator that has never answered may not implement probes, so it is marked down
            // only if there is another to use.
            self.probes_failed =
                usage.replaceable || (self.has_answered() && (given_up || self.probes_failed));
        }
        let mapping_may_be_old = self.has_answered() || usage.unsubscribed;
        if self.overdue
            && mapping_may_be_old
            && usage.active
            && !usage.replaceable
            && (!self.probes_failed || self.is_last_resort(cx))
        {
            self.look_up_again(usage.prefix, cx);
        }
        let never_answers = !self.has_answered() && !usage.has_alternative;
        let paused = self.unanswered >= QUICK_PROBES.max(failures)
            && (never_answers || cx.reachability.has_rfc_limits());
        let slow_turn = self
            .probed
            .is_none_or(|at| cx.now.since(at) >= SLOW_INTERVAL);
        let is_too_soon =
            (self.first_probe).is_some_and(|at| cx.now.since(at) < cx.reachability.interval);
        let probe = match usage.active {
            _ if is_too_soon => false,
            true => !paused || slow_turn,
            false => self.probes_failed && slow_turn,
        };
        if probe {
            self.probed = Some(cx.now);
            self.unanswered = self.unanswered.saturating_add(1);
        }
        probe
    }

    /// Whether packets still go to the locator although it is down. With probes 30 s apart, it
    /// could be back long before one shows that, and the mapping has no other.
    fn is_last_resort(&self, cx: &Context) -> bool {
        cx.reachability.has_rfc_limits() && self.usage.is_some_and(|usage| !usage.replaceable)
    }

    /// Has the ITR ask for the mapping again, with back-off: the site may have a new locator.
    fn look_up_again(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let wait = match self.looked_up {
            None => FIRST_LOOKUP_INTERVAL,
            Some((at, wait)) if cx.now.since(at) >= wait => (2 * wait).min(SLOW_INTERVAL),
            Some(_) => return,
        };
        self.looked_up = Some((cx.now, wait));
        cx.outdated.push(prefix.first());
    }

    /// RFC 9300 §10.1: if its packets reach us and do not echo our nonce, ours do not reach it.
    fn judge_echoes(&mut self, cx: &mut Context) {
        let (echo, state) = (self.path.echo(), &mut self.echoes);
        if !cx.reachability.echo_nonce {
            *state = Echoes::default();
            return;
        }
        let both_ways = echo.take_heard() && self.used == Some(cx.now);
        state.down_rounds = state.down_rounds.saturating_sub(1);
        if !echo.is_awaited() {
            state.capable |= state.requested;
            (state.requested, state.missed, state.down_rounds) = (true, 0, 0);
            echo.request(cx.rng.random());
        } else if state.capable && both_ways && state.down_rounds == 0 {
            state.missed += 1;
            if state.missed >= cx.reachability.failures {
                (state.missed, state.down_rounds) = (0, ECHO_DOWN_ROUNDS);
            }
        }
    }

    /// Monitoring ends. A later mapping may use the path again, and must not find it marked down.
    pub fn reset(&self, cx: &mut Context) {
        self.set_state(PathState::INITIAL, cx);
    }

    fn publish(&mut self, cx: &mut Context) {
        let (address, is_down) = (self.path.address(), self.is_down());
        let state = PathState {
            reachable: !is_down || (self.echoes.down_rounds == 0 && self.is_last_resort(cx)),
            probes: match self.answer {
                _ if self.overdue || self.late => ProbeState::Silent,
                Some(_) => ProbeState::Answering,
                None => ProbeState::Unknown,
            },
            detour: self.detour.source(),
        };
        self.set_state(state, cx);
        match (std::mem::replace(&mut self.reported_down, is_down), is_down) {
            (true, false) => cx.event(Event::LocatorUp { address }),
            (false, true) => cx.event(Event::LocatorDown { address }),
            _ => {}
        }
    }

    fn set_state(&self, state: PathState, cx: &mut Context) {
        if self.path.set_state(state) {
            cx.change(Change::Path(Arc::clone(&self.path)));
        }
    }
}
