//! Answering a request with a Map-Reply, or passing it on to an ETR or another Map-Server.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use rand::Rng;
use waypost_time::KeyedBuckets;
use waypost_wire::{Action, CONTROL_PORT, Ecm, EidPrefix, MacLength, MapReply, Prefix, Record};

use super::database::ServedMappings;
use super::request::{Answer, Outcome, Request, SHORT_TTL_MINUTES};
use super::sites::Sites;
use crate::context::Context;
use crate::pubsub::publisher::{MessageRoom, Scope, control_port_copy};
use crate::{Counter, Datagram, MapServerSettings, Reject};

/// The most that LISP-SEC adds to a Map-Reply for one prefix.
const SECURITY_OVERHEAD: usize = 128;
/// An ETR or a Map-Server is passed requests at this many times the rate of replies to one address.
const FORWARDS_PER_REPLY: u32 = 10;

pub(crate) struct Replies {
    settings: Arc<MapServerSettings>,
    reply_limit: KeyedBuckets,
    forward_limit: KeyedBuckets,
}

impl Replies {
    pub fn new(settings: &Arc<MapServerSettings>, cx: &mut Context) -> Self {
        Self {
            settings: settings.clone(),
            reply_limit: KeyedBuckets::new(cx.rng.random()),
            forward_limit: KeyedBuckets::new(cx.rng.random()),
        }
    }

    pub fn configure(&mut self, settings: &Arc<MapServerSettings>) {
        self.settings = settings.clone();
    }

    /// RFC 9301 §8.3, and RFC 9303 §6.7 for a protected request.
    pub fn answer(
        &mut self,
        request: &Request<'_>,
        prefix: EidPrefix,
        shortest: u8,
        database: &ServedMappings,
        sites: &Sites,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let Some((registered, etrs)) = request.ecm.and_then(|_| database.answering_etrs(prefix))
        else {
            return Ok(Outcome::Answer(Answer {
                records: proxy_records(database, prefix, shortest, room(request, cx)),
                etr_cant_sign: false,
            }));
        };
        let mut etrs = etrs.iter().map(|registration| &registration.etr);
        let etr_cant_sign = etrs.clone().any(|etr| !etr.lisp_sec);
        let Some(etr) = etrs.find(|etr| etr.lisp_sec || request.otk.is_none()) else {
            return Ok(Outcome::Answer(Answer {
                records: vec![Record::negative(prefix, Action::Drop, SHORT_TTL_MINUTES)],
                etr_cant_sign,
            }));
        };
        let mut ecm = request.passed_on(&[prefix])?;
        if let (Some(security), Some(otk)) = (&mut ecm.security, &request.otk) {
            let (nonce, key) = (
                request.message.nonce,
                sites
                    .key(&etr.site, etr.key_id)
                    .ok_or(Reject::AuthFailure)?,
            );
            let asked = security.with_mac_length(self.mac_length(request));
            *security = asked.for_etr(otk, nonce, key, &[registered], etr_cant_sign);
        }
        self.forward(request, &ecm, Some(etr.local), etr.source, cx)
    }

    /// Passes a checked request on to another Map-Server (RFC 9437 §1.1, RFC 9303 §6.6).
    pub fn delegate(
        &mut self,
        request: &Request<'_>,
        prefixes: &[EidPrefix],
        index: usize,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let delegation = &self.settings.delegations[index];
        let (server, mut ecm) = (delegation.map_server, request.passed_on(prefixes)?);
        // One hop only, so that servers which delegate to each other make no loop.
        if request.resolver.is_some() || server == request.from.remote.ip() {
            return Ok(Outcome::Done);
        }
        if let (Some(security), Some(otk)) = (&mut ecm.security, &request.otk) {
            let Some(key) = delegation.lisp_sec_keys.first() else {
                return Ok(Outcome::Refused(Reject::AuthFailure));
            };
            *security = security.rewrapped(otk, request.message.nonce, key);
        }
        // The inner header is the only place left for the xTR's own address.
        ecm.source = request.origin;
        if ecm.source.is_ipv4() != ecm.destination.is_ipv4() {
            ecm.destination.set_ip(match ecm.source {
                SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            });
        }
        self.forward(request, &ecm, request.from.local_for(server), server, cx)
    }

    /// Sends as few Map-Replies as hold the answers, and never splits an answer.
    pub fn send_answers(
        &mut self,
        request: &Request<'_>,
        answers: Vec<Answer>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let Some(&rloc) = request.rlocs.first() else {
            return Ok(());
        };
        let mut answers = answers.into_iter().peekable();
        while let Some(mut answer) = answers.next() {
            let mut room = MessageRoom::new(room(request, cx));
            let mut fits = |more: &Answer| more.records.iter().all(|record| room.take(record));
            // A protected Map-Reply is signed for one prefix.
            let takes_more = fits(&answer) && request.otk.is_none();
            while let Some(more) = answers.next_if(|more| takes_more && fits(more)) {
                answer.records.extend(more.records);
            }
            self.reply(request, rloc, answer, cx)?;
        }
        Ok(())
    }

    /// The negative answer for an EID that is no IP prefix, unless a Map-Reply cannot hold that EID.
    pub fn unsupported(request: &Request<'_>, eid: &Prefix, cx: &Context) -> Option<Answer> {
        let answer = Answer::negative(eid.clone(), Action::NativelyForward);
        let fits = answer
            .records
            .iter()
            .all(|record| record.encoded_len() <= room(request, cx));
        fits.then_some(answer)
    }

    /// RFC 9437 §5: ACT 4 for a refusal by policy, and ACT 5 for one of authentication.
    pub fn refuse(
        &mut self,
        request: &Request<'_>,
        prefix: EidPrefix,
        reason: Reject,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        cx.reject(request.from.remote.ip(), reason);
        let action = match reason {
            Reject::PolicyDenied => Action::PolicyDenied,
            _ => Action::AuthFailure,
        };
        let answer = Answer {
            records: vec![Record::negative(prefix, action, SHORT_TTL_MINUTES)],
            etr_cant_sign: false,
        };
        // Not to an ITR-RLOC, which a stranger could point at anyone.
        self.reply(request, request.origin.ip(), answer, cx)
    }

    /// Counts one answer to `to` against its rate limit.
    pub fn admit(&mut self, to: IpAddr, cx: &Context) -> Result<(), Reject> {
        let admitted = self.reply_limit.admit(to, cx.now, self.settings.reply_rate);
        admitted.then_some(()).ok_or(Reject::RateLimited)
    }

    fn reply(
        &mut self,
        request: &Request<'_>,
        to: IpAddr,
        answer: Answer,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        self.admit(to, cx)?;
        let scope = answer.records.first().and_then(|r| r.prefix.eid_prefix());
        let reply = MapReply {
            nonce: request.message.nonce,
            records: answer.records,
            ..MapReply::default()
        };
        let security = request.ecm.and_then(|ecm| ecm.security.as_ref());
        let bytes = match security.zip(request.otk.as_ref()) {
            Some((security, otk)) => {
                let security = security.with_mac_length(self.mac_length(request));
                reply.encode_as_proxy(&security, otk, scope.as_slice(), answer.etr_cant_sign)
            }
            None => reply.encode(),
        };
        cx.counters.count(Counter::RepliesSent);
        let remote = SocketAddr::new(to, request.origin.port());
        let local = request.from.local_for(to);
        let datagram = Datagram {
            local,
            remote,
            bytes,
        };
        let copy = control_port_copy(&datagram).filter(|_| request.both_ports);
        for Datagram {
            local,
            remote,
            bytes,
        } in [datagram].into_iter().chain(copy)
        {
            cx.send(local, remote, bytes);
        }
        Ok(())
    }

    /// What the entry whose key unwrapped the request's one-time key asks for.
    fn mac_length(&self, request: &Request<'_>) -> MacLength {
        let mut entries = self.settings.subscribers.iter();
        let key = request.lisp_sec_key.as_ref();
        let entry = key.and_then(|key| entries.find(|entry| entry.lisp_sec_keys.contains(key)));
        entry.map_or(MacLength::Full, |entry| entry.mac_length)
    }

    fn forward(
        &mut self,
        request: &Request<'_>,
        ecm: &Ecm,
        local: Option<IpAddr>,
        to: IpAddr,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        // Both whoever gets the answer and whoever must give it have a limit.
        self.admit(*request.rlocs.first().unwrap_or(&request.origin.ip()), cx)?;
        let rate = self.settings.reply_rate.saturating_mul(FORWARDS_PER_REPLY);
        if !self.forward_limit.admit(to, cx.now, rate) {
            return Err(Reject::RateLimited);
        }
        cx.counters.count(Counter::RequestsForwarded);
        cx.send(local, SocketAddr::new(to, CONTROL_PORT), ecm.encode());
        Ok(Outcome::Done)
    }
}

/// The bytes for records in a Map-Reply to `request`.
fn room(request: &Request<'_>, cx: &Context) -> usize {
    cx.message_size - MapReply::OVERHEAD - request.otk.as_ref().map_or(0, |_| SECURITY_OVERHEAD)
}

fn proxy_records(
    database: &ServedMappings,
    prefix: EidPrefix,
    shortest: u8,
    bytes: usize,
) -> Vec<Record> {
    let records = |prefix, shortest| {
        Scope::whole(database, database.scope_for(prefix, shortest, bytes)).records(bytes)
    };
    // One Map-Reply cannot carry a large prefix whole, so it answers for the first address.
    let mut records = records(prefix, shortest)
        .or_else(|| records(EidPrefix::host(prefix.first()), prefix.length()))
        .unwrap_or_default();
    if let Some(first) = records.first_mut()
        && let Some(scope) = first.prefix.eid_prefix()
        && database.awaits_registration(scope)
    {
        first.ttl_minutes = SHORT_TTL_MINUTES;
    }
    records
}
