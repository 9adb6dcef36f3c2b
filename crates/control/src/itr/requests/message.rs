//! An Encapsulated Map-Request on the wire (RFC 9301 §5.2 and §5.8, RFC 9437 §4).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use waypost_wire::{
    Address, CONTROL_PORT, Ecm, EcmSecurity, Eid, EidPrefix, MAX_ITR_RLOCS, MapRequest, Nonce,
    RequestRecord,
};

use crate::ItrSettings;
use crate::context::Context;
use crate::itr::task::Kind;
use crate::pubsub::Cached;

pub(super) struct Request {
    pub prefix: EidPrefix,
    pub kind: Kind,
    pub resolver: IpAddr,
    pub nonce: Nonce,
    pub source: Option<Eid>,
    pub cached: Cached,
    pub smr_invoked: bool,
    /// How many went unanswered before it.
    pub tries: u32,
}

impl Request {
    pub fn new(prefix: EidPrefix, kind: Kind, resolver: IpAddr, nonce: Nonce) -> Self {
        Self {
            prefix,
            kind,
            resolver,
            nonce,
            source: None,
            cached: Cached::Nothing,
            smr_invoked: false,
            tries: 0,
        }
    }

    pub fn encode(
        &self,
        local: IpAddr,
        security: Option<EcmSecurity>,
        settings: &ItrSettings,
        cx: &Context,
    ) -> Vec<u8> {
        let notify = !matches!(self.kind, Kind::Plain | Kind::Keepalive);
        // A packet's source is left out if the Map-Server would read it as a statement of `Cached`.
        let packet_source =
            (self.source).filter(|&eid| Cached::read(Some(eid), self.prefix) == Cached::Nothing);
        let source_eid = self.cached.source_eid(self.prefix).or(packet_source);
        let request = MapRequest {
            pitr: settings.proxy,
            smr_invoked: self.smr_invoked,
            nonce: self.nonce,
            source_eid: source_eid.map_or(Address::None, Address::from),
            itr_rlocs: self.itr_rlocs(local, cx),
            records: vec![RequestRecord {
                prefix: self.prefix.into(),
                notify,
            }],
            identity: notify.then_some(cx.identity),
            ..MapRequest::default()
        };
        let answer_to =
            (cx.nat).return_address(SocketAddr::new(local, settings.port), self.resolver);
        let ecm = Ecm {
            to_etr: false,
            security,
            source: SocketAddr::new(self.inner_source(answer_to.ip()), answer_to.port()),
            destination: SocketAddr::new(self.prefix.first().address, CONTROL_PORT),
            payload: request.encode(),
        };
        ecm.encode()
    }

    fn itr_rlocs(&self, local: IpAddr, cx: &Context) -> Vec<Address> {
        if matches!(self.kind, Kind::Unsubscribe | Kind::Reset) {
            return vec![Address::None];
        }
        // An ETR may answer in either family. A Map-Server checks each ITR-RLOC of a subscription,
        // and needs only the family that it is asked in.
        let useful = |rloc: &IpAddr| self.kind == Kind::Plain || rloc.is_ipv4() == local.is_ipv4();
        let others = cx
            .rlocs
            .iter()
            .map(|rloc| rloc.address)
            .filter(|&rloc| rloc != local);
        let rlocs = std::iter::once(local).chain(others.filter(useful));
        let public = rlocs.map(|rloc| {
            cx.nat
                .return_address(SocketAddr::new(rloc, 0), self.resolver)
                .ip()
        });
        public.take(MAX_ITR_RLOCS).map(Address::from).collect()
    }

    /// The inner header is in the EID's family (RFC 9301 §5.8), which the RLOCs may not be.
    fn inner_source(&self, local: IpAddr) -> IpAddr {
        let ipv4 = self.prefix.first().address.is_ipv4();
        let mut candidates = std::iter::once(local).chain(self.source.map(|source| source.address));
        match candidates.find(|address| address.is_ipv4() == ipv4) {
            Some(address) => address,
            None if ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            None => Ipv6Addr::UNSPECIFIED.into(),
        }
    }
}
