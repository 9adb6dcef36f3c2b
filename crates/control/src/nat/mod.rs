//! NAT traversal (draft-ermagan-lisp-nat-traversal-19).
//!
//! A router behind a NAT registers a relay as its locator. It sends its Map-Registers through
//! that relay from its data port, which opens the NAT to the relay's data packets.
//!
//! | Part | At | Does |
//! |---|---|---|
//! | `discovery` | The xTR | Finds NATs (`detection`), picks a relay (`relay_choice`), and keeps the NAT open (`keepalive`) |
//! | `info` | The Map-Server and the relay | Tells a router where its packets come from |
//! | `relay`, with `bindings` | The relay | Passes Map-Registers on, and binds the accepted ones |
//! | `server` | The Map-Server | Takes Map-Registers from its relays, and vouches for them |
//!
//! The other roles know only the [`NatFindings`](crate::nat_findings::NatFindings) that
//! `discovery` leaves in the context.

mod bindings;
mod detection;
mod discovery;
mod info;
mod keepalive;
mod relay;
mod relay_choice;
mod rows;
mod server;

use rand::Rng;
use waypost_map_cache::{Mappings, NatForwarding};
use waypost_time::Moment;
use waypost_wire::{Algorithm, Key, MapNotify, NatMessage, RelayHop};

pub(crate) use self::discovery::Discovery;
use self::info::InfoResponder;
use self::relay::Relay;
pub use self::rows::{BindingRow, NatRow};
use self::server::RelayedRegistrations;
use crate::context::{Context, Received};
use crate::map_server::MapServer;
use crate::{Cursor, Page, Reject, Settings};

#[derive(Default)]
pub(crate) struct Nat {
    pub discovery: Discovery,
    responder: InfoResponder,
    relay: Relay,
    relayed: RelayedRegistrations,
    /// A Map-Server that is its own relay sends itself the same messages as two machines would,
    /// under this key, which nobody else has.
    own_key: Option<Key>,
}

impl Nat {
    pub fn new(settings: &Settings, cx: &mut Context) -> Self {
        let mut nat = Self::default();
        nat.configure(settings, cx);
        nat
    }

    pub fn configure(&mut self, settings: &Settings, cx: &mut Context) {
        self.discovery.configure(settings, cx);
        self.responder.configure(settings);
        if self.own_key.is_none() && settings.nat.own_relay_addresses().next().is_some() {
            self.own_key = Some(Key::new(
                0,
                Algorithm::HmacSha256,
                &cx.rng.random::<[u8; 32]>(),
            ));
        }
        self.relay
            .configure(&settings.nat, self.own_key.clone(), cx);
        self.relayed.configure(&settings.nat, self.own_key.clone());
    }

    /// `mappings` is this router's map-cache.
    pub fn receive(
        &mut self,
        from: Received<'_>,
        message: NatMessage,
        map_server: Option<&mut MapServer>,
        mappings: &Mappings,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        match message {
            NatMessage::Info(info, auth) if info.answer.is_some() => {
                self.discovery.server_answered(from, &info, auth, cx)
            }
            NatMessage::Info(info, auth) if map_server.is_some() => {
                self.responder.answer(from, info, auth, cx)
            }
            NatMessage::Info(..) => Err(Reject::WrongRole),
            NatMessage::Ecm(ecm, auth) => match ecm.hop {
                RelayHop::ToRelay => self.relay.receive(from, ecm, auth, mappings, cx),
                RelayHop::FromRelay => {
                    let server = map_server.ok_or(Reject::WrongRole)?;
                    self.relayed.register(from, &ecm.packet, server, cx)
                }
            },
        }
    }

    /// Returns whether the Map-Notify is a notice for a router behind this relay.
    pub fn pass_notice(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        cx: &mut Context,
    ) -> bool {
        self.relay.pass_notice(from, notify, cx)
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.relay.expire(cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [self.discovery.next_deadline(), self.relay.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    pub fn forwarding(&self) -> NatForwarding {
        NatForwarding {
            bindings: self
                .relay
                .bindings()
                .map(|all| all.for_forwarding().clone()),
            sending: self.discovery.sending_flag(),
        }
    }

    pub fn binding_count(&self) -> usize {
        self.relay.bindings().map_or(0, |bindings| bindings.len())
    }

    pub fn binding_rows(&self, from: Cursor, now: Moment) -> Option<Page<BindingRow>> {
        Some(self.relay.bindings()?.rows(from, now))
    }
}
