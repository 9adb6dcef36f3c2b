//! Map-Registers: who sent one, what it may claim, and who must hear of the result.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use waypost_wire::{
    Auth, CONTROL_PORT, EidPrefix, Identity, Key, MacLength, MapNotify, MapRegister, Record,
};

use super::MapServer;
use super::notices::{Notice, Purpose};
use super::registry::{Claim, Full, MAX_LOCATORS, Registrant};
use crate::context::{Context, Received};
use crate::prefix_map::PrefixMap;
use crate::view::minutes;
use crate::{Counter, Reject, Site};

/// How many sites' keys are tried on a Map-Register for nobody's prefix, to show whose it was.
const SITES_SEARCHED: usize = 16;

#[derive(Default)]
pub(super) struct Sites {
    pub by_name: BTreeMap<Arc<str>, SiteState>,
    /// The names of the sites that have each prefix.
    pub by_prefix: PrefixMap<Vec<Arc<str>>>,
}

pub(super) struct SiteState {
    pub settings: Site,
    pub last_refusal: Option<Reject>,
    /// The last xTR whose Map-Register fitted this site better than any other.
    xtr: Option<Identity>,
}

impl Sites {
    pub fn configure(&mut self, sites: &[Site]) {
        *self = Self::default();
        for site in sites {
            let name: Arc<str> = site.name.as_str().into();
            for &prefix in &site.prefixes {
                self.by_prefix.get_or_default(prefix).push(name.clone());
            }
            self.by_name.insert(
                name,
                SiteState {
                    settings: site.clone(),
                    last_refusal: None,
                    xtr: None,
                },
            );
        }
    }

    pub fn key(&self, claim: &Claim) -> Option<&Key> {
        let keys = &self.by_name.get(&claim.site)?.settings.keys;
        keys.iter()
            .find(|key| key.id() == claim.key_id)
            .or(keys.first())
    }

    fn owners(&self, prefix: EidPrefix) -> impl Iterator<Item = &Arc<str>> {
        self.by_prefix.covering(prefix).flat_map(|(_, names)| names)
    }

    fn owns(&self, site: &str, prefix: EidPrefix) -> bool {
        self.owners(prefix).any(|owner| **owner == *site)
    }

    /// The site that signed a Map-Register. A Map-Register does not name it, and sites may share
    /// prefixes and keys, so this is the one with the most of its records whose key verifies.
    fn signer(
        &mut self,
        from: Received<'_>,
        register: &MapRegister,
        auth: Auth,
    ) -> Result<(Arc<str>, Key), Reject> {
        let mut owned: BTreeMap<&Arc<str>, usize> = BTreeMap::new();
        for prefix in register
            .records
            .iter()
            .filter_map(|record| record.prefix.eid_prefix())
        {
            self.owners(prefix)
                .for_each(|owner| *owned.entry(owner).or_default() += 1);
        }
        let mut candidates: Vec<(&Arc<str>, usize)> = owned.into_iter().collect();
        let is_stranger = |name: &str| {
            self.by_name
                .get(name)
                .is_none_or(|site| site.xtr != register.identity)
        };
        candidates.sort_by_key(|(name, records)| (std::cmp::Reverse(*records), is_stranger(name)));
        let clear = candidates
            .get(1)
            .is_none_or(|second| second.1 < candidates[0].1);
        let signer = candidates.iter().find_map(|(name, _)| {
            let key = from.signed_by(auth, &self.by_name.get(*name)?.settings.keys)?;
            Some(((*name).clone(), key.clone()))
        });
        if let Some(signer) = signer {
            if let Some(site) = self.by_name.get_mut(&signer.0).filter(|_| clear) {
                site.xtr = register.identity;
            }
            return Ok(signer);
        }
        let (likeliest, reason) = match candidates.first() {
            Some((name, _)) => (Some(*name), Reject::AuthFailure),
            None => {
                let mut sites = self.by_name.iter().take(SITES_SEARCHED);
                let keyed =
                    sites.find(|(_, site)| from.signed_by(auth, &site.settings.keys).is_some());
                (keyed.map(|(name, _)| name), Reject::NotInSite)
            }
        };
        if let Some(name) = likeliest.cloned() {
            self.note(&name, Some(reason));
        }
        Err(reason)
    }

    fn note(&mut self, site: &str, refusal: Option<Reject>) {
        if let Some(site) = self.by_name.get_mut(site) {
            site.last_refusal = refusal;
        }
    }
}

/// Who an authentic Map-Register is from.
struct Signer<'a> {
    site: &'a Arc<str>,
    registrant: &'a Registrant,
    key_id: u8,
}

impl MapServer {
    pub fn register(
        &mut self,
        from: Received<'_>,
        mut register: MapRegister,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (site, key) = self.sites.signer(from, &register, auth)?;
        let registrant = match register.identity {
            Some(identity) => Registrant::Xtr(identity),
            None => Registrant::Site(site.clone(), register.merge.then(|| from.remote.ip())),
        };
        let checked = self
            .sites
            .by_name
            .get(&site)
            .is_some_and(|site| site.settings.replay_check);
        let last = self.memories.last_register(&registrant, &key);
        if checked && last.is_some_and(|last| !register.nonce.is_after(last)) {
            self.sites.note(&site, Some(Reject::Replay));
            return Err(Reject::Replay);
        }
        self.memories
            .remember_register(&registrant, &key, register.nonce, cx);
        self.sites.note(&site, None);
        cx.counters.count(Counter::RegistersAccepted);

        let signer = Signer {
            site: &site,
            registrant: &registrant,
            key_id: key.id(),
        };
        let mut accepted = Vec::new();
        let mut contested = Vec::new();
        for record in std::mem::take(&mut register.records) {
            match self.take_record(from, &register, &signer, &record, cx) {
                Ok((prefix, changed)) => {
                    accepted.push(record);
                    contested.push((prefix, changed));
                }
                Err(reason) => {
                    self.sites.note(&site, Some(reason));
                    cx.reject(from.remote.ip(), reason);
                }
            }
        }
        // Those who forward packets hear first.
        for (prefix, changed) in contested {
            self.tell_superseded(prefix, (!changed).then_some(&registrant), cx);
        }
        self.publish_changes(cx);
        // It lists what was accepted, even nothing, so that the ETR can tell refusal from silence.
        if register.want_notify {
            let notify = MapNotify {
                nonce: register.nonce,
                records: accepted,
                identity: register.identity,
            };
            // RFC 9301 §8.2: to the control port, not the Map-Register's source port.
            let to = SocketAddr::new(from.remote.ip(), CONTROL_PORT);
            cx.send(Some(from.local), to, notify.encode(&key, auth.mac_length()));
        }
        Ok(())
    }

    pub(super) fn expire_registrations(&mut self, cx: &mut Context) {
        for prefix in self.database.registry.expire(cx.now) {
            self.mapping_changed(prefix, cx);
        }
        self.publish_changes(cx);
    }

    /// Withdraws what the configuration no longer lets a site register.
    pub(super) fn recheck_registrations(&mut self, cx: &mut Context) {
        let prefixes: Vec<EidPrefix> = self.database.registry.prefixes.keys().copied().collect();
        for prefix in prefixes {
            let owned = |claim: &Claim| self.sites.owns(&claim.site, prefix);
            if self.database.registry.retain(prefix, owned) {
                self.mapping_changed(prefix, cx);
            }
        }
        self.publish_changes(cx);
    }

    /// Returns the record's prefix, and whether its mapping changed.
    fn take_record(
        &mut self,
        from: Received<'_>,
        register: &MapRegister,
        &Signer {
            site,
            registrant,
            key_id,
        }: &Signer<'_>,
        record: &Record,
        cx: &mut Context,
    ) -> Result<(EidPrefix, bool), Reject> {
        let prefix = record
            .prefix
            .eid_prefix()
            .ok_or(Reject::UnsupportedAddress)?;
        if !self.sites.owns(site, prefix) {
            return Err(Reject::NotInSite);
        }
        let registry = &mut self.database.registry;
        let changed = if record.ttl_minutes == 0 {
            self.notices
                .cancel(&Purpose::Move(prefix, registrant.clone()));
            registry.retain(prefix, |claim| claim.registrant != *registrant)
        } else {
            let mut record = record.clone();
            record
                .locators
                .retain(|locator| locator.address.ip().is_some());
            record.locators.truncate(MAX_LOCATORS);
            let timeout = self.settings.registration_timeout;
            let lifetime = if register.use_ttl {
                minutes(record.ttl_minutes)
            } else {
                timeout
            };
            let claim = Claim {
                registrant: registrant.clone(),
                site: site.clone(),

                record,
                source: from.remote.ip(),
                local: from.local,
                key_id,
                proxy_reply: register.proxy_reply,
                lisp_sec: register.lisp_sec,
                merge: register.merge,
                since: cx.now,
                expires: cx.now + lifetime,
            };
            let limit = self.settings.max_registrations;
            registry
                .claim(prefix, claim, limit)
                .map_err(|Full| Reject::RegistrationsFull)?
        };
        if changed {
            self.mapping_changed(prefix, cx);
        }
        Ok((prefix, changed))
    }

    /// Sends the new mapping to the ETRs that have lost the prefix, or `only` to one of them.
    fn tell_superseded(&mut self, prefix: EidPrefix, only: Option<&Registrant>, cx: &mut Context) {
        let Some(registration) = self.database.registry.prefixes.get(&prefix) else {
            return;
        };
        for claim in &registration.claims {
            let registrant = &claim.registrant;
            if !registration.supersedes(claim) {
                self.notices
                    .cancel(&Purpose::Move(prefix, registrant.clone()));
            } else if only.is_none_or(|only| only == registrant)
                && let Some(key) = self.sites.key(claim)
                && let Some(nonce) = self.memories.last_register(registrant, key)
            {
                let records = vec![registration.mapping.clone()];
                let notice = Notice {
                    notify: MapNotify {
                        nonce,
                        records,
                        identity: None,
                    },
                    key: key.clone(),
                    mac_length: MacLength::Full,
                    local: Some(claim.local),
                    remote: SocketAddr::new(claim.source, CONTROL_PORT),
                };
                let purpose = Purpose::Move(prefix, registrant.clone());
                self.notices
                    .send(purpose, notice, self.settings.retransmit_interval, cx);
            }
        }
    }
}
