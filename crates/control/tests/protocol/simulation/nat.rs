//! Random lives of laptops that roam between NATs, beside someone who sees every packet and has no key.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::nat::{laptop_settings, relay_settings, server_offering};
use crate::world::*;

const ACTIONS: usize = 60;
const EIDS: [&str; 3] = ["10.0.8.1", "10.0.8.2", "10.0.8.3"];
/// The Map-Server, which is a relay too, and one more relay come before the laptops.
const RELAYS: usize = 2;
const STRANGER: ([u8; 4], u16) = ([203, 0, 113, 66], 666);

struct Life {
    network: Network,
    rng: StdRng,
    /// For each laptop, every public address and port that its data port has had.
    endpoints: [BTreeSet<SocketAddr>; EIDS.len()],
    /// How much of the network's log has been seen.
    seen: usize,
    public_rlocs: u16,
}

/// Returns how long it took, after the faults, until every laptop reached every other.
pub fn live(seed: u64) -> Result<Duration, String> {
    let mut life = Life {
        network: Network::new(seed),
        rng: StdRng::seed_from_u64(seed),
        endpoints: Default::default(),
        seen: 0,
        public_rlocs: 0,
    };
    let mut settings = server_offering(&[100, 101]);
    // The relay's own checks have to hold where the Map-Server makes none.
    server(&mut settings).sites[0].replay_check = !seed.is_multiple_of(4);
    life.network.add(rloc(100), settings);
    life.network.add(rloc(101), relay_settings());
    for (eid, number) in EIDS.into_iter().zip(1..) {
        life.network.add(rloc(number), laptop_settings(eid));
    }
    for _ in 0..ACTIONS {
        life.act();
        let longest = *[5, 500, 3000, 20_000].choose(&mut life.rng).unwrap();
        let pause = Duration::from_millis(life.rng.random_range(0..longest));
        life.pass(pause, true)?;
    }
    life.settle()
}

impl Life {
    fn act(&mut self) {
        let Self { network, rng, .. } = self;
        let laptop = RELAYS + rng.random_range(0..EIDS.len());
        let anyone = rng.random_range(0..network.nodes.len());
        self.public_rlocs += 1;
        let [high, low] = self.public_rlocs.to_be_bytes();
        let public = IpAddr::from([198, 18, high, low]);
        match rng.random_range(0..100) {
            // All NATs give out the same private address.
            0..20 => network.roam(laptop, public, Some([192, 168, 1, 2].into())),
            20..25 => network.roam(laptop, public, None),
            25..35 => network.nodes[laptop]
                .nat
                .iter_mut()
                .for_each(|nat| nat.forget()),
            35..40 => network.nodes[laptop]
                .nat
                .iter_mut()
                .for_each(|nat| nat.public = public),
            40..60 => self.send(laptop),
            60..70 => network.start(anyone),
            70..73 => network.kill(anyone),
            73..85 => {
                let [loss, lateness] = [(); 2].map(|()| *[0.0, 0.05, 0.3].choose(rng).unwrap());
                let mut rng = StdRng::from_rng(rng);
                network.fate = Box::new(move |_| {
                    let lost = rng.random_bool(loss);
                    let longest = if rng.random_bool(lateness) { 3000 } else { 5 };
                    Vec::from_iter(
                        (!lost).then(|| Duration::from_millis(rng.random_range(2..longest))),
                    )
                });
            }
            _ => {
                for mut packet in network
                    .sent
                    .choose_multiple(rng, 10)
                    .cloned()
                    .collect::<Vec<_>>()
                {
                    if rng.random() {
                        packet.from = STRANGER.into();
                    }
                    network.deliver_after(DELAY, packet);
                }
            }
        }
    }

    fn send(&mut self, laptop: usize) {
        self.network.mark_sending(laptop);
        for eid in EIDS {
            self.network.forward(laptop, eid.parse().unwrap());
        }
    }

    /// With `racing`, the stranger's copies of some messages get to the relay first.
    fn pass(&mut self, time: Duration, racing: bool) -> Result<(), String> {
        let until = self.network.now + time;
        loop {
            let new = self.network.sent[self.seen..].to_vec();
            self.seen += new.len();
            for packet in new
                .into_iter()
                .filter(|packet| is_to_relay(packet) && !is_relay(packet.from))
            {
                let is_its = |id: usize| {
                    let node = &self.network.nodes[id];
                    node.nat
                        .as_ref()
                        .map_or(node.addresses[0], |nat| nat.public)
                        == packet.from.ip()
                };
                if let Some(laptop) = (0..EIDS.len()).find(|laptop| is_its(RELAYS + laptop)) {
                    self.endpoints[laptop].insert(packet.from);
                }
                if racing && self.rng.random() {
                    let from = STRANGER.into();
                    self.network
                        .deliver_after(Duration::ZERO, Packet { from, ..packet });
                }
            }
            match self.network.step(until) {
                Some(relay @ ..RELAYS) => self.check(relay)?,
                Some(_) => {}
                None => return Ok(()),
            }
        }
    }

    /// A binding leads only to where its own laptop's packets have come from.
    fn check(&self, relay: usize) -> Result<(), String> {
        for (eid, endpoints) in EIDS.into_iter().zip(&self.endpoints) {
            if let Some(bound) = self
                .network
                .binding(relay, eid)
                .filter(|it| !endpoints.contains(it))
            {
                return Err(format!("relay {relay} has bound {eid} to {bound}"));
            }
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<Duration, String> {
        self.network.heal();
        for id in 0..self.network.nodes.len() {
            if self.network.nodes[id].router.is_none() {
                self.network.start(id);
            }
        }
        let (start, mut longest) = (self.network.now, Duration::ZERO);
        while let quiet = self.network.now.since(start)
            && quiet < super::AGREEMENT + secs(65)
        {
            for sender in RELAYS..self.network.nodes.len() {
                self.send(sender);
                let mut others = EIDS
                    .into_iter()
                    .zip(RELAYS..)
                    .filter(|&(_, owner)| owner != sender);
                if let Some((eid, _)) =
                    others.find(|&(eid, owner)| !self.network.delivers(sender, eid, owner))
                {
                    longest = quiet;
                    if quiet >= super::AGREEMENT {
                        return Err(format!("{sender} still does not reach {eid}"));
                    }
                }
            }
            self.pass(secs(5), false)?;
        }
        Ok(longest)
    }
}

fn is_relay(address: SocketAddr) -> bool {
    [rloc(100), rloc(101)].contains(&address.ip())
}

fn is_to_relay(packet: &Packet) -> bool {
    matches!(
        NatMessage::decode(&packet.bytes),
        Ok(Some(NatMessage::Ecm(..)))
    )
}
