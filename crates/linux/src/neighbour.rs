//! The kernel's ARP and ND cache.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage::{GetNeighbour, NewNeighbour};
use rtnetlink::packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};

use crate::netlink::{Family, Netlink};

pub struct NeighbourCache(Netlink);

impl NeighbourCache {
    pub fn open() -> io::Result<Self> {
        Netlink::open().map(Self)
    }

    /// Enters a MAC as usable but unconfirmed, unless the operator has set one. If the kernel has
    /// no entry for the address, one is made only if `may_create` agrees.
    pub fn learn(
        &mut self,
        interface: u32,
        address: IpAddr,
        mac: [u8; 6],
        may_create: impl FnOnce() -> bool,
    ) -> io::Result<()> {
        let mut entry = NeighbourMessage::default();
        entry.header.family = Family::of(address).to_kernel();
        entry.header.ifindex = interface;
        entry.attributes = vec![NeighbourAttribute::Destination(address.into())];

        let mut permanent = false;
        // This fails if there is no entry.
        let lookup = self.0.exchange(GetNeighbour(entry.clone()), NLM_F_ACK, |reply| {
            permanent = matches!(reply, NewNeighbour(known) if known.header.state == NeighbourState::Permanent);
        });
        if permanent || lookup.is_err() && !may_create() {
            return Ok(());
        }
        entry.header.state = NeighbourState::Stale;
        entry
            .attributes
            .push(NeighbourAttribute::LinkLayerAddress(mac.into()));
        self.0
            .request(NewNeighbour(entry), NLM_F_CREATE | NLM_F_REPLACE)
    }
}
