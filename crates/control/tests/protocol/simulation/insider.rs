//! A subscriber with one valid key, who sees every packet and tries to act as the others.

use std::net::{IpAddr, Ipv4Addr};

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::world::*;

/// Among the honest routers' addresses, and never given to one.
const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 18, 255, 1));
const OWN_XTR_ID: XtrId = XtrId([0xee; 16]);
const OWN_PREFIX: &str = "10.1.0.0/16";
const WANTED: [&str; 5] = [
    "0.0.0.0/0",
    "10.0.0.0/8",
    "10.0.1.0/24",
    "10.0.2.9",
    OWN_PREFIX,
];

#[derive(Default)]
pub struct Insider {
    requests: u64,
}

impl Insider {
    /// It shares its RLOCs with the honest routers' entry, and comes after that.
    pub fn entry(rlocs: Vec<ipnet::IpNet>) -> Subscriber {
        Subscriber {
            rlocs,
            xtr_id: Some(OWN_XTR_ID),
            prefixes: vec![prefix(OWN_PREFIX)],
            lisp_sec_keys: vec![key("insider")],
            ..Subscriber::default()
        }
    }

    /// Subscribes, unsubscribes or asks under its own key, and then acks without waiting to be told.
    pub fn act(&mut self, network: &mut Network, server: usize, victim: usize, rng: &mut StdRng) {
        self.requests += 1;
        let (nonce, server) = (Nonce(self.requests << 32), network.address(server));
        let mut identity = network.nodes[victim].identity;
        if rng.random_bool(0.3) {
            identity.xtr_id = OWN_XTR_ID;
        }
        let mut request = subscription(identity, ADDRESS, nonce, &[WANTED.choose(rng).unwrap()]);
        match rng.random_range(0..4) {
            0 => request.itr_rlocs = vec![Address::None],
            1 => request.records[0].notify = false,
            _ => {}
        }
        let mut packet = encapsulated(ADDRESS, server, request.encode());
        let (otk, mut ecm) = (Otk::new(rng.random()), packet.ecm().unwrap());
        ecm.security = Some(EcmSecurity::request(&otk, nonce, &key("insider")));
        packet.bytes = ecm.encode();
        network.deliver_after(DELAY, packet);
        let ack = MapNotify {
            nonce,
            records: vec![Record {
                prefix: request.records[0].prefix.clone(),
                ..Record::default()
            }],
            identity: None,
        };
        let ack = ack.encode_ack(&otk.pubsub_key(nonce), MacLength::Full);
        network.deliver_after(3 * DELAY, Packet::new(ADDRESS, server, ack));
    }

    /// It was sent no mapping from outside its own prefix.
    pub fn check(sent: &[Packet]) -> Result<(), String> {
        let to_insider = sent.iter().filter(|packet| packet.to.ip() == ADDRESS);
        let records = to_insider.flat_map(|packet| {
            let replied = packet.reply().map(|reply| reply.records);
            replied
                .or(packet.notify().map(|notify| notify.records))
                .unwrap_or_default()
        });
        let mut told = records
            .filter(|record| !record.locators.is_empty())
            .filter_map(|record| record.prefix.eid_prefix());
        match told.find(|&told| !prefix(OWN_PREFIX).covers(told)) {
            Some(told) => Err(format!("the insider was told where {told} is")),
            None => Ok(()),
        }
    }
}
