//! What the fabric carried during a move.

use std::net::IpAddr;
use std::time::Duration;

use waypost_testbed::{Datagram, Flows};
use waypost_wire::{CONTROL_PORT, ControlPacket, DATA_PORT, DataHeader};

use crate::scenario::Encapsulation;

/// An uplink, numbered in the order in which it was added.
pub type Port = usize;

/// Its header is as long as that of LISP.
const VXLAN_GPE_PORT: u16 = 4790;

#[derive(Default)]
pub struct Trace {
    pub control: Vec<Control>,
    pub data: Vec<Data>,
}

pub struct Control {
    pub at: Duration,
    pub stage: Stage,
    pub payload: Vec<u8>,
}

/// A packet is noted as it enters, as `Sent` or `Lost`, and again if it is `Delivered`.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Sent,
    Lost,
    Delivered,
}

/// One of the flows' datagrams, encapsulated.
#[derive(Clone, Copy)]
pub struct Data {
    pub at: Duration,
    pub from: Port,
    pub locator: IpAddr,
    pub encapsulation: Encapsulation,
    pub flow: usize,
    pub sequence: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Control,
    Data,
    Other,
}

impl Class {
    pub fn of(datagram: Option<&Datagram>) -> Self {
        // A relay sends both kinds from the control port. No control message has type 0.
        let payload = datagram.map_or(&[][..], |udp| udp.payload);
        let has_data_header = payload.first().is_some_and(|byte| byte >> 4 == 0);
        match datagram.map(|udp| (udp.source.port(), udp.destination.port())) {
            Some((CONTROL_PORT, _)) if ControlPacket::is_in(payload) => Self::Control,
            Some((CONTROL_PORT, _)) if has_data_header => Self::Data,
            Some((_, DATA_PORT | VXLAN_GPE_PORT)) => Self::Data,
            Some((CONTROL_PORT, _) | (_, CONTROL_PORT)) => Self::Control,
            _ => Self::Other,
        }
    }
}

impl Trace {
    pub fn note(&mut self, from: Port, udp: &Datagram, at: Duration, stage: Stage) {
        match Class::of(Some(udp)) {
            Class::Control => {
                let payload = udp.payload.to_vec();
                self.control.push(Control { at, stage, payload });
            }
            Class::Data if stage != Stage::Delivered => {
                let inner = udp.payload.get(DataHeader::LEN..).and_then(Datagram::parse);
                let label = inner.and_then(|inner| Flows::label(inner.payload));
                self.data.extend(label.map(|(flow, sequence)| Data {
                    at,
                    from,
                    locator: udp.destination.ip(),
                    encapsulation: match udp.destination.port() {
                        VXLAN_GPE_PORT => Encapsulation::VxlanGpe,
                        _ => Encapsulation::Lisp,
                    },
                    flow,
                    sequence,
                }));
            }
            _ => {}
        }
    }
}
