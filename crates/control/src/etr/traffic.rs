//! What passing packets tell the ETR: who sends to it, whose mapping is old, who is looked for.

use waypost_map_cache::{Observation, Presence};
use waypost_wire::{Eid, EidPrefix};

use super::Etr;
use crate::context::Context;
use crate::reachability::{Mappings, is_newer, locator_set};

impl Etr {
    /// `mappings` is the map-cache, if this router has one.
    pub fn observe(
        &mut self,
        observation: &Observation,
        mappings: Option<&Mappings>,
        cx: &mut Context,
    ) {
        match *observation {
            Observation::Miss { destination, .. } => self.hosts.wanted(destination, cx),
            Observation::Correspondent {
                source,
                destination,
                from,
            } => {
                self.solicitor.note(destination, from, source, cx);
            }
            Observation::Away {
                source,
                destination,
                from,
            } => {
                self.hosts.wanted(destination, cx);
                let Some(prefix) = self.absent_prefix(destination) else {
                    return;
                };
                // A sender that asked now would cache a negative reply for a minute. It is better
                // off sending to us until we know the new place.
                if self.prefixes.is_in_transit(prefix, cx.now)
                    && mappings.is_some_and(|mappings| !is_elsewhere(destination, mappings, cx))
                {
                    cx.doubted.push(destination);
                } else {
                    self.solicitor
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
                    self.solicitor
                        .stale_sender(prefix, destination, from, source, cx);
                }
            }
            Observation::NoLocator { .. } | Observation::LocatorStatus { .. } => {}
        }
    }

    /// What has left with `eid`, unless it is here.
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
        .and_then(|mapping| locator_set(mapping));
    set.is_some_and(|set| {
        let mut locators = set.locators().iter();
        !locators.any(|locator| cx.is_own(locator.path.address()))
    })
}
