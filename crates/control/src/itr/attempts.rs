//! Map-Requests on the wire: building one, and remembering it for as long as it may be answered.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rand::Rng;
use waypost_map_cache::Moment;
use waypost_wire::{
    Address, CONTROL_PORT, Ecm, EcmSecurity, Eid, EidPrefix, MAX_ITR_RLOCS, MapRequest, Nonce, Otk,
    RequestRecord,
};

use super::Itr;
use super::queries::Kind;
use crate::Counter;
use crate::context::Context;
use crate::pubsub::{Cached, REQUEST_LIFETIME};

const MAX_ATTEMPTS: usize = 1 << 16;

#[derive(Clone)]
pub(super) struct Attempt {
    pub prefix: EidPrefix,
    pub kind: Kind,
    pub resolver: IpAddr,
    /// It said that the ITR holds all of the prefix.
    pub held: bool,
    /// Its nonce follows one that others may have seen.
    pub counted: bool,
    /// An earlier try may still reach the Map-Server after it.
    pub retried: bool,
    pub otk: Option<Otk>,
    pub sent_at: Moment,
    pub answered: bool,
}

/// What goes into a Map-Request.
pub(super) struct Request {
    pub prefix: EidPrefix,
    pub kind: Kind,
    pub resolver: IpAddr,
    pub nonce: Nonce,
    pub source: Option<Eid>,
    pub held: Cached,
    pub smr_invoked: bool,
    /// How many were sent before it.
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
            held: Cached::Nothing,
            smr_invoked: false,
            tries: 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Attempts {
    by_nonce: BTreeMap<Nonce, Attempt>,
    by_age: VecDeque<(Moment, Nonce)>,
}

impl Attempts {
    pub fn get(&self, nonce: Nonce, now: Moment) -> Option<&Attempt> {
        self.by_nonce
            .get(&nonce)
            .filter(|attempt| now.since(attempt.sent_at) < REQUEST_LIFETIME)
    }

    pub fn answered(&mut self, nonce: Nonce) {
        if let Some(attempt) = self.by_nonce.get_mut(&nonce) {
            attempt.answered = true;
        }
    }

    fn insert(&mut self, nonce: Nonce, attempt: Attempt) {
        while let Some(&(sent_at, oldest)) = self.by_age.front()
            && (attempt.sent_at.since(sent_at) >= REQUEST_LIFETIME
                || self.by_age.len() >= MAX_ATTEMPTS)
        {
            self.by_age.pop_front();
            self.by_nonce.remove(&oldest);
        }
        self.by_age.push_back((attempt.sent_at, nonce));
        self.by_nonce.insert(nonce, attempt);
    }
}

impl Itr {
    /// Sends an Encapsulated Map-Request, if there is an RLOC to send it from.
    pub(super) fn transmit(&mut self, request: Request, cx: &mut Context) {
        let Request {
            prefix,
            kind,
            resolver,
            nonce,
            held,
            ..
        } = request;
        let (Some(local), Some(settings)) = (
            cx.source_for(resolver, request.tries as usize),
            self.settings.resolver(resolver),
        ) else {
            return;
        };
        let unlike_a_mark = |source: &Eid| Cached::read(Some(*source), prefix) == Cached::Nothing;
        let source_eid = (held
            .source_eid(prefix)
            .or(request.source.filter(unlike_a_mark)))
        .map_or(Address::None, Address::from);
        let message = MapRequest {
            pitr: self.settings.proxy,
            smr_invoked: request.smr_invoked,
            nonce,
            source_eid,
            itr_rlocs: itr_rlocs(kind, local, cx),
            records: vec![RequestRecord {
                prefix: prefix.into(),
                notify: kind != Kind::Plain,
            }],
            identity: (kind != Kind::Plain).then_some(cx.identity),
            ..MapRequest::default()
        };
        let protection = settings
            .lisp_sec_keys
            .first()
            .map(|key| (Otk::new(cx.rng.random()), key));
        let destination = prefix.first().address;
        let ecm = Ecm {
            to_etr: false,
            security: protection
                .as_ref()
                .map(|(otk, key)| EcmSecurity::request(otk, nonce, key)),
            source: SocketAddr::new(inner_source(&request, local), self.settings.port),
            destination: SocketAddr::new(destination, CONTROL_PORT),
            payload: message.encode(),
        };
        cx.counters.count(Counter::RequestsSent);
        cx.send(
            Some(local),
            SocketAddr::new(resolver, CONTROL_PORT),
            ecm.encode(),
        );
        let otk = protection.map(|(otk, _)| otk);
        let counts_on = self.settings.single_nonce && kind == Kind::Subscribe && request.tries == 0;
        let attempt = Attempt {
            prefix,
            kind,
            resolver,
            held: held != Cached::Nothing,
            counted: kind == Kind::Refresh || counts_on,
            retried: request.tries > 0,
            otk,
            sent_at: cx.now,
            answered: false,
        };
        self.attempts.insert(nonce, attempt);
    }
}

fn itr_rlocs(kind: Kind, local: IpAddr, cx: &Context) -> Vec<Address> {
    if matches!(kind, Kind::Unsubscribe | Kind::Reset) {
        return vec![Address::None];
    }
    // An ETR may answer in either family. A Map-Server checks each ITR-RLOC of a subscription,
    // and needs only the family that it is asked in.
    let others = (cx.rlocs.iter().map(|rloc| rloc.address)).filter(|&rloc| {
        rloc != local && (kind == Kind::Plain || rloc.is_ipv4() == local.is_ipv4())
    });
    std::iter::once(local)
        .chain(others)
        .take(MAX_ITR_RLOCS)
        .map(Address::from)
        .collect()
}

/// The inner header is in the EID's family (RFC 9301 §5.8), which the RLOCs may not be.
fn inner_source(request: &Request, local: IpAddr) -> IpAddr {
    let ipv4 = request.prefix.first().address.is_ipv4();
    let unspecified = if ipv4 {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let mut candidates = std::iter::once(local).chain(request.source.map(|source| source.address));
    candidates
        .find(|address| address.is_ipv4() == ipv4)
        .unwrap_or(unspecified)
}
