//! Map-Requests: checking one, then answering it, passing it on, or subscribing its sender.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use waypost_wire::{
    Action, Address, Ecm, EidPrefix, Key, MapReply, MapRequest, Otk, Record, RequestRecord,
};

use super::MapServer;
use super::access::{self, Asker};
use super::answer::SHORT_TTL_MINUTES;
use super::key_binding::Credentials;
use super::subscriptions::Endpoint;
use crate::context::{Context, Received};
use crate::{Reject, Subscriber, pubsub};

/// The most that LISP-SEC adds to a Map-Reply for one prefix.
const REPLY_SECURITY_OVERHEAD: usize = 128;

/// A Map-Request, and what is known about where it came from.
pub(super) struct Inquiry<'a> {
    pub from: Received<'a>,
    pub ecm: Option<&'a Ecm>,
    pub request: &'a MapRequest,
    /// The xTR's own address and port.
    pub origin: SocketAddr,
    /// Its ITR-RLOCs, the likeliest to work first. None in a request to unsubscribe.
    pub rlocs: Vec<IpAddr>,
    /// The index of the trusted Map-Resolver that passed it on.
    pub resolver: Option<usize>,
    pub otk: Option<Otk>,
    /// The subscriber's key that unwrapped the one-time key.
    lisp_sec_key: Option<Key>,
    lacks_site_id: bool,
    /// Those of the subscriber entry that authorizes the record in hand.
    pub credentials: Credentials,
    /// Its one-time key, or the xTR's single nonce, has been checked and found new.
    pub fresh: bool,
}

/// What became of one record of a request.
pub(super) enum Outcome {
    Done,
    /// To be answered as if it had not asked for a subscription.
    Plain,
    Refused(Action, Reject),
    /// For the Map-Server of the delegation with this index.
    Delegated(usize),
    Reply {
        records: Vec<Record>,
        etr_cant_sign: bool,
    },
}

pub(super) const DENIED: Outcome = Outcome::Refused(Action::PolicyDenied, Reject::PolicyDenied);

impl Inquiry<'_> {
    fn asker(&self) -> Asker<'_> {
        let source = self.resolver.is_none().then_some(self.origin.ip());
        Asker {
            source,
            rlocs: &self.rlocs,
            identity: self.request.identity,
            lisp_sec_key: self.lisp_sec_key.as_ref(),
            lacks_site_id: self.lacks_site_id,
        }
    }

    /// The request to pass on about `prefixes`. Its other records may belong elsewhere, or be denied.
    pub fn passed_on(&self, prefixes: &[EidPrefix]) -> Result<Ecm, Reject> {
        let mut ecm = self.ecm.ok_or(Reject::WrongRole)?.clone();
        if self.request.records.len() > 1 {
            let mut request = self.request.clone();
            request.records.retain(|record| {
                record
                    .prefix
                    .eid_prefix()
                    .is_some_and(|p| prefixes.contains(&p))
            });
            ecm.payload = request.encode();
        }
        Ok(ecm)
    }

    pub(super) fn reply_bytes(&self, cx: &Context) -> usize {
        cx.message_size
            - MapReply::OVERHEAD
            - self.otk.as_ref().map_or(0, |_| REPLY_SECURITY_OVERHEAD)
    }
}

impl MapServer {
    /// `whole` is false for a request that has an xTR-ID and no Site-ID.
    pub fn request(
        &mut self,
        from: Received<'_>,
        ecm: Option<&Ecm>,
        request: &MapRequest,
        whole: bool,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let mut inquiry = self.inquiry(from, ecm, request)?;
        inquiry.lacks_site_id = !whole;
        if !whole && !access::known(&self.settings, inquiry.asker()).any(|entry| entry.lenient) {
            return Err(Reject::Malformed);
        }
        let mut answers = Vec::new();
        let mut delegated: BTreeMap<usize, Vec<EidPrefix>> = BTreeMap::new();
        for record in &request.records {
            let Some(prefix) = record.prefix.eid_prefix() else {
                cx.reject(from.remote.ip(), Reject::UnsupportedAddress);
                continue;
            };
            match self.serve(&mut inquiry, record, prefix, cx) {
                Ok(Outcome::Done | Outcome::Plain) => {}
                Ok(Outcome::Reply {
                    records,
                    etr_cant_sign,
                }) => {
                    answers.push((records, etr_cant_sign));
                }
                Ok(Outcome::Refused(action, reason)) => {
                    self.refuse(&inquiry, prefix, action, reason, cx)?;
                }
                Ok(Outcome::Delegated(index)) => delegated.entry(index).or_default().push(prefix),
                Err(reason) => cx.reject(from.remote.ip(), reason),
            }
        }
        // Together, because a one-time key or a single nonce is good for one request only.
        for (index, prefixes) in delegated {
            match self.delegate(&inquiry, &prefixes, index, cx) {
                Ok(Outcome::Refused(action, reason)) => {
                    for prefix in prefixes {
                        self.refuse(&inquiry, prefix, action, reason, cx)?;
                    }
                }
                Ok(_) => {}
                Err(reason) => cx.reject(from.remote.ip(), reason),
            }
        }
        self.send_answers(&inquiry, answers, cx)
    }

    fn refuse(
        &mut self,
        inquiry: &Inquiry<'_>,
        prefix: EidPrefix,
        action: Action,
        reason: Reject,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        cx.reject(inquiry.from.remote.ip(), reason);
        let records = vec![Record::negative(prefix, action, SHORT_TTL_MINUTES)];
        // Not to an ITR-RLOC, which a stranger could point at anyone.
        self.reply(inquiry, inquiry.origin, records, false, cx)
    }

    fn inquiry<'a>(
        &self,
        from: Received<'a>,
        ecm: Option<&'a Ecm>,
        request: &'a MapRequest,
    ) -> Result<Inquiry<'a>, Reject> {
        let trusted = &self.settings.trusted_resolvers;
        let resolver = trusted
            .iter()
            .position(|resolver| resolver.address == from.remote.ip());
        let origin = match (ecm, resolver) {
            (Some(ecm), Some(_)) => ecm.source,
            (Some(ecm), None) => SocketAddr::new(from.remote.ip(), ecm.source.port()),
            (None, _) => from.remote,
        };
        let mut rlocs: Vec<IpAddr> = request.itr_rlocs.iter().filter_map(Address::ip).collect();
        rlocs.retain(|&rloc| from.may_answer(rloc));
        rlocs.sort_by_key(|&rloc| (rloc != origin.ip(), rloc.is_ipv4() != from.local.is_ipv4()));
        if rlocs.is_empty() && request.itr_rlocs != [Address::None] {
            return Err(Reject::NoReturnAddress);
        }
        let mut inquiry = Inquiry {
            from,
            ecm,
            request,
            origin,
            rlocs,
            resolver,
            otk: None,
            lisp_sec_key: None,
            lacks_site_id: false,
            credentials: Credentials::default(),
            fresh: false,
        };
        if let Some(security) = ecm.and_then(|ecm| ecm.security.as_ref()) {
            let keys: Vec<&Key> = match resolver {
                Some(index) => trusted[index].lisp_sec_keys.iter().collect(),
                None => (access::known(&self.settings, inquiry.asker()))
                    .flat_map(|subscriber| &subscriber.lisp_sec_keys)
                    .collect(),
            };
            let otk = (keys.into_iter().filter(|key| key.id() == security.key_id()))
                .find_map(|key| Some((security.unwrap_otk(request.nonce, key).ok()?, key)));
            // RFC 9303 §6.5: the whole message is discarded.
            let (otk, key) = otk.ok_or(Reject::AuthFailure)?;
            inquiry.lisp_sec_key = resolver.is_none().then(|| key.clone());
            inquiry.otk = Some(otk);
        }
        Ok(inquiry)
    }

    fn serve(
        &mut self,
        inquiry: &mut Inquiry<'_>,
        record: &RequestRecord,
        prefix: EidPrefix,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let notify = record.notify && inquiry.request.identity.is_some();
        let (settings, asker) = (&self.settings, inquiry.asker());
        if inquiry.rlocs.is_empty() && !notify {
            return Err(Reject::NoReturnAddress);
        }
        let used_lisp_sec = inquiry.otk.is_some();
        let admitted = |entry: &Subscriber| {
            let credentials = Credentials::new(entry, used_lisp_sec);
            (asker.identity).is_none_or(|id| self.bindings.admits(id.xtr_id, &credentials, cx.now))
        };
        if inquiry.rlocs.is_empty() && prefix == pubsub::everything() {
            let subscriber = access::listed(settings, asker).find(|entry| admitted(entry));
            let Some((entry, endpoint)) = subscriber.and_then(|s| Some((s, endpoint(inquiry, s)?)))
            else {
                return Ok(DENIED);
            };
            inquiry.credentials = Credentials::new(entry, used_lisp_sec);
            for index in 0..settings.delegations.len() {
                self.delegate(inquiry, &[prefix], index, cx)?;
            }
            return self.request_reset(inquiry, endpoint, cx);
        }
        let permit = match notify {
            true => access::to_subscribe(settings, asker, prefix, admitted),
            false => access::to_read(settings, asker, prefix),
        };
        let Some(permit) = permit else {
            return Ok(DENIED);
        };
        if let Some(entry) = permit.subscriber.filter(|_| notify) {
            inquiry.credentials = Credentials::new(entry, used_lisp_sec);
        }
        let shortest = permit.shortest.max(self.authority(inquiry, prefix));
        let endpoint = permit
            .subscriber
            .and_then(|subscriber| endpoint(inquiry, subscriber));
        let delegation = self
            .database
            .delegated
            .covering(prefix)
            .next()
            .map(|(_, index)| *index);
        if let Some(index) = delegation {
            return Ok(Outcome::Delegated(index));
        }
        let outcome = match endpoint {
            _ if !notify => Outcome::Plain,
            None => Outcome::Refused(Action::AuthFailure, Reject::AuthFailure),
            Some(endpoint) if inquiry.rlocs.is_empty() => {
                self.unsubscribe(inquiry, endpoint, prefix, cx)?
            }
            Some(endpoint) => self.subscribe(inquiry, endpoint, prefix, shortest, cx)?,
        };
        match outcome {
            Outcome::Plain => self.answer(inquiry, prefix, shortest, cx),
            outcome => Ok(outcome),
        }
    }

    /// The shortest prefix that this server may speak for, given who passed the request on.
    fn authority(&self, inquiry: &Inquiry<'_>, prefix: EidPrefix) -> u8 {
        let Some(index) = inquiry.resolver else {
            return 0;
        };
        access::shortest_within(&self.settings.trusted_resolvers[index].prefixes, prefix)
            .or_else(|| Some(self.database.site_prefix(prefix)?.length()))
            .unwrap_or(prefix.length())
    }
}

/// `None` when the xTR and the Map-Server have no security association (RFC 9437 §7.1).
fn endpoint(inquiry: &Inquiry<'_>, subscriber: &Subscriber) -> Option<Endpoint> {
    let keys = match &inquiry.otk {
        Some(otk) => vec![otk.pubsub_key(inquiry.request.nonce)],
        None => subscriber.pubsub_keys.clone(),
    };
    let rlocs = match inquiry.rlocs.is_empty() {
        true => vec![inquiry.origin.ip()],
        false => inquiry.rlocs.clone(),
    };
    let endpoint = Endpoint {
        identity: inquiry.request.identity?,
        rlocs,
        port: inquiry.origin.port(),
        local: Some(inquiry.from.local),
        keys,
        derived: inquiry.otk.is_some(),
        mac_length: subscriber.mac_length,
        lenient: subscriber.lenient,
    };
    (!endpoint.keys.is_empty()).then_some(endpoint)
}
