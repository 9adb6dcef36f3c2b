//! The link's other routers and their addresses, which are neither hosts nor to be answered for.
//!
//! Hosts use VRRP too, for addresses that must be registered like any other. So a VRRP group is
//! the routers' if its master is a Waypost router, or if we have been its master. On a machine that
//! runs VRRP and has heard no other Waypost router, every group is taken to be.
//!
//! Nothing here is authenticated, so a wrong frame must not count for long. A router is forgotten
//! unless it keeps sending hellos, and its addresses go with it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use waypost_time::Moment;

use crate::roaming::frames::Mac;

const MAX_MACS: usize = 32;
const MAX_ADDRESSES: usize = 1024;
/// Between hellos, while another router is known.
const HELLO_INTERVAL: Duration = Duration::from_secs(10);
/// How long a hello or a VRRP advertisement counts.
pub const LIFETIME: Duration = Duration::from_secs(35);
/// After a start, long enough to hear a master that uses the default interval of a second.
const FIRST_ADVERTISEMENT: Duration = Duration::from_millis(1500);
/// The least time between two answers to a hello, and between two looks at whether we run VRRP.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Claim {
    /// The Waypost router with this MAC uses the address.
    Router(Mac),
    /// It is in a VRRP group of the routers, as of this time.
    Group(Moment),
    /// The same, but the group may turn out to be the hosts'.
    Presumed(Moment),
}

impl Claim {
    fn holds(&self, routers: &BTreeMap<Mac, Moment>, now: Moment) -> bool {
        match self {
            Self::Router(mac) => routers.contains_key(mac),
            Self::Group(at) | Self::Presumed(at) => now.since(*at) < LIFETIME,
        }
    }
}

pub struct Routers {
    /// Those of Waypost routers, with when each last sent a marked frame.
    macs: BTreeMap<Mac, Moment>,
    addresses: BTreeMap<IpAddr, Claim>,
    next_review: Moment,
    machine_runs_vrrp: fn() -> bool,
    runs_vrrp: Option<(bool, Moment)>,
    awaits_master_until: Option<Moment>,
    next_hello: Moment,
}

impl Routers {
    pub fn new(machine_runs_vrrp: fn() -> bool) -> Self {
        Self {
            macs: BTreeMap::new(),
            next_review: Moment::default(),
            addresses: BTreeMap::new(),
            machine_runs_vrrp,
            runs_vrrp: None,
            awaits_master_until: None,
            next_hello: Moment::default(),
        }
    }

    pub fn has_mac(&self, mac: Mac) -> bool {
        self.macs.contains_key(&mac)
    }

    pub fn has_address(&self, address: IpAddr, now: Moment) -> bool {
        (self.addresses.get(&address)).is_some_and(|claim| claim.holds(&self.macs, now))
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        (!self.macs.is_empty() || !self.addresses.is_empty()).then_some(self.next_review)
    }

    /// Forgets what has expired. Returns whether to send a hello.
    pub fn timeout(&mut self, now: Moment) -> bool {
        if self.next_review > now {
            return false;
        }
        self.next_review = now + HELLO_INTERVAL;
        self.macs.retain(|_, heard| now.since(*heard) < LIFETIME);
        self.addresses
            .retain(|_, claim| claim.holds(&self.macs, now));
        !self.macs.is_empty()
    }

    /// Whether any address could still turn out to be a VRRP master's.
    pub fn awaits_master(&self, now: Moment) -> bool {
        self.awaits_master_until.is_some_and(|until| now < until)
    }

    /// The interface was read again, and no longer has the addresses in `lost`.
    pub fn interface_changed(&mut self, lost: impl Iterator<Item = IpAddr>, now: Moment) {
        let is_start = self.runs_vrrp.take().is_none();
        if self.runs_vrrp(now) {
            lost.for_each(|address| self.add(address, Claim::Group(now)));
            if is_start {
                self.awaits_master_until = Some(now + FIRST_ADVERTISEMENT);
            }
        }
    }

    pub fn heard_waypost(&mut self, mac: Mac, now: Moment) {
        if self.macs.is_empty() {
            self.addresses
                .retain(|_, claim| !matches!(claim, Claim::Presumed(_)));
        }
        if self.macs.len() < MAX_MACS || self.has_mac(mac) {
            self.macs.insert(mac, now);
        }
    }

    /// Returns whether to answer it with ours.
    pub fn heard_hello(&mut self, now: Moment) -> bool {
        let answers = self.next_hello <= now;
        if answers {
            self.next_hello = now + PAUSE;
        }
        answers
    }

    /// The Waypost router at `mac` uses the address as its own.
    pub fn heard_address(&mut self, address: IpAddr, mac: Mac, now: Moment) {
        if !matches!(self.addresses.get(&address), Some(&Claim::Group(at)) if now.since(at) < LIFETIME)
        {
            self.add(address, Claim::Router(mac));
        }
    }

    /// A MAC that is no router's uses the address. A VRRP group may have such a MAC.
    pub fn heard_host(&mut self, address: IpAddr) {
        if let Some(Claim::Router(_)) = self.addresses.get(&address) {
            self.addresses.remove(&address);
        }
    }

    /// `addresses` are the sender's and the group's. Returns whether they are routers'.
    pub fn heard_vrrp(&mut self, from: Mac, addresses: &[IpAddr], now: Moment) -> bool {
        let is_certain = |&address: &IpAddr| {
            self.has_address(address, now)
                && !matches!(self.addresses[&address], Claim::Presumed(_))
        };
        let claim = if self.has_mac(from) || addresses.iter().any(is_certain) {
            Claim::Group(now)
        } else if self.macs.is_empty() && self.runs_vrrp(now) {
            Claim::Presumed(now)
        } else {
            return false;
        };
        addresses
            .iter()
            .for_each(|&address| self.add(address, claim));
        true
    }

    /// A full table takes no new address, so a flood cannot push the gateway's out.
    fn add(&mut self, address: IpAddr, claim: Claim) {
        if self.addresses.len() < MAX_ADDRESSES || self.addresses.contains_key(&address) {
            self.addresses.insert(address, claim);
        }
    }

    fn runs_vrrp(&mut self, now: Moment) -> bool {
        self.runs_vrrp.take_if(|(_, at)| now.since(*at) >= PAUSE);
        let look = || ((self.machine_runs_vrrp)(), now);
        self.runs_vrrp.get_or_insert_with(look).0
    }
}
