//! Two xTRs and a Map-Server on a perfect network, with the fuzzer as a peer that holds the keys.

#![no_main]

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use waypost_control::{Command, Input, Output, Router, Settings};
use waypost_fuzz::{
    CONFIGURATIONS, Step, pubsub_key, reencode, rloc, settings, site_key, start_router,
};
use waypost_map_cache::Observation;
use waypost_time::Moment;
use waypost_wire::{CONTROL_PORT, Eid, EidPrefix, InstanceId, Message, NatMessage};

/// Far more than any one step can rightly cause.
const MAX_ROUNDS: usize = 20_000;

static SETTINGS: LazyLock<[Settings; 3]> = LazyLock::new(|| CONFIGURATIONS.map(settings));

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let mut network = Network::new();
    network.settle();
    for step in Step::parse(script).take(24) {
        network.apply(step);
        network.settle();
    }
});

struct Network {
    now: Moment,
    nodes: Vec<Node>,
    /// The fuzzer cannot guess nonces, so it may borrow the last one that a node sent or got.
    last_nonces: [u64; 3],
}

struct Node {
    router: Router,
    stored: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Network {
    fn new() -> Self {
        let node = |index: usize| Node {
            router: start_router(SETTINGS[index].clone(), index, &[], Moment::default()),
            stored: BTreeMap::new(),
        };
        Self {
            now: Moment::default(),
            nodes: (0..3).map(node).collect(),
            last_nonces: [0; 3],
        }
    }

    fn apply(
        &mut self,
        Step {
            action,
            node,
            bytes,
        }: Step,
    ) {
        let byte = |index: usize| bytes.get(index).copied().unwrap_or(0);
        let eid = |site, host| Eid {
            instance: InstanceId(0),
            address: [10, 0, site, host].into(),
        };
        let prefix = EidPrefix::host(eid(byte(0), byte(1))).widened(32 - byte(2) % 33);
        let input = match action {
            0..=9 => return self.inject(action, node, bytes),
            10 => Input::Observed(Observation::Miss {
                source: eid(1, 2),
                destination: eid(byte(0), byte(1)),
            }),
            11 => Input::Command(Command::Subscribe(prefix)),
            12 => Input::Command(Command::Unsubscribe(prefix)),
            13 => Input::Command(Command::Clear(Some(prefix))),
            14 => {
                let stored = Vec::from_iter(self.nodes[node].stored.clone());
                return self.nodes[node].router =
                    start_router(SETTINGS[node].clone(), node, &stored, self.now);
            }
            _ => {
                return self.now = self.now + Duration::from_millis(20) * u32::from(byte(0)).pow(2);
            }
        };
        self.nodes[node].router.handle(self.now, input);
    }

    /// Sends `bytes` as they are (actions 0 and 1), or signed with a real key: with their own nonce
    /// (2 to 5), or with that nonce added to a real one (6 to 9).
    fn inject(&mut self, action: u8, node: usize, bytes: &[u8]) {
        let mut datagram = bytes.to_vec();
        if let (6.., Some(nonce)) = (action, datagram.get_mut(4..12)) {
            let sum =
                u64::from_be_bytes(nonce.try_into().unwrap()).wrapping_add(self.last_nonces[node]);
            nonce.copy_from_slice(&sum.to_be_bytes());
        }
        if let (2.., Ok(message)) = (action, Message::decode(&datagram)) {
            datagram = reencode(
                &message,
                &if action & 2 == 0 {
                    pubsub_key()
                } else {
                    site_key()
                },
            );
        }
        let source = rloc((node + 1 + usize::from(action & 1)) % 3);
        self.deliver(source, node, &datagram);
    }

    fn deliver(&mut self, source: IpAddr, node: usize, bytes: &[u8]) {
        let remote = SocketAddr::new(source, CONTROL_PORT);
        self.nodes[node].router.handle(
            self.now,
            Input::Datagram {
                local: rloc(node),
                remote,
                bytes,
            },
        );
    }

    /// Runs until nothing is in flight and no timer is due.
    fn settle(&mut self) {
        for _ in 0..MAX_ROUNDS {
            let mut busy = false;
            for index in 0..self.nodes.len() {
                let router = &mut self.nodes[index].router;
                if router
                    .next_deadline()
                    .is_some_and(|deadline| deadline <= self.now)
                {
                    router.handle(self.now, Input::Timeout);
                    busy = true;
                }
                busy |= self.carry_outputs(index);
            }
            if !busy {
                return;
            }
        }
        panic!("the routers keep each other busy for ever");
    }

    fn carry_outputs(&mut self, index: usize) -> bool {
        let outputs: VecDeque<_> =
            std::iter::from_fn(|| self.nodes[index].router.poll_output()).collect();
        let any = !outputs.is_empty();
        for output in outputs {
            match output {
                Output::Send(datagram) => {
                    let nonce = nonce_of(&datagram.bytes);
                    self.last_nonces[index] = nonce.unwrap_or(self.last_nonces[index]);
                    if let Some(to) = (0..3).find(|&to| rloc(to) == datagram.remote.ip()) {
                        self.deliver(rloc(index), to, &datagram.bytes);
                    }
                }
                Output::Store(change) => match change.value {
                    Some(value) => drop(self.nodes[index].stored.insert(change.key, value)),
                    None => drop(self.nodes[index].stored.remove(&change.key)),
                },
                _ => {}
            }
        }
        any
    }
}

fn nonce_of(datagram: &[u8]) -> Option<u64> {
    if let Ok(Some(_)) = NatMessage::decode(datagram) {
        return None;
    }
    let inner = match Message::decode(datagram).expect("routers send well-formed messages") {
        Message::Ecm(ecm) => ecm.payload,
        _ => datagram.to_vec(),
    };
    Some(u64::from_be_bytes(inner.get(4..12)?.try_into().ok()?))
}
