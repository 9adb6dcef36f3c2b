//! Map-Registers: checking one, entering its records, and telling those whom they concern.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use waypost_time::Moment;
use waypost_wire::{
    Auth, CONTROL_PORT, EidPrefix, MacLength, MapNotify, MapRegister, Record, XtrId,
};

use super::database::ServedMappings;
use super::notices::{Notice, Notices};
use super::registry::{MAX_LOCATORS, RegisteringEtr, Registrant, Registration};
use super::replay::RegisterNonces;
use super::restart::RestartNotices;
use super::sites::Sites;
use super::subscriptions::Publisher;
use crate::context::{Context, Received};
use crate::pubsub::publisher::RoundTrips;
use crate::stored::Stored;
use crate::view::minutes;
use crate::{Counter, Datagram, Event, MapServerSettings, Reject, RestoreError};

/// Two random nonces are nearly always this far apart. An ETR that counts, even in nanoseconds as
/// ours does between starts, takes years to get this far from one that could be replayed.
const RANDOM_DISTANCE: u64 = 1 << 57;

pub(crate) struct Registrations {
    settings: Arc<MapServerSettings>,
    sites: Sites,
    nonces: RegisterNonces,
    /// Each tells an ETR that another has registered its prefix.
    move_notices: Notices<(EidPrefix, Registrant)>,
    restart_notices: RestartNotices,
}

impl Registrations {
    pub fn restore(
        settings: &Arc<MapServerSettings>,
        stored: &Stored,
        cx: &Context,
    ) -> Result<Self, RestoreError> {
        Ok(Self {
            settings: settings.clone(),
            sites: Sites::new(&settings.sites),
            nonces: RegisterNonces::restore(stored)?,
            move_notices: Notices::new(settings),
            restart_notices: RestartNotices::restore(stored, cx)?,
        })
    }

    pub fn configure(&mut self, settings: &Arc<MapServerSettings>) {
        self.settings = settings.clone();
        self.sites = Sites::new(&settings.sites);
        self.move_notices.configure(settings);
    }

    pub fn sites(&self) -> &Sites {
        &self.sites
    }

    /// Whether the server has just started, and ETRs that it knew have yet to register again.
    pub fn are_incomplete(&self, now: Moment) -> bool {
        self.restart_notices.expects_registrations(now)
    }

    pub fn register(
        &mut self,
        from: Received<'_>,
        register: MapRegister,
        auth: Auth,
        database: &mut ServedMappings,
        publisher: &mut Publisher,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (site, key) = self.sites.signer(from, &register, auth)?;
        let settings = self.sites.settings(&site);
        let etr = RegisteringEtr {
            registrant: match register.identity {
                Some(identity) => Registrant::Xtr(identity),
                None => Registrant::Address(site.clone(), from.remote.ip()),
            },
            site,
            source: from.remote.ip(),
            local: from.local,
            key_id: key.id(),
            proxy_reply: register.proxy_reply,
            site_wants_proxy: settings.is_some_and(|site| site.proxy_reply),
            lisp_sec: register.lisp_sec,
            merge: register.merge,
        };
        if settings.is_some_and(|site| site.replay_check)
            && let Some(last) = self.nonces.to_exceed(&etr.registrant, &key, &register)
            && !register.nonce.is_after(last)
        {
            // The nonces of a copy start at its own time of day, and so can be far off too.
            if let Some((xtr_id, other)) = self.other_router(&etr, &register) {
                self.sites
                    .note_shared_xtr_id(&etr, xtr_id, other, register.nonce, cx);
            } else if last.steps_after(register.nonce) >= RANDOM_DISTANCE {
                self.sites.note_random_nonces(&etr.site, etr.source, cx.now);
                let (site, from) = (etr.site.to_string(), etr.source);
                cx.event(Event::RandomNonces { site, from });
            }
            self.sites.set_refusal(&etr.site, Some(Reject::Replay));
            return Err(Reject::Replay);
        }
        self.nonces.set(&etr.registrant, &key, register.nonce, cx);
        self.sites.set_refusal(&etr.site, None);
        self.sites.note_accepted(&etr);
        self.restart_notices.registered(&etr, cx);
        cx.counters.count(Counter::RegistersAccepted);

        let (mut accepted, mut prefixes) = (Vec::new(), Vec::new());
        for record in register.records {
            match self.enter(&etr, &record, register.use_ttl, database, cx.now) {
                Ok((prefix, changed)) => {
                    if changed {
                        publisher.mapping_changed(prefix, database, cx);
                    }
                    if record.locators.len() > MAX_LOCATORS {
                        cx.counters.count(Counter::RecordsTruncated);
                    }
                    accepted.push(record);
                    prefixes.push((prefix, changed));
                }
                Err(reason) => {
                    self.sites.set_refusal(&etr.site, Some(reason));
                    cx.reject(etr.source, reason);
                }
            }
        }
        // Move notices and publications redirect packets, so they go before the ETR's answer.
        for (prefix, changed) in prefixes {
            let only = (!changed).then_some(&etr.registrant);
            self.send_move_notices(prefix, only, database, publisher.round_trips(), cx);
        }
        publisher.publish_changes(database, cx);
        // It lists what was accepted, even nothing, so that the ETR can tell refusal from silence.
        if register.want_notify {
            let notify = MapNotify {
                nonce: register.nonce,
                records: accepted,
                identity: register.identity,
            };
            // RFC 9301 §8.2: to the control port, not the Map-Register's source port.
            let to = SocketAddr::new(etr.source, CONTROL_PORT);
            cx.send(Some(etr.local), to, notify.encode(&key, auth.mac_length()));
        }
        Ok(())
    }

    /// Whether `ack` answers a move notice.
    pub fn ack(
        &mut self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
        round_trips: &mut RoundTrips,
        now: Moment,
    ) -> bool {
        self.move_notices
            .ack(from, ack, auth, round_trips, now)
            .is_some()
    }

    pub fn timeout(
        &mut self,
        database: &mut ServedMappings,
        publisher: &mut Publisher,
        cx: &mut Context,
    ) {
        for prefix in database.registry_mut().expire(cx.now) {
            publisher.mapping_changed(prefix, database, cx);
        }
        publisher.publish_changes(database, cx);
        self.move_notices.timeout(publisher.round_trips(), cx);
        self.restart_notices.timeout(&self.sites, &self.nonces, cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.move_notices.next_deadline(),
            self.restart_notices.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Withdraws what the configuration no longer lets a site register.
    pub fn withdraw_unowned(
        &self,
        database: &mut ServedMappings,
        publisher: &mut Publisher,
        cx: &mut Context,
    ) {
        let prefixes: Vec<EidPrefix> = database.registry().prefixes().keys().copied().collect();
        for prefix in prefixes {
            let owned =
                |registration: &Registration| self.sites.owns(&registration.etr.site, prefix);
            if database.registry_mut().retain(prefix, owned) {
                publisher.mapping_changed(prefix, database, cx);
            }
        }
        publisher.publish_changes(database, cx);
    }

    /// The xTR-ID and the address of its last accepted sender, if that is no RLOC of this one.
    fn other_router(
        &self,
        etr: &RegisteringEtr,
        register: &MapRegister,
    ) -> Option<(XtrId, IpAddr)> {
        let identity = register.identity?;
        let other = self.restart_notices.last_source(identity)?;
        // The site's other xTRs are listed without the L bit.
        let mut locators = register.records.iter().flat_map(|record| &record.locators);
        let is_own = locators.any(|locator| locator.local && locator.address.ip() == Some(other));
        (other != etr.source && !is_own).then_some((identity.xtr_id, other))
    }

    /// Returns the record's prefix, and whether its mapping changed.
    fn enter(
        &mut self,
        etr: &RegisteringEtr,
        record: &Record,
        use_ttl: bool,
        database: &mut ServedMappings,
        now: Moment,
    ) -> Result<(EidPrefix, bool), Reject> {
        let prefix = (record.prefix.eid_prefix()).ok_or(Reject::UnsupportedAddress)?;
        if !self.sites.owns(&etr.site, prefix) {
            return Err(Reject::NotInSite);
        }
        let registry = database.registry_mut();
        if record.ttl_minutes == 0 {
            self.move_notices.cancel(&(prefix, etr.registrant.clone()));
            return Ok((
                prefix,
                registry.retain(prefix, |r| r.etr.registrant != etr.registrant),
            ));
        }
        let lifetime = match use_ttl {
            true => minutes(record.ttl_minutes),
            false => self.settings.registration_timeout,
        };
        let limit = self.settings.max_registrations;
        Ok((
            prefix,
            registry.register(prefix, etr, record, (now, now + lifetime), limit)?,
        ))
    }

    /// Sends the new mapping to the ETRs that have lost the prefix, or `only` to one of them.
    fn send_move_notices(
        &mut self,
        prefix: EidPrefix,
        only: Option<&Registrant>,
        database: &ServedMappings,
        round_trips: &RoundTrips,
        cx: &mut Context,
    ) {
        let Some(entry) = database.registry().prefixes().get(&prefix) else {
            return;
        };
        for registration @ Registration { etr, .. } in entry.registrations() {
            let subject = (prefix, etr.registrant.clone());
            if !entry.supersedes(registration) {
                self.move_notices.cancel(&subject);
            } else if only.is_none_or(|only| *only == etr.registrant)
                && let Some(key) = self.sites.key(&etr.site, etr.key_id)
                && let Some(nonce) = self.nonces.last(&etr.registrant, key)
            {
                let notify = MapNotify {
                    nonce,
                    records: vec![entry.mapping(prefix)],
                    identity: None,
                };
                let datagram = Datagram {
                    local: Some(etr.local),
                    remote: SocketAddr::new(etr.source, CONTROL_PORT),
                    bytes: notify.encode(key, MacLength::Full),
                };
                let notice = Notice {
                    datagram,
                    both_ports: false,
                    nonce,
                    first_prefix: Some(prefix),
                    key: key.clone(),
                    retransmit: true,
                };
                self.move_notices.send(subject, notice, round_trips, cx);
            }
        }
    }
}
