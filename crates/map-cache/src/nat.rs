//! What forwarding needs for NAT traversal.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use waypost_time::Moment;

use crate::{Mapping, Path, PrefixTrie, UseFlag};

#[derive(Clone, Debug, Default)]
pub struct NatForwarding {
    /// At a relay, the prefixes of routers behind a NAT. `None` on any other router.
    pub bindings: Option<PrefixTrie<Arc<Binding>>>,
    /// Behind a NAT, forwarding marks this for each packet that it routes, so that the
    /// control task checks the binding more often.
    pub sending: Option<Arc<UseFlag>>,
}

/// The way from a relay, through a NAT, to the router that has a prefix.
#[derive(Debug)]
pub struct Binding {
    /// To the NAT's public address.
    pub path: Path,
    pub port: u16,
    /// The relay's address that the NAT takes packets from.
    pub local: IpAddr,
    /// The relay's address in the prefix's mapping.
    pub locator: IpAddr,
    /// When a Map-Server last accepted the Map-Register.
    pub confirmed: Moment,
}

impl Binding {
    pub fn new(public: SocketAddr, local: IpAddr, locator: IpAddr, confirmed: Moment) -> Self {
        Self {
            path: Path::new(public.ip()),
            port: public.port(),
            local,
            locator,
            confirmed,
        }
    }

    pub fn public(&self) -> SocketAddr {
        SocketAddr::new(self.path.address(), self.port)
    }

    /// Whether `mapping` says that the router is at other locators only.
    pub fn is_left_out_of(&self, mapping: &Mapping) -> bool {
        mapping.locator_set().is_some_and(|set| {
            let mut locators = set.locators().iter();
            !locators.any(|locator| locator.path.address() == self.locator)
        })
    }
}
