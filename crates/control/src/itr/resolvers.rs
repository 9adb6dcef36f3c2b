//! The Map-Resolvers: which to ask, and clearing what they hold from an earlier run.

use std::net::IpAddr;
use std::time::Duration;

use waypost_map_cache::Moment;
use waypost_wire::Nonce;

use super::Itr;
use super::attempts::Request;
use super::nonces::Nonces;
use super::queries::Kind;
use crate::context::Context;
use crate::{Event, ItrSettings, Resolver, ResolverRow, pubsub};

/// How long requests are plain after a Map-Server confirmed a subscription without a MAC.
const PLAIN_FOR: Duration = Duration::from_secs(60);
/// A Map-Resolver that answers other requests, but not this many resets, does not know them.
const RESET_TRIES: u32 = 10;
const LONGEST_RESET_WAIT: Duration = Duration::from_secs(60);

struct State {
    address: IpAddr,
    heard_at: Option<Moment>,
    silent: bool,
    plain_until: Moment,
    reset: Option<Reset>,
}

struct Reset {
    /// Taken before any subscription's, so that the Map-Server can tell those from stale ones.
    nonce: Nonce,
    tries: u32,
    /// Absent while there is no RLOC to send from.
    next: Option<Moment>,
}

/// Requests go to one Map-Resolver until it falls silent, then to the next.
#[derive(Default)]
pub(super) struct Resolvers {
    states: Vec<State>,
    current: usize,
}

impl ItrSettings {
    pub(super) fn resolver(&self, address: IpAddr) -> Option<&Resolver> {
        self.resolvers
            .iter()
            .find(|resolver| resolver.address == address)
    }
}

impl Resolvers {
    pub fn configure(&mut self, settings: &ItrSettings, nonces: &mut Nonces, cx: &mut Context) {
        let current = self.states.get(self.current).map(|state| state.address);
        let mut earlier = std::mem::take(&mut self.states);
        let clears = settings.clear_at_start && earlier.is_empty();
        for resolver in &settings.resolvers {
            let kept = earlier
                .iter()
                .position(|state| state.address == resolver.address);
            self.states.push(
                kept.map(|index| earlier.swap_remove(index))
                    .unwrap_or_else(|| {
                        let clears =
                            clears && resolver.subscribes() && !resolver.accept_unauthenticated;
                        let reset = clears.then(|| Reset {
                            nonce: nonces.fresh(cx),
                            tries: 0,
                            next: None,
                        });
                        let (address, plain_until) = (resolver.address, Moment::default());
                        State {
                            address,
                            heard_at: None,
                            silent: false,
                            plain_until,
                            reset,
                        }
                    }),
            );
        }
        self.current = self
            .states
            .iter()
            .position(|s| Some(s.address) == current)
            .unwrap_or(0);
        // Keeps the resets' retries clear of the nonces that follow.
        nonces.fresh(cx);
    }

    /// The Map-Resolver in use, or the next that an RLOC's family can reach.
    pub fn current(&self, cx: &Context) -> Option<IpAddr> {
        self.reachable_from(self.current, cx)
            .map(|index| self.states[index].address)
    }

    pub fn is_worth_asking(&self, address: IpAddr, cx: &Context) -> bool {
        let state = self
            .state(address)
            .filter(|_| cx.source_for(address, 0).is_some());
        state.is_some_and(|state| !state.silent || self.current(cx) == Some(address))
    }

    /// The Map-Resolver to try after one that has not answered a request sent at `since`.
    pub fn fail_over(
        &mut self,
        address: IpAddr,
        since: Moment,
        cx: &mut Context,
    ) -> Option<IpAddr> {
        let Some(index) = self
            .states
            .iter()
            .position(|state| state.address == address)
        else {
            return self.current(cx);
        };
        let next = self.reachable_from(index + 1, cx)?;
        let state = &mut self.states[index];
        if state.heard_at.is_none_or(|heard_at| heard_at < since) {
            if !std::mem::replace(&mut state.silent, true) {
                cx.event(Event::ResolverSilent { address });
            }
            if self.current == index {
                self.current = next;
            }
        }
        Some(self.states[next].address)
    }

    pub fn heard(&mut self, address: IpAddr, now: Moment) {
        let Some(index) = self.states.iter().position(|s| s.address == address) else {
            return;
        };
        (self.states[index].heard_at, self.states[index].silent) = (Some(now), false);
        if self.states[self.current].silent {
            self.current = index;
        }
    }

    pub fn is_unauthenticated(&self, address: IpAddr, now: Moment) -> bool {
        self.state(address)
            .is_some_and(|state| state.plain_until > now)
    }

    pub fn found_unauthenticated(&mut self, address: IpAddr, now: Moment) {
        if let Some(state) = self.state_mut(address) {
            (state.plain_until, state.reset) = (now + PLAIN_FOR, None);
        }
    }

    pub fn reset_answered(&mut self, address: IpAddr) {
        if let Some(state) = self.state_mut(address) {
            state.reset = None;
        }
    }

    pub fn next_reset(&self) -> Option<Moment> {
        self.states
            .iter()
            .filter_map(|state| state.reset.as_ref()?.next)
            .min()
    }

    fn state(&self, address: IpAddr) -> Option<&State> {
        self.states.iter().find(|state| state.address == address)
    }

    fn state_mut(&mut self, address: IpAddr) -> Option<&mut State> {
        self.states
            .iter_mut()
            .find(|state| state.address == address)
    }

    fn reachable_from(&self, start: usize, cx: &Context) -> Option<usize> {
        let mut indexes = (0..self.states.len()).map(|step| (start + step) % self.states.len());
        indexes.find(|&index| cx.source_for(self.states[index].address, 0).is_some())
    }
}

impl Itr {
    /// Nothing waits for these: a Map-Server without PubSub never answers.
    pub(super) fn send_resets(&mut self, cx: &mut Context) {
        let mut requests = Vec::new();
        for state in &mut self.resolvers.states {
            let answering = state.heard_at.is_some() && !state.silent;
            state
                .reset
                .take_if(|reset| answering && reset.tries >= RESET_TRIES);
            let Some(reset) = &mut state.reset else {
                continue;
            };
            if cx.source_for(state.address, 0).is_none() {
                reset.next = None;
            } else if reset.next.is_none_or(|next| next <= cx.now) {
                let (prefix, nonce) = (pubsub::everything(), reset.nonce.plus(reset.tries.into()));
                let request = Request::new(prefix, Kind::Reset, state.address, nonce);
                requests.push(Request {
                    tries: reset.tries,
                    ..request
                });
                let wait = Duration::from_secs(1 << reset.tries.min(6)).min(LONGEST_RESET_WAIT);
                (reset.tries, reset.next) = (reset.tries + 1, Some(cx.now + wait));
            }
        }
        requests
            .into_iter()
            .for_each(|request| self.transmit(request, cx));
    }

    pub fn resolver_rows(&self) -> Vec<ResolverRow> {
        let rows = self
            .resolvers
            .states
            .iter()
            .zip(&self.settings.resolvers)
            .enumerate();
        rows.map(|(index, (state, settings))| ResolverRow {
            address: state.address,
            state: match state {
                State { silent: true, .. } => "silent",
                State {
                    heard_at: Some(_), ..
                } => "up",
                State { .. } => "unknown",
            }
            .to_owned(),
            in_use: index == self.resolvers.current,
            pubsub: settings.subscribes(),
            lisp_sec: !settings.lisp_sec_keys.is_empty(),
        })
        .collect()
    }
}
