//! The roles of one router. They share a socket, so each input is handed to those that it concerns.

use std::net::IpAddr;

use waypost_map_cache::{Mappings, Observation};
use waypost_time::Moment;
use waypost_wire::{DecodeError, Ecm, MapRequest, Message, NatInfo, NatMessage};

use crate::context::{Context, Received};
use crate::etr::Etr;
use crate::itr::Itr;
use crate::map_server::MapServer;
use crate::nat::Nat;
use crate::reachability::Reachability;
use crate::stored::Stored;
use crate::{Command, LocalRloc, Reject, RestoreError, Settings};

pub(crate) struct Roles {
    pub itr: Option<Itr>,
    pub etr: Option<Etr>,
    pub map_server: Option<MapServer>,
    pub reachability: Reachability,
    pub nat: Nat,
}

impl Roles {
    pub fn new(
        settings: Settings,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let has_map_cache = settings.itr.is_some();
        Ok(Self {
            nat: Nat::new(&settings, cx),
            itr: settings
                .itr
                .map(|itr| Itr::new(itr, stored, cx))
                .transpose()?,
            etr: (settings.etr)
                .map(|etr| Etr::new(etr, has_map_cache, stored, cx))
                .transpose()?,
            map_server: (settings.map_server)
                .map(|server| MapServer::new(server, stored, cx))
                .transpose()?,
            reachability: Reachability::new(cx),
        })
    }

    /// Empty without the ITR role.
    pub fn mappings(&self) -> Mappings {
        let itr = self.itr.as_ref();
        itr.map(|itr| itr.mappings().clone()).unwrap_or_default()
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.itr.as_ref().and_then(Itr::next_deadline),
            self.etr.as_ref().and_then(Etr::next_deadline),
            self.map_server.as_ref().and_then(MapServer::next_deadline),
            self.reachability.next_deadline(),
            self.nat.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.nat.timeout(cx);
        if let Some(server) = &mut self.map_server {
            server.timeout(cx);
        }
        if let Some(etr) = &mut self.etr {
            etr.timeout(cx);
        }
        if let Some(itr) = &mut self.itr {
            itr.timeout(cx);
        }
        if self.reachability.is_due(cx.now) {
            let mappings = self.mappings();
            let siblings = self.etr.as_ref().and_then(Etr::siblings);
            self.reachability.round(&mappings, siblings, cx);
        }
    }

    pub fn observe(&mut self, observation: Observation, cx: &mut Context) {
        if let Some(itr) = &mut self.itr {
            itr.observe(&observation, cx);
            self.reachability.observe(&observation, itr.mappings(), cx);
        }
        if let Some(etr) = &mut self.etr {
            etr.observe(&observation, self.itr.as_ref().map(Itr::mappings), cx);
        }
    }

    pub fn set_rlocs(&mut self, mut rlocs: Vec<LocalRloc>, cx: &mut Context) {
        rlocs.sort_by_key(|rloc| (rloc.priority, rloc.address));
        self.nat.discovery.set_rlocs(rlocs, cx.now);
    }

    /// The roles get their RLOCs by way of NAT discovery, which without `traversal` passes them on
    /// at once.
    pub fn follow_discovery(&mut self, cx: &mut Context) {
        let Some(found) = self.nat.discovery.update(cx) else {
            return;
        };
        let moved = found.rlocs != cx.rlocs;
        let translated = found.findings.translations != cx.nat.translations;
        let relayed = found.findings.relay != cx.nat.relay;
        let relocated =
            (found.rlocs.iter()).any(|rloc| found.findings.locator(rloc) != cx.nat.locator(rloc));
        let addresses = found.rlocs.iter().map(|rloc| rloc.address).collect();
        let moved_on_a_path = moved && cx.locators.set_own_rlocs(addresses);
        (cx.rlocs, cx.nat) = (found.rlocs, found.findings);
        if moved {
            self.reachability.rlocs_changed();
        }
        // Registering comes first: others' traffic is being lost until it is done.
        if let Some(etr) = &mut self.etr {
            if relayed || found.register_again {
                etr.refresh_now(cx.now);
            }
            if moved || relocated {
                etr.rlocs_changed(&self.reachability.recent_peers(cx.now), cx);
            }
        }
        if let Some(itr) = self.itr.as_mut().filter(|_| moved || translated) {
            if moved_on_a_path {
                itr.command(Command::Clear(None), cx);
            }
            itr.rlocs_changed(cx);
        }
    }

    pub fn reconfigure(&mut self, settings: Settings, cx: &mut Context) {
        cx.message_size = settings.message_size;
        cx.rfc_timers = settings.rfc_timers;
        self.nat.configure(&settings, cx);
        if let (Some(server), Some(settings)) = (&mut self.map_server, settings.map_server) {
            server.reconfigure(settings, cx);
        }
        if let (Some(etr), Some(settings)) = (&mut self.etr, settings.etr) {
            etr.reconfigure(settings, cx);
        }
        if let (Some(itr), Some(settings)) = (&mut self.itr, settings.itr) {
            itr.reconfigure(settings, cx);
        }
        self.reachability.reconfigure(settings.reachability, cx);
    }

    pub fn stop(&mut self, cx: &mut Context) {
        // The ITR goes first. If it subscribes to its own site, the ETR's withdrawal would be
        // published to it under the very nonce with which it then unsubscribes.
        if let Some(itr) = &mut self.itr {
            itr.stop(cx);
        }
        if let Some(etr) = &mut self.etr {
            etr.stop(cx);
        }
    }

    /// A relay passes on only the ETR's Map-Notifies, and answers keepalives.
    pub fn receive_from_relay(
        &mut self,
        relay: IpAddr,
        bytes: &[u8],
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let Some(packet) = self.nat.discovery.receive_from_relay(relay, bytes, cx)? else {
            return Ok(());
        };
        let from = Received {
            local: packet.destination.ip(),
            remote: packet.source,
            bytes: &packet.payload,
        };
        let Ok(Message::Notify(notify, auth)) = Message::decode(from.bytes) else {
            return Err(Reject::Malformed);
        };
        // A move notice's ack goes to the inner source, which nothing vouches for.
        let etr = role(&mut self.etr)?;
        if !(etr.registers_with(from.remote.ip()) && etr.notify(from, &notify, auth, cx)) {
            return Err(Reject::AuthFailure);
        }
        self.nat.discovery.registered_through(relay);
        Ok(())
    }

    pub fn receive(&mut self, from: Received<'_>, cx: &mut Context) -> Result<(), Reject> {
        self.reachability.heard_from(from.remote.ip());
        if let Some(message) = NatMessage::decode(from.bytes).map_err(|_| Reject::Malformed)? {
            let mappings = self.mappings();
            return (self.nat).receive(from, message, self.map_server.as_mut(), &mappings, cx);
        }
        let decoded = NatInfo::decode_after_message(from.bytes);
        let (message, _, nat_trailer) = decoded.map_err(|_| Reject::Malformed)?;
        match message {
            // It was meant to come through a relay. A copy that came first would use up its nonce.
            Message::Register(..) if nat_trailer.is_some() => Err(Reject::WrongSource),
            Message::Register(register, auth) => {
                role(&mut self.map_server)?.register(from, register, auth, cx)
            }
            Message::NotifyAck(ack, auth) => role(&mut self.map_server)?.ack(from, &ack, auth, cx),
            Message::Notify(notify, auth) => {
                // The Map-Notify's key and nonce tell which role it is for.
                let etr = self.etr.as_mut();
                if etr.is_some_and(|etr| etr.notify(from, &notify, auth, cx)) {
                    return Ok(());
                }
                if self.nat.pass_notice(from, &notify, cx) {
                    return Ok(());
                }
                let taken = match &mut self.itr {
                    Some(itr) => itr.notify(from, &notify, auth, cx),
                    None if self.etr.is_some() => Err(Reject::AuthFailure),
                    None => Err(Reject::WrongRole),
                };
                let etr = self.etr.as_mut().filter(|_| taken.is_err());
                etr.and_then(|etr| etr.foreign_notice(from, &notify, auth, cx))
                    .unwrap_or(taken)
            }
            Message::Reply(reply) if reply.probe => self.reachability.probe_reply(&reply, cx),
            Message::Reply(reply) if self.etr.as_mut().is_some_and(|etr| etr.reply(&reply, cx)) => {
                Ok(())
            }
            Message::Reply(reply) => role(&mut self.itr)?.reply(from, &reply, cx),
            Message::Request(request) => self.bare_request(from, &request, cx),
            Message::Ecm(ecm) => self.encapsulated_request(from, &ecm, cx),
        }
    }

    fn bare_request(
        &mut self,
        from: Received<'_>,
        request: &MapRequest,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        if request.probe {
            // RFC 9301 §5.2: a Map-Server drops a probe, unless it is a router too.
            if self.itr.is_none() && self.etr.is_none() && !cx.reachability.serves_other_prefixes {
                return Err(Reject::WrongRole);
            }
            // Some ETRs announce a change by a probe that is also an SMR.
            if let Some(itr) = self.itr.as_mut().filter(|_| request.smr)
                && let Err(reason) = itr.solicited(from, request, cx)
            {
                cx.reject(from.remote.ip(), reason);
            }
            let record = self
                .etr
                .as_ref()
                .and_then(|etr| etr.probe_record(request, from.local));
            return self.reachability.probed(from, request, record, cx);
        }
        match (&mut self.etr, &mut self.map_server) {
            _ if request.smr => role(&mut self.itr)?.solicited(from, request, cx),
            (Some(etr), _) => etr.request(from, request, None, cx),
            (None, Some(server)) => server.request(from, None, request, true, cx),
            (None, None) => Err(Reject::WrongRole),
        }
    }

    fn encapsulated_request(
        &mut self,
        from: Received<'_>,
        ecm: &Ecm,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (request, whole) = match Message::decode(&ecm.payload) {
            Ok(Message::Request(request)) => (Ok(request), true),
            Err(DecodeError::MissingSiteId) => {
                (MapRequest::decode_without_site_id(&ecm.payload), false)
            }
            _ => return Err(Reject::Malformed),
        };
        // RFC 9301 §5.8: a probe is never encapsulated.
        let request = request.ok().filter(|request| !request.probe);
        let request = request.ok_or(Reject::Malformed)?;
        let sender = from.remote.ip();
        let passed_on = |etr: &Etr| etr.registers_with(sender) && sender != from.local;
        match (&mut self.etr, &mut self.map_server) {
            (Some(etr), server) if server.is_none() || passed_on(etr) => {
                etr.request(from, &request, Some(ecm), cx)
            }
            (_, Some(server)) => server.request(from, Some(ecm), &request, whole, cx),
            _ => Err(Reject::WrongRole),
        }
    }
}

fn role<Role>(role: &mut Option<Role>) -> Result<&mut Role, Reject> {
    role.as_mut().ok_or(Reject::WrongRole)
}
