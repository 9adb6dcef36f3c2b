//! One router on a virtual clock, with the test playing everyone else.

mod mobility;
mod registration;
mod replies;
mod smr;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use waypost_map_cache::{Change, Observation, Presence};
use waypost_time::Moment;
use waypost_wire::*;

use crate::*;

pub(crate) const RLOC: IpAddr = underlay(1);
pub(crate) const PEER: IpAddr = underlay(2);
const SERVER: IpAddr = underlay(100);

pub(crate) const fn underlay(host: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, host))
}

pub(crate) fn prefix(text: &str) -> EidPrefix {
    text.parse().unwrap()
}

pub(crate) fn eid(text: &str) -> Eid {
    text.parse().unwrap()
}

fn key(id: u8) -> Key {
    Key::new(id, Algorithm::HmacSha256, &[id; 8])
}

/// Has 10.0.1.0/24, and the dynamic range 10.0.9.0/24.
pub(crate) fn site() -> EtrSettings {
    EtrSettings {
        database: vec![DatabaseEntry::new(prefix("10.0.1.0/24"))],
        dynamic_eids: vec![DynamicEidRange::new(prefix("10.0.9.0/24"), "lan".into())],
        map_servers: vec![Registrar::new(SERVER, vec![key(0)])],
        ..EtrSettings::default()
    }
}

fn only(etr: EtrSettings) -> Settings {
    Settings {
        etr: Some(etr),
        ..Settings::default()
    }
}

fn addresses(record: &Record) -> Vec<IpAddr> {
    record
        .locators
        .iter()
        .filter_map(|locator| locator.address.ip())
        .collect()
}

/// Each record's prefix, and whether it is registered rather than withdrawn.
fn listed(registers: &[MapRegister]) -> Vec<(EidPrefix, bool)> {
    let records = registers.iter().flat_map(|register| &register.records);
    records
        .map(|record| (record.prefix.eid_prefix().unwrap(), record.ttl_minutes > 0))
        .collect()
}

pub(crate) struct Bench {
    pub router: Router,
    pub now: Moment,
    pub sent: Vec<Datagram>,
    pub changes: Vec<Change>,
    actions: Vec<HostAction>,
    store: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Bench {
    pub fn start(settings: Settings, store: BTreeMap<Vec<u8>, Vec<u8>>) -> Self {
        let identity = Identity {
            xtr_id: XtrId([1; 16]),
            site_id: SiteId(7),
        };
        let now = Moment::from_origin(Duration::from_secs(1000));
        let stored: Vec<_> = store.clone().into_iter().collect();
        let router = Router::new(settings, identity, &stored, [0; 32], now).unwrap();
        let mut bench = Self {
            router,
            now,
            sent: Vec::new(),
            changes: Vec::new(),
            actions: Vec::new(),
            store,
        };
        bench.set_rlocs(&[RLOC]);
        bench
    }

    fn new(etr: EtrSettings) -> Self {
        Self::start(only(etr), BTreeMap::new())
    }

    fn registered(etr: EtrSettings) -> Self {
        let mut bench = Self::new(etr);
        bench.confirm_all();
        bench
    }

    pub fn handle(&mut self, input: Input<'_>) {
        self.router.handle(self.now, input);
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Send(datagram) => self.sent.push(datagram),
                Output::Host(action) => self.actions.push(action),
                Output::Store(StoreChange {
                    key,
                    value: Some(value),
                }) => drop(self.store.insert(key, value)),
                Output::Store(StoreChange { key, value: None }) => drop(self.store.remove(&key)),
                Output::Forwarding(change) => self.changes.push(change),
                _ => {}
            }
        }
    }

    pub fn wait(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(deadline) = self.router.next_deadline().filter(|&at| at <= end) {
            self.now = self.now.max(deadline);
            self.handle(Input::Timeout);
        }
        self.now = end;
    }

    pub fn set_rlocs(&mut self, addresses: &[IpAddr]) {
        let rlocs = addresses.iter().map(|&address| LocalRloc {
            address,
            priority: 1,
            weight: 100,
        });
        self.handle(Input::Rlocs(rlocs.collect()));
    }

    pub fn observe(&mut self, observation: Observation) {
        self.handle(Input::Observed(observation));
    }

    pub fn receive(&mut self, from: IpAddr, bytes: &[u8]) {
        self.handle(Input::Datagram {
            local: RLOC,
            remote: SocketAddr::new(from, CONTROL_PORT),
            bytes,
        });
    }

    /// Takes the messages that `pick` wants from those sent, with where each went.
    pub fn take<T>(&mut self, pick: impl Fn(Message) -> Option<T>) -> Vec<(SocketAddr, T)> {
        let mut picked = Vec::new();
        self.sent.retain(|datagram| {
            let message = pick(Message::decode(&datagram.bytes).unwrap());
            message
                .map(|message| picked.push((datagram.remote, message)))
                .is_none()
        });
        picked
    }

    pub fn requests(&mut self) -> Vec<(SocketAddr, MapRequest)> {
        self.take(|message| match message {
            Message::Request(request) => Some(request),
            _ => None,
        })
    }

    pub fn registers(&mut self) -> Vec<MapRegister> {
        let registers = self.take(|message| match message {
            Message::Register(register, _) => Some(register),
            _ => None,
        });
        registers
            .into_iter()
            .map(|(_, register)| register)
            .collect()
    }

    fn notify(&mut self, nonce: Nonce, records: Vec<Record>, key: &Key) {
        self.receive(
            SERVER,
            &MapNotify {
                nonce,
                records,
                identity: None,
            }
            .encode(key, MacLength::Full),
        );
    }

    fn confirm_all(&mut self) -> Vec<MapRegister> {
        let registers = self.registers();
        for register in &registers {
            self.notify(register.nonce, register.records.clone(), &key(0));
        }
        registers
    }

    /// A move notice: `prefix` is now at `PEER`.
    fn notice(&mut self, nonce: Nonce, prefix: EidPrefix) {
        self.notify(
            nonce,
            vec![Record::positive(
                prefix,
                vec![Locator::new(PEER, 1, 100)],
                10,
            )],
            &key(0),
        );
    }

    fn see(&mut self, host: Eid, evidence: Evidence) {
        let stayed = false;
        self.see_all(vec![Sighting {
            host,
            evidence,
            stayed,
        }]);
    }

    fn see_all(&mut self, sightings: Vec<Sighting>) {
        self.handle(Input::Host(HostEvent::Seen(sightings)));
    }

    fn reconfigure(&mut self, etr: EtrSettings) {
        self.handle(Input::Reconfigure(Box::new(only(etr))));
    }

    fn row(&self, index: usize) -> DatabaseRow {
        self.router
            .database(Cursor::default(), self.now)
            .unwrap()
            .rows
            .remove(index)
    }

    fn presence(&self, eid: Eid) -> Presence {
        self.router
            .snapshot()
            .local
            .lookup(eid)
            .unwrap()
            .presence
            .clone()
    }
}
