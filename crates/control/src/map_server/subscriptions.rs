//! The table of subscriptions, and its indexes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};

use slab::Slab;
use waypost_map_cache::Moment;
use waypost_wire::{EidPrefix, Identity, Key, MacLength, MapNotify, Nonce, XtrId};

use super::answer::Database;
use super::key_binding::{Credentials, KeySet};
use super::outbox::{Contents, Coverage, Outbox};
use super::replay::{Guard, LatestRequests};
use crate::prefix_map::PrefixMap;
use crate::rate::Pace;
use crate::timers::{Alarm, Timers};

pub(super) type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Request,
    Configuration { locked: bool },
}

/// How to reach a subscriber, and how to sign for it.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub identity: Identity,
    /// Not empty; the one in use comes first.
    pub rlocs: Vec<IpAddr>,
    pub port: u16,
    /// The address that its request came to.
    pub local: Option<IpAddr>,
    /// Not empty; the first signs.
    pub keys: Vec<Key>,
    /// The key comes from a one-time key.
    pub derived: bool,
    pub mac_length: MacLength,
    pub lenient: bool,
}

impl Endpoint {
    pub fn remote(&self) -> SocketAddr {
        SocketAddr::new(self.rlocs[0], self.port)
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.local
            .filter(|local| local.is_ipv4() == self.rlocs[0].is_ipv4())
    }
}

/// A Map-Notify that awaits its ack.
pub(super) struct Flight {
    pub nonce: Nonce,
    pub remote: SocketAddr,
    pub first: Option<EidPrefix>,
    pub contents: Contents,
}

/// The progress of sending to one subscriber.
#[derive(Default)]
pub(super) struct Delivery {
    /// Oldest first.
    pub flights: VecDeque<Flight>,
    /// The newest flight's message, for retransmission.
    pub message: MapNotify,
    pub retransmit_at: Option<Moment>,
    /// Since the last ack: to the present RLOC, and the RLOCs given up on.
    pub retransmissions: u32,
    pub rlocs_tried: usize,
    /// The turn that the pace has given to the next message.
    pub turn: Option<Moment>,
    /// Among those to be sent once the present input is handled.
    pub listed: bool,
}

pub(super) struct Subscription {
    pub scope: EidPrefix,
    /// What the last request named.
    pub requested: EidPrefix,
    pub endpoint: Endpoint,
    pub origin: Origin,
    pub guard: Guard,
    /// The store covers every nonce up to this one.
    pub reserved: Nonce,
    pub carved: Vec<EidPrefix>,
    pub outbox: Outbox,
    pub delivery: Delivery,
    pub since: Moment,
    pub requested_at: Moment,
    /// When it ends, if nothing is registered in or around its scope by then.
    pub expires: Moment,
    /// It expired, and ends once the subscriber has heard so.
    pub ending: bool,
    /// Nothing covered the scope when the subscriber last asked.
    pub negative: bool,
    /// The subscriber may hold mappings that this server does not know of.
    pub unsure: bool,
    /// Withdrawals were only implied, by a confirmation that it has not been seen to take.
    pub unswept: bool,
    pub xtr: usize,
    pub alarm: Alarm,
}

/// What the subscriptions of one xTR share.
#[derive(Default)]
pub(super) struct Xtr {
    pub scopes: BTreeMap<EidPrefix, Id>,
    pub pace: Pace,
    /// With a single nonce per xTR: that nonce, and the subscriptions that await an ack.
    pub guard: Option<Guard>,
    pub unacknowledged: BTreeSet<Id>,
    pub requests: LatestRequests,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    pub all: Slab<Subscription>,
    pub xtrs: Slab<Xtr>,
    by_xtr: BTreeMap<XtrId, usize>,
    pub by_scope: PrefixMap<BTreeSet<Id>>,
    /// An ack names neither its xTR nor its subscription.
    pub by_flight: BTreeSet<(Nonce, SocketAddr, Id)>,
    pub timers: Timers<Id>,
    /// Those with changes to send once the present input is handled.
    pub changed: Vec<Id>,
}

impl Subscription {
    pub fn new(scope: EidPrefix, endpoint: Endpoint, guard: Guard, now: Moment) -> Self {
        Self {
            scope,
            requested: scope,
            endpoint,
            origin: Origin::Request,
            guard,
            reserved: guard.last,
            carved: Vec::new(),
            outbox: Outbox::default(),
            delivery: Delivery::default(),
            since: now,
            requested_at: now,
            expires: now,
            ending: false,
            negative: false,
            unsure: false,
            unswept: false,
            xtr: 0,
            alarm: Alarm::default(),
        }
    }

    pub fn xtr_id(&self) -> XtrId {
        self.endpoint.identity.xtr_id
    }

    pub fn outbox_over<'a>(&'a mut self, database: &'a Database) -> (&'a mut Outbox, Coverage<'a>) {
        let coverage = Coverage {
            database,
            scope: self.scope,
            carved: &self.carved,
        };
        (&mut self.outbox, coverage)
    }

    /// Whether the configuration keeps a sender with `credentials` from changing or ending it.
    pub fn is_locked(&self, credentials: &Credentials) -> bool {
        match self.origin {
            Origin::Request => false,
            Origin::Configuration { locked } => {
                locked || !credentials.may_act_for(&KeySet::pubsub(&self.endpoint.keys))
            }
        }
    }
}

impl Subscriptions {
    pub fn ids(&self) -> Vec<Id> {
        self.all.iter().map(|(id, _)| id).collect()
    }

    pub fn xtr(&self, xtr_id: XtrId) -> Option<&Xtr> {
        Some(&self.xtrs[*self.by_xtr.get(&xtr_id)?])
    }

    pub fn xtr_mut(&mut self, xtr_id: XtrId) -> Option<&mut Xtr> {
        Some(&mut self.xtrs[*self.by_xtr.get(&xtr_id)?])
    }

    pub fn find(&self, xtr_id: XtrId, scope: EidPrefix) -> Option<Id> {
        self.xtr(xtr_id)?.scopes.get(&scope).copied()
    }

    /// The xTR's subscriptions that are less specific than `prefix`, longest first.
    pub fn around(&self, xtr_id: XtrId, prefix: EidPrefix) -> Vec<Id> {
        let Some(xtr) = self.xtr(xtr_id) else {
            return Vec::new();
        };
        let wider = (0..prefix.length())
            .rev()
            .map(|length| prefix.widened(length));
        wider
            .filter_map(|scope| xtr.scopes.get(&scope).copied())
            .collect()
    }

    pub fn insert(&mut self, mut subscription: Subscription) -> Id {
        let id = self.all.vacant_key();
        let entry = self.by_xtr.entry(subscription.xtr_id());
        subscription.xtr = *entry.or_insert_with(|| self.xtrs.insert(Xtr::default()));
        self.xtrs[subscription.xtr]
            .scopes
            .insert(subscription.scope, id);
        self.by_scope.get_or_default(subscription.scope).insert(id);
        self.all.insert(subscription)
    }

    pub fn remove(&mut self, id: Id) -> Subscription {
        self.forget_flights(id, 0);
        let mut subscription = self.all.remove(id);
        self.timers.cancel(id, &mut subscription.alarm);
        let xtr = &mut self.xtrs[subscription.xtr];
        xtr.scopes.remove(&subscription.scope);
        if xtr.scopes.is_empty() {
            self.xtrs.remove(subscription.xtr);
            self.by_xtr.remove(&subscription.xtr_id());
        }
        let sharing = self.by_scope.get_or_default(subscription.scope);
        sharing.remove(&id);
        if sharing.is_empty() {
            self.by_scope.remove(&subscription.scope);
        }
        subscription
    }

    /// Stops waiting for all but the newest `keep` Map-Notifies.
    pub fn forget_flights(&mut self, id: Id, keep: usize) {
        let subscription = &mut self.all[id];
        let flights = &mut subscription.delivery.flights;
        for flight in flights.drain(..flights.len().saturating_sub(keep)) {
            self.by_flight.remove(&(flight.nonce, flight.remote, id));
        }
        if flights.is_empty() {
            subscription.delivery.retransmit_at = None;
            self.xtrs[subscription.xtr].unacknowledged.remove(&id);
        }
    }

    pub fn wake_by(&mut self, id: Id, at: Moment) {
        self.timers.wake_by(id, &mut self.all[id].alarm, at);
    }
}
