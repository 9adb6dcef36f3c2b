//! One forwarding thread's state, with a recorder in place of the kernel.

use std::net::IpAddr;
use std::sync::Arc;

use waypost_map_cache::{
    Forwarding, LocalEid, LocatorPool, LocatorSet, Mapping, Observation, Origin, Presence,
    Snapshot, UseFlag,
};
use waypost_time::Moment;
use waypost_wire::{Action, InstanceId, Locator};

use crate::counters::ThreadCounters;
use crate::forward::{Burst, Forwarder, Millis, Outer, PacketIo, Policy, Received};
use crate::packet::frame::Frame;
use crate::packet::ip::Ip;
use crate::{Clients, Device, Roles, Settings, Uplink};

pub const OWN: &str = "192.0.2.1";
pub const REMOTE: &str = "192.0.2.2";
pub const VERSION: u16 = 5;

pub struct Rig {
    pub policy: Policy,
    pub snapshot: Snapshot,
    pub io: Recorder,
    pub now: Millis,
    pub forwarder: Forwarder,
    pool: LocatorPool,
}

#[derive(Default)]
pub struct Recorder {
    pub sent: Vec<(Outer, Vec<u8>)>,
    pub delivered: Vec<Vec<u8>>,
    pub observed: Vec<Observation>,
    /// The kernel's answers, for any locator.
    pub source: Option<IpAddr>,
    pub path_mtu: Option<usize>,
}

impl Rig {
    /// An xTR in instances 0 and 7, whose site is 10.0.1.0/24 and fd00:1::/64, and which knows
    /// that 10.0.2.0/24 and fd00:2::/64 are at `REMOTE`.
    pub fn xtr(counters: Arc<ThreadCounters>) -> Self {
        let device = |id| Device {
            instance: InstanceId(id),
            name: format!("lisp{id}"),
        };
        let roles = Roles {
            itr: true,
            etr: true,
            ..Roles::default()
        };
        let settings = Settings {
            roles,
            devices: vec![device(7), device(0)],
            ..Settings::default()
        };
        let mut rig = Self {
            policy: Policy::new(settings, vec![uplink("2001:db8::1"), uplink(OWN)], 0),
            snapshot: Snapshot::default(),
            io: Recorder::default(),
            now: 0,
            forwarder: Forwarder::new(counters),
            pool: LocatorPool::default(),
        };
        for (local, remote) in [
            ("10.0.1.0/24", "10.0.2.0/24"),
            ("fd00:1::/64", "fd00:2::/64"),
        ] {
            rig.host(local, Presence::Here);
            rig.map(remote, &[REMOTE]);
        }
        rig
    }

    /// The same with all that can be switched on, and a mapping of every kind.
    pub fn with_every_role() -> Self {
        let mut rig = Self::xtr(Arc::default());
        let settings = &mut rig.policy.settings;
        settings.roles = Roles {
            pitr: true,
            petr: true,
            rtr: true,
            ..settings.roles
        };
        settings.clients = Clients {
            rlocs: vec![address(REMOTE).into()],
            eids: Vec::new(),
        };
        (
            settings.echo_nonce,
            settings.locator_status_bits,
            settings.map_versions,
        ) = (true, true, true);
        let moved_to = rig.locators(&["2001:db8::3"]);
        rig.host("10.0.9.0/24", Presence::Away(Some(moved_to)));
        rig.host("fd00:9::/64", Presence::Roaming);
        rig.cache("128.0.0.0/1", Forwarding::Negative(Action::NativelyForward));
        rig.cache("64.0.0.0/2", Forwarding::Negative(Action::Drop));
        rig.cache("2000::/3", Forwarding::Negative(Action::PolicyDenied));
        rig
    }

    pub fn burst(&mut self) -> Burst<'_, Recorder> {
        self.forwarder
            .burst(&self.policy, &self.snapshot, &mut self.io, self.now)
    }

    pub fn receive_from(&mut self, from: &str, ttl: u8, traffic_class: u8, datagram: &[u8]) {
        let outer = Received {
            from: address(from),
            ttl,
            traffic_class,
        };
        self.burst().accept_datagram(outer, &mut datagram.to_vec());
    }

    pub fn locators(&mut self, addresses: &[&str]) -> Arc<LocatorSet> {
        let locators: Vec<_> = addresses
            .iter()
            .map(|text| Locator::new(address(text), 1, 100))
            .collect();
        self.pool.set(&locators)
    }

    pub fn map(&mut self, prefix: &str, addresses: &[&str]) {
        let locators = self.locators(addresses);
        self.cache(prefix, Forwarding::Encapsulate(locators));
    }

    pub fn cache(&mut self, prefix: &str, forwarding: Forwarding) {
        let mapping = Mapping {
            forwarding,
            origin: Origin::Static,
            map_version: VERSION,
            ttl_minutes: 1,
            learned: Moment::default(),
            updated: Moment::default(),
            owner: 0,
            used: UseFlag::default(),
        };
        self.snapshot
            .mappings
            .insert(prefix.parse().expect("a prefix"), Arc::new(mapping));
    }

    pub fn host(&mut self, prefix: &str, presence: Presence) {
        let local = LocalEid {
            presence,
            map_version: VERSION,
            locator_status: Some(0b101),
        };
        self.snapshot
            .local
            .insert(prefix.parse().expect("a prefix"), local);
    }
}

pub fn address(text: &str) -> IpAddr {
    text.parse().expect("an address")
}

pub fn uplink(text: &str) -> Uplink {
    Uplink {
        address: address(text),
        mtu: 1500,
    }
}

impl PacketIo for Recorder {
    fn encapsulate(&mut self, outer: &Outer, length: usize) -> &mut [u8] {
        &mut self.sent.push_mut((*outer, vec![0; length])).1
    }

    fn deliver(&mut self, _: InstanceId, _: &Ip, packet: &[u8]) {
        self.delivered.push(packet.to_vec());
    }

    fn hand_back(&mut self, _: InstanceId, frame: &Frame) {
        self.delivered.push(frame.bytes.to_vec());
    }

    fn flush(&mut self) {}

    fn take_refused(&mut self) -> Vec<(Outer, Vec<u8>)> {
        Vec::new()
    }

    fn observe(&mut self, observation: Observation) -> bool {
        self.observed.push(observation);
        true
    }

    fn source_for(&mut self, _: IpAddr) -> Option<IpAddr> {
        self.source
    }

    fn path_mtu(&mut self, _: usize, _: IpAddr) -> Option<usize> {
        self.path_mtu
    }
}
