//! Map-Requests: checking one, then answering it, passing it on, or subscribing its sender.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use waypost_wire::{
    Action, Address, CONTROL_PORT, Ecm, EidPrefix, Key, MapReply, MapRequest, Otk, Record,
    RequestRecord,
};

use super::MapServer;
use super::access::{self, Asker};
use super::answer::{Room, SHORT_TTL_MINUTES};
use super::registry::Claim;
use super::subscriptions::Endpoint;
use crate::context::{Context, Received};
use crate::{Counter, Reject, Subscriber, pubsub};

/// An ETR or a Map-Server is passed as many requests as this many askers could each be answered.
const FORWARDS_PER_REPLY: u32 = 10;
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
    resolver: Option<usize>,
    pub otk: Option<Otk>,
    /// Its one-time key, or the xTR's single nonce, has been checked and found new.
    pub fresh: bool,
}

/// What became of one record of a request.
pub(super) enum Outcome {
    Done,
    /// To be answered as if it had not asked for a subscription.
    Plain,
    Refused(Action, Reject),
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
        }
    }

    fn reply_bytes(&self, cx: &Context) -> usize {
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
        if !whole && !access::known(&self.settings, inquiry.asker()).any(|entry| entry.lenient) {
            return Err(Reject::Malformed);
        }
        let mut answers = Vec::new();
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
                    cx.reject(from.remote.ip(), reason);
                    let records = vec![Record::negative(prefix, action, SHORT_TTL_MINUTES)];
                    // Not to an ITR-RLOC, which a stranger could point at anyone.
                    self.reply(&inquiry, inquiry.origin, records, false, cx)?;
                }
                Err(reason) => cx.reject(from.remote.ip(), reason),
            }
        }
        self.send_answers(&inquiry, answers, cx)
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
                .find_map(|key| security.unwrap_otk(request.nonce, key).ok());
            // RFC 9303 §6.5: the whole message is discarded.
            inquiry.otk = Some(otk.ok_or(Reject::AuthFailure)?);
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
        if inquiry.rlocs.is_empty() && prefix == pubsub::everything() {
            let subscriber = access::listed(settings, asker).next();
            let Some(endpoint) = subscriber.and_then(|s| endpoint(inquiry, s)) else {
                return Ok(DENIED);
            };
            for index in 0..settings.delegations.len() {
                self.delegate(inquiry, index, cx)?;
            }
            return self.request_reset(inquiry, endpoint, cx);
        }
        let permit = match notify {
            true => access::to_subscribe(settings, asker, prefix),
            false => access::to_read(settings, asker, prefix),
        };
        let Some(permit) = permit else {
            return Ok(DENIED);
        };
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
            return self.delegate(inquiry, index, cx);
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

    /// RFC 9301 §8.3, and RFC 9303 §6.7 for a protected request.
    fn answer(
        &mut self,
        inquiry: &Inquiry<'_>,
        prefix: EidPrefix,
        shortest: u8,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        if let Some((registered, etrs)) = self.answering_etrs(prefix, inquiry) {
            let etr_cant_sign = etrs.iter().any(|etr| !etr.lisp_sec);
            let Some(etr) = etrs
                .iter()
                .find(|etr| etr.lisp_sec || inquiry.otk.is_none())
            else {
                let records = vec![Record::negative(prefix, Action::Drop, SHORT_TTL_MINUTES)];
                return Ok(Outcome::Reply {
                    records,
                    etr_cant_sign,
                });
            };
            let mut ecm = inquiry.ecm.ok_or(Reject::WrongRole)?.clone();
            if let (Some(security), Some(otk)) = (&mut ecm.security, &inquiry.otk) {
                let key = self.sites.key(etr).ok_or(Reject::AuthFailure)?;
                *security = security.for_etr(
                    otk,
                    inquiry.request.nonce,
                    key,
                    &[registered],
                    etr_cant_sign,
                );
            }
            return self.forward(inquiry, &ecm, Some(etr.local), etr.source, cx);
        }
        let (database, bytes) = (&self.database, inquiry.reply_bytes(cx));
        let statement = |prefix: EidPrefix, shortest: u8| {
            database.statement(database.scope(prefix, shortest, bytes), &[], bytes)
        };
        // A plain reply cannot carry a large prefix whole, so it answers for the first address.
        let mut records = (statement(prefix, shortest))
            .or_else(|| statement(EidPrefix::host(prefix.first()), prefix.length()))
            .unwrap_or_default();
        if let Some(first) = records.first_mut()
            && let Some(scope) = first.prefix.eid_prefix()
            && database.cover(scope).is_none()
            && database.site_prefix(scope).is_some()
        {
            first.ttl_minutes = SHORT_TTL_MINUTES;
        }
        Ok(Outcome::Reply {
            records,
            etr_cant_sign: false,
        })
    }

    /// The best match for `prefix` and its ETRs, if none of them asked for proxy replies.
    pub(super) fn answering_etrs(
        &self,
        prefix: EidPrefix,
        inquiry: &Inquiry<'_>,
    ) -> Option<(EidPrefix, Vec<&Claim>)> {
        let (registered, registration) = self.database.cover(prefix)?;
        // An ETR in this very process shares the port, and would never see the request.
        let proxied = |claim: &Claim| claim.proxy_reply || claim.source == claim.local;
        (inquiry.ecm.is_some() && !registration.standing().any(proxied))
            .then(|| (registered, registration.standing().collect()))
    }

    /// Passes a checked request on to another Map-Server (RFC 9437 §1.1, RFC 9303 §6.6).
    fn delegate(
        &mut self,
        inquiry: &Inquiry<'_>,
        index: usize,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let delegation = &self.settings.delegations[index];
        let (server, mut ecm) = (
            delegation.map_server,
            inquiry.ecm.ok_or(Reject::WrongRole)?.clone(),
        );
        // One hop only, so that servers which delegate to each other make no loop.
        if inquiry.resolver.is_some() || server == inquiry.from.remote.ip() {
            return Ok(Outcome::Done);
        }
        if let (Some(security), Some(otk)) = (&mut ecm.security, &inquiry.otk) {
            let Some(key) = delegation.lisp_sec_keys.first() else {
                return Ok(Outcome::Refused(Action::AuthFailure, Reject::AuthFailure));
            };
            *security = security.rewrapped(otk, inquiry.request.nonce, key);
        }
        // The inner header is the only place left for the xTR's own address.
        ecm.source = inquiry.origin;
        if ecm.source.is_ipv4() != ecm.destination.is_ipv4() {
            let any: IpAddr = match ecm.source {
                SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            };
            ecm.destination.set_ip(any);
        }
        self.forward(inquiry, &ecm, inquiry.from.local_for(server), server, cx)
    }

    fn forward(
        &mut self,
        inquiry: &Inquiry<'_>,
        ecm: &Ecm,
        local: Option<IpAddr>,
        to: IpAddr,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        // Both whoever gets the answer and whoever must give it have a limit.
        self.admit_reply(
            inquiry
                .rlocs
                .first()
                .copied()
                .unwrap_or(inquiry.origin.ip()),
            cx,
        )?;
        if !self.forward_limiter.admit(
            to,
            cx.now,
            self.settings.reply_rate.saturating_mul(FORWARDS_PER_REPLY),
        ) {
            return Err(Reject::RateLimited);
        }
        cx.counters.count(Counter::RequestsForwarded);
        cx.send(local, SocketAddr::new(to, CONTROL_PORT), ecm.encode());
        Ok(Outcome::Done)
    }

    /// Sends as few Map-Replies as hold the answers, never parting a scope's records.
    fn send_answers(
        &mut self,
        inquiry: &Inquiry<'_>,
        answers: Vec<(Vec<Record>, bool)>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let Some(&rloc) = inquiry.rlocs.first() else {
            return Ok(());
        };
        let to = SocketAddr::new(rloc, inquiry.origin.port());
        let mut answers = answers.into_iter().peekable();
        while let Some((mut records, etr_cant_sign)) = answers.next() {
            let mut room = Room::new(inquiry.reply_bytes(cx));
            let mut fits = |more: &[Record]| more.iter().all(|record| room.take(record));
            let shared = fits(&records) && inquiry.otk.is_none();
            while let Some((more, _)) = answers.next_if(|(more, _)| shared && fits(more)) {
                records.extend(more);
            }
            self.reply(inquiry, to, records, etr_cant_sign, cx)?;
        }
        Ok(())
    }

    fn reply(
        &mut self,
        inquiry: &Inquiry<'_>,
        to: SocketAddr,
        records: Vec<Record>,
        etr_cant_sign: bool,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        self.admit_reply(to.ip(), cx)?;
        let scope = records
            .first()
            .and_then(|record| record.prefix.eid_prefix());
        let reply = MapReply {
            nonce: inquiry.request.nonce,
            records,
            ..MapReply::default()
        };
        let bytes = match (
            inquiry.ecm.and_then(|ecm| ecm.security.as_ref()),
            &inquiry.otk,
        ) {
            (Some(security), Some(otk)) => {
                reply.encode_as_proxy(security, otk, scope.as_slice(), etr_cant_sign)
            }
            _ => reply.encode(),
        };
        cx.counters.count(Counter::RepliesSent);
        cx.send(inquiry.from.local_for(to.ip()), to, bytes);
        Ok(())
    }

    pub(super) fn admit_reply(&mut self, to: IpAddr, cx: &Context) -> Result<(), Reject> {
        let admitted = self
            .reply_limiter
            .admit(to, cx.now, self.settings.reply_rate);
        admitted.then_some(()).ok_or(Reject::RateLimited)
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
