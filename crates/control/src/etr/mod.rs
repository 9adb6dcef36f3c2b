//! The Egress Tunnel Router.
//!
//! [`local_eids`] decides what is at this site. Whatever changes there is copied to the
//! [`database`], and goes from there to forwarding and to the [`registration`] with each
//! Map-Server. [`replies`] answers Map-Requests from the database, and [`smr`] tells senders when
//! their mapping is out of date.

mod conflict;
mod damper;
mod database;
mod hosts;
mod local_eids;
mod move_checks;
mod nonces;
mod prefixes;
mod registration;
mod replies;
mod smr;
mod tables;
#[cfg(test)]
pub(crate) mod tests;

use std::net::IpAddr;

use waypost_map_cache::{LocalEid, Mappings, Observation, PrefixTrie, Presence};
use waypost_time::Moment;
use waypost_wire::{Auth, Ecm, Eid, EidPrefix, MapNotify, MapReply, MapRequest, Record, Rloc};

use self::damper::Damper;
use self::database::Database;
use self::local_eids::LocalEids;
use self::move_checks::MoveChecks;
use self::nonces::RegisterNonceSource;
use self::registration::{MapServerClient, RegisterOutcome};
use self::replies::Replier;
use self::smr::SmrSender;
use self::tables::Tables;
use crate::context::{Context, Received};
use crate::reachability::{WatchedSet, is_newer};
use crate::stored::Stored;
use crate::{EtrSettings, Event, HostEvent, Reject, RestoreError, Sighting};

/// Changes of locators that are registered without delay, each second.
const LOCATOR_CHANGES_PER_SECOND: u32 = 4;

pub(crate) struct Etr {
    eids: LocalEids,
    database: Database,
    registrations: Vec<MapServerClient>,
    nonces: RegisterNonceSource,
    move_checks: MoveChecks,
    locator_damper: Damper,
    replier: Replier,
    smr_sender: SmrSender,
}

impl Etr {
    pub fn new(
        settings: EtrSettings,
        has_map_cache: bool,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let mut etr = Self {
            eids: LocalEids::new(has_map_cache),
            database: Database::default(),
            registrations: Vec::new(),
            nonces: RegisterNonceSource::restore(settings.first_nonce, stored, cx)?,
            move_checks: MoveChecks::default(),
            locator_damper: Damper::default(),
            replier: Replier::new(cx),
            smr_sender: SmrSender::default(),
        };
        etr.reconfigure(settings, cx);
        etr.eids.hosts.restore(stored, cx)?;
        Ok(etr)
    }

    pub fn local(&self) -> &PrefixTrie<LocalEid> {
        self.database.local()
    }

    pub fn registers_with(&self, address: IpAddr) -> bool {
        let mut servers = self.registrations.iter();
        servers.any(|server| server.settings().address == address)
    }

    /// The site's other xTRs, with a prefix to probe them about.
    pub fn siblings(&self) -> Option<WatchedSet> {
        let (prefix, _) = self.local().iter().next()?;
        Some(WatchedSet::new(prefix, self.database.siblings()?))
    }

    pub fn reconfigure(&mut self, settings: EtrSettings, cx: &mut Context) {
        self.smr_sender
            .configure(settings.send_smr, settings.smr_interval);
        self.replier.set_rate(settings.reply_rate);

        let mut former = std::mem::take(&mut self.registrations);
        for server in settings.map_servers {
            let kept = former
                .iter()
                .position(|kept| kept.settings().address == server.address);
            self.registrations.push(match kept {
                Some(index) => former.remove(index).reconfigured(server, cx.now),
                None => MapServerClient::new(server, self.database.registered(), cx.now),
            });
        }
        for mut dropped in former {
            dropped.close(self.database.locators(), &mut self.nonces, cx);
        }

        let known: Vec<_> = self.local().iter().map(|(prefix, _)| prefix).collect();
        self.eids.prefixes.configure(settings.database);
        self.eids.hosts.configure(settings.dynamic_eids, cx);
        self.database.set_site_locators(settings.site_locators, cx);
        self.update_locators(cx);
        self.sync(cx);
        known.into_iter().for_each(|prefix| self.update(prefix, cx));
        self.sync(cx);
    }

    /// `peers` are the RLOCs that we have sent data to lately, each with an EID behind it.
    pub fn rlocs_changed(&mut self, peers: &[(IpAddr, Eid)], cx: &mut Context) {
        let rlocs = cx.rlocs.iter().map(|rloc| rloc.address).collect();
        cx.event(Event::RlocsChanged { rlocs });
        self.update_locators(cx);
        self.sync(cx);
        self.smr_sender.note_peers(
            self.eids.prefixes.iter().map(|(prefix, _)| prefix),
            peers,
            cx,
        );
    }

    /// Sends every Map-Register again, because a relay needs it.
    pub fn refresh_now(&mut self, now: Moment) {
        for server in &mut self.registrations {
            server.refresh_all(now);
        }
    }

    pub fn host_event(&mut self, event: HostEvent, cx: &mut Context) {
        match event {
            HostEvent::Seen(sightings) => sightings
                .into_iter()
                .for_each(|sighting| self.seen(sighting, cx)),
            HostEvent::Attached(attached) => {
                let superseded_by = |prefix| {
                    self.registrations
                        .iter()
                        .find_map(|server| server.superseded_by(prefix))
                };
                self.eids.prefixes.set_attached(attached, superseded_by, cx);
            }
        }
        self.sync(cx);
    }

    /// Returns false if the Map-Notify is not about our registrations, and so may be the ITR's.
    pub fn notify(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> bool {
        if !self.nonces.was_sent(notify.nonce) {
            return false;
        }
        // A server with several addresses may answer from any of them.
        let signers = (self.registrations.iter_mut())
            .filter(|server| from.signed_by(auth, &server.settings().keys).is_some());
        let Some(server) = signers.max_by_key(|server| {
            (
                server.awaits(notify.nonce),
                server.settings().address == from.remote.ip(),
            )
        }) else {
            return false;
        };
        let outcomes = server.notify(from, notify, auth, cx);
        self.smr_sender
            .set_repeat_wait(cx.early_wait(server.round_trip(), 0));
        for outcome in outcomes {
            self.follow(outcome, cx);
        }
        self.sync(cx);
        true
    }

    /// Takes a move notice whose nonce is none of ours. `None` if the Map-Notify is no such thing.
    pub fn foreign_notice(
        &mut self,
        from: Received<'_>,
        notify: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Option<Result<(), Reject>> {
        let is_ours = |address| Rloc::from(address).etr().is_some_and(|etr| cx.is_own(etr));
        let mut moves: Vec<&Record> = notify.records.iter().collect();
        moves.retain(|record| !record.locators.is_empty() && record.ttl_minutes > 0);
        moves.retain(|record| {
            !record
                .locators
                .iter()
                .any(|locator| is_ours(&locator.address))
        });
        let servers = self.registrations.iter().map(MapServerClient::settings);
        let signers = servers
            .filter_map(|server| Some((server.address, from.signed_by(auth, &server.keys)?)));
        let (server, key) = signers
            .max_by_key(|&(server, _)| server == from.remote.ip())
            .filter(|_| !moves.is_empty())?;
        cx.send(
            Some(from.local),
            from.remote,
            notify.encode_ack(key, auth.mac_length()),
        );
        let registered = self.database.registered();
        Some(moves.into_iter().try_for_each(|record| {
            match record
                .prefix
                .eid_prefix()
                .filter(|&prefix| registered.get(prefix).is_some())
            {
                Some(prefix) => {
                    self.move_checks
                        .start(server, prefix, &record.locators, self.nonces.last(), cx)
                }
                None => Ok(()),
            }
        }))
    }

    /// Returns false if the Map-Reply does not answer a check of a move, and so may be the ITR's.
    pub fn reply(&mut self, reply: &MapReply, cx: &mut Context) -> bool {
        if let Some(moved) = self.move_checks.reply(reply) {
            let mut servers = self.registrations.iter_mut();
            let server = servers.find(|server| server.settings().address == moved.server);
            let last = moved.last_register;
            if let Some(outcome) =
                server.and_then(|it| it.supersede(&moved.record, last, moved.as_of))
            {
                self.follow(outcome, cx);
                self.sync(cx);
            }
        }
        self.move_checks.awaits(reply.nonce)
    }

    /// Answers a Map-Request that came directly, or in `ecm` from a Map-Server.
    pub fn request(
        &mut self,
        from: Received<'_>,
        request: &MapRequest,
        ecm: Option<&Ecm>,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let servers = self.registrations.iter().map(MapServerClient::settings);
        self.replier
            .answer(from, request, ecm, &self.database, servers, cx)
    }

    /// The record for the answer to a probe of our locator `probed`.
    pub fn probe_record(&self, request: &MapRequest, probed: IpAddr) -> Option<Record> {
        replies::probe_record(&self.database, request, probed)
    }

    /// Learns from data packets who sends to this site, and whose mapping is out of date.
    /// `mappings` is the map-cache, if this router has one.
    pub fn observe(
        &mut self,
        observation: &Observation,
        mappings: Option<&Mappings>,
        cx: &mut Context,
    ) {
        match *observation {
            Observation::Miss { destination, .. } => self.eids.hosts.search_for(destination, cx),
            Observation::Correspondent {
                source,
                destination,
                from,
            } => {
                self.smr_sender.note(destination, from, source, cx);
            }
            Observation::Away {
                source,
                destination,
                from,
            } => {
                self.eids.hosts.search_for(destination, cx);
                let Some(prefix) = self.absent_prefix(destination) else {
                    return;
                };
                // No other site has registered the prefix yet. After an SMR the sender would cache
                // a negative reply for a minute, so it is left to send here until one has.
                if self.eids.prefixes.is_in_transit(prefix, cx.now)
                    && mappings.is_some_and(|mappings| !is_elsewhere(destination, mappings, cx))
                {
                    cx.outdated.push(destination);
                } else {
                    self.smr_sender
                        .stale_sender(prefix, destination, from, source, cx);
                }
            }
            // RFC 9302 §7.1, the third case.
            Observation::MapVersions {
                source,
                destination,
                destination_version,
                from,
                ..
            } => {
                if let Some((prefix, ours)) = self.database.local().longest_match(destination)
                    && is_newer(ours.map_version, destination_version)
                {
                    self.smr_sender
                        .stale_sender(prefix, destination, from, source, cx);
                }
            }
            _ => {}
        }
    }

    pub fn tables(&self) -> Tables<'_> {
        Tables {
            eids: &self.eids,
            database: &self.database,
            registrations: &self.registrations,
        }
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.update_locators(cx);
        self.eids.timeout(cx);
        self.smr_sender.timeout(cx);
        self.move_checks.timeout(self.nonces.last(), cx);
        self.sync(cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let can_register = !self.database.locators().is_empty();
        let registrations = self.registrations.iter().filter(|_| can_register);
        let others = [
            self.eids.next_deadline(),
            self.smr_sender.next_deadline(),
            self.move_checks.next_deadline(),
            self.database.next_deadline(),
        ];
        registrations
            .map(MapServerClient::next_deadline)
            .chain(others)
            .flatten()
            .min()
    }

    pub fn stop(&mut self, cx: &mut Context) {
        for mut server in std::mem::take(&mut self.registrations) {
            server.close(self.database.locators(), &mut self.nonces, cx);
        }
    }

    fn seen(&mut self, sighting: Sighting, cx: &mut Context) {
        let prefix = EidPrefix::host(sighting.host);
        // An address with a database entry of its own is not a dynamic EID.
        if self.eids.prefixes.get(prefix).is_some() {
            return;
        }
        let mut servers = self.registrations.iter();
        let is_superseded = || servers.any(|server| server.superseded_by(prefix).is_some());
        self.eids
            .hosts
            .review_conflict(sighting.host, is_superseded);
        if self.eids.hosts.seen(sighting, cx) {
            for server in &mut self.registrations {
                server.recheck(prefix, cx.now);
            }
        }
    }

    fn follow(&mut self, outcome: RegisterOutcome, cx: &mut Context) {
        match outcome {
            RegisterOutcome::Changed(prefix)
                if self.eids.prefixes.is_in_transit(prefix, cx.now) => {}
            RegisterOutcome::Changed(prefix) => {
                self.smr_sender.changed(prefix, self.database.local(), cx)
            }
            RegisterOutcome::Superseded { prefix, by, as_of } => {
                let locators = by
                    .iter()
                    .filter_map(|locator| Rloc::from(&locator.address).etr())
                    .collect();
                cx.event(Event::MovedAway { prefix, locators });
                cx.outdated.push(prefix.first());
                if prefix.is_host() {
                    self.eids.hosts.moved(prefix.first(), &by, as_of, cx);
                }
                self.smr_sender.moved(prefix, self.database.local(), cx);
            }
        }
    }

    fn update_locators(&mut self, cx: &mut Context) {
        if self.database.update_locators(cx) && !self.database.locators().is_empty() {
            let at = self
                .locator_damper
                .next_turn(cx.now, LOCATOR_CHANGES_PER_SECOND);
            for server in &mut self.registrations {
                server.locators_changed(at, cx.now);
            }
        }
    }

    /// Copies changed EIDs to the database, and sends the Map-Registers that are due.
    fn sync(&mut self, cx: &mut Context) {
        for prefix in self.eids.take_changed(cx.now) {
            self.update(prefix, cx);
        }
        for server in &mut self.registrations {
            server.send_due(self.database.locators(), &mut self.nonces, cx);
        }
    }

    fn update(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let state = self.eids.current_entry(prefix, cx.now);
        let fields = state.as_ref().and_then(|state| state.fields);
        if self.database.set(prefix, state, cx) {
            for server in &mut self.registrations {
                server.set(prefix, fields, cx.now);
            }
        }
    }

    /// The prefix or host that `eid` belongs to, if that is not at this site.
    fn absent_prefix(&self, eid: Eid) -> Option<EidPrefix> {
        let (prefix, local) = self.local().longest_match(eid)?;
        match local.presence {
            Presence::Here => None,
            Presence::Away(_) => Some(prefix),
            Presence::Roaming => Some(EidPrefix::host(eid)),
        }
    }
}

fn is_elsewhere(eid: Eid, mappings: &Mappings, cx: &Context) -> bool {
    let set = mappings
        .lookup(eid)
        .and_then(|mapping| mapping.locator_set());
    set.is_some_and(|set| {
        let mut locators = set.locators().iter();
        !locators.any(|locator| cx.is_own(locator.path.address()))
    })
}
