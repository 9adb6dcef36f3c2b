//! The relay's part (§5.3).
//!
//! A relay has no site's key, so a Map-Register proves nothing to it. It notes where one came
//! from and passes it on. Only the Map-Server's signed Map-Notify for it makes a binding.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::Rng;
use waypost_map_cache::{Binding, Mappings};
use waypost_time::Moment;
use waypost_wire::{
    CONTROL_PORT, ControlPacket, Identity, Info, Key, MapNotify, MapRegister, Message, NatInfo,
    NatMessage, Nonce, Record, RelayAuth, RelayEcm, RelayHop,
};

use super::bindings::{AcceptedRegister, Bindings, LOWEST_IDENTITY};
use super::info::SourceLimit;
use crate::context::{Context, Received};
use crate::recent::Recent;
use crate::{Counter, NatSettings, Reject};

/// How long a Map-Notify may take.
const NOTIFY_WAIT: Duration = Duration::from_secs(5);
const REMEMBERED: usize = 65_536;
/// The most routers that get one notice. Honest ones hardly ever share a nonce, and a site that
/// used one under many xTR-IDs could otherwise have the relay multiply a forged notice.
const MAX_ADDRESSEES: usize = 4;

/// A Map-Register that has been passed on.
#[derive(Clone, Copy)]
struct Relayed {
    /// Our address that it came to.
    local: IpAddr,
    /// The xTR's own RLOC.
    private: IpAddr,
    public: SocketAddr,
    /// The Map-Server's address as the xTR knows it, and as we reach it.
    named_server: IpAddr,
    server: IpAddr,
    at: Moment,
}

#[derive(Default)]
pub(super) struct Relay {
    settings: NatSettings,
    own_key: Option<Key>,
    /// Anyone can send a Map-Register with another's nonce and IDs, so each source has its own entry.
    relayed: Recent<(Nonce, Identity, SocketAddr), Relayed, REMEMBERED>,
    /// The Map-Registers that a Map-Server has accepted. One that does not name its sender's
    /// address is not passed on again, since the Map-Server may be unable to check its nonce.
    confirmed: Recent<(Nonce, Identity), Relayed, REMEMBERED>,
    bindings: Bindings,
    /// Tells a router's keepalive that the bindings of an earlier run are gone.
    start_number: Option<u32>,
    limit: SourceLimit,
}

impl Relay {
    pub fn configure(&mut self, settings: &NatSettings, own_key: Option<Key>, cx: &mut Context) {
        self.own_key = own_key;
        self.settings = settings.clone();
        if !settings.is_relay() {
            self.bindings = Bindings::default();
        }
        cx.snapshot_changed = true;
    }

    /// `None` if this router is no relay.
    pub fn bindings(&self) -> Option<&Bindings> {
        self.settings.is_relay().then_some(&self.bindings)
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.bindings.next_deadline()
    }

    pub fn expire(&mut self, cx: &mut Context) {
        self.bindings.expire(cx);
    }

    pub fn receive(
        &mut self,
        from: Received<'_>,
        ecm: RelayEcm,
        auth: Option<RelayAuth>,
        mappings: &Mappings,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        self.bindings().ok_or(Reject::WrongRole)?;
        if let Ok(Some(NatMessage::Info(info, _))) = NatMessage::decode(&ecm.packet.payload) {
            return self.answer_keepalive(from, &ecm.packet, info, cx);
        }
        match NatInfo::decode_after_message(&ecm.packet.payload) {
            Ok((Message::Register(register, _), _, trailer)) => {
                self.pass_register(from, ecm.packet, &register, trailer, cx)
            }
            Ok((Message::Notify(notify, _), length, trailer)) => {
                let auth = auth.ok_or(Reject::AuthFailure)?;
                if !self.keys_of(from).iter().any(|key| auth.verify(&ecm, key)) {
                    return Err(Reject::AuthFailure);
                }
                let (accepted, relayed) = self.take_relayed(from, &notify, trailer, cx)?;
                let public = relayed.public;
                let mut is_full = false;
                for record in &notify.records {
                    if let Err(reason) = self.bind(record, accepted, relayed, mappings, cx) {
                        is_full |= reason == Reject::BindingsFull;
                        cx.reject(public.ip(), reason);
                    }
                }
                // Without its Map-Notify, the router tries another relay.
                if is_full && !self.bindings.leads_to(public) {
                    return Ok(());
                }
                let mut packet = ecm.packet;
                packet.payload.truncate(length);
                cx.send(Some(relayed.local), public, packet.encode_as_data());
                Ok(())
            }
            _ => Err(Reject::Malformed),
        }
    }

    /// A Map-Server sends its notices, such as that of a move, to where the ETR's Map-Registers came
    /// from, with the nonce of the last. The ETR checks the MAC, so they change nothing here.
    pub fn pass_notice(&self, from: Received<'_>, notify: &MapNotify, cx: &mut Context) -> bool {
        let onwards = self.confirmed.range((notify.nonce, LOWEST_IDENTITY)..);
        let same_nonce =
            onwards.map_while(|(key, relayed)| (key.0 == notify.nonce).then_some(relayed));
        let addressees = same_nonce
            .filter(|it| it.server == from.remote.ip() && self.bindings.leads_to(it.public))
            .take(MAX_ADDRESSEES);
        let mut passed = false;
        for relayed in addressees {
            let packet = ControlPacket {
                source: SocketAddr::new(relayed.named_server, CONTROL_PORT),
                destination: SocketAddr::new(relayed.private, CONTROL_PORT),
                payload: from.bytes.to_vec(),
            };
            cx.send(Some(relayed.local), relayed.public, packet.encode_as_data());
            passed = true;
        }
        let moved = notify
            .records
            .iter()
            .filter(|record| passed && !record.locators.is_empty());
        cx.outdated
            .extend(moved.filter_map(|record| record.prefix.address.eid()));
        passed
    }

    /// The answer says where the request came from, and lists this relay if a binding leads there.
    /// It creates, moves and renews nothing.
    fn answer_keepalive(
        &mut self,
        from: Received<'_>,
        packet: &ControlPacket,
        request: Info,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let is_request = request.answer.is_none();
        let bound = self.bindings.leads_to(from.remote);
        let reply = Info {
            ttl_minutes: *self.start_number.get_or_insert_with(|| cx.rng.random()),
            answer: Some(NatInfo {
                public: from.remote,
                seen_by: from.local,
                relays: Vec::from_iter(bound.then_some(from.local)),
            }),
            ..request
        };
        let reply = ControlPacket {
            source: packet.destination,
            destination: packet.source,
            payload: reply.encode(None),
        };
        let bytes = reply.encode_as_data();
        if !is_request || bytes.len() > from.bytes.len() {
            return Err(Reject::Malformed);
        }
        self.limit.admit(from.remote.ip(), bound, cx)?;
        cx.counters.count(Counter::InfoRepliesSent);
        cx.send(Some(from.local), from.remote, bytes);
        Ok(())
    }

    fn pass_register(
        &mut self,
        from: Received<'_>,
        packet: ControlPacket,
        register: &MapRegister,
        trailer: Option<NatInfo>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let identity = register.identity.ok_or(Reject::Malformed)?;
        let server = self.server_for(packet.destination.ip(), from.local, cx);
        let server = server.ok_or(Reject::PolicyDenied)?;
        if trailer
            .as_ref()
            .is_some_and(|signed| signed.public != from.remote)
        {
            return Err(Reject::WrongSource);
        }
        // One that signs its sender's public address may be retransmitted, but a late copy is a replay.
        let is_old = |it: &Relayed| it.public == from.remote && cx.now.since(it.at) > NOTIFY_WAIT;
        let confirmed = self.confirmed.get(&(register.nonce, identity));
        if confirmed.is_some_and(|it| trailer.is_none() || is_old(it)) {
            return Err(Reject::Replay);
        }
        self.limit
            .admit(from.remote.ip(), self.bindings.leads_to(from.remote), cx)?;
        let relayed = Relayed {
            local: from.local,
            private: packet.source.ip(),
            public: from.remote,
            named_server: packet.destination.ip(),
            server,
            at: cx.now,
        };
        let forgotten = self
            .relayed
            .insert((register.nonce, identity, from.remote), relayed);
        if forgotten.is_some_and(|other| cx.now.since(other.at) < NOTIFY_WAIT) {
            cx.counters.reject(Reject::RequestsFull);
        }
        let ecm = RelayEcm {
            hop: RelayHop::FromRelay,
            packet,
        };
        cx.counters.count(Counter::RegistersRelayed);
        let local = from.local_for(server).or(cx.source_for(server, 0));
        cx.send(
            local,
            SocketAddr::new(server, CONTROL_PORT),
            ecm.encode(None),
        );
        Ok(())
    }

    /// The Map-Register that an authentic Map-Notify answers.
    fn take_relayed(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        trailer: Option<NatInfo>,
        cx: &mut Context,
    ) -> Result<(AcceptedRegister, Relayed), Reject> {
        let (nonce, identity) = (notify.nonce, notify.identity.ok_or(Reject::Malformed)?);
        if trailer.is_none() && self.confirmed.contains_key(&(nonce, identity)) {
            return Err(Reject::Replay);
        }
        let signed = trailer.map(|trailer| trailer.public);
        let lowest = signed.unwrap_or(SocketAddr::from(([0; 4], 0)));
        let mut senders = (self.relayed.range((nonce, identity, lowest)..))
            .take_while(|&(&key, _)| key == (nonce, identity, signed.unwrap_or(key.2)));
        let (_, &relayed) = senders.next().ok_or(Reject::Unsolicited)?;
        // With no signed address to go by, there is no telling which of two senders is the xTR.
        if senders.next().is_some() {
            return Err(Reject::WrongSource);
        }
        if relayed.server != from.remote.ip() || cx.now.since(relayed.at) > NOTIFY_WAIT {
            return Err(Reject::Unsolicited);
        }
        self.confirmed.insert((nonce, identity), relayed);
        let accepted = AcceptedRegister {
            identity,
            nonce,
            signed_address: signed.is_some(),
        };
        Ok((accepted, relayed))
    }

    /// A record that does not list this relay ends its binding.
    fn bind(
        &mut self,
        record: &Record,
        accepted: AcceptedRegister,
        Relayed { public, local, .. }: Relayed,
        mappings: &Mappings,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let prefix = record
            .prefix
            .eid_prefix()
            .ok_or(Reject::UnsupportedAddress)?;
        let mut locators = record
            .locators
            .iter()
            .filter_map(|locator| locator.address.ip());
        let ours = locators.find(|&locator| self.is_own(locator, local, cx));
        let Some(locator) = ours.filter(|_| record.ttl_minutes > 0) else {
            return self.bindings.remove(prefix, accepted, cx);
        };
        let binding = Binding::new(public, local, locator, cx.now);
        // Forwarding ignores a binding whose locator the cached mapping lacks, so ask for it again.
        if mappings
            .lookup(prefix.first())
            .is_some_and(|mapping| binding.is_left_out_of(mapping))
        {
            cx.outdated.push(prefix.first());
        }
        self.bindings
            .set(prefix, accepted, binding, self.settings.max_bindings, cx)
    }

    /// The address in `[[nat-relay]]` may be a public one that the host itself does not have.
    fn is_own(&self, address: IpAddr, local: IpAddr, cx: &Context) -> bool {
        address == local
            || cx.is_own(address)
            || self
                .settings
                .own_relay_addresses()
                .any(|own| own == address)
    }

    /// Where to pass a Map-Register for `named`. Only configured Map-Servers get any.
    fn server_for(&self, named: IpAddr, local: IpAddr, cx: &Context) -> Option<IpAddr> {
        if self
            .settings
            .relay_for
            .iter()
            .any(|server| server.address == named)
        {
            return Some(named);
        }
        let is_map_server = self.settings.own_relay_addresses().next().is_some();
        (is_map_server && self.is_own(named, local, cx)).then_some(local)
    }

    fn keys_of(&self, from: Received<'_>) -> &[Key] {
        let mut servers = self.settings.relay_for.iter();
        match servers.find(|server| server.address == from.remote.ip()) {
            Some(server) => &server.keys,
            None => self.own_key.as_slice(),
        }
    }
}
