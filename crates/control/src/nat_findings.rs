//! What a router has found out about the NATs in front of it. The roles read this to know what
//! to call themselves in a message. Without a NAT it is empty, and every answer is the plain one.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use waypost_wire::{
    CONTROL_PORT, ControlPacket, Key, Locator, MacLength, MapRegister, NatInfo, RelayEcm, RelayHop,
};

use crate::{Datagram, LocalRloc, Output};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct NatFindings {
    /// By RLOC behind a NAT and by server: where that server sees our control messages come from.
    pub translations: BTreeMap<(IpAddr, IpAddr), SocketAddr>,
    pub relay: Option<RelayInUse>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RelayInUse {
    pub address: IpAddr,
    /// The RLOC that reaches it.
    pub local: IpAddr,
    /// Where it sees our data port. Unknown if it does not answer Info-Requests.
    pub public: Option<SocketAddr>,
    /// The Map-Servers that it passes our Map-Registers to.
    pub servers: Vec<IpAddr>,
}

impl NatFindings {
    fn is_behind_nat(&self, local: IpAddr) -> bool {
        self.translated(local).is_some()
    }

    /// The address at which others see the RLOC `local`.
    pub fn public_address(&self, local: IpAddr) -> IpAddr {
        self.translated(local).unwrap_or(local)
    }

    /// Where `server` has to send its answers for them to reach `local`.
    pub fn return_address(&self, local: SocketAddr, server: IpAddr) -> SocketAddr {
        let known = self.translations.get(&(local.ip(), server)).copied();
        known.unwrap_or(SocketAddr::new(
            self.public_address(local.ip()),
            local.port(),
        ))
    }

    /// The locator that is registered for `rloc`: itself, the relay in its place, or none.
    pub fn locator(&self, rloc: &LocalRloc) -> Option<Locator> {
        let local = !self.is_behind_nat(rloc.address);
        let relay = self
            .relay
            .as_ref()
            .filter(|relay| relay.local == rloc.address);
        let address = if local { rloc.address } else { relay?.address };
        Some(Locator {
            local,
            ..Locator::new(address, rloc.priority, rloc.weight)
        })
    }

    /// The relay through which Map-Registers go to `server`.
    pub fn relay_to(&self, server: IpAddr) -> Option<&RelayInUse> {
        (self.relay.as_ref()).filter(|relay| relay.servers.contains(&server))
    }

    fn translated(&self, local: IpAddr) -> Option<IpAddr> {
        let mut all = self.translations.iter();
        all.find_map(|(&(rloc, _), public)| (rloc == local).then_some(public.ip()))
    }
}

impl RelayInUse {
    /// The Map-Register names our public address and port under its MAC. A copy that comes to the
    /// relay from anywhere else then moves no binding, even if it gets there first.
    pub fn register(
        &self,
        register: &MapRegister,
        key: &Key,
        mac_length: MacLength,
        server: IpAddr,
    ) -> Output {
        // If it is unknown, only a relay that ignores it will take the message.
        let unknown = SocketAddr::from(([0; 4], 0));
        let trailer = NatInfo {
            public: self.public.unwrap_or(unknown),
            seen_by: self.address,
            relays: Vec::new(),
        };
        let payload = register.encode_with_trailer(key, mac_length, &trailer.encode());
        to_relay(self.local, self.address, server, payload)
    }
}

/// A message for `destination`, sent to the relay from the data port so that the NAT lets the
/// relay's data packets in.
pub(crate) fn to_relay(
    local: IpAddr,
    relay: IpAddr,
    destination: IpAddr,
    payload: Vec<u8>,
) -> Output {
    let ecm = RelayEcm {
        hop: RelayHop::ToRelay,
        packet: ControlPacket {
            source: SocketAddr::new(local, CONTROL_PORT),
            destination: SocketAddr::new(destination, CONTROL_PORT),
            payload,
        },
    };
    Output::SendFromDataPort(Datagram {
        local: Some(local),
        remote: SocketAddr::new(relay, CONTROL_PORT),
        bytes: ecm.encode(None),
    })
}
