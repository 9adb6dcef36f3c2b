//! The usual cast of the named tests, and ways to prod and question it.

use std::net::IpAddr;
use std::ops::{Deref, DerefMut};

pub use waypost_control::*;
use waypost_map_cache::{Forwarding, Mapping, Observation};
pub use waypost_wire::*;

pub use crate::network::{DELAY, Network, Packet};

/// Admits 192.0.2.0/24, and has one site that may register anything in 10.0.0.0/8.
pub const SERVER: usize = 0;
/// Registers `SITE` at 192.0.2.1.
pub const ETR: usize = 1;
pub const ITR: usize = 2;
pub const SITE: &str = "10.0.1.0/24";
pub const HOST: &str = "10.0.1.7";
/// Long enough for an exchange, and too short for any timer.
pub const MOMENT: f64 = 0.05;

pub fn rloc(number: u8) -> IpAddr {
    [192, 0, 2, number].into()
}

pub fn prefix(text: &str) -> EidPrefix {
    text.parse().unwrap()
}

pub fn key(secret: &str) -> Key {
    Key::new(0, Algorithm::HmacSha256, secret.as_bytes())
}

pub fn secs(seconds: u64) -> std::time::Duration {
    std::time::Duration::from_secs(seconds)
}

pub fn server_settings() -> Settings {
    let site = Site {
        name: "all".into(),
        prefixes: vec![prefix("10.0.0.0/8")],
        keys: vec![key("site")],
        replay_check: true,
        proxy_reply: false,
    };
    let subscriber = Subscriber {
        rlocs: vec!["192.0.2.0/24".parse().unwrap()],
        pubsub_keys: vec![key("pubsub")],
        lisp_sec_keys: vec![key("lisp-sec")],
        ..Subscriber::default()
    };
    let server = MapServerSettings {
        sites: vec![site],
        subscribers: vec![subscriber],
        ..MapServerSettings::default()
    };
    Settings {
        map_server: Some(server),
        ..Settings::default()
    }
}

pub fn etr_settings(server: IpAddr, prefixes: &[&str]) -> Settings {
    let etr = EtrSettings {
        database: prefixes
            .iter()
            .map(|text| DatabaseEntry::new(prefix(text)))
            .collect(),
        map_servers: vec![Registrar::new(server, vec![key("site")])],
        ..EtrSettings::default()
    };
    Settings {
        etr: Some(etr),
        ..Settings::default()
    }
}

pub fn resolver(address: IpAddr) -> Resolver {
    Resolver {
        pubsub_keys: vec![key("pubsub")],
        ..Resolver::new(address)
    }
}

pub fn itr_settings(server: IpAddr) -> Settings {
    let itr = ItrSettings {
        resolvers: vec![resolver(server)],
        ..ItrSettings::default()
    };
    Settings {
        itr: Some(itr),
        ..Settings::default()
    }
}

pub fn server(settings: &mut Settings) -> &mut MapServerSettings {
    settings.map_server.as_mut().unwrap()
}

pub fn etr(settings: &mut Settings) -> &mut EtrSettings {
    settings.etr.as_mut().unwrap()
}

pub fn itr(settings: &mut Settings) -> &mut ItrSettings {
    settings.itr.as_mut().unwrap()
}

/// What a packet meets in a map-cache.
#[derive(Clone, Debug, PartialEq)]
pub enum Route {
    Miss,
    Negative(Action),
    To(Vec<IpAddr>),
}

pub const NATIVE: Route = Route::Negative(Action::NativelyForward);

pub fn to(number: u8) -> Route {
    Route::To(vec![rloc(number)])
}

impl Route {
    pub fn of(mapping: Option<&Mapping>) -> Self {
        match mapping.map(|mapping| &mapping.forwarding) {
            None | Some(Forwarding::Negative(Action::SendMapRequest)) => Self::Miss,
            Some(Forwarding::Negative(action)) => Self::Negative(*action),
            Some(Forwarding::Encapsulate(set)) => {
                Self::To(set.locators().iter().map(|l| l.path.address()).collect())
            }
        }
    }
}

pub fn record(text: &str, locator: u8) -> Record {
    Record::positive(
        prefix(text),
        vec![Locator::new(rloc(locator), 1, 100)],
        1440,
    )
}

/// A request that subscribes to each of `prefixes`.
pub fn subscription(identity: Identity, at: IpAddr, nonce: Nonce, prefixes: &[&str]) -> MapRequest {
    let records = prefixes.iter().map(|text| RequestRecord {
        prefix: prefix(text).into(),
        notify: true,
    });
    MapRequest {
        nonce,
        itr_rlocs: vec![at.into()],
        records: records.collect(),
        identity: Some(identity),
        ..MapRequest::default()
    }
}

pub fn encapsulated(from: IpAddr, to: IpAddr, payload: Vec<u8>) -> Packet {
    let (source, destination) = ((from, CONTROL_PORT).into(), (to, CONTROL_PORT).into());
    Packet::new(
        from,
        to,
        Ecm {
            to_etr: false,
            security: None,
            source,
            destination,
            payload,
        }
        .encode(),
    )
}

impl Network {
    pub fn route(&self, id: usize, address: &str) -> Route {
        let snapshot = self.router(id).snapshot();
        Route::of(
            snapshot
                .mappings
                .lookup(address.parse().unwrap())
                .map(|mapping| &**mapping),
        )
    }

    /// Does what forwarding does for a packet.
    pub fn forward(&mut self, id: usize, destination: Eid) {
        let Some(router) = &self.nodes[id].router else {
            return;
        };
        let mapping = router.snapshot().mappings.lookup(destination).cloned();
        mapping.iter().for_each(|mapping| mapping.used.mark());
        if Route::of(mapping.as_deref()) == Route::Miss {
            let source = Eid {
                address: [10, 255, 0, 1].into(),
                ..destination
            };
            self.input(
                id,
                Input::Observed(Observation::Miss {
                    source,
                    destination,
                }),
            );
        }
    }

    pub fn subscriptions(&self, id: usize) -> Vec<SubscriptionRow> {
        self.router(id)
            .subscriptions(Cursor::default(), self.now)
            .unwrap()
            .rows
    }

    pub fn subscribers(&self, id: usize) -> Vec<SubscriberRow> {
        self.router(id)
            .subscribers(Cursor::default(), self.now)
            .unwrap()
            .rows
    }

    pub fn rejected(&self, id: usize, reason: Reject) -> u64 {
        self.router(id).counters().rejected(reason)
    }

    pub fn counted(&self, id: usize, counter: Counter) -> u64 {
        self.router(id).counters().get(counter)
    }

    pub fn lose(&mut self, mut lost: impl FnMut(&Packet) -> bool + 'static) {
        self.fate = Box::new(move |packet| if lost(packet) { vec![] } else { vec![DELAY] });
    }

    pub fn heal(&mut self) {
        self.lose(|_| false);
    }
}

pub struct World(Network);

impl Deref for World {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.0
    }
}

impl DerefMut for World {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.0
    }
}

impl World {
    pub fn new() -> Self {
        Self::with(|_, _| {})
    }

    /// The site is registered, the server's restart grace is over, and the log is empty.
    pub fn with(change: impl FnOnce(&mut MapServerSettings, &mut ItrSettings)) -> Self {
        let (mut at_server, mut at_itr) = (server_settings(), itr_settings(rloc(100)));
        change(server(&mut at_server), itr(&mut at_itr));
        let mut world = Self(Network::new(0));
        world.add(rloc(100), at_server);
        world.add(rloc(1), etr_settings(rloc(100), &[SITE]));
        world.run(80.0);
        world.add(rloc(2), at_itr);
        world.run(2.0);
        world.sent.clear();
        world
    }

    pub fn subscribed() -> Self {
        let mut world = Self::new();
        assert_eq!(world.send(HOST), to(1));
        world.run(2.0);
        world
    }

    /// Sends a packet through the ITR, and returns its route once any answer has come.
    pub fn send(&mut self, address: &str) -> Route {
        self.forward(ITR, address.parse().unwrap());
        self.run(MOMENT);
        self.route(ITR, address)
    }

    /// Sends a packet a second.
    pub fn keep_sending(&mut self, address: &str, seconds: u32) {
        for _ in 0..seconds {
            self.forward(ITR, address.parse().unwrap());
            self.run(1.0);
        }
    }

    pub fn command(&mut self, command: Command) {
        self.input(ITR, Input::Command(command));
        self.run(MOMENT);
    }

    pub fn move_etr(&mut self, id: usize, number: u8) {
        self.set_addresses(id, vec![rloc(number)]);
        self.run(MOMENT);
    }

    pub fn add_etr(&mut self, number: u8, prefixes: &[&str]) -> usize {
        let id = self.add(rloc(number), etr_settings(rloc(100), prefixes));
        self.run(MOMENT);
        id
    }

    /// A site with this many host prefixes, 10.0.64.0 upwards.
    pub fn add_hosts(&mut self, number: u8, count: u16) -> usize {
        let hosts: Vec<String> = (0..count)
            .map(|n| format!("10.0.{}.{}", 64 + n / 256, n % 256))
            .collect();
        let id = self.add_etr(
            number,
            &hosts.iter().map(String::as_str).collect::<Vec<_>>(),
        );
        self.run(2.0);
        id
    }

    pub fn set_database(&mut self, id: usize, prefixes: &[&str]) {
        let database = prefixes
            .iter()
            .map(|text| DatabaseEntry::new(prefix(text)))
            .collect();
        self.reconfigure(id, |settings| etr(settings).database = database);
        self.run(MOMENT);
    }

    pub fn inject(&mut self, packet: Packet) {
        self.deliver_after(DELAY, packet);
        self.run(MOMENT);
    }

    /// Sends the server a request from `from`, and returns what that address got.
    pub fn ask(&mut self, from: IpAddr, request: &MapRequest) -> Vec<Packet> {
        let before = self.sent.len();
        self.inject(encapsulated(from, rloc(100), request.encode()));
        self.sent[before..]
            .iter()
            .filter(|packet| packet.to.ip() == from)
            .cloned()
            .collect()
    }

    /// Sends the ITR a Map-Notify in the server's name.
    pub fn publish(&mut self, nonce: Nonce, records: Vec<Record>, key: &Key) {
        let bytes = MapNotify {
            nonce,
            records,
            identity: None,
        }
        .encode(key, MacLength::Full);
        self.inject(Packet::new(rloc(100), rloc(2), bytes));
    }

    /// The packets that the ITR sent or was sent, and that `read` can read.
    pub fn log<T>(&self, read: impl Fn(&Packet) -> Option<T>) -> Vec<(Packet, T)> {
        let ours = |address: IpAddr| self.nodes[ITR].addresses.contains(&address);
        let packets = self
            .sent
            .iter()
            .filter(|packet| ours(packet.from.ip()) || ours(packet.to.ip()));
        packets
            .filter_map(|packet| Some((packet.clone(), read(packet)?)))
            .collect()
    }

    pub fn last<T>(&self, read: impl Fn(&Packet) -> Option<T>) -> T {
        self.log(read).pop().expect("such a message was sent").1
    }

    pub fn last_packet<T>(&self, read: impl Fn(&Packet) -> Option<T>) -> Packet {
        self.log(read).pop().expect("such a message was sent").0
    }

    /// The prefixes that the server holds subscriptions to.
    pub fn scopes(&self) -> Vec<String> {
        let mut scopes: Vec<String> = self
            .subscribers(SERVER)
            .iter()
            .map(|row| row.prefix.to_string())
            .collect();
        scopes.sort();
        scopes
    }
}

pub fn is_notify_to_itr(packet: &Packet) -> bool {
    packet.to.ip() == rloc(2) && packet.notify().is_some()
}

pub fn is_ack(packet: &Packet) -> bool {
    packet.ack().is_some()
}

/// The action of the one record of the one Map-Reply among `packets`, which has no locators.
pub fn refusal(packets: &[Packet]) -> Action {
    let [packet] = packets else {
        panic!("{} answers", packets.len())
    };
    let [record] = &packet.reply().expect("a Map-Reply").records[..] else {
        panic!("not one record")
    };
    assert!(record.locators.is_empty());
    record.action
}
