//! The Map-Resolvers: which one to ask, and the reset that each is sent at start.

use std::net::IpAddr;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::Nonce;

use super::message::Request;
use super::nonces::Nonces;
use crate::context::Context;
use crate::itr::task::Kind;
use crate::{Event, ItrSettings, ResolverRow, pubsub};

/// How long requests are plain after a Map-Server confirmed a subscription without a MAC.
const PLAIN_FOR: Duration = Duration::from_secs(60);
/// A Map-Resolver that answers other requests, but not this many resets, does not implement them.
const RESET_TRIES: u32 = 10;
const LONGEST_RESET_WAIT: Duration = Duration::from_secs(60);

struct Peer {
    address: IpAddr,
    heard_at: Option<Moment>,
    silent: bool,
    plain_until: Moment,
    reset: Option<Reset>,
}

struct Reset {
    /// Lower than the nonce of any subscription of this run, so that the Map-Server keeps those.
    nonce: Nonce,
    tries: u32,
    /// Absent while there is no RLOC to send from.
    next: Option<Moment>,
}

/// Requests go to one Map-Resolver until it falls silent, then to the next.
#[derive(Default)]
pub(in crate::itr) struct Resolvers {
    peers: Vec<Peer>,
    current: usize,
}

impl Resolvers {
    pub(super) fn configure(
        &mut self,
        settings: &ItrSettings,
        nonces: &mut Nonces,
        cx: &mut Context,
    ) {
        let current = self.peers.get(self.current).map(|peer| peer.address);
        let mut earlier = std::mem::take(&mut self.peers);
        let resets = settings.clear_at_start && earlier.is_empty();
        for resolver in &settings.resolvers {
            let address = resolver.address;
            if let Some(index) = earlier.iter().position(|peer| peer.address == address) {
                self.peers.push(earlier.swap_remove(index));
                continue;
            }
            let resets = resets && resolver.subscribes() && !resolver.accept_unauthenticated;
            let reset = resets.then(|| Reset {
                nonce: nonces.fresh(cx),
                tries: 0,
                next: None,
            });
            self.peers.push(Peer {
                address,
                heard_at: None,
                silent: false,
                plain_until: Moment::default(),
                reset,
            });
        }
        self.current = current.and_then(|address| self.index(address)).unwrap_or(0);
        // Each retry of a reset adds one to its nonce. This leaves room for them.
        nonces.fresh(cx);
    }

    /// The Map-Resolver in use, or the next that an RLOC's family can reach.
    pub fn current(&self, cx: &Context) -> Option<IpAddr> {
        Some(self.peers[self.reachable_from(self.current, cx)?].address)
    }

    pub fn is_worth_asking(&self, address: IpAddr, cx: &Context) -> bool {
        let index = self
            .index(address)
            .filter(|_| cx.source_for(address, 0).is_some());
        index.is_some_and(|index| !self.peers[index].silent || self.current(cx) == Some(address))
    }

    /// The Map-Resolver to try after one that has not answered a request sent at `since`.
    pub fn fail_over(
        &mut self,
        address: IpAddr,
        since: Moment,
        cx: &mut Context,
    ) -> Option<IpAddr> {
        let Some(index) = self.index(address) else {
            return self.current(cx);
        };
        let next = self.reachable_from(index + 1, cx)?;
        let peer = &mut self.peers[index];
        if peer.heard_at.is_none_or(|heard_at| heard_at < since) {
            if !std::mem::replace(&mut peer.silent, true) {
                cx.event(Event::ResolverSilent { address });
            }
            if self.current == index {
                self.current = next;
            }
        }
        Some(self.peers[next].address)
    }

    pub fn heard(&mut self, address: IpAddr, now: Moment) {
        let Some(index) = self.index(address) else {
            return;
        };
        (self.peers[index].heard_at, self.peers[index].silent) = (Some(now), false);
        if self.peers[self.current].silent {
            self.current = index;
        }
    }

    pub fn is_unauthenticated(&self, address: IpAddr, now: Moment) -> bool {
        self.index(address)
            .is_some_and(|index| self.peers[index].plain_until > now)
    }

    /// The Map-Resolver has confirmed a subscription without a MAC.
    pub fn heard_unauthenticated(&mut self, address: IpAddr, now: Moment) {
        self.heard(address, now);
        self.finish_reset(address);
        if let Some(index) = self.index(address) {
            self.peers[index].plain_until = now + PLAIN_FOR;
        }
    }

    pub fn finish_reset(&mut self, address: IpAddr) {
        if let Some(index) = self.index(address) {
            self.peers[index].reset = None;
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.peers
            .iter()
            .filter_map(|peer| peer.reset.as_ref()?.next)
            .min()
    }

    /// No other request waits for a reset, since a Map-Server without PubSub never answers one.
    pub(super) fn take_due_resets(&mut self, cx: &Context) -> Vec<Request> {
        let mut requests = Vec::new();
        for peer in &mut self.peers {
            let answering = peer.heard_at.is_some() && !peer.silent;
            peer.reset
                .take_if(|reset| answering && reset.tries >= RESET_TRIES);
            let Some(reset) = &mut peer.reset else {
                continue;
            };
            if cx.source_for(peer.address, 0).is_none() {
                reset.next = None;
            } else if reset.next.is_none_or(|next| next <= cx.now) {
                let (tries, nonce) = (reset.tries, reset.nonce.plus(reset.tries.into()));
                let request = Request::new(pubsub::everything(), Kind::Reset, peer.address, nonce);
                requests.push(Request { tries, ..request });
                let wait = Duration::from_secs(1 << tries.min(6)).min(LONGEST_RESET_WAIT);
                (reset.tries, reset.next) = (tries + 1, Some(cx.now + wait));
            }
        }
        requests
    }

    pub fn rows(&self, settings: &ItrSettings) -> Vec<ResolverRow> {
        let peers = self.peers.iter().zip(&settings.resolvers).enumerate();
        let rows = peers.map(|(index, (peer, settings))| ResolverRow {
            address: peer.address,
            state: String::from(match peer.heard_at {
                _ if peer.silent => "silent",
                Some(_) => "up",
                None => "unknown",
            }),
            in_use: index == self.current,
            pubsub: settings.subscribes(),
            lisp_sec: !settings.lisp_sec_keys.is_empty(),
        });
        rows.collect()
    }

    fn index(&self, address: IpAddr) -> Option<usize> {
        self.peers.iter().position(|peer| peer.address == address)
    }

    fn reachable_from(&self, start: usize, cx: &Context) -> Option<usize> {
        let mut indexes = (0..self.peers.len()).map(|step| (start + step) % self.peers.len());
        indexes.find(|&index| cx.source_for(self.peers[index].address, 0).is_some())
    }
}
