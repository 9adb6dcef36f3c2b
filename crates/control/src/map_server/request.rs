//! A Map-Request as the Map-Server's parts see it, and what can become of one of its records.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};

use waypost_wire::{Action, Ecm, EidPrefix, Key, MapRequest, Otk, Prefix, Record};

use crate::Reject;
use crate::context::Received;

/// RFC 9301 §8.3, for a site's prefix that nobody registers. Refusals have it too.
pub(super) const SHORT_TTL_MINUTES: u32 = 1;

/// A Map-Request, and what is known about where it came from.
pub(crate) struct Request<'a> {
    pub from: Received<'a>,
    pub ecm: Option<&'a Ecm>,
    pub message: &'a MapRequest,
    /// False if it has an xTR-ID and no Site-ID, which only a lenient subscriber entry takes.
    pub has_site_id: bool,
    /// The xTR's own address and port.
    pub origin: SocketAddr,
    /// It asks to subscribe or unsubscribe from another port than 4342, where it may listen too.
    pub both_ports: bool,
    /// Its ITR-RLOCs, the likeliest to work first. A request to unsubscribe has none.
    pub rlocs: Vec<IpAddr>,
    /// The index of the trusted Map-Resolver that passed it on.
    pub resolver: Option<usize>,
    pub otk: Option<Otk>,
    /// The subscriber's key that unwrapped the one-time key.
    pub lisp_sec_key: Option<Key>,
    /// Its one-time key, or the xTR's single nonce, was found new for one of its records. The other
    /// records are then no replay of it.
    pub found_new: Cell<bool>,
}

impl Request<'_> {
    /// The request to pass on about `prefixes`. Its other records may belong elsewhere, or be denied.
    pub fn passed_on(&self, prefixes: &[EidPrefix]) -> Result<Ecm, Reject> {
        let mut ecm = self.ecm.ok_or(Reject::WrongRole)?.clone();
        if self.message.records.len() > 1 {
            let mut message = self.message.clone();
            (message.records)
                .retain(|r| r.prefix.eid_prefix().is_some_and(|p| prefixes.contains(&p)));
            ecm.payload = message.encode();
        }
        Ok(ecm)
    }
}

/// The records that answer one record of a request. They go in one Map-Reply.
pub(crate) struct Answer {
    pub records: Vec<Record>,
    pub etr_cant_sign: bool,
}

pub(crate) enum Outcome {
    /// It was confirmed or passed on, or gets no answer.
    Done,
    Answer(Answer),
    /// It gets a negative Map-Reply whose action tells the reason.
    Refused(Reject),
    /// It is for the Map-Server of the delegation with this index.
    Delegated(usize),
}

impl Outcome {
    pub const DENIED: Self = Self::Refused(Reject::PolicyDenied);
}

impl Answer {
    pub fn negative(prefix: Prefix, action: Action) -> Self {
        let record = Record {
            prefix,
            ttl_minutes: SHORT_TTL_MINUTES,
            action,
            ..Record::default()
        };
        Self {
            records: vec![record],
            etr_cant_sign: false,
        }
    }
}

/// An ITR tests whether its Map-Resolver is alive by asking for an address in `0.0.0.0/8`, which no
/// host has (RFC 1122 §3.2.1.3). The answer reveals nothing, so no policy applies to it.
pub(super) fn is_keepalive(prefix: EidPrefix) -> bool {
    let is_unused =
        matches!(prefix.first().address, IpAddr::V4(address) if address.octets()[0] == 0);
    is_unused && prefix.length() == 32 && prefix.instance().0 == 0
}
