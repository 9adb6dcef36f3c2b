//! Map-Registers on the wire: how records are packed, which keys sign, and which uplink is used.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use waypost_time::Moment;
use waypost_wire::{CONTROL_PORT, EidPrefix, MAX_RECORDS, MapRegister, Nonce, Record, RelayEcm};

use super::prefix::LONGEST_RETRY;
use crate::context::Context;
use crate::etr::nonces::RegisterNonceSource;
use crate::{Counter, Registrar};

/// Map-Registers whose answer is still recognized.
const MAX_UNANSWERED: usize = 32_768;

pub(super) struct SentRegister {
    pub prefixes: Vec<EidPrefix>,
    /// One of the locators that it registered. If our RLOCs have changed since, the answer lists
    /// none of the current ones, and would otherwise look like a move notice.
    pub locator: Option<IpAddr>,
    pub at: Moment,
}

#[derive(Default)]
pub(super) struct RegisterSender {
    pub unanswered: BTreeMap<Nonce, SentRegister>,
    /// Which of our RLOCs we send from.
    pub uplink: usize,
    /// The server may not have the first key yet, so each Map-Register is sent once with each key.
    pub uses_every_key: bool,
}

impl RegisterSender {
    /// Sends the records in as few messages as fit, and returns each prefix with its nonce.
    pub fn send(
        &mut self,
        server: &Registrar,
        records: Vec<Record>,
        nonces: &mut RegisterNonceSource,
        cx: &mut Context,
    ) -> Vec<(Nonce, EidPrefix)> {
        let local = cx.source_for(server.address, self.uplink);
        let remote = SocketAddr::new(server.address, CONTROL_PORT);
        let key_count = if self.uses_every_key {
            server.keys.len()
        } else {
            1
        };
        let relay = cx.nat.relay_to(server.address).cloned();
        let overhead = MapRegister::OVERHEAD + relay.as_ref().map_or(0, |_| RelayEcm::OVERHEAD);
        let room = cx.message_size.saturating_sub(overhead);
        let mut carried = Vec::new();
        for records in pack(records, room) {
            let prefixes = records
                .iter()
                .filter_map(|record| record.prefix.eid_prefix());
            let prefixes: Vec<_> = prefixes.collect();
            let mut register = MapRegister {
                proxy_reply: server.proxy_reply,
                lisp_sec: server.lisp_sec,
                merge: server.merge,
                want_notify: true,
                records,
                identity: Some(cx.identity),
                ..MapRegister::default()
            };
            for key in server.keys.iter().take(key_count) {
                register.nonce = nonces.take(cx);
                cx.counters.count(Counter::RegistersSent);
                cx.sent_register_to_relay |= relay.is_some();
                match &relay {
                    Some(relay) => cx.send_output(relay.register(
                        &register,
                        key,
                        server.mac_length,
                        server.address,
                    )),
                    None => cx.send(local, remote, register.encode(key, server.mac_length)),
                }
                carried.extend(prefixes.iter().map(|&prefix| (register.nonce, prefix)));
                self.remember(register.nonce, prefixes.clone(), cx);
            }
        }
        carried
    }

    fn remember(&mut self, nonce: Nonce, prefixes: Vec<EidPrefix>, cx: &mut Context) {
        let sent = SentRegister {
            prefixes,
            locator: (cx.rlocs.iter()).find_map(|rloc| cx.nat.locator(rloc)?.address.ip()),
            at: cx.now,
        };
        self.unanswered.insert(nonce, sent);
        if self.unanswered.len() > MAX_UNANSWERED
            && let Some((_, oldest)) = self.unanswered.pop_first()
            && cx.now.since(oldest.at) < LONGEST_RETRY
        {
            cx.counters.count(Counter::RequestsForgotten);
        }
    }
}

fn pack(records: Vec<Record>, room: usize) -> Vec<Vec<Record>> {
    let mut messages: Vec<Vec<Record>> = Vec::new();
    let mut used = 0;
    for record in records {
        let length = record.encoded_len();
        match messages.last_mut() {
            Some(last) if used + length <= room && last.len() < MAX_RECORDS => last.push(record),
            _ => {
                messages.push(vec![record]);
                used = 0;
            }
        }
        used += length;
    }
    messages
}
