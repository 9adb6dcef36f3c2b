//! What every role shares while it handles one input.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use rand::rngs::StdRng;
use serde::Serialize;
use waypost_map_cache::{Change, LocatorPool};
use waypost_time::{Moment, RoundTrip};
use waypost_wire::{Auth, Eid, Identity, Key, MapRequest};

use crate::nat_findings::NatFindings;
use crate::stored::Table;
use crate::{Counter, Counters, Datagram, Event, LocalRloc, Output, ReachabilitySettings, Reject};

pub(crate) struct Context {
    pub now: Moment,
    pub rng: StdRng,
    pub identity: Identity,
    /// The RLOCs that can be used now, best priority first.
    pub rlocs: Vec<LocalRloc>,
    pub nat: NatFindings,
    pub locators: LocatorPool,
    /// The most UDP payload that a control message may have.
    pub message_size: usize,
    /// See [`Settings::rfc_timers`](crate::Settings::rfc_timers).
    pub rfc_timers: bool,
    pub reachability: ReachabilitySettings,
    /// Forwarding needs a new snapshot. [`Context::change`] sets it; so must whoever edits a
    /// table of the snapshot without changing where packets go.
    pub snapshot_changed: bool,
    /// EIDs whose cached mapping may be out of date; the ITR asks again, within its rate limits.
    pub outdated: Vec<Eid>,
    /// The ETR has sent a Map-Register through a relay, which now owes it a Map-Notify.
    pub sent_register_to_relay: bool,
    pub counters: Counters,
    pub outputs: VecDeque<Output>,
}

/// A received datagram, with its addresses.
#[derive(Clone, Copy)]
pub(crate) struct Received<'a> {
    pub local: IpAddr,
    pub remote: SocketAddr,
    pub bytes: &'a [u8],
}

impl Received<'_> {
    /// The key among `keys` that authenticates this datagram.
    pub fn signed_by<'k>(&self, auth: Auth, keys: &'k [Key]) -> Option<&'k Key> {
        keys.iter().find(|key| auth.verify(self.bytes, key))
    }

    /// The address that this datagram came to, if it can be the source of one to `remote`.
    pub fn local_for(&self, remote: IpAddr) -> Option<IpAddr> {
        (self.local.is_ipv4() == remote.is_ipv4()).then_some(self.local)
    }

    /// Whether the sender may have an answer sent to `rloc`. From outside, a loopback address
    /// would reach services that only listen on this host.
    pub fn may_answer(&self, rloc: IpAddr) -> bool {
        let rloc = rloc.to_canonical();
        let unicast = !rloc.is_unspecified() && !rloc.is_multicast() && rloc != Ipv4Addr::BROADCAST;
        unicast && (!rloc.is_loopback() || self.remote.ip().is_loopback())
    }

    /// The ITR-RLOC at which an xTR answers `request`: the sender's own if it is listed.
    pub fn return_address(&self, request: &MapRequest, cx: &Context) -> Option<IpAddr> {
        let listed = request.itr_rlocs.iter().filter_map(|rloc| rloc.ip());
        let unicast = listed.filter(|&rloc| self.may_answer(rloc));
        let usable =
            unicast.filter(|&rloc| self.local_for(rloc).or(cx.source_for(rloc, 0)).is_some());
        usable.min_by_key(|&rloc| rloc != self.remote.ip())
    }
}

impl Context {
    pub fn send(&mut self, local: Option<IpAddr>, remote: SocketAddr, bytes: Vec<u8>) {
        self.send_output(Output::Send(Datagram {
            local,
            remote,
            bytes,
        }));
    }

    pub fn send_output(&mut self, datagram: Output) {
        self.counters.count(Counter::Sent);
        self.outputs.push_back(datagram);
    }

    /// An RLOC to reach `remote` from. Each further `attempt` takes the next, so that one dead
    /// uplink does not silence the router.
    pub fn source_for(&self, remote: IpAddr, attempt: usize) -> Option<IpAddr> {
        let addresses = self.rlocs.iter().map(|rloc| rloc.address);
        let mut usable = addresses.filter(|address| address.is_ipv4() == remote.is_ipv4());
        let count = usable.clone().count();
        usable.nth(attempt.checked_rem(count)?)
    }

    /// [`RoundTrip::early_wait`], unless the operator has chosen the RFCs' timers.
    pub fn early_wait(&self, round_trip: &RoundTrip, sent: u32) -> Option<Duration> {
        round_trip.early_wait(sent).filter(|_| !self.rfc_timers)
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        self.rlocs.iter().any(|rloc| rloc.address == address)
    }

    /// Reports a change of where packets go.
    pub fn change(&mut self, change: Change) {
        self.snapshot_changed |= matches!(
            change,
            Change::Mapping { .. } | Change::Local { .. } | Change::Petrs
        );
        self.outputs.push_back(Output::Forwarding(change));
    }

    pub fn event(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub fn reject(&mut self, from: IpAddr, reason: Reject) {
        self.counters.reject(reason);
        self.event(Event::Rejected { from, reason });
    }

    pub fn store<K: Serialize, V: Serialize>(&mut self, table: Table<K, V>, key: &K, value: &V) {
        self.outputs
            .push_back(Output::Store(table.change(key, Some(value))));
    }

    pub fn unstore<K: Serialize, V: Serialize>(&mut self, table: Table<K, V>, key: &K) {
        self.outputs
            .push_back(Output::Store(table.change(key, None)));
    }
}
