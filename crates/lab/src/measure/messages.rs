//! What the control messages on the fabric say about a move.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use waypost_wire::{ControlPacket, MapRegister, Message, NatMessage};

use crate::fabric::{Control, Stage};
use crate::network::Change;
use crate::scenario::MessageType;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Messages {
    /// By type. RLOC-probes run whether anything moves or not, and are left out.
    pub sent: BTreeMap<String, usize>,
    pub lost: usize,
    /// When the first Map-Register for the new place left.
    #[serde(skip)]
    pub detected: Option<Duration>,
    /// When the first one reached the Map-Server.
    #[serde(skip)]
    pub registered: Option<Duration>,
}

impl Messages {
    /// Counts the message, and notes its time if it registers `change`.
    pub fn note(&mut self, control: &Control, change: Change) {
        if let Some(Message::Register(register, _)) = self.count(control)
            && announces(&register, change)
        {
            match control.stage {
                Stage::Delivered => self.registered.get_or_insert(control.at),
                Stage::Sent | Stage::Lost => self.detected.get_or_insert(control.at),
            };
        }
    }

    pub fn count(&mut self, control: &Control) -> Option<Message> {
        let payload = without_relay_headers(&control.payload);
        let message = Message::decode(&payload).ok();
        if control.stage != Stage::Delivered {
            let name = match &message {
                Some(message) => MessageType::of(message)?.to_string(),
                None if matches!(NatMessage::decode(&payload), Ok(Some(_))) => "info".to_owned(),
                None => "malformed".to_owned(),
            };
            *self.sent.entry(name).or_default() += 1;
            self.lost += usize::from(control.stage == Stage::Lost);
        }
        message
    }

    pub fn total(&self) -> usize {
        self.sent.values().sum()
    }
}

fn without_relay_headers(datagram: &[u8]) -> Vec<u8> {
    match (
        NatMessage::decode(datagram),
        ControlPacket::decode_data(datagram),
    ) {
        (Ok(Some(NatMessage::Ecm(ecm, _))), _) => ecm.packet.payload,
        (_, Ok(packet)) if ControlPacket::is_in(datagram) => packet.payload,
        _ => datagram.to_vec(),
    }
}

fn announces(register: &MapRegister, change: Change) -> bool {
    register.records.iter().any(|record| {
        let usable = record.locators.iter().filter(|locator| locator.reachable);
        // While an interface has its old and its new address, the two share the best priority.
        let priority = usable.clone().map(|locator| locator.priority).min();
        let mut best = usable.filter(|locator| Some(locator.priority) == priority);
        let prefix = record.prefix.eid_prefix();
        record.ttl_minutes > 0
            && prefix.is_some_and(|prefix| prefix.net().contains(&change.eid))
            && best.any(|locator| locator.address.ip() == Some(change.new_locator))
    })
}
