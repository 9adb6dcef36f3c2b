//! Map-Replies: who gives the answer, and sending it within the rate limit.

use super::MapServer;
use super::answer::{Room, SHORT_TTL_MINUTES};
use super::registry::Claim;
use super::request::{Inquiry, Outcome};
use crate::context::Context;
use crate::{Counter, Reject};
use std::net::{IpAddr, SocketAddr};
use waypost_wire::{Action, EidPrefix, MapReply, Record};

impl MapServer {
    /// RFC 9301 §8.3, and RFC 9303 §6.7 for a protected request.
    pub(super) fn answer(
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
            let mut ecm = inquiry.passed_on(&[prefix])?;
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

    /// Sends as few Map-Replies as hold the answers, never parting a scope's records.
    pub(super) fn send_answers(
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

    pub(super) fn reply(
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
