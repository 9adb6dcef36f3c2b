//! Routers, the datagrams between them, and a clock that jumps to whatever is due next.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use waypost_control::{Event, Input, LocalRloc, Output, Router, Settings};
use waypost_map_cache::{Change, Mapping};
use waypost_time::Moment;
use waypost_wire::{
    CONTROL_PORT, DATA_PORT, Ecm, EidPrefix, Identity, MapNotify, MapReply, MapRequest, Message,
    SiteId, XtrId,
};

use crate::nat_box::NatBox;

pub const DELAY: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Packet {
    pub at: Moment,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

impl Packet {
    pub fn new(from: IpAddr, to: IpAddr, bytes: Vec<u8>) -> Self {
        Self {
            at: Moment::default(),
            from: (from, CONTROL_PORT).into(),
            to: (to, CONTROL_PORT).into(),
            bytes,
        }
    }

    pub fn message(&self) -> Option<Message> {
        Message::decode(&self.bytes).ok()
    }

    pub fn ecm(&self) -> Option<Ecm> {
        let Message::Ecm(ecm) = self.message()? else {
            return None;
        };
        Some(ecm)
    }

    pub fn request(&self) -> Option<MapRequest> {
        let Message::Request(request) = Message::decode(&self.ecm()?.payload).ok()? else {
            return None;
        };
        Some(request)
    }

    pub fn reply(&self) -> Option<MapReply> {
        let Message::Reply(reply) = self.message()? else {
            return None;
        };
        Some(reply)
    }

    pub fn notify(&self) -> Option<MapNotify> {
        let Message::Notify(notify, _) = self.message()? else {
            return None;
        };
        Some(notify)
    }

    pub fn ack(&self) -> Option<MapNotify> {
        let Message::NotifyAck(ack, _) = self.message()? else {
            return None;
        };
        Some(ack)
    }
}

pub struct Node {
    /// The first is the one that it sends from when it has no preference.
    pub addresses: Vec<IpAddr>,
    /// What its private addresses are behind.
    pub nat: Option<NatBox>,
    pub settings: Settings,
    pub identity: Identity,
    pub store: BTreeMap<Vec<u8>, Vec<u8>>,
    /// `None` while it is down.
    pub router: Option<Router>,
    pub events: Vec<Event>,
    pub deltas: Vec<(EidPrefix, Option<Arc<Mapping>>)>,
    deadline: Option<Moment>,
}

/// The delay of each copy of a packet that arrives.
pub type Fate = Box<dyn FnMut(&Packet) -> Vec<Duration>>;

pub struct Network {
    pub now: Moment,
    pub nodes: Vec<Node>,
    /// All that the routers sent, lost or not.
    pub sent: Vec<Packet>,
    pub fate: Fate,
    queue: BTreeMap<(Moment, u64), Packet>,
    /// Orders simultaneous packets, and seeds each start of a router.
    counter: u64,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Moment::from_origin(Duration::from_secs(1000)),
            nodes: Vec::new(),
            sent: Vec::new(),
            fate: Box::new(|_| vec![DELAY]),
            queue: BTreeMap::new(),
            counter: seed << 32,
        }
    }

    pub fn add(&mut self, address: IpAddr, settings: Settings) -> usize {
        let id = self.nodes.len();
        self.nodes.push(Node {
            addresses: vec![address],
            nat: None,
            settings,
            identity: Identity {
                xtr_id: XtrId([id as u8; 16]),
                site_id: SiteId(id as u64),
            },
            store: BTreeMap::new(),
            router: None,
            events: Vec::new(),
            deltas: Vec::new(),
            deadline: None,
        });
        self.start(id);
        id
    }

    /// Starts a node from its store, as after `kill -9`.
    pub fn start(&mut self, id: usize) {
        self.counter += 1;
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&self.counter.to_le_bytes());
        let node = &mut self.nodes[id];
        let stored: Vec<_> = node.store.clone().into_iter().collect();
        node.router = Some(
            Router::new(
                node.settings.clone(),
                node.identity,
                &stored,
                seed,
                self.now,
            )
            .unwrap(),
        );
        self.set_addresses(id, self.nodes[id].addresses.clone());
    }

    pub fn kill(&mut self, id: usize) {
        (self.nodes[id].router, self.nodes[id].deadline) = (None, None);
    }

    pub fn set_addresses(&mut self, id: usize, addresses: Vec<IpAddr>) {
        let rlocs = addresses.iter().map(|&address| LocalRloc {
            address,
            priority: 1,
            weight: 100,
        });
        let input = Input::Rlocs(rlocs.collect());
        self.nodes[id].addresses = addresses;
        self.input(id, input);
    }

    pub fn reconfigure(&mut self, id: usize, change: impl FnOnce(&mut Settings)) {
        change(&mut self.nodes[id].settings);
        self.input(
            id,
            Input::Reconfigure(Box::new(self.nodes[id].settings.clone())),
        );
    }

    pub fn router(&self, id: usize) -> &Router {
        self.nodes[id].router.as_ref().expect("the node is up")
    }

    pub fn address(&self, id: usize) -> IpAddr {
        self.nodes[id].addresses[0]
    }

    pub fn input(&mut self, id: usize, input: Input<'_>) {
        let node = &mut self.nodes[id];
        let Some(router) = &mut node.router else {
            return;
        };
        router.handle(self.now, input);
        node.deadline = router.next_deadline();
        let mut packets = Vec::new();
        while let Some(output) = router.poll_output() {
            let port = match output {
                Output::SendFromDataPort(_) => DATA_PORT,
                _ => CONTROL_PORT,
            };
            match output {
                Output::Send(datagram) | Output::SendFromDataPort(datagram) => {
                    assert!(
                        datagram.bytes.len() <= node.settings.message_size,
                        "a message is too long"
                    );
                    let from = (datagram.local.unwrap_or(node.addresses[0]), port).into();
                    let nat = node.nat.as_mut();
                    let from =
                        nat.map_or(from, |nat| nat.outbound(from, datagram.remote, self.now));
                    packets.push(Packet {
                        at: self.now,
                        from,
                        to: datagram.remote,
                        bytes: datagram.bytes,
                    });
                }
                Output::Store(change) => drop(match change.value {
                    Some(value) => node.store.insert(change.key, value),
                    None => node.store.remove(&change.key),
                }),
                Output::Forwarding(Change::Mapping { prefix, mapping }) => {
                    node.deltas.push((prefix, mapping))
                }
                Output::Event(event) => node.events.push(event),
                _ => {}
            }
        }
        for packet in packets {
            let to_itself = packet.from == packet.to;
            for delay in if to_itself {
                vec![Duration::ZERO]
            } else {
                (self.fate)(&packet)
            } {
                self.deliver_after(delay, packet.clone());
            }
            self.sent.push(packet);
        }
    }

    pub fn deliver_after(&mut self, delay: Duration, packet: Packet) {
        self.counter += 1;
        self.queue.insert((self.now + delay, self.counter), packet);
    }

    /// Handles the next packet or deadline, and returns the node that it was for. `None` once the
    /// clock has come to `until`.
    pub fn step(&mut self, until: Moment) -> Option<usize> {
        loop {
            let deadlines = self
                .nodes
                .iter()
                .enumerate()
                .filter_map(|(id, node)| Some((node.deadline?, id)));
            let deadline = deadlines.min().filter(|(at, _)| *at <= until);
            let limit = deadline.map_or(until, |(at, _)| at.max(self.now));
            if let Some(next) = self
                .queue
                .first_entry()
                .filter(|next| next.key().0 <= limit)
            {
                self.now = next.key().0;
                let Packet {
                    from, to, bytes, ..
                } = next.remove();
                let Some((id, to)) = self.receiver(from, to) else {
                    continue;
                };
                let input = match to.port() {
                    DATA_PORT => Input::FromRelay {
                        relay: from.ip(),
                        bytes: bytes.clone(),
                    },
                    _ => Input::Datagram {
                        local: to.ip(),
                        remote: from,
                        bytes: &bytes,
                    },
                };
                self.input(id, input);
                return Some(id);
            }
            // A real clock moves between two wakings, so a deadline that never clears still ends.
            self.now = limit;
            let (_, id) = deadline?;
            self.input(id, Input::Timeout);
            if self.nodes[id].deadline.is_some_and(|at| at <= self.now) {
                self.now = self.now + Duration::from_micros(1);
            }
            return Some(id);
        }
    }

    /// The node that a packet gets to, and its destination there.
    fn receiver(&self, from: SocketAddr, to: SocketAddr) -> Option<(usize, SocketAddr)> {
        self.nodes.iter().enumerate().find_map(|(id, node)| {
            let to = (node.nat.as_ref()).map_or(Some(to), |nat| nat.inbound(from, to, self.now))?;
            node.addresses.contains(&to.ip()).then_some((id, to))
        })
    }

    pub fn run(&mut self, seconds: f64) {
        let until = self.now + Duration::from_secs_f64(seconds);
        while self.step(until).is_some() {}
    }
}
