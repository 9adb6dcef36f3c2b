//! The configured sites: which one signed a Map-Register, and what it may register.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{Auth, EidPrefix, Identity, Key, MapRegister, Nonce, XtrId};

use super::registry::{Entry, RegisteringEtr, Registration, Registry};
use super::shared_xtr_id::SharedXtrId;
use crate::context::{Context, Received};
use crate::prefix_map::PrefixMap;
use crate::view::PAGE;
use crate::{Cursor, Event, MappingLocator, Page, Reject, Site, SiteRow};

/// How many sites' keys are tried on a Map-Register for nobody's prefix, to show whose it was.
const SITES_SEARCHED: usize = 16;
/// Half of the Map-Registers with random nonces pass, so a refusal is shown beyond the next one.
const SHOW_RANDOM_NONCES: Duration = Duration::from_secs(15 * 60);

#[derive(Default)]
pub(crate) struct Sites {
    by_name: BTreeMap<Arc<str>, SiteState>,
    /// The names of the sites that have each prefix.
    by_prefix: PrefixMap<Vec<Arc<str>>>,
}

struct SiteState {
    settings: Site,
    last_refusal: Option<Reject>,
    /// The last ETR that was refused for a random nonce, and when.
    random_nonces: Option<(IpAddr, Moment)>,
    shared_xtr_id: Option<SharedXtrId>,
    /// The last xTR whose Map-Register fitted this site better than any other.
    xtr: Option<Identity>,
}

impl Sites {
    pub fn new(settings: &[Site]) -> Self {
        let mut sites = Self::default();
        for site in settings {
            let name: Arc<str> = site.name.as_str().into();
            for &prefix in &site.prefixes {
                sites.by_prefix.get_or_default(prefix).push(name.clone());
            }
            let state = SiteState {
                settings: site.clone(),
                last_refusal: None,
                random_nonces: None,
                shared_xtr_id: None,
                xtr: None,
            };
            sites.by_name.insert(name, state);
        }
        sites
    }

    pub fn settings(&self, site: &str) -> Option<&Site> {
        Some(&self.by_name.get(site)?.settings)
    }

    /// The key that an ETR registered with, or the site's first if that one is gone.
    pub fn key(&self, site: &str, key_id: u8) -> Option<&Key> {
        let keys = &self.settings(site)?.keys;
        keys.iter().find(|key| key.id() == key_id).or(keys.first())
    }

    pub fn owns(&self, site: &str, prefix: EidPrefix) -> bool {
        self.owners(prefix).any(|owner| **owner == *site)
    }

    /// The site that signed a Map-Register. A Map-Register does not name it, and sites may share
    /// prefixes and keys, so this is the one with the most of its records whose key verifies.
    pub fn signer(
        &mut self,
        from: Received<'_>,
        register: &MapRegister,
        auth: Auth,
    ) -> Result<(Arc<str>, Key), Reject> {
        let mut owned: BTreeMap<&Arc<str>, usize> = BTreeMap::new();
        let prefixes = register
            .records
            .iter()
            .filter_map(|r| r.prefix.eid_prefix());
        for owner in prefixes.flat_map(|prefix| self.owners(prefix)) {
            *owned.entry(owner).or_default() += 1;
        }
        let mut candidates: Vec<(&Arc<str>, usize)> = owned.into_iter().collect();
        candidates.sort_by_key(|(name, records)| {
            let is_stranger = (self.by_name.get(*name)).is_none_or(|s| s.xtr != register.identity);
            (std::cmp::Reverse(*records), is_stranger)
        });
        let is_tie = matches!(candidates[..], [(_, first), (_, second), ..] if first == second);
        let signed = |name: &Arc<str>| {
            let key = from.signed_by(auth, &self.settings(name)?.keys)?;
            Some((name.clone(), key.clone()))
        };
        if let Some((name, key)) = candidates.iter().find_map(|(name, _)| signed(name)) {
            if let Some(site) = self.by_name.get_mut(&name).filter(|_| !is_tie) {
                site.xtr = register.identity;
            }
            return Ok((name, key));
        }
        let (likeliest, reason) = match candidates.first() {
            Some((name, _)) => (Some((*name).clone()), Reject::AuthFailure),
            None => {
                let signer = self.by_name.keys().take(SITES_SEARCHED).find_map(signed);
                (signer.map(|(name, _)| name), Reject::NotInSite)
            }
        };
        if let Some(name) = likeliest {
            self.set_refusal(&name, Some(reason));
        }
        Err(reason)
    }

    /// Notes why the site's last Map-Register was refused, for `show sites`.
    pub fn set_refusal(&mut self, site: &str, refusal: Option<Reject>) {
        if let Some(site) = self.by_name.get_mut(site) {
            site.last_refusal = refusal;
        }
    }

    /// `etr` was refused, and the router at `accepted` has the same xTR-ID.
    pub fn note_shared_xtr_id(
        &mut self,
        etr: &RegisteringEtr,
        xtr_id: XtrId,
        accepted: IpAddr,
        nonce: Nonce,
        cx: &mut Context,
    ) {
        let refused = etr.source;
        if let Some(site) = self.by_name.get_mut(&etr.site)
            && SharedXtrId::note(
                &mut site.shared_xtr_id,
                xtr_id,
                [accepted, refused],
                nonce,
                cx.now,
            )
        {
            cx.event(Event::SharedXtrId {
                xtr_id,
                accepted,
                refused,
            });
        }
    }

    pub fn note_accepted(&mut self, etr: &RegisteringEtr) {
        if let Some(site) = self.by_name.get_mut(&etr.site) {
            (site.shared_xtr_id).take_if(|shared| shared.refused == etr.source);
        }
    }

    pub fn note_random_nonces(&mut self, site: &str, etr: IpAddr, now: Moment) {
        if let Some(site) = self.by_name.get_mut(site) {
            site.random_nonces = Some((etr, now));
        }
    }

    /// The configured prefixes that nobody registers, then every registration.
    pub fn rows(&self, registry: &Registry, from: Cursor, now: Moment) -> Page<SiteRow> {
        let mut rows = Vec::new();
        for (name, site) in self.by_name.iter().filter(|_| from.prefix.is_none()) {
            for &prefix in &site.settings.prefixes {
                let entries = registry.prefixes().within(prefix).take(PAGE);
                let mut registrations = entries.flat_map(|(_, entry)| entry.registrations());
                if !registrations.any(|registration| registration.etr.site == *name) {
                    rows.push(self.unregistered_row(name, prefix, now));
                }
            }
        }
        let mut next = None;
        for (prefix, entry) in registry.prefixes().after(from.prefix).take(PAGE) {
            next = Some(Cursor {
                prefix: Some(prefix),
                index: 0,
            });
            let newest_first = entry.registrations().iter().rev();
            rows.extend(
                newest_first.map(|registration| self.row(prefix, entry, registration, now)),
            );
        }
        Page { rows, next }
    }

    fn owners(&self, prefix: EidPrefix) -> impl Iterator<Item = &Arc<str>> {
        self.by_prefix.covering(prefix).flat_map(|(_, names)| names)
    }

    fn unregistered_row(&self, site: &str, prefix: EidPrefix, now: Moment) -> SiteRow {
        let state = self.by_name.get(site);
        let random = (state.and_then(|site| site.random_nonces))
            .filter(|(_, at)| now.since(*at) < SHOW_RANDOM_NONCES);
        let shared = (state.and_then(|site| site.shared_xtr_id.as_ref()))
            .filter(|shared| shared.is_certain(now));
        let shared_reason = shared.map(|SharedXtrId { xtr_id, accepted, refused, .. }| {
            format!("Map-Registers from {refused} refused as replay: it shares xTR-ID {xtr_id} with {accepted}")
        });
        let reason = match (state.and_then(|site| site.last_refusal), random) {
            (None | Some(Reject::Replay), Some((etr, _))) => Some(format!(
                "Map-Registers refused as replay: the nonces of {etr} are random; set `replay-check = false`"
            )),
            (refusal, _) => {
                refusal.map(|reason| format!("last Map-Register refused: {}", reason.name()))
            }
        };
        SiteRow {
            site: site.to_owned(),
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            state: "unregistered".to_owned(),
            reason: shared_reason.or(reason),
            shared_xtr_id: shared.map(|shared| shared.xtr_id),
            random_nonces: random.is_some(),
            registered_by: None,
            xtr_id: None,
            uptime_seconds: None,
            expires_seconds: None,
            locators: Vec::new(),
            unusable_locators: Vec::new(),
        }
    }

    fn row(
        &self,
        prefix: EidPrefix,
        entry: &Entry,
        registration: &Registration,
        now: Moment,
    ) -> SiteRow {
        let locators = &registration.record.locators;
        let state = match entry.supersedes(registration) {
            true => "superseded",
            false => "registered",
        };
        let etr = &registration.etr;
        SiteRow {
            state: state.to_owned(),
            registered_by: Some(etr.source),
            xtr_id: etr.registrant.identity().map(|identity| identity.xtr_id),
            uptime_seconds: Some(now.since(registration.since).as_secs()),
            expires_seconds: Some(registration.expires.since(now).as_secs()),
            locators: MappingLocator::usable(locators),
            unusable_locators: MappingLocator::unusable(locators),
            ..self.unregistered_row(&etr.site, prefix, now)
        }
    }
}
