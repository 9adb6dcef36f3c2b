//! Passing a request on, to an ETR or to another Map-Server.

use super::MapServer;
use super::request::{Inquiry, Outcome};
use crate::context::Context;
use crate::{Counter, Reject};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use waypost_wire::{Action, CONTROL_PORT, Ecm, EidPrefix};

/// An ETR or a Map-Server is passed as many requests as this many askers could each be answered.
const FORWARDS_PER_REPLY: u32 = 10;

impl MapServer {
    /// Passes a checked request on to another Map-Server (RFC 9437 §1.1, RFC 9303 §6.6).
    pub(super) fn delegate(
        &mut self,
        inquiry: &Inquiry<'_>,
        prefixes: &[EidPrefix],
        index: usize,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let delegation = &self.settings.delegations[index];
        let (server, mut ecm) = (delegation.map_server, inquiry.passed_on(prefixes)?);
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

    pub(super) fn forward(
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
}
