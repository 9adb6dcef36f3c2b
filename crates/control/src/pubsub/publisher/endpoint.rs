//! How to reach a subscriber, and how to sign for it.

use std::net::{IpAddr, SocketAddr};

use waypost_wire::{CONTROL_PORT, Identity, Key, MacLength, MapNotify, Nonce, Record};

use crate::Datagram;

#[derive(Clone)]
pub(crate) struct Endpoint {
    pub identity: Identity,
    /// Its ITR-RLOCs. There is at least one, and the first is in use.
    pub rlocs: Vec<IpAddr>,
    pub port: u16,
    /// It asked from another port than 4342, and may listen on either. Map-Notifies go to both.
    pub both_ports: bool,
    /// The Map-Server's address that its request came to.
    pub local: Option<IpAddr>,
    /// Its PubSubKeys. There is at least one, and the first signs.
    pub keys: Vec<Key>,
    /// The key was derived from a LISP-SEC one-time key, and is not pre-shared.
    pub derived: bool,
    pub mac_length: MacLength,
    /// Its Map-Notify-Acks need no MAC.
    pub lenient: bool,
}

impl Endpoint {
    pub fn remote(&self) -> SocketAddr {
        SocketAddr::new(self.rlocs[0], self.port)
    }

    /// A signed Map-Notify to the ITR-RLOC in use.
    pub fn notify(&self, nonce: Nonce, records: Vec<Record>) -> Datagram {
        self.sign(&MapNotify {
            nonce,
            records,
            identity: None,
        })
    }

    pub(super) fn sign(&self, notify: &MapNotify) -> Datagram {
        let remote = self.remote();
        Datagram {
            local: (self.local).filter(|local| local.is_ipv4() == remote.is_ipv4()),
            remote,
            bytes: notify.encode(&self.keys[0], self.mac_length),
        }
    }
}

/// A copy for port 4342 of a datagram to another port. RFC 9301 §5.7 has an xTR take Map-Notifies
/// there, while a tool such as `lig` listens only on the port that it asked from.
pub(crate) fn control_port_copy(datagram: &Datagram) -> Option<Datagram> {
    (datagram.remote.port() != CONTROL_PORT).then(|| Datagram {
        remote: SocketAddr::new(datagram.remote.ip(), CONTROL_PORT),
        ..datagram.clone()
    })
}
