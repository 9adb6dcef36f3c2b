//! A node on the switch whose control messages a test writes by hand.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use waypost_wire::*;

use super::{Family, Node, Result, Switch, Testbed};

pub struct Visitor {
    pub node: Node,
    pub address: IpAddr,
    pub socket: UdpSocket,
}

impl Visitor {
    /// At IPv4 RLOC `number`, on the control port.
    pub fn join(bed: &Testbed, core: &Switch, number: u8) -> Result<Self> {
        let (node, rloc) = (
            bed.host(&format!("visitor{number}"))?,
            Family::V4.rloc(number),
        );
        core.join(&node, rloc)?;
        Ok(Self {
            socket: node.udp(rloc.addr(), CONTROL_PORT)?,
            address: rloc.addr(),
            node,
        })
    }

    pub fn send(&self, to: IpAddr, datagram: &[u8]) -> Result {
        self.socket.send_to(datagram, (to, CONTROL_PORT))?;
        Ok(())
    }

    pub fn receive(&self) -> Result<Message> {
        let mut buffer = [0; 2048];
        let length = self.socket.recv(&mut buffer)?;
        Ok(Message::decode(&buffer[..length]).expect("daemons send well-formed messages"))
    }

    /// A mapping of `prefix` to this node.
    pub fn claim(&self, prefix: &str) -> Record {
        Record::positive(
            eid_prefix(prefix),
            vec![Locator::new(self.address, 1, 100)],
            10,
        )
    }

    pub fn identity(&self) -> Identity {
        Identity {
            xtr_id: XtrId([0xee; 16]),
            site_id: SiteId(99),
        }
    }

    /// A Map-Register that claims `prefixes`, with proxy replies and a confirmation.
    pub fn register(&self, nonce: u64, prefixes: &[&str]) -> MapRegister {
        MapRegister {
            proxy_reply: true,
            want_notify: true,
            nonce: Nonce(nonce),
            records: prefixes.iter().map(|prefix| self.claim(prefix)).collect(),
            identity: Some(self.identity()),
            ..MapRegister::default()
        }
    }

    /// A Map-Request that is to be answered here; with `notify`, a subscription.
    pub fn request(&self, nonce: u64, prefix: &str, notify: bool) -> MapRequest {
        MapRequest {
            nonce: Nonce(nonce),
            itr_rlocs: vec![self.address.into()],
            records: vec![RequestRecord {
                prefix: eid_prefix(prefix).into(),
                notify,
            }],
            identity: notify.then(|| self.identity()),
            ..MapRequest::default()
        }
    }

    pub fn encapsulate(&self, payload: Vec<u8>) -> Vec<u8> {
        let inner = SocketAddr::new(self.address, CONTROL_PORT);
        Ecm {
            to_etr: false,
            security: None,
            source: inner,
            destination: inner,
            payload,
        }
        .encode()
    }

    /// Sends a Map-Resolver a request, and returns its answer. Retransmitted ones are passed over.
    pub fn ask(&self, resolver: IpAddr, request: &MapRequest) -> Result<Answer> {
        self.send(resolver, &self.encapsulate(request.encode()))?;
        loop {
            let (nonce, records, subscribed) = match self.receive()? {
                Message::Reply(reply) => (reply.nonce, reply.records, false),
                Message::Notify(notify, _) => (notify.nonce, notify.records, true),
                _ => continue,
            };
            if nonce == request.nonce {
                return Ok(Answer {
                    records,
                    subscribed,
                });
            }
        }
    }
}

#[derive(Debug)]
pub struct Answer {
    pub records: Vec<Record>,
    /// It was a Map-Notify.
    pub subscribed: bool,
}

impl Answer {
    pub fn locators(&self) -> Vec<IpAddr> {
        let locators = self.records.iter().flat_map(|record| &record.locators);
        locators
            .filter_map(|locator| locator.address.ip())
            .collect()
    }
}

pub fn eid_prefix(text: &str) -> EidPrefix {
    text.parse().expect("a well-formed prefix")
}

/// The key that `{ secret = "..." }` configures.
pub fn default_key(secret: &str) -> Key {
    Key::new(0, Algorithm::HmacSha256, secret.as_bytes())
}
