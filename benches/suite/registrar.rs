//! Stands for the ETRs of a large network, and registers their prefixes with the real Map-Server.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::ops::Range;

use ipnet::Ipv4Net;
use waypost_testbed::{Family, Result, SITE_SECRET, TwoSites};
use waypost_wire::{
    Algorithm, CONTROL_PORT, EidPrefix, Identity, InstanceId, Key, Locator, MacLength, MapRegister,
    Nonce, Record,
};

/// Holds 1,048,576 prefixes of 24 bits.
pub const SPACE: &str = "16.0.0.0/4";
/// For the Map-Server: the registrar never refreshes.
pub const SERVER_CONFIG: &str = r#"
    server.registration-timeout = "1h"
    site.prefixes = ["10.0.0.0/16", "16.0.0.0/4"]
    subscriber.rlocs = ["192.0.2.0/24", "198.18.0.0/15"]
"#;
/// The prefixes are spread over this many RLOCs.
pub const SITES: u32 = 1000;
pub const RLOCS: &str = "198.19.0.0/16";
/// As many as fit in a message of the default size.
const RECORDS_PER_MESSAGE: usize = 40;

pub struct Registrar {
    socket: UdpSocket,
    key: Key,
    nonce: Nonce,
}

impl Registrar {
    /// It lives in host a, which is plugged into the switch for the purpose.
    pub fn new(sites: &TwoSites) -> Result<Self> {
        let (node, server, address) = (&sites.a.host, &sites.map_server, Family::V4.rloc(201));
        sites.core.plug(node, "wan")?;
        node.links().add_address("wan", address)?;
        let socket = node.udp(address.addr(), CONTROL_PORT)?;
        socket.connect((server.address, CONTROL_PORT))?;
        Ok(Self {
            socket,
            key: key(SITE_SECRET),
            nonce: Nonce(0),
        })
    }

    /// Registers the first `count` prefixes, and returns when all are confirmed.
    pub fn fill(&mut self, count: u32) -> Result {
        for first in (0..count).step_by(RECORDS_PER_MESSAGE) {
            self.send(
                first..count.min(first + RECORDS_PER_MESSAGE as u32),
                0,
                true,
            )?;
            self.socket.recv(&mut [0; 1])?;
        }
        Ok(())
    }

    /// Gives prefix `number` the RLOC of that `version`, without waiting.
    pub fn change(&mut self, number: u32, version: u32) -> Result {
        self.send(number..number + 1, version, false)
    }

    fn send(&mut self, numbers: Range<u32>, version: u32, want_notify: bool) -> Result {
        let record = |number| {
            let locator = Locator::new(rloc(number, version), 1, 100);
            Record::positive(prefix(number), vec![locator], 24 * 60)
        };
        self.nonce = self.nonce.plus(1);
        let register = MapRegister {
            proxy_reply: true,
            want_notify,
            nonce: self.nonce,
            records: numbers.map(record).collect(),
            identity: Some(Identity::default()),
            ..MapRegister::default()
        };
        self.socket
            .send(&register.encode(&self.key, MacLength::Full))?;
        Ok(())
    }
}

pub fn prefix(number: u32) -> EidPrefix {
    let net = Ipv4Net::new_assert(Ipv4Addr::from_bits(16 << 24 | number << 8), 24);
    EidPrefix::new(InstanceId(0), net.into())
}

/// One of [`RLOCS`].
pub fn rloc(number: u32, version: u32) -> IpAddr {
    Ipv4Addr::from_bits(0xc613_0001 + (number + version) % SITES).into()
}

pub fn key(secret: &str) -> Key {
    Key::new(0, Algorithm::HmacSha256, secret.as_bytes())
}
