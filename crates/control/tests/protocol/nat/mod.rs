//! NAT traversal. This file has the networks that its tests and the simulation share.

mod bindings;
mod failover;
mod roaming;

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::nat_box::NatBox;
use crate::world::*;

const PRIVATE: [u8; 4] = [192, 168, 1, 2];
const LAPTOP: &str = "10.0.8.1";
const STRANGER: ([u8; 4], u16) = ([203, 0, 113, 66], 666);

/// A Map-Server that offers relays at these RLOCs. Its own number among them makes it one itself.
pub fn server_offering(relays: &[u8]) -> Settings {
    let mut settings = server_settings();
    server(&mut settings).subscribers[0].rlocs.clear();
    let peer = |&number: &u8| NatPeer {
        address: rloc(number),
        keys: Vec::from_iter((number != 100).then(|| key("relay"))),
    };
    settings.nat.relays = relays.iter().map(peer).collect();
    settings
}

pub fn relay_settings() -> Settings {
    let mut settings = itr_settings(rloc(100));
    settings.nat.relay_for = vec![NatPeer {
        address: rloc(100),
        keys: vec![key("relay")],
    }];
    settings
}

pub fn laptop_settings(eid: &str) -> Settings {
    let mut settings = etr_settings(rloc(100), &[eid]);
    settings.itr = itr_settings(rloc(100)).itr;
    settings.nat.traversal = true;
    settings
}

impl Network {
    /// Puts the node behind a NAT at RLOC `public`, or with `None` at that RLOC itself.
    pub fn roam(&mut self, id: usize, public: IpAddr, private: Option<IpAddr>) {
        self.set_addresses(id, Vec::new());
        self.nodes[id].nat = private.map(|_| NatBox::new(public, 5000 * id as u16));
        self.set_addresses(id, vec![private.unwrap_or(public)]);
    }

    pub fn binding(&self, relay: usize, eid: &str) -> Option<SocketAddr> {
        let bindings = self.nodes[relay].router.as_ref()?.snapshot().nat.bindings?;
        Some(bindings.lookup(eid.parse().unwrap())?.public())
    }

    /// Whether a data packet that `sender` encapsulates for `eid` would get to the node `owner`.
    pub fn delivers(&self, sender: usize, eid: &str, owner: usize) -> bool {
        let Route::To(locators) = self.route(sender, eid) else {
            return false;
        };
        let Some(nat) = &self.nodes[owner].nat else {
            return locators == self.nodes[owner].addresses;
        };
        let relay = (0..self.nodes.len()).find(|&id| self.nodes[id].addresses == locators);
        let public = relay.and_then(|relay| self.binding(relay, eid));
        let inside =
            public.and_then(|to| nat.inbound((locators[0], CONTROL_PORT).into(), to, self.now));
        inside == Some((self.address(owner), DATA_PORT).into())
    }

    /// Does what forwarding does behind a NAT for any packet.
    pub fn mark_sending(&self, id: usize) {
        let router = self.nodes[id].router.as_ref();
        let flag = router.and_then(|router| router.snapshot().nat.sending);
        flag.iter().for_each(|flag| flag.mark());
    }
}

/// The usual world with these relays, and a laptop behind a NAT at 192.0.2.51 that the ITR reaches.
fn with_laptop(relays: &[u8]) -> (World, usize) {
    let mut world = World::new();
    world.reconfigure(SERVER, |settings| *settings = server_offering(relays));
    for &number in relays.iter().filter(|&&number| number != 100) {
        world.add(rloc(number), relay_settings());
    }
    let laptop = world.add(rloc(8), laptop_settings(LAPTOP));
    world.roam(laptop, rloc(51), Some(PRIVATE.into()));
    world.run(2.0);
    world.send(LAPTOP);
    assert!(world.delivers(ITR, LAPTOP, laptop));
    (world, laptop)
}

/// How long it is until the ITR's packets reach the laptop again.
fn outage(world: &mut World, laptop: usize, sending: bool) -> Duration {
    let start = world.now;
    assert!(!world.delivers(ITR, LAPTOP, laptop));
    while !world.delivers(ITR, LAPTOP, laptop) {
        if sending {
            world.mark_sending(laptop);
        }
        let until = world.now + Duration::from_millis(100);
        world.step(until);
        assert!(world.now.since(start) < secs(60), "it is never reached");
    }
    world.now.since(start)
}
