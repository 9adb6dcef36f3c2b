mod decapsulation;
mod encapsulation;
mod held;
mod mtu;
mod signals;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use etherparse::{SlicedPacket, TransportSlice};
use waypost_map_cache::{Forwarding, Observation, Presence};
use waypost_wire::{Action, DataHeader, Eid, InstanceId};

use super::{Outer, Policy};
use crate::counters::ThreadCounters;
use crate::harness::packets::Flow;
use crate::harness::rig::{OWN, REMOTE, Rig, VERSION, address, uplink};
use crate::packet::ip::Ip;
use crate::packet::virtio::VirtioHeader;
use crate::{Counters, DropReason, Traffic};

const HOST: &str = "10.0.1.1";
const PEER: &str = "10.0.2.1";

/// What one packet led to.
#[derive(Debug, PartialEq)]
enum Fate {
    Sent(String),
    Delivered,
    Dropped(&'static str),
    Held,
}

fn sent(locator: &str) -> Fate {
    Fate::Sent(locator.into())
}

fn dropped(reason: DropReason) -> Fate {
    Fate::Dropped(reason.name())
}

fn eid(text: &str) -> Eid {
    text.parse().unwrap()
}

struct Router {
    rig: Rig,
    counters: Arc<ThreadCounters>,
}

impl Router {
    fn new() -> Self {
        let counters = Arc::default();
        Self {
            rig: Rig::xtr(Arc::clone(&counters)),
            counters,
        }
    }

    fn send(&mut self, packet: &[u8]) -> Fate {
        let frame = [&VirtioHeader::default().to_bytes(), packet].concat();
        self.fate(|rig| rig.burst().accept_frames([(InstanceId(0), &frame[..])]))
    }

    fn send_to(&mut self, destination: &str) -> Fate {
        self.send(&Flow::udp(HOST, destination).packet(b"data"))
    }

    fn receive(&mut self, header: DataHeader, flow: &Flow) -> Fate {
        let datagram = [&header.to_bytes(), flow.packet(b"data").as_slice()].concat();
        self.fate(|rig| rig.receive_from(REMOTE, flow.ttl, flow.traffic_class, &datagram))
    }

    fn receive_for(&mut self, destination: &str) -> Fate {
        self.receive(DataHeader::default(), &Flow::udp(PEER, destination))
    }

    fn fate(&mut self, event: impl FnOnce(&mut Rig)) -> Fate {
        let before = self.counters();
        self.io.sent.clear();
        self.io.delivered.clear();
        event(&mut self.rig);
        let after = self.counters();
        if let Some(((name, _), _)) = after.drops().zip(before.drops()).find(|(a, b)| a != b) {
            Fate::Dropped(name)
        } else if let Some((outer, _)) = self.io.sent.first() {
            Fate::Sent(outer.destination.to_string())
        } else if !self.io.delivered.is_empty() {
            Fate::Delivered
        } else {
            assert!(
                after.count(Traffic::Held) > before.count(Traffic::Held),
                "it vanished"
            );
            Fate::Held
        }
    }

    fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        self.counters.add_to(&mut counters);
        counters
    }

    fn last_sent(&self) -> (Outer, DataHeader, &[u8]) {
        let (outer, datagram) = self.io.sent.last().unwrap();
        let (header, packet) = datagram.split_first_chunk().unwrap();
        (*outer, DataHeader::from_bytes(*header), packet)
    }

    /// The type, code and last header word of the one ICMP error delivered.
    fn icmp_error(&self) -> (u8, u8, u32) {
        let [packet] = self.io.delivered.as_slice() else {
            panic!("not one packet")
        };
        let (kind, code, word) = match SlicedPacket::from_ip(packet).unwrap().transport {
            Some(TransportSlice::Icmpv4(icmp)) => {
                (icmp.type_u8(), icmp.code_u8(), icmp.bytes5to8())
            }
            Some(TransportSlice::Icmpv6(icmp)) => {
                (icmp.type_u8(), icmp.code_u8(), icmp.bytes5to8())
            }
            other => panic!("not ICMP: {other:?}"),
        };
        (kind, code, u32::from_be_bytes(word))
    }
}

impl Deref for Router {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Router {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}
