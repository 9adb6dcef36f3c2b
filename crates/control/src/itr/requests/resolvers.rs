//! The Map-Resolvers: which one to ask, and the resets and keepalives that each is sent.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use rand::Rng;
use waypost_time::Moment;
use waypost_wire::{EidPrefix, InstanceId, Nonce};

use super::keepalive::Keepalive;
use super::message::Request;
use super::nonces::RequestNonceSource;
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
    /// Absent if there is no other Map-Resolver to turn to, and under the RFC's timers.
    keepalive: Option<Keepalive>,
    /// It is dead, and its subscriptions have been moved.
    abandoned: bool,
}

impl Peer {
    fn is_suspect(&self, now: Moment) -> bool {
        self.keepalive
            .as_ref()
            .is_some_and(|keepalive| keepalive.is_suspect(now))
    }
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
    /// Numbers the address that the next keepalive asks for.
    keepalives_sent: u16,
}

impl Resolvers {
    pub(super) fn configure(
        &mut self,
        settings: &ItrSettings,
        nonces: &mut RequestNonceSource,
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
                keepalive: None,
                abandoned: false,
            });
        }
        let keeps_alive = self.peers.len() > 1 && !cx.rfc_timers;
        for peer in &mut self.peers {
            let keepalive = peer.keepalive.take().unwrap_or(Keepalive::new(cx.now));
            peer.keepalive = keeps_alive.then_some(keepalive);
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
        index.is_some_and(|index| {
            let peer = &self.peers[index];
            !(peer.silent || peer.is_suspect(cx.now)) || self.current(cx) == Some(address)
        })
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
        let peer = &mut self.peers[index];
        (peer.heard_at, peer.silent, peer.abandoned) = (Some(now), false, false);
        if let Some(keepalive) = &mut peer.keepalive {
            keepalive.heard(now);
        }
        if self.peers[self.current].silent {
            self.current = index;
        }
    }

    pub fn keepalive_answered(&mut self, address: IpAddr, sent_at: Moment, now: Moment) {
        if let Some(keepalive) = self.keepalive(address) {
            keepalive.answered(now.since(sent_at), now);
        }
    }

    /// Tests whether a Map-Resolver is alive. Returns by when that will be known, unless it is known
    /// already or cannot be tested.
    pub fn check(&mut self, address: IpAddr, now: Moment) -> Option<Moment> {
        self.keepalive(address)?.check(now)
    }

    pub fn restart_keepalives(&mut self, now: Moment) {
        let keepalives = self
            .peers
            .iter_mut()
            .filter_map(|peer| peer.keepalive.as_mut());
        keepalives.for_each(|keepalive| keepalive.restart(now));
    }

    /// Returns, once, a dead Map-Resolver whose subscriptions should move. That takes another which
    /// has been heard since, for otherwise the fault may lie with the ITR's own uplink.
    pub fn take_dead(&mut self, cx: &mut Context) -> Option<IpAddr> {
        let (index, since) = self.peers.iter().enumerate().find_map(|(index, peer)| {
            let since = peer
                .keepalive
                .as_ref()?
                .dead_since()
                .filter(|_| !peer.abandoned)?;
            let is_alive = |other: &Peer| other.heard_at > Some(since) && !other.is_suspect(cx.now);
            self.peers.iter().any(is_alive).then_some((index, since))
        })?;
        let address = self.peers[index].address;
        self.peers[index].abandoned = true;
        self.fail_over(address, since, cx);
        Some(address)
    }

    /// Each asks for another address in `0.0.0.0/16`, to stay within the rate limit for a prefix.
    pub(super) fn take_due_keepalives(&mut self, cx: &mut Context) -> Vec<Request> {
        let mut requests = Vec::new();
        for peer in &mut self.peers {
            if peer
                .keepalive
                .as_mut()
                .is_some_and(|keepalive| keepalive.poll(cx.now))
            {
                self.keepalives_sent = self.keepalives_sent.checked_add(1).unwrap_or(1);
                let address = IpAddr::from(Ipv4Addr::from_bits(self.keepalives_sent.into()));
                let prefix = EidPrefix::new(InstanceId(0), address.into());
                let request = Request::new(
                    prefix,
                    Kind::Keepalive,
                    peer.address,
                    Nonce(cx.rng.random()),
                );
                let tries = peer
                    .keepalive
                    .as_ref()
                    .map_or(0, Keepalive::retransmissions);
                requests.push(Request { tries, ..request });
            }
        }
        requests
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
        let resets = self
            .peers
            .iter()
            .filter_map(|peer| peer.reset.as_ref()?.next);
        let keepalives = self.peers.iter().filter_map(|peer| peer.keepalive.as_ref());
        resets.chain(keepalives.map(Keepalive::next_deadline)).min()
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

    fn keepalive(&mut self, address: IpAddr) -> Option<&mut Keepalive> {
        let index = self.index(address)?;
        self.peers[index].keepalive.as_mut()
    }

    /// The first that an RLOC's family can reach. One that is suspected dead is the last choice.
    fn reachable_from(&self, start: usize, cx: &Context) -> Option<usize> {
        let indexes = (0..self.peers.len()).map(|step| (start + step) % self.peers.len());
        indexes
            .filter(|&index| cx.source_for(self.peers[index].address, 0).is_some())
            .min_by_key(|&index| self.peers[index].is_suspect(cx.now))
    }
}
