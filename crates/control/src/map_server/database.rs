//! All that the Map-Server knows about EID space: what is registered, what the sites may register,
//! and what is delegated.

use std::ops::Bound;

use waypost_wire::{EidPrefix, Record};

use super::registry::{Registration, Registry};
use crate::MapServerSettings;
use crate::prefix_map::{PrefixMap, widest_clear};
use crate::pubsub::publisher::{Mappings, Scope};

#[derive(Default)]
pub(crate) struct ServedMappings {
    registry: Registry,
    site_prefixes: PrefixMap<()>,
    /// Indexes into the settings' delegations.
    delegated: PrefixMap<usize>,
    negative_ttl_minutes: u32,
}

impl ServedMappings {
    pub fn new(settings: &MapServerSettings) -> Self {
        let mut database = Self::default();
        database.configure(settings);
        database
    }

    pub fn configure(&mut self, settings: &MapServerSettings) {
        (self.site_prefixes, self.delegated) = Default::default();
        for &prefix in settings.sites.iter().flat_map(|site| &site.prefixes) {
            self.site_prefixes.insert(prefix, ());
        }
        for (index, delegation) in settings.delegations.iter().enumerate() {
            for &prefix in &delegation.prefixes {
                self.delegated.insert(prefix, index);
            }
        }
        let minutes = settings.temporary_ttl.as_secs().div_ceil(60).max(1);
        self.negative_ttl_minutes = u32::try_from(minutes).unwrap_or(u32::MAX);
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub fn registry_mut(&mut self) -> &mut Registry {
        &mut self.registry
    }

    /// The longest registered prefix that covers `prefix`.
    pub fn best_match(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        Some(self.registry.prefixes().covering(prefix).next()?.0)
    }

    /// The outermost site prefix around `prefix`.
    pub fn site_prefix(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        Some(self.site_prefixes.covering(prefix).last()?.0)
    }

    /// Whether a site may register something at `prefix`, and nothing that covers it is registered.
    pub fn awaits_registration(&self, prefix: EidPrefix) -> bool {
        self.site_prefix(prefix).is_some() && self.best_match(prefix).is_none()
    }

    /// The index of the delegation that covers `prefix`.
    pub fn delegation(&self, prefix: EidPrefix) -> Option<usize> {
        Some(*self.delegated.covering(prefix).next()?.1)
    }

    /// The best match for `prefix` and its ETRs' registrations, if none asked for proxy replies.
    pub fn answering_etrs(&self, prefix: EidPrefix) -> Option<(EidPrefix, Vec<&Registration>)> {
        let (registered, entry) = self.registry.prefixes().covering(prefix).next()?;
        // An ETR in this very process shares the port, and would never see the request.
        let is_proxied = |r: &Registration| {
            r.etr.proxy_reply || r.etr.site_wants_proxy || r.etr.source == r.etr.local
        };
        (!entry.current().any(is_proxied)).then(|| (registered, entry.current().collect()))
    }

    /// The scope that answers `requested`, no shorter than `shortest`: the best match if that and
    /// its more-specifics fit in `bytes`, or else the widest prefix that has none.
    pub fn scope_for(&self, requested: EidPrefix, shortest: u8, bytes: usize) -> EidPrefix {
        let occupied = |prefix| {
            self.registry.prefixes().has_inside(prefix) || self.delegated.has_inside(prefix)
        };
        if let Some(best) = self.best_match(requested) {
            let widest = requested.widened(best.length().max(shortest));
            return match Scope::whole(self, widest).records(bytes) {
                Some(_) => widest,
                None => widest_clear(requested, widest.length(), occupied),
            };
        }
        match self.site_prefix(requested) {
            Some(site) => widest_clear(requested, site.length().max(shortest), occupied),
            // RFC 9301 §8.4: the least specific prefix that holds no EID-prefix.
            None => widest_clear(requested, shortest, |prefix| {
                occupied(prefix) || self.site_prefixes.has_inside(prefix)
            }),
        }
    }
}

impl Mappings for ServedMappings {
    fn registered(&self, prefix: EidPrefix) -> Option<Record> {
        Some(self.registry.prefixes().get(&prefix)?.mapping(prefix))
    }

    fn covering(&self, prefix: EidPrefix) -> Option<Record> {
        let (_, entry) = self.registry.prefixes().covering(prefix).next()?;
        Some(entry.mapping(prefix))
    }

    fn inside(
        &self,
        prefix: EidPrefix,
        end: Option<EidPrefix>,
    ) -> Box<dyn DoubleEndedIterator<Item = (EidPrefix, Record)> + '_> {
        let last = Bound::Included(EidPrefix::host(prefix.last()));
        let end = end.map_or(last, Bound::Excluded);
        let inside = self
            .registry
            .prefixes()
            .between(Bound::Excluded(prefix), end);
        Box::new(inside.map(|(prefix, entry)| (prefix, entry.mapping(prefix))))
    }

    fn delegated_inside(&self, prefix: EidPrefix) -> Box<dyn Iterator<Item = EidPrefix> + '_> {
        Box::new(self.delegated.inside(prefix).map(|(prefix, _)| prefix))
    }

    fn is_delegated(&self, prefix: EidPrefix) -> bool {
        !self.delegated.is_empty() && self.delegation(prefix).is_some()
    }

    fn negative_ttl_minutes(&self) -> u32 {
        self.negative_ttl_minutes
    }
}
