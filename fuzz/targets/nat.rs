//! A relay that is its own Map-Server and a router behind a NAT, with the fuzzer as a stranger
//! between them who sees every datagram and has no key.

#![no_main]

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use waypost_control::{Input, Output, Router, Settings};
use waypost_fuzz::{NAT_CONFIGURATIONS, Step, prefix, rloc, settings, start_router};
use waypost_time::Moment;
use waypost_wire::{CONTROL_PORT, DATA_PORT};

const XTR: usize = 0;
const RELAY: usize = 1;
const NAT: [u8; 4] = [203, 0, 113, 1];
const STRANGER: ([u8; 4], u16) = ([203, 0, 113, 66], 666);
/// Far more than any one step can rightly cause.
const MAX_ROUNDS: usize = 20_000;

static SETTINGS: LazyLock<[Settings; 2]> = LazyLock::new(|| NAT_CONFIGURATIONS.map(settings));

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let start = |node: usize| start_router(SETTINGS[node].clone(), node, &[], Moment::default());
    let mut network = Network {
        now: Moment::default(),
        routers: [XTR, RELAY].map(start),
        seen: Vec::new(),
        holds_back: false,
    };
    network.settle();
    assert!(network.is_bound_to_the_nat());
    for step in Step::parse(script).take(24) {
        network.apply(step);
        network.settle();
        network.is_bound_to_the_nat();
    }
});

struct Network {
    now: Moment,
    routers: [Router; 2],
    /// All that the routers have sent.
    seen: Vec<Vec<u8>>,
    /// What the xTR sends does not arrive, so that the stranger's copy of it is fresh.
    holds_back: bool,
}

impl Network {
    /// Actions 0 to 5 send the bytes, and 6 to 11 a datagram that was seen: the first byte picks
    /// it, and each further pair is a place in it and the bits to flip there.
    fn apply(&mut self, Step { action, bytes, .. }: Step) {
        let first = bytes.first().copied().unwrap_or(0);
        let datagram = match action {
            0..=5 => bytes.to_vec(),
            6..=11 => {
                let back = usize::from(first) % self.seen.len();
                let mut datagram = self.seen[self.seen.len() - 1 - back].clone();
                for edit in bytes.get(1..).unwrap_or_default().chunks_exact(2) {
                    let place = usize::from(edit[0]) % datagram.len();
                    datagram[place] ^= edit[1];
                }
                datagram
            }
            12 => return self.holds_back ^= true,
            _ => return self.now = self.now + Duration::from_millis(20) * u32::from(first).pow(2),
        };
        // The NAT lets the stranger in too, under its own address.
        let (node, port) =
            [(RELAY, CONTROL_PORT), (XTR, CONTROL_PORT), (XTR, DATA_PORT)][usize::from(action) % 3];
        self.deliver(STRANGER.into(), node, port, &datagram);
    }

    /// Panics if the binding leads anywhere else.
    fn is_bound_to_the_nat(&self) -> bool {
        let bindings = self.routers[RELAY]
            .snapshot()
            .nat
            .bindings
            .expect("it is a relay");
        for (bound, binding) in bindings.iter() {
            assert_eq!(
                (bound, binding.public()),
                (prefix("10.0.1.0/24"), (NAT, DATA_PORT).into())
            );
        }
        !bindings.is_empty()
    }

    fn deliver(&mut self, remote: SocketAddr, node: usize, port: u16, bytes: &[u8]) {
        let input = match port {
            DATA_PORT => Input::FromRelay {
                relay: remote.ip(),
                bytes: bytes.to_vec(),
            },
            _ => Input::Datagram {
                local: rloc(node),
                remote,
                bytes,
            },
        };
        self.routers[node].handle(self.now, input);
    }

    /// Runs until nothing is in flight and no timer is due.
    fn settle(&mut self) {
        for _ in 0..MAX_ROUNDS {
            if ![XTR, RELAY].map(|node| self.run(node)).contains(&true) {
                return;
            }
        }
        panic!("the routers keep each other busy for ever");
    }

    fn run(&mut self, node: usize) -> bool {
        let mut busy = self.routers[node]
            .next_deadline()
            .is_some_and(|at| at <= self.now);
        if busy {
            self.routers[node].handle(self.now, Input::Timeout);
        }
        while let Some(output) = self.routers[node].poll_output() {
            let (port, datagram) = match output {
                Output::Send(datagram) => (CONTROL_PORT, datagram),
                Output::SendFromDataPort(datagram) => (DATA_PORT, datagram),
                _ => continue,
            };
            let source = if node == XTR { NAT.into() } else { rloc(RELAY) };
            let receiver = [IpAddr::from(NAT), rloc(RELAY)]
                .iter()
                .position(|&it| it == datagram.remote.ip());
            if let Some(receiver) = receiver.filter(|_| !(node == XTR && self.holds_back)) {
                self.deliver(
                    (source, port).into(),
                    receiver,
                    datagram.remote.port(),
                    &datagram.bytes,
                );
            }
            self.seen.push(datagram.bytes);
            busy = true;
        }
        busy
    }
}
