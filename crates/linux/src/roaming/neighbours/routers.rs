//! The link's other routers and their addresses, which are neither hosts nor to be answered for.
//!
//! Hosts use VRRP too, for addresses that must be registered like any other. So a VRRP group is
//! the routers' if its master is a Waypost router, or if we have been its master. On a machine that
//! runs VRRP and has heard no other Waypost router, every group is taken to be.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use waypost_time::Moment;

use crate::roaming::frames::Mac;

const MAX_MACS: usize = 32;
const MAX_ADDRESSES: usize = 1024;
/// Three of VRRP's longest intervals (RFC 3768 §5.3.7).
const ADDRESS_LIFETIME: Duration = Duration::from_secs(3 * 255);
/// After a start, long enough to hear a master that uses the default interval of a second.
const FIRST_ADVERTISEMENT: Duration = Duration::from_millis(1500);
/// The least time between two answers to a hello, and between two looks at whether we run VRRP.
const PAUSE: Duration = Duration::from_secs(1);

struct RouterAddress {
    heard: Moment,
    /// Its only sign is a VRRP group that may turn out to be the hosts'.
    presumed: bool,
}

pub struct Routers {
    /// Those of Waypost routers, oldest first.
    macs: VecDeque<Mac>,
    addresses: BTreeMap<IpAddr, RouterAddress>,
    machine_runs_vrrp: fn() -> bool,
    runs_vrrp: Option<(bool, Moment)>,
    awaits_master_until: Option<Moment>,
    next_hello: Moment,
}

impl Routers {
    pub fn new(machine_runs_vrrp: fn() -> bool) -> Self {
        Self {
            macs: VecDeque::new(),
            addresses: BTreeMap::new(),
            machine_runs_vrrp,
            runs_vrrp: None,
            awaits_master_until: None,
            next_hello: Moment::default(),
        }
    }

    pub fn has_mac(&self, mac: Mac) -> bool {
        self.macs.contains(&mac)
    }

    pub fn has_address(&self, address: IpAddr, now: Moment) -> bool {
        let known = self.addresses.get(&address);
        known.is_some_and(|known| now.since(known.heard) < ADDRESS_LIFETIME)
    }

    /// Whether any address could still turn out to be a VRRP master's.
    pub fn awaits_master(&self, now: Moment) -> bool {
        self.awaits_master_until.is_some_and(|until| now < until)
    }

    /// The interface was read again, and no longer has the addresses in `lost`.
    pub fn interface_changed(&mut self, lost: impl Iterator<Item = IpAddr>, now: Moment) {
        let is_start = self.runs_vrrp.take().is_none();
        if self.runs_vrrp(now) {
            lost.for_each(|address| self.add(address, false, now));
            if is_start {
                self.awaits_master_until = Some(now + FIRST_ADVERTISEMENT);
            }
        }
    }

    pub fn heard_waypost(&mut self, mac: Mac) {
        if self.macs.is_empty() {
            self.addresses.retain(|_, known| !known.presumed);
        }
        self.add_mac(mac);
    }

    /// Returns whether to answer it with ours.
    pub fn heard_hello(&mut self, now: Moment) -> bool {
        let answers = self.next_hello <= now;
        if answers {
            self.next_hello = now + PAUSE;
        }
        answers
    }

    /// A Waypost router uses the address as its own.
    pub fn heard_address(&mut self, address: IpAddr, now: Moment) {
        self.add(address, false, now);
    }

    /// `addresses` are the sender's and the group's. Returns whether they are routers'.
    pub fn heard_vrrp(&mut self, from: Mac, addresses: &[IpAddr], now: Moment) -> bool {
        let is_certain = |&address: &IpAddr| {
            self.has_address(address, now) && !self.addresses[&address].presumed
        };
        let certain = self.has_mac(from) || addresses.iter().any(is_certain);
        if !(certain || self.macs.is_empty() && self.runs_vrrp(now)) {
            return false;
        }
        for &address in addresses {
            self.add(address, !certain, now);
        }
        true
    }

    fn add_mac(&mut self, mac: Mac) {
        if !self.has_mac(mac) {
            if self.macs.len() == MAX_MACS {
                self.macs.pop_front();
            }
            self.macs.push_back(mac);
        }
    }

    fn add(&mut self, address: IpAddr, presumed: bool, heard: Moment) {
        self.addresses
            .insert(address, RouterAddress { heard, presumed });
        if self.addresses.len() > MAX_ADDRESSES
            && let Some((&oldest, _)) = self.addresses.iter().min_by_key(|(_, known)| known.heard)
        {
            self.addresses.remove(&oldest);
        }
    }

    fn runs_vrrp(&mut self, now: Moment) -> bool {
        self.runs_vrrp.take_if(|(_, at)| now.since(*at) >= PAUSE);
        let look = || ((self.machine_runs_vrrp)(), now);
        self.runs_vrrp.get_or_insert_with(look).0
    }
}
