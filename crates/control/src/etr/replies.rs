//! The ETR's own Map-Replies (RFC 9301 §5.5, RFC 9303 §6.8).

use std::net::{IpAddr, SocketAddr};

use rand::Rng;
use waypost_time::KeyedBuckets;
use waypost_wire::{Ecm, EidPrefix, MAX_RECORDS, MapReply, MapRequest, Record};

use super::database::Database;
use crate::context::{Context, Received};
use crate::{Counter, Registrar, Reject};

/// Left free for the authentication data of a LISP-SEC reply.
const SECURITY_ROOM: usize = 192;

pub(super) struct Replier {
    limiter: KeyedBuckets,
    rate: u32,
}

impl Replier {
    pub fn new(cx: &mut Context) -> Self {
        Self {
            limiter: KeyedBuckets::new(cx.rng.random()),
            rate: 1,
        }
    }

    pub fn set_rate(&mut self, per_second: u32) {
        self.rate = per_second;
    }

    /// A key of one of `servers` must unwrap the one-time key of a LISP-SEC request.
    pub fn answer<'k>(
        &mut self,
        from: Received<'_>,
        request: &MapRequest,
        ecm: Option<&Ecm>,
        database: &Database,
        servers: impl Iterator<Item = &'k Registrar>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        if request.dont_reply {
            return Ok(());
        }
        let to = from
            .return_address(request, cx)
            .ok_or(Reject::NoReturnAddress)?;
        let security = ecm.and_then(|ecm| ecm.security.as_ref());
        let mut keys = servers.flat_map(|server| server.keys.iter().map(move |key| (server, key)));
        let unwrapped = security.map(|security| {
            keys.find_map(|(server, key)| {
                let otk = security.unwrap_otk(request.nonce, key).ok()?;
                Some((security.with_mac_length(server.mac_length), otk))
            })
            .ok_or(Reject::AuthFailure)
        });
        let unwrapped = unwrapped.transpose()?;

        let reserved = MapReply::OVERHEAD + security.map_or(0, |_| SECURITY_ROOM);
        let room = cx.message_size.saturating_sub(reserved);
        let mut records = Vec::new();
        for asked in request
            .records
            .iter()
            .filter_map(|record| record.prefix.eid_prefix())
        {
            let answer = records_for(database, asked, room);
            if records.is_empty() || fits(records.iter().chain(&answer), room) {
                records.extend(answer);
            }
        }
        if records.is_empty() {
            return Err(Reject::NotInSite);
        }
        if !self.limiter.admit(to, cx.now, self.rate) {
            return Err(Reject::RateLimited);
        }

        let echo_nonce = cx.reachability.echo_nonce;
        let reply = MapReply {
            echo_nonce,
            nonce: request.nonce,
            records,
            ..MapReply::default()
        };
        let bytes = match unwrapped {
            Some((security, otk)) => reply
                .encode_as_etr(&security, &otk)
                .map_err(|_| Reject::AuthFailure)?,
            None => reply.encode(),
        };
        let port = ecm.map_or(from.remote.port(), |ecm| ecm.source.port());
        cx.counters.count(Counter::RepliesSent);
        cx.send(
            from.local_for(to).or(cx.source_for(to, 0)),
            SocketAddr::new(to, port),
            bytes,
        );
        Ok(())
    }
}

pub(super) fn probe_record(
    database: &Database,
    request: &MapRequest,
    probed: IpAddr,
) -> Option<Record> {
    let asked = request.records.first()?.prefix.eid_prefix()?;
    let (prefix, fields) = database.registered().covering(asked).next()?;
    let mut record = fields.record(prefix, database.locators());
    for locator in &mut record.locators {
        locator.probed = locator.address.ip() == Some(probed);
    }
    Some(record)
}

/// The best match and its more-specifics. If they do not fit, the widest prefix around the EID
/// that has none inside it stands in for them.
fn records_for(database: &Database, asked: EidPrefix, room: usize) -> Vec<Record> {
    let (registered, locators) = (database.registered(), database.locators());
    let eid = EidPrefix::host(asked.first());
    let best = registered
        .covering(asked)
        .chain(registered.covering(eid))
        .next();
    let Some((best, _)) = best.filter(|_| !locators.is_empty()) else {
        return Vec::new();
    };
    let all = registered.within(best).take(MAX_RECORDS + 1);
    let all: Vec<_> = all
        .map(|(prefix, fields)| fields.record(prefix, locators))
        .collect();
    if fits(all.iter(), room) {
        return all;
    }
    let narrowed = registered
        .covering(eid)
        .next()
        .and_then(|(closest, fields)| {
            let mut candidates =
                (closest.length()..=eid.length()).map(|length| eid.widened(length));
            let clear = candidates.find(|&prefix| {
                registered
                    .within(prefix)
                    .all(|(inside, _)| inside == closest)
            })?;
            Some(fields.record(clear, locators))
        });
    narrowed.into_iter().collect()
}

fn fits<'a>(records: impl Iterator<Item = &'a Record> + Clone, room: usize) -> bool {
    records.clone().count() <= MAX_RECORDS
        && records.map(Record::encoded_len).sum::<usize>() <= room
}
