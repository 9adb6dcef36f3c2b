//! Move notices from other Map-Servers, whose nonce is not that of one of our Map-Registers.
//!
//! Such a notice is authentic, but nothing shows that it is recent: it may be a replay from before
//! the host came back. So the ETR sends the server a Map-Request for the prefix, and acts only if
//! the answer agrees. A Map-Register would not do, since such a server lets the last one win.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::Rng;
use waypost_time::Moment;
use waypost_wire::{
    CONTROL_PORT, Ecm, EidPrefix, Locator, MAX_LOCATORS, MapReply, MapRequest, Nonce, Record,
    RequestRecord,
};

use crate::context::Context;
use crate::{Counter, Reject};

const MAX_CHECKS: usize = 1024;
/// RFC 9301 §5.3: one Map-Request a second for a prefix.
const INTERVAL: Duration = Duration::from_secs(1);
const REQUESTS: u32 = 5;

struct Check {
    server: IpAddr,
    /// Where the notice said that the prefix is.
    locators: Vec<Locator>,
    nonce: Nonce,
    sent: Moment,
    /// The nonce of our last Map-Register at that time. The answer says nothing about later ones.
    last_register: Nonce,
    /// Set to 0 by an answer. The check then only keeps a replayed notice from drawing a request.
    requests_left: u32,
}

/// A move that the mapping system has confirmed.
pub(super) struct ConfirmedMove {
    pub server: IpAddr,
    pub record: Record,
    pub as_of: Moment,
    pub last_register: Nonce,
}

#[derive(Default)]
pub(super) struct MoveChecks {
    checks: BTreeMap<EidPrefix, Check>,
}

impl MoveChecks {
    pub fn start(
        &mut self,
        server: IpAddr,
        prefix: EidPrefix,
        locators: &[Locator],
        last_register: Nonce,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        if let Some(check) = self.checks.get_mut(&prefix) {
            // This notice or the earlier one may be the replay, so the answer may agree with either.
            check.locators.retain(|known| !locators.contains(known));
            check.locators.splice(0..0, locators.iter().cloned());
            check.locators.truncate(MAX_LOCATORS);
            check.requests_left = check.requests_left.max(1);
            return Ok(());
        }
        if self.checks.len() >= MAX_CHECKS {
            return Err(Reject::RequestsFull);
        }
        let mut check = Check {
            server,
            locators: locators.to_vec(),
            nonce: Nonce::default(),
            last_register,
            sent: cx.now,
            requests_left: REQUESTS,
        };
        check.ask(prefix, cx);
        self.checks.insert(prefix, check);
        Ok(())
    }

    pub fn awaits(&self, nonce: Nonce) -> bool {
        self.checks.values().any(|check| check.nonce == nonce)
    }

    /// A Map-Reply is not signed, so it can only confirm what the signed notice said.
    pub fn reply(&mut self, reply: &MapReply) -> Option<ConfirmedMove> {
        let mut checks = self.checks.iter_mut();
        let (&prefix, check) = checks.find(|(_, check)| check.nonce == reply.nonce)?;
        check.requests_left = 0;
        let is_noticed = |locator: &Locator| {
            let mut noticed = check.locators.iter();
            noticed.any(|noticed| noticed.address == locator.address)
        };
        let record = reply.records.iter().find(|record| {
            record.prefix.eid_prefix() == Some(prefix)
                && !record.locators.is_empty()
                && record.locators.iter().all(is_noticed)
        })?;
        Some(ConfirmedMove {
            server: check.server,
            record: record.clone(),
            as_of: check.sent,
            last_register: check.last_register,
        })
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let sent = self.checks.values().map(|check| check.sent);
        sent.min().map(|sent| sent + INTERVAL)
    }

    pub fn timeout(&mut self, last_register: Nonce, cx: &mut Context) {
        self.checks.retain(|&prefix, check| {
            let (due, goes_on) = (cx.now >= check.sent + INTERVAL, check.requests_left > 0);
            if due && goes_on {
                check.last_register = last_register;
                check.ask(prefix, cx);
            }
            !due || goes_on
        });
    }
}

impl Check {
    fn ask(&mut self, prefix: EidPrefix, cx: &mut Context) {
        (self.nonce, self.sent) = (Nonce(cx.rng.random()), cx.now);
        self.requests_left -= 1;
        let Some(rloc) = cx.source_for(self.server, 0) else {
            return;
        };
        let request = MapRequest {
            nonce: self.nonce,
            itr_rlocs: vec![rloc.into()],
            records: vec![RequestRecord {
                prefix: prefix.into(),
                notify: false,
            }],
            identity: Some(cx.identity),
            ..MapRequest::default()
        };
        let ecm = Ecm {
            to_etr: false,
            security: None,
            source: SocketAddr::new(rloc, CONTROL_PORT),
            destination: SocketAddr::new(prefix.first().address, CONTROL_PORT),
            payload: request.encode(),
        };
        cx.counters.count(Counter::RequestsSent);
        cx.send(
            Some(rloc),
            SocketAddr::new(self.server, CONTROL_PORT),
            ecm.encode(),
        );
    }
}
