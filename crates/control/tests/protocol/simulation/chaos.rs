//! One life: a random set-up, a stretch of changes and faults, quiet, and one more change
//! during a short loss.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::insider::Insider;
use super::oracle::Oracle;
use super::{AGREEMENT, RECOVERY};
use crate::world::*;

const ACTIONS: usize = 120;
const MESSAGE_SIZE: usize = 512;
const PREFIXES: [&str; 8] = [
    "10.0.0.0/16",
    "10.0.1.0/24",
    "10.0.1.128/25",
    "10.0.1.7",
    "10.0.1.200",
    "10.0.2.0/24",
    "10.0.2.9",
    "10.1.0.0/24",
];
/// Hosts in here make a scope too large for one message.
const CROWD: &str = "10.0.2";
const STANDING: [&str; 4] = ["10.0.0.0/8", "10.0.0.0/16", "10.0.1.0/24", "10.0.2.0/24"];
pub const DESTINATIONS: [&str; 11] = [
    "10.0.0.1",
    "10.0.1.1",
    "10.0.1.7",
    "10.0.1.129",
    "10.0.1.200",
    "10.0.2.1",
    "10.0.2.9",
    "10.0.2.100",
    "10.0.2.125",
    "10.1.0.1",
    "10.2.0.1",
];

pub struct Life {
    pub network: Network,
    oracle: Oracle,
    insider: Insider,
    rng: StdRng,
    servers: Vec<usize>,
    etrs: Vec<usize>,
    itrs: Vec<usize>,
    /// Every RLOC is used once, so that a mapping's age shows in its locator.
    rlocs: u32,
    /// How much of the log has been printed, when that is asked for.
    traced: Option<usize>,
}

impl Life {
    pub fn new(seed: u64, trace: bool) -> Self {
        let mut life = Self {
            network: Network::new(seed),
            oracle: Oracle::default(),
            insider: Insider::default(),
            rng: StdRng::seed_from_u64(seed),
            servers: Vec::new(),
            etrs: Vec::new(),
            itrs: Vec::new(),
            rlocs: 0,
            traced: trace.then_some(0),
        };
        life.populate();
        life
    }

    /// Returns how long the caches took to agree.
    pub fn run(&mut self) -> Result<Duration, String> {
        for _ in 0..ACTIONS {
            self.act();
            (0..self.network.nodes.len())
                .try_for_each(|id| self.oracle.check(&mut self.network, id))?;
            let longest = *[2, 20, 20, 500, 500, 3000, 10_000]
                .choose(&mut self.rng)
                .unwrap();
            let pause = Duration::from_millis(self.rng.random_range(0..longest));
            self.pass(pause)?;
        }
        let busy: Vec<Eid> = (0..4).map(|_| self.pick(&DESTINATIONS).first()).collect();
        let agreed_after = self.settle(&busy)?;
        self.change_during_loss(&busy)?;
        Insider::check(&self.network.sent)?;
        Ok(agreed_after)
    }

    fn populate(&mut self) {
        let rng = &mut self.rng;
        let always_single = std::env::var_os("WAYPOST_SINGLE_NONCE").is_some();
        let two_servers = rng.random_bool(0.25) && !always_single;
        let paced = rng.random_bool(0.2);
        let single_nonce = always_single || (!two_servers && rng.random_bool(0.15));
        let addresses = &[rloc(100), rloc(101)][..1 + usize::from(two_servers)];
        for &address in addresses {
            let mut settings = Settings {
                message_size: MESSAGE_SIZE,
                ..server_settings()
            };
            let subscribers = &mut server(&mut settings).subscribers;
            subscribers[0].rlocs = vec!["198.18.0.0/16".parse().unwrap()];
            subscribers.push(Insider::entry(subscribers[0].rlocs.clone()));
            server(&mut settings).single_nonce = single_nonce;
            if paced {
                server(&mut settings).notify_rate_per_xtr = 5;
            }
            self.servers.push(self.network.add(address, settings));
        }
        for home in [PREFIXES[1], PREFIXES[3], PREFIXES[5]] {
            let mut settings = Settings {
                message_size: MESSAGE_SIZE,
                ..etr_settings(rloc(100), &[home])
            };
            etr(&mut settings).map_servers = addresses
                .iter()
                .map(|&address| Registrar::new(address, vec![key("site")]))
                .collect();
            let address = self.new_rloc();
            self.etrs.push(self.network.add(address, settings));
        }
        for _ in 0..2 {
            let mut settings = Settings {
                message_size: MESSAGE_SIZE,
                ..itr_settings(rloc(100))
            };
            let keys = if !single_nonce && self.rng.random_bool(0.3) {
                vec![key("lisp-sec")]
            } else {
                vec![]
            };
            let resolvers = addresses.iter().map(|&address| Resolver {
                lisp_sec_keys: keys.clone(),
                ..resolver(address)
            });
            itr(&mut settings).resolvers = resolvers.collect();
            itr(&mut settings).single_nonce = single_nonce;
            if self.rng.random_bool(0.4) {
                itr(&mut settings).subscribe = vec![self.pick(&STANDING)];
            }
            self.say(format_args!("{:?}", settings.itr));
            let address = self.new_rloc();
            self.itrs.push(self.network.add(address, settings));
        }
    }

    fn act(&mut self) {
        let (site, sender) = (
            *self.etrs.choose(&mut self.rng).unwrap(),
            *self.itrs.choose(&mut self.rng).unwrap(),
        );
        let anyone = self.rng.random_range(0..self.network.nodes.len());
        match self.rng.random_range(0..100) {
            0..25 => {
                let destination = self.pick(&DESTINATIONS).first();
                self.say(format_args!("{sender} sends to {destination}"));
                self.network.forward(sender, destination);
            }
            25..40 => self.renumber(site),
            40..55 => {
                let toggled = self.pick(&PREFIXES);
                self.toggle(site, &[toggled]);
            }
            55..58 => {
                let crowd: Vec<EidPrefix> = (100..130)
                    .map(|host| prefix(&format!("{CROWD}.{host}")))
                    .collect();
                self.toggle(site, &crowd);
            }
            58..60 => self.renumber(sender),
            60..65 => self.command(sender),
            65..71 => self.change_weather(anyone),
            71..75 => self.restart(anyone),
            75..77 => {
                self.say(format_args!("{anyone} dies"));
                self.network.kill(anyone);
            }
            77..89 => self.replay(sender),
            89..93 => {
                let server = *self.servers.choose(&mut self.rng).unwrap();
                self.say(format_args!("the insider poses as {sender} to {server}"));
                self.insider
                    .act(&mut self.network, server, sender, &mut self.rng);
            }
            _ => self.forge(sender),
        }
    }

    fn renumber(&mut self, id: usize) {
        let address = self.new_rloc();
        self.say(format_args!("{id} moves to {address}"));
        self.network.set_addresses(id, vec![address]);
    }

    fn toggle(&mut self, id: usize, prefixes: &[EidPrefix]) {
        self.say(format_args!(
            "{id} toggles {} and {} more",
            prefixes[0],
            prefixes.len() - 1
        ));
        self.network.reconfigure(id, |settings| {
            let database = &mut etr(settings).database;
            let had = database.iter().any(|entry| entry.prefix == prefixes[0]);
            database.retain(|entry| !prefixes.contains(&entry.prefix));
            database.extend(
                prefixes
                    .iter()
                    .filter(|_| !had)
                    .map(|&prefix| DatabaseEntry::new(prefix)),
            );
        });
    }

    fn command(&mut self, id: usize) {
        let prefix = self.pick(&STANDING);
        let commands = [
            Command::Subscribe(prefix),
            Command::Unsubscribe(prefix),
            Command::Clear(Some(prefix)),
        ];
        let command = *commands.choose(&mut self.rng).unwrap();
        self.say(format_args!("{id} is told {command:?}"));
        self.oracle.commanded(id, command);
        self.network.input(id, Input::Command(command));
    }

    /// New rates of loss, duplication and reordering, and perhaps a partition.
    fn change_weather(&mut self, id: usize) {
        let [loss, duplication, lateness] =
            [(); 3].map(|()| *[0.0, 0.05, 0.3].choose(&mut self.rng).unwrap());
        let address = self.network.address(id);
        let (deaf, mute) = (self.rng.random_bool(0.2), self.rng.random_bool(0.2));
        self.say(format_args!(
            "loss {loss}, copies {duplication}, late {lateness}; {id} deaf {deaf}, mute {mute}"
        ));
        let mut rng = StdRng::from_rng(&mut self.rng);
        self.network.fate = Box::new(move |packet| {
            let cut = (deaf && packet.to.ip() == address) || (mute && packet.from.ip() == address);
            let copies = if cut || rng.random_bool(loss) {
                0
            } else {
                1 + usize::from(rng.random_bool(duplication))
            };
            let mut delay = || {
                let longest = if rng.random_bool(lateness) { 5000 } else { 5 };
                Duration::from_millis(rng.random_range(1..longest))
            };
            (0..copies).map(|_| delay()).collect()
        });
    }

    fn restart(&mut self, id: usize) {
        let down =
            (0..self.network.nodes.len()).find(|&id| self.network.nodes[id].router.is_none());
        let id = down.unwrap_or(id);
        self.say(format_args!("{id} starts"));
        self.oracle.restarted(&self.network, id);
        self.network.start(id);
    }

    /// Sends an earlier packet again: to where it went, or to another subscriber.
    fn replay(&mut self, other: usize) {
        let sent = &self.network.sent;
        let recent = if self.rng.random() {
            sent.len().saturating_sub(20)
        } else {
            0
        };
        let Some(mut packet) = sent[recent..].choose(&mut self.rng).cloned() else {
            return;
        };
        if packet.notify().is_some() && self.rng.random() {
            packet.to.set_ip(self.network.address(other));
        }
        self.say(format_args!("replayed: {}", describe(&packet)));
        self.network.deliver_after(DELAY, packet);
    }

    /// What someone can do who sees every packet and has no key.
    fn forge(&mut self, victim: usize) {
        let (address, identity) = (
            self.network.address(victim),
            self.network.nodes[victim].identity,
        );
        let mut to_victim = self
            .network
            .sent
            .iter()
            .rev()
            .filter(|packet| packet.to.ip() == address);
        let Some((server, mut notify)) = to_victim.find_map(|p| Some((p.from.ip(), p.notify()?)))
        else {
            return;
        };
        let packet = if self.rng.random_bool(0.8) {
            notify.nonce = notify.nonce.plus(self.rng.random_range(0..3));
            notify
                .records
                .iter_mut()
                .for_each(|forged| forged.locators = record(SITE, 66).locators);
            Packet::new(
                server,
                address,
                notify.encode(&key("guess"), MacLength::Full),
            )
        } else {
            let (elsewhere, huge) = (
                self.new_rloc(),
                notify.nonce.plus(self.rng.random::<u64>() >> 1),
            );
            let request = subscription(
                identity,
                elsewhere,
                huge,
                &[STANDING.choose(&mut self.rng).unwrap()],
            );
            encapsulated(elsewhere, server, request.encode())
        };
        self.say(format_args!("forged: {}", describe(&packet)));
        self.network.deliver_after(DELAY, packet);
    }

    /// The faults stop, and packets go on flowing to some destinations.
    fn settle(&mut self, busy: &[Eid]) -> Result<Duration, String> {
        self.say(format_args!("quiet"));
        self.network.heal();
        while let Some(id) = self
            .network
            .nodes
            .iter()
            .position(|node| node.router.is_none())
        {
            self.restart(id);
        }
        let (start, mut longest) = (self.network.now, Duration::ZERO);
        loop {
            let quiet = self.network.now.since(self.oracle.last_change.max(start));
            for &id in &self.itrs {
                if let Err(disagreement) = self.oracle.agrees(&self.network, id, busy) {
                    longest = longest.max(quiet);
                    if quiet >= AGREEMENT {
                        return Err(disagreement);
                    }
                }
                busy.iter()
                    .for_each(|&destination| self.network.forward(id, destination));
            }
            if quiet >= AGREEMENT + Duration::from_secs(65) {
                return Ok(longest);
            }
            if self.network.now.since(start) > 10 * AGREEMENT {
                return Err("the mappings never stop changing".into());
            }
            self.pass(Duration::from_secs(5))?;
        }
    }

    /// An ETR changes its RLOC while one kind of message is lost. Within [`RECOVERY`] of the end
    /// of the loss, every Map-Server has the change and every cache agrees.
    fn change_during_loss(&mut self, busy: &[Eid]) -> Result<(), String> {
        let kinds: [fn(&Packet) -> bool; 4] = [
            |_| true,
            |packet| matches!(packet.message(), Some(Message::Register(..))),
            |packet| packet.notify().is_some(),
            is_ack,
        ];
        let (kind, duration) = (
            self.rng.random_range(0..kinds.len()),
            self.rng.random_range(1..100),
        );
        self.say(format_args!(
            "messages of kind {kind} are lost for {duration} ms"
        ));
        // A slow pace would hold the publications back by design.
        for &id in &self.servers {
            let rate = MapServerSettings::default().notify_rate_per_xtr;
            self.network
                .reconfigure(id, |settings| server(settings).notify_rate_per_xtr = rate);
        }
        self.pass(Duration::from_secs(2))?;
        self.network.lose(kinds[kind]);
        let site = *self.etrs.choose(&mut self.rng).unwrap();
        self.renumber(site);
        self.pass(Duration::from_millis(duration))?;
        self.network.heal();
        self.pass(RECOVERY)?;
        let deadline = self.network.now;
        for &id in &self.itrs {
            let agrees = self.oracle.agrees(&self.network, id, busy);
            agrees.map_err(|disagreement| format!("after a short loss, {disagreement}"))?;
        }
        self.pass(Duration::from_secs(2))?;
        match self.oracle.last_change > deadline {
            true => Err("after a short loss, a Map-Server learned of the change late".into()),
            false => Ok(()),
        }
    }

    fn pass(&mut self, time: Duration) -> Result<(), String> {
        let until = self.network.now + time;
        while let Some(id) = self.network.step(until) {
            if self.traced.is_some() {
                let node = &self.network.nodes[id];
                let deltas = node.deltas.iter().map(|(prefix, m)| {
                    format!("{id} caches {prefix} {:?}", Route::of(m.as_deref()))
                });
                let events = node.events.iter().map(|event| format!("{id} {event:?}"));
                deltas
                    .chain(events)
                    .collect::<Vec<_>>()
                    .iter()
                    .for_each(|line| self.say(format_args!("{line}")));
                self.print_packets();
            }
            self.oracle.check(&mut self.network, id)?;
        }
        Ok(())
    }

    fn pick(&mut self, texts: &[&str]) -> EidPrefix {
        prefix(texts.choose(&mut self.rng).unwrap())
    }

    fn new_rloc(&mut self) -> IpAddr {
        self.rlocs += 1;
        Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + self.rlocs).into()
    }

    fn say(&mut self, line: std::fmt::Arguments<'_>) {
        if self.traced.is_some() {
            self.print_packets();
            println!(
                "{:9.3} {line}",
                self.network.now.since_origin().as_secs_f64()
            );
        }
    }

    fn print_packets(&mut self) {
        for packet in
            &self.network.sent[self.traced.replace(self.network.sent.len()).unwrap_or(0)..]
        {
            println!(
                "{:9.3}   {}",
                packet.at.since_origin().as_secs_f64(),
                describe(packet)
            );
        }
    }
}

fn describe(packet: &Packet) -> String {
    let list = |records: &[Record]| -> String {
        let said = |record: &Record| match record.locators.first() {
            _ if record.ttl_minutes == 0 && record.action != Action::AuthFailure => {
                "gone".to_owned()
            }
            Some(locator) => locator.address.to_string(),
            None => record.action.to_string(),
        };
        records
            .iter()
            .map(|record| format!(" {}={}", record.prefix, said(record)))
            .collect()
    };
    let what = match (packet.message(), packet.request()) {
        (
            _,
            Some(MapRequest {
                nonce,
                records,
                itr_rlocs,
                source_eid,
                ..
            }),
        ) => {
            let kind = if records[0].notify {
                "subscribe"
            } else {
                "request"
            };
            format!(
                "{kind} {nonce} {} at {} for {source_eid}",
                records[0].prefix, itr_rlocs[0]
            )
        }
        (Some(Message::Notify(notify, _)), _) => {
            format!("notify {}{}", notify.nonce, list(&notify.records))
        }
        (Some(Message::NotifyAck(ack, _)), _) => format!("ack {}", ack.nonce),
        (Some(Message::Reply(reply)), _) => {
            format!("reply {}{}", reply.nonce, list(&reply.records))
        }
        (Some(Message::Register(register, _)), _) => {
            format!("register {}{}", register.nonce, list(&register.records))
        }
        _ => "other".to_owned(),
    };
    format!("{} > {} {what}", packet.from.ip(), packet.to.ip())
}
