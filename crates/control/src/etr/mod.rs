//! The Egress Tunnel Router.
//!
//! [`prefixes`] and [`hosts`] decide what is at this site. Whatever they change is copied to the
//! [`database`], and from there goes to forwarding and to each [`registration`].

mod damper;
mod database;
mod hosts;
pub(crate) mod io;
mod nonces;
mod prefixes;
mod registration;
mod replies;
pub(crate) mod settings;
mod solicit;
mod tables;
#[cfg(test)]
pub(crate) mod tests;
mod traffic;
pub(crate) mod view;

use std::net::IpAddr;
use std::time::Duration;

use waypost_map_cache::{LocalEid, PrefixTrie, Presence};
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{Auth, Eid, EidPrefix, MapNotify};

use self::damper::Damper;
use self::database::{Database, Standing, Terms};
use self::hosts::Hosts;
use self::nonces::Nonces;
use self::prefixes::Prefixes;
use self::registration::{Outcome, Registration};
use self::replies::Replier;
use self::solicit::Solicitor;
use crate::context::{Context, Received};
use crate::reachability::Watched;
use crate::stored::Stored;
use crate::{EtrEvent, EtrSettings, Event, HostEvent, RestoreError};

/// Changes of locators that are registered without delay, each second.
const LOCATOR_CHANGES_PER_SECOND: u32 = 4;
/// How long a host or prefix that has moved is remembered.
const AWAY_LIFETIME: Duration = Duration::from_secs(10 * 60);
/// How long packets go where a move notice pointed. No notice tells of later moves, so after that
/// they go by the map-cache, on a router that has one.
const NOTICE_LIFETIME: Duration = Duration::from_secs(2);

pub(crate) struct Etr {
    prefixes: Prefixes,
    hosts: Hosts,
    database: Database,
    registrations: Vec<Registration>,
    nonces: Nonces,
    locator_damper: Damper,
    replier: Replier,
    solicitor: Solicitor,
    has_map_cache: bool,
    notice_expiry: Timers<EidPrefix>,
}

impl Etr {
    pub fn new(
        settings: EtrSettings,
        has_map_cache: bool,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let mut etr = Self {
            prefixes: Prefixes::default(),
            hosts: Hosts::default(),
            database: Database::default(),
            registrations: Vec::new(),
            nonces: Nonces::restore(settings.first_nonce, stored, cx)?,
            locator_damper: Damper::default(),
            replier: Replier::new(cx),
            solicitor: Solicitor::default(),
            has_map_cache,
            notice_expiry: Timers::default(),
        };
        etr.reconfigure(settings, cx);
        etr.hosts.restore(stored, cx)?;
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
    pub fn siblings(&self) -> Option<Watched> {
        let (prefix, _) = self.local().iter().next()?;
        Some(Watched::new(prefix, self.database.siblings()?))
    }

    pub fn reconfigure(&mut self, settings: EtrSettings, cx: &mut Context) {
        self.solicitor
            .configure(settings.send_smr, settings.smr_interval);
        self.replier.rate = settings.reply_rate;

        let mut former = std::mem::take(&mut self.registrations);
        for server in settings.map_servers {
            let kept = former
                .iter()
                .position(|kept| kept.settings().address == server.address);
            self.registrations.push(match kept {
                Some(index) => former.remove(index).reconfigured(server, cx.now),
                None => Registration::new(server, self.database.registered(), cx.now),
            });
        }
        for mut dropped in former {
            dropped.close(self.database.locators(), &mut self.nonces, cx);
        }

        let known: Vec<_> = self.local().iter().map(|(prefix, _)| prefix).collect();
        self.prefixes.configure(settings.database);
        self.hosts.configure(settings.dynamic_eids, cx);
        self.database.set_site_locators(settings.site_locators, cx);
        self.update_locators(cx);
        self.settle(cx);
        known.into_iter().for_each(|prefix| self.update(prefix, cx));
        self.settle(cx);
    }

    /// `peers` are the RLOCs that we have sent data to lately, each with an EID behind it.
    pub fn rlocs_changed(&mut self, peers: &[(IpAddr, Eid)], cx: &mut Context) {
        let rlocs = cx.rlocs.iter().map(|rloc| rloc.address).collect();
        cx.event(Event::Etr(EtrEvent::RlocsChanged { rlocs }));
        self.update_locators(cx);
        self.settle(cx);
        self.solicitor
            .note_peers(self.prefixes.iter().map(|(prefix, _)| prefix), peers, cx);
    }

    pub fn host_event(&mut self, event: HostEvent, cx: &mut Context) {
        match event {
            // An address that is configured on its own does not come and go.
            HostEvent::Seen { host, .. } if self.prefixes.get(EidPrefix::host(host)).is_some() => {}
            HostEvent::Seen { host, evidence } => {
                if self.hosts.seen(host, evidence, cx) {
                    for server in &mut self.registrations {
                        server.recheck(EidPrefix::host(host), cx.now);
                    }
                }
            }
            HostEvent::Attached(attached) => {
                let rival = |prefix| {
                    self.registrations
                        .iter()
                        .find_map(|server| server.rival(prefix))
                };
                self.prefixes.set_attached(attached, rival, cx);
            }
        }
        self.settle(cx);
    }

    /// Whether the Map-Notify was about our registrations, and so is dealt with.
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
        for outcome in server.notify(from, notify, auth, cx) {
            self.follow(outcome, cx);
        }
        self.settle(cx);
        true
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.update_locators(cx);
        self.prefixes.timeout(cx.now);
        self.hosts.timeout(cx);
        self.solicitor.timeout(cx);
        while let Some(prefix) = self.notice_expiry.pop_due(cx.now) {
            self.update(prefix, cx);
        }
        self.settle(cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let can_register = !self.database.locators().is_empty();
        let registrations = self.registrations.iter().filter(|_| can_register);
        let others = [
            self.prefixes.next_deadline(),
            self.hosts.next_deadline(),
            self.solicitor.next_deadline(),
            self.database.next_deadline(),
            self.notice_expiry.next(),
        ];
        registrations
            .map(Registration::next_deadline)
            .chain(others)
            .flatten()
            .min()
    }

    pub fn stop(&mut self, cx: &mut Context) {
        for mut server in std::mem::take(&mut self.registrations) {
            server.close(self.database.locators(), &mut self.nonces, cx);
        }
    }

    fn follow(&mut self, outcome: Outcome, cx: &mut Context) {
        match outcome {
            Outcome::Changed(prefix) if self.prefixes.is_in_transit(prefix, cx.now) => {}
            Outcome::Changed(prefix) => self.solicitor.changed(prefix, self.database.local(), cx),
            Outcome::Superseded { prefix, by, as_of } => {
                let locators = by
                    .iter()
                    .filter_map(|locator| locator.address.ip())
                    .collect();
                cx.event(Event::Etr(EtrEvent::MovedAway { prefix, locators }));
                cx.doubted.push(prefix.first());
                if prefix.is_host() {
                    self.hosts.moved(prefix.first(), &by, as_of, cx);
                }
                self.solicitor.moved(prefix, self.database.local(), cx);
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

    /// Passes on what has changed, and sends the Map-Registers that are due.
    fn settle(&mut self, cx: &mut Context) {
        for prefix in [self.prefixes.take_changed(), self.hosts.take_changed()].concat() {
            self.update(prefix, cx);
        }
        for server in &mut self.registrations {
            server.send_due(self.database.locators(), &mut self.nonces, cx);
        }
    }

    fn update(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let mut standing = self.standing(prefix);
        if let Some(Presence::Away(locators @ Some(_))) =
            standing.as_mut().map(|it| &mut it.presence)
            && let Some(left) = self.left(prefix).filter(|_| self.has_map_cache)
        {
            match left + NOTICE_LIFETIME {
                // It is never cancelled, since a needless update does no harm.
                at if at > cx.now => self.notice_expiry.set(prefix, &mut Alarm::default(), at),
                _ => *locators = None,
            }
        }
        let terms = standing.as_ref().and_then(|standing| standing.terms);
        if self.database.set(prefix, standing, cx) {
            for server in &mut self.registrations {
                server.set(prefix, terms, cx.now);
            }
        }
    }

    /// When a host or prefix that is away was last here.
    fn left(&self, prefix: EidPrefix) -> Option<Moment> {
        match self.prefixes.get(prefix) {
            Some(configured) => configured.left,
            None => Some(self.hosts.get(prefix.first())?.0.since),
        }
    }

    fn standing(&self, prefix: EidPrefix) -> Option<Standing> {
        // A sender that has cached the enclosing prefix uses its version for all inside it.
        let map_version = self.prefixes.map_version(prefix);
        let (presence, ttl_minutes) = match (self.prefixes.get(prefix), self.hosts.standing(prefix))
        {
            // A range that is also a configured prefix is its hosts' home.
            (Some(configured), Some((Presence::Roaming, _))) if !prefix.is_host() => {
                (Presence::Roaming, configured.ttl_if_here())
            }
            (Some(configured), _) => (configured.presence.clone(), configured.ttl_if_here()),
            (None, dynamic) => dynamic?,
        };
        let terms = ttl_minutes.map(|ttl_minutes| Terms {
            ttl_minutes,
            map_version,
        });
        Some(Standing {
            presence,
            map_version,
            terms,
        })
    }
}
