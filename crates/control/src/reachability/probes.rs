//! RLOC-probes on the wire, ours and others' (RFC 9301 §7.1).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use rand::Rng;
use waypost_map_cache::RemoteLocator;
use waypost_time::{KeyedBuckets, Moment};
use waypost_wire::{
    CONTROL_PORT, EidPrefix, Locator, MAX_ITR_RLOCS, MapReply, MapRequest, Nonce, Record,
    RequestRecord,
};

use crate::context::{Context, Received};
use crate::{Counter, Reject};

/// Answers a second to one address: enough for a 10 ms interval, twice over.
const ANSWER_RATE: u32 = 200;

pub(super) struct Probe {
    /// `None` if the kernel chose.
    pub from: Option<IpAddr>,
    pub to: IpAddr,
    pub sent: Moment,
}

pub(super) struct Probes {
    outstanding: BTreeMap<Nonce, Probe>,
    limiter: KeyedBuckets,
}

impl Probes {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            outstanding: BTreeMap::new(),
            limiter: KeyedBuckets::new(cx.rng.random()),
        }
    }

    pub fn send(&mut self, from: Option<IpAddr>, to: IpAddr, prefix: EidPrefix, cx: &mut Context) {
        let probe = MapRequest {
            probe: true,
            nonce: Nonce(cx.rng.random()),
            itr_rlocs: sources(to, cx)
                .take(MAX_ITR_RLOCS)
                .map(|rloc| cx.nat.public_address(rloc).into())
                .collect(),
            records: vec![RequestRecord {
                prefix: prefix.into(),
                notify: false,
            }],
            ..MapRequest::default()
        };
        self.outstanding.insert(
            probe.nonce,
            Probe {
                from,
                to,
                sent: cx.now,
            },
        );
        cx.counters.count(Counter::ProbesSent);
        cx.send(from, SocketAddr::new(to, CONTROL_PORT), probe.encode());
    }

    pub fn answered(&mut self, reply: &MapReply) -> Result<Probe, Reject> {
        // RFC 9301 §5.4.
        if reply.records.iter().any(|record| !record.authoritative) {
            return Err(Reject::Malformed);
        }
        self.outstanding
            .remove(&reply.nonce)
            .ok_or(Reject::Unsolicited)
    }

    /// An answer counts even if later probes have left, until it is too late to matter.
    pub fn expire(&mut self, cx: &Context) {
        let settings = &cx.reachability;
        let window = settings
            .interval
            .saturating_mul(settings.failures.saturating_add(1));
        self.outstanding
            .retain(|_, probe| cx.now.since(probe.sent) < window);
    }

    pub fn answer(
        &mut self,
        from: Received<'_>,
        request: &MapRequest,
        record: Option<Record>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let to = from
            .return_address(request, cx)
            .ok_or(Reject::NoReturnAddress)?;
        if !self.limiter.admit(to, cx.now, ANSWER_RATE) {
            return Err(Reject::RateLimited);
        }
        let reply = MapReply {
            probe: true,
            echo_nonce: cx.reachability.echo_nonce,
            nonce: request.nonce,
            records: Vec::from_iter(record.or_else(|| proxy_record(request, from.local, cx))),
            security: None,
        };
        cx.counters.count(Counter::RepliesSent);
        cx.send(
            from.local_for(to),
            SocketAddr::new(to, from.remote.port()),
            reply.encode(),
        );
        Ok(())
    }
}

/// The answer of a PETR or RTR, which has no mapping of its own for the prefix. Other ITRs look
/// for the probed locator in a record (RFC 9301 §5.4), and take a reply without one for silence.
fn proxy_record(request: &MapRequest, probed: IpAddr, cx: &Context) -> Option<Record> {
    let asked = request.records.first()?;
    let locator = Locator {
        local: true,
        probed: true,
        ..Locator::new(probed, 1, 100)
    };
    cx.reachability.serves_other_prefixes.then(|| Record {
        prefix: asked.prefix.clone(),
        ttl_minutes: 1,
        authoritative: true,
        locators: vec![locator],
        ..Record::default()
    })
}

/// Our RLOCs in the family of `to`.
pub(super) fn sources(to: IpAddr, cx: &Context) -> impl Iterator<Item = IpAddr> {
    let ours = cx.rlocs.iter().map(|rloc| rloc.address);
    ours.filter(move |ours| ours.is_ipv4() == to.is_ipv4())
}

pub(super) fn can_send_to(locator: &RemoteLocator, cx: &Context) -> bool {
    let address = locator.path.address();
    locator.routable && !cx.is_own(address) && cx.source_for(address, 0).is_some()
}
