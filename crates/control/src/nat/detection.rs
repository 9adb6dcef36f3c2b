//! Which of this router's RLOCs are behind a NAT (§5.1).
//!
//! Each RLOC sends Info-Requests from the control port to every Map-Server and Map-Resolver. The
//! answers also give the relays, and the address and port that a Map-Request has to name.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{Auth, CONTROL_PORT, Info, NatInfo, Prefix};

use super::keepalive::{InfoAnswer, InfoExchanges, Pair};
use crate::context::{Context, Received};
use crate::{Event, LocalRloc, Registrar, Reject, Settings};

/// The most prefixes that Info-Requests name in turn.
const MAX_PREFIXES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    /// The RLOC is not used until a server has answered.
    Checking,
    /// No server can tell, so it is used as if it were public.
    Unchecked,
    Public,
    BehindNat,
}

#[derive(Clone, Copy)]
pub(super) struct Uplink {
    pub rloc: LocalRloc,
    pub verdict: Verdict,
    /// Until then only a Map-Server's answer decides, since a Map-Resolver may be on our side of
    /// the NAT.
    waits_until: Option<Moment>,
}

#[derive(Default)]
struct Server {
    /// `None` for a Map-Resolver, which is asked without a key.
    registrar: Option<Registrar>,
    /// `None` until it has answered.
    offers: Option<Vec<IpAddr>>,
    /// Which of the site's prefixes it last answered for.
    known_prefix: usize,
}

#[derive(Default)]
pub(super) struct Detection {
    /// The port that our control messages leave from.
    port: u16,
    /// Some of the site's prefixes, by any of which a Map-Server finds the key.
    prefixes: Vec<Prefix>,
    /// Empty without `traversal`, so that every RLOC is unchecked.
    servers: BTreeMap<IpAddr, Server>,
    /// Best priority first.
    uplinks: Vec<Uplink>,
    keepalives: InfoExchanges,
}

impl Detection {
    pub fn configure(&mut self, settings: &Settings) {
        self.port = (settings.itr.as_ref()).map_or(CONTROL_PORT, |itr| itr.port);
        let resolvers = settings.itr.iter().flat_map(|itr| &itr.resolvers);
        let mut registrars: BTreeMap<_, _> =
            resolvers.map(|resolver| (resolver.address, None)).collect();
        if let Some(etr) = &settings.etr {
            let ranges = etr.dynamic_eids.iter().map(|range| range.prefix);
            let prefixes = etr.database.iter().map(|entry| entry.prefix).chain(ranges);
            self.prefixes = prefixes.take(MAX_PREFIXES).map(Prefix::from).collect();
            let servers = etr.map_servers.iter();
            registrars.extend(servers.map(|server| (server.address, Some(server.clone()))));
        }
        registrars.retain(|_, _| settings.nat.traversal);
        self.servers
            .retain(|address, _| registrars.contains_key(address));
        for (address, registrar) in registrars {
            self.servers.entry(address).or_default().registrar = registrar;
        }
        self.keepalives.ask_now(|_| true);
    }

    pub fn set_rlocs(&mut self, rlocs: Vec<LocalRloc>, waits_until: Moment) {
        let uplink = |rloc: LocalRloc| match self
            .uplinks
            .iter()
            .find(|known| known.rloc.address == rloc.address)
        {
            Some(&known) => Uplink { rloc, ..known },
            None => Uplink {
                rloc,
                verdict: Verdict::Checking,
                waits_until: Some(waits_until),
            },
        };
        self.uplinks = rlocs.into_iter().map(uplink).collect();
        self.keepalives.network_changed();
    }

    pub fn uplinks(&self) -> &[Uplink] {
        &self.uplinks
    }

    pub fn offered_relays(&self) -> Vec<IpAddr> {
        let offers = self
            .servers
            .values()
            .filter_map(|server| server.offers.as_ref());
        let mut relays: Vec<_> = offers.flatten().copied().collect();
        relays.sort();
        relays.dedup();
        relays
    }

    /// The Map-Servers that offer `relay`, or may for all we know.
    pub fn servers_behind(&self, relay: IpAddr) -> Vec<IpAddr> {
        let takes = |server: &Server| {
            server.registrar.is_some()
                && server
                    .offers
                    .as_ref()
                    .is_none_or(|offers| offers.contains(&relay))
        };
        let servers = self.servers.iter().filter(|(_, server)| takes(server));
        servers.map(|(&address, _)| address).collect()
    }

    pub fn translations(&self) -> BTreeMap<Pair, SocketAddr> {
        let behind_nat = self
            .uplinks
            .iter()
            .filter(|uplink| uplink.verdict == Verdict::BehindNat);
        let seen = behind_nat.flat_map(|uplink| {
            let rloc = uplink.rloc.address;
            let asked = self.keepalives.of(rloc);
            asked.filter_map(move |(server, keepalive)| Some(((rloc, server), keepalive.public()?)))
        });
        seen.filter(|&((rloc, _), public)| public != SocketAddr::new(rloc, self.port))
            .collect()
    }

    pub fn answered(
        &mut self,
        from: Received<'_>,
        reply: &Info,
        auth: Auth,
        cx: &Context,
    ) -> Result<InfoAnswer, Reject> {
        let (rloc, sender) = (from.local, from.remote.ip());
        let keepalive = self
            .keepalives
            .get_mut((rloc, sender))
            .filter(|sent| sent.awaits(reply.nonce));
        let (Some(keepalive), Some(server), Some(answer)) =
            (keepalive, self.servers.get_mut(&sender), &reply.answer)
        else {
            return Err(Reject::Unsolicited);
        };
        let mut offers = Vec::new();
        if let Some(registrar) = &server.registrar {
            from.signed_by(auth, &registrar.keys)
                .ok_or(Reject::AuthFailure)?;
            offers.extend(
                answer
                    .relays
                    .iter()
                    .filter(|&&relay| from.may_answer(relay)),
            );
        }
        server.offers = Some(offers);
        server.known_prefix = self
            .prefixes
            .iter()
            .position(|it| *it == reply.prefix)
            .unwrap_or(0);
        Ok(keepalive.answered(answer.public, cx.now))
    }

    pub fn is_silent(&self, rloc: IpAddr) -> bool {
        self.keepalives.is_silent(rloc)
    }

    pub fn is_map_server(&self, address: IpAddr) -> bool {
        (self.servers.get(&address)).is_some_and(|server| server.registrar.is_some())
    }

    pub fn ask_now(&mut self, rloc: IpAddr) {
        self.keepalives.ask_now(|local| local == rloc);
    }

    /// Brings each RLOC's verdict up to date with the latest answers.
    pub fn judge(&mut self, cx: &mut Context) {
        let servers: Vec<_> = self.servers.keys().copied().collect();
        self.keepalives.keep(
            self.uplinks.iter().map(|uplink| uplink.rloc.address),
            &servers,
        );
        let any_server_answers = self.servers.values().any(|server| server.offers.is_some());
        let is_map_server = |peer| {
            self.servers
                .get(&peer)
                .is_some_and(|it| it.registrar.is_some())
        };
        for uplink in &mut self.uplinks {
            uplink.waits_until.take_if(|until| *until <= cx.now);
            let (rloc, waits) = (uplink.rloc.address, uplink.waits_until.is_some());
            let asked = self.keepalives.of(rloc);
            let map_servers_only = waits && asked.clone().any(|(peer, _)| is_map_server(peer));
            let deciding = asked
                .clone()
                .filter(|&(peer, _)| !map_servers_only || is_map_server(peer));
            let seen: Vec<_> = deciding
                .filter_map(|(_, keepalive)| keepalive.public())
                .collect();
            let translated = seen
                .iter()
                .find(|&&public| public != SocketAddr::new(rloc, self.port));
            let verdict = match translated {
                Some(_) => Verdict::BehindNat,
                None if !seen.is_empty() => Verdict::Public,
                None if asked.count() > 0 && (waits || any_server_answers) => Verdict::Checking,
                None => Verdict::Unchecked,
            };
            if let Some(public) = translated.filter(|_| verdict != uplink.verdict) {
                let public_address = public.ip();
                cx.event(Event::NatFound {
                    rloc,
                    public_address,
                });
            }
            uplink.waits_until.take_if(|_| verdict != Verdict::Checking);
            uplink.verdict = verdict;
        }
    }

    /// A server that sees no NAT is asked every `recheck`, and any other every `interval`. Returns
    /// the next deadline.
    pub fn send_due(
        &mut self,
        interval: Duration,
        recheck: Duration,
        cx: &mut Context,
    ) -> Option<Moment> {
        let send = |(rloc, server), request: Info, unanswered, cx: &mut Context| {
            let known = self.servers.get(&server);
            let bytes = match known.and_then(|it| Some((it.registrar.as_ref()?, it.known_prefix))) {
                Some((registrar, known_prefix)) => {
                    // The server may not have the first key yet, or may not know the first prefix.
                    let (turn, keys) = (unanswered as usize, registrar.keys.len().max(1));
                    let key =
                        (registrar.keys.get(turn % keys)).map(|key| (key, registrar.mac_length));
                    // More likely it is down, so every other round names the usual prefix.
                    let further = match turn / keys {
                        round if round % 2 == 0 => 0,
                        round => 1 + round / 2 % MAX_PREFIXES,
                    };
                    let prefix = self.prefixes.iter().cycle().nth(known_prefix + further);
                    let prefix = prefix.cloned().unwrap_or_default();
                    Info { prefix, ..request }.encode_request(key, server, NatInfo::MAX_RELAYS)
                }
                None => request.encode_request(None, server, 0),
            };
            cx.send(Some(rloc), SocketAddr::new(server, CONTROL_PORT), bytes);
        };
        let next = self.keepalives.send_due(
            |(rloc, _), keepalive| match keepalive.public()
                == Some(SocketAddr::new(rloc, self.port))
            {
                true => recheck,
                false => interval,
            },
            send,
            cx,
        );
        let waits = self.uplinks.iter().filter_map(|uplink| uplink.waits_until);
        waits.chain(next).min()
    }
}
