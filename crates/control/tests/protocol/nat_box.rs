//! The strictest kind of NAT, in front of one node: every flow gets a new port, only its own peer
//! can answer, and it is forgotten after 30 s without a packet from the inside.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use waypost_time::Moment;

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct NatBox {
    pub public: IpAddr,
    /// A private address that nothing reaches any more.
    pub cut_off: Option<IpAddr>,
    /// By private source and peer: the public port, and when it was last used.
    flows: BTreeMap<(SocketAddr, SocketAddr), (u16, Moment)>,
    next_port: u16,
}

impl NatBox {
    /// Boxes with one address and ports far apart act as one NAT.
    pub fn new(public: IpAddr, first_port: u16) -> Self {
        Self {
            public,
            cut_off: None,
            flows: BTreeMap::new(),
            next_port: first_port,
        }
    }

    pub fn forget(&mut self) {
        self.flows.clear();
    }

    /// The source that the peer sees.
    pub fn outbound(&mut self, from: SocketAddr, to: SocketAddr, now: Moment) -> SocketAddr {
        if !is_private(from) {
            return from;
        }
        self.flows.retain(|_, (_, used)| now.since(*used) < TIMEOUT);
        let (port, used) = self.flows.entry((from, to)).or_insert_with(|| {
            self.next_port += 1;
            (self.next_port, now)
        });
        *used = now;
        SocketAddr::new(self.public, *port)
    }

    /// The private destination, if the packet is let in.
    pub fn inbound(&self, from: SocketAddr, to: SocketAddr, now: Moment) -> Option<SocketAddr> {
        if !is_private(to) && to.ip() != self.public {
            return Some(to);
        }
        self.flows
            .iter()
            .find_map(|(&(private, peer), &(port, used))| {
                let open =
                    peer == from && now.since(used) < TIMEOUT && Some(private.ip()) != self.cut_off;
                (open && to == SocketAddr::new(self.public, port)).then_some(private)
            })
    }
}

/// The node's other addresses are not behind the NAT.
fn is_private(address: SocketAddr) -> bool {
    matches!(address.ip(), IpAddr::V4(address) if address.is_private())
}
