//! What the control messages on the fabric say about a move.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use waypost_wire::{MapRegister, Message};

use crate::fabric::{Control, Stage};
use crate::network::Change;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Messages {
    /// By type. RLOC-probes run whether anything moves or not, and are left out.
    pub sent: BTreeMap<&'static str, usize>,
    pub lost: usize,
    /// When the first Map-Register for the new place left.
    #[serde(skip)]
    pub detected: Option<Duration>,
    /// When the first one reached the Map-Server.
    #[serde(skip)]
    pub registered: Option<Duration>,
}

impl Messages {
    pub fn note(&mut self, control: &Control, change: Change) {
        let name = match Message::decode(&control.payload) {
            Ok(Message::Request(request)) if request.probe => return,
            Ok(Message::Reply(reply)) if reply.probe => return,
            Ok(Message::Request(request)) if request.smr => "smr",
            Ok(Message::Request(_) | Message::Ecm(_)) => "map-request",
            Ok(Message::Reply(_)) => "map-reply",
            Ok(Message::Register(register, _)) => {
                if announces(&register, change) {
                    match control.stage {
                        Stage::Delivered => self.registered.get_or_insert(control.at),
                        Stage::Sent | Stage::Lost => self.detected.get_or_insert(control.at),
                    };
                }
                "map-register"
            }
            Ok(Message::Notify(..)) => "map-notify",
            Ok(Message::NotifyAck(..)) => "map-notify-ack",
            Err(_) => "malformed",
        };
        *self.sent.entry(name).or_default() += usize::from(control.stage != Stage::Delivered);
        self.lost += usize::from(control.stage == Stage::Lost);
    }

    pub fn total(&self) -> usize {
        self.sent.values().sum()
    }
}

fn announces(register: &MapRegister, change: Change) -> bool {
    register.records.iter().any(|record| {
        let usable = record.locators.iter().filter(|locator| locator.reachable);
        let best = usable.min_by_key(|locator| locator.priority);
        let prefix = record.prefix.eid_prefix();
        record.ttl_minutes > 0
            && prefix.is_some_and(|prefix| prefix.net().contains(&change.eid))
            && best.and_then(|locator| locator.address.ip()) == Some(change.new_locator)
    })
}
