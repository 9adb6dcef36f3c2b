//! The Map-Server's tables for `show`.

use waypost_map_cache::Moment;
use waypost_wire::EidPrefix;

use super::MapServer;
use super::registry::{Claim, Registrant};
use super::subscriptions::{Origin, Subscription};
use crate::view::PAGE;
use crate::{Cursor, MappingLocator, Page, SiteRow, Sizes, SubscriberRow};

impl MapServer {
    pub fn measure(&self, sizes: &mut Sizes) {
        sizes.registrations = self.database.registry.claims();
        sizes.subscribers = self.subscriptions.all.len();
    }

    /// The configured prefixes that nobody registers, then every claim.
    pub fn site_rows(&self, from: Cursor, now: Moment) -> Page<SiteRow> {
        let mut rows = if from.prefix.is_none() {
            self.unregistered_rows()
        } else {
            Vec::new()
        };
        let mut last = None;
        for (prefix, registration) in self
            .database
            .registry
            .prefixes
            .after(from.prefix)
            .take(PAGE)
        {
            last = Some(prefix);
            rows.extend(registration.claims.iter().rev().map(|claim| {
                let state = if registration.supersedes(claim) {
                    "superseded"
                } else {
                    "registered"
                };
                self.claim_row(prefix, claim, state, now)
            }));
        }
        Page {
            rows,
            next: last.map(|prefix| Cursor {
                prefix: Some(prefix),
                index: 0,
            }),
        }
    }

    pub fn subscriber_rows(&self, from: Cursor, now: Moment) -> Page<SubscriberRow> {
        let (all, end) = (&self.subscriptions.all, from.index + PAGE);
        let rows = (from.index..end).filter_map(|id| all.get(id));
        Page {
            rows: rows
                .map(|subscription| self.subscriber_row(subscription, now))
                .collect(),
            next: (end < all.capacity()).then_some(Cursor {
                prefix: None,
                index: end,
            }),
        }
    }

    fn unregistered_rows(&self) -> Vec<SiteRow> {
        let mut rows = Vec::new();
        for (name, site) in &self.sites.by_name {
            for &prefix in &site.settings.prefixes {
                let claims = self.database.registry.prefixes.within(prefix).take(PAGE);
                let mut claims = claims.flat_map(|(_, registration)| &registration.claims);
                if !claims.any(|claim| claim.site == *name) {
                    rows.push(self.bare_row(name, prefix, "unregistered"));
                }
            }
        }
        rows
    }

    fn bare_row(&self, site: &str, prefix: EidPrefix, state: &str) -> SiteRow {
        let refusal = self
            .sites
            .by_name
            .get(site)
            .and_then(|site| site.last_refusal);
        SiteRow {
            site: site.to_owned(),
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            state: state.to_owned(),
            reason: refusal.map(|reason| format!("last Map-Register refused: {}", reason.name())),
            registered_by: None,
            xtr_id: None,
            uptime_seconds: None,
            expires_seconds: None,
            locators: Vec::new(),
        }
    }

    fn claim_row(&self, prefix: EidPrefix, claim: &Claim, state: &str, now: Moment) -> SiteRow {
        let locators = claim.record.locators.iter().filter_map(|locator| {
            let (priority, weight, up) = (locator.priority, locator.weight, locator.reachable);
            Some(MappingLocator {
                address: locator.address.ip()?,
                priority,
                weight,
                up,
            })
        });
        SiteRow {
            registered_by: Some(claim.source),
            xtr_id: match claim.registrant {
                Registrant::Xtr(identity) => Some(identity.xtr_id),
                Registrant::Site(..) => None,
            },
            uptime_seconds: Some(now.since(claim.since).as_secs()),
            expires_seconds: Some(claim.expires.since(now).as_secs()),
            locators: locators.collect(),
            ..self.bare_row(&claim.site, prefix, state)
        }
    }

    fn subscriber_row(&self, subscription: &Subscription, now: Moment) -> SubscriberRow {
        let Subscription {
            scope, delivery, ..
        } = subscription;
        let state = if delivery.retransmissions > 0 || delivery.rlocs_tried > 0 {
            "unacknowledged"
        } else if subscription.outbox.is_transferring() {
            "transferring"
        } else {
            "active"
        };
        let origin = match subscription.origin {
            Origin::Request => "request",
            Origin::Configuration { locked: false } => "configuration",
            Origin::Configuration { locked: true } => "locked",
        };
        let temporary =
            subscription.origin == Origin::Request && self.database.is_unregistered(*scope);
        SubscriberRow {
            xtr_id: subscription.xtr_id(),
            prefix: scope.net(),
            instance_id: scope.instance().0,
            rlocs: subscription.endpoint.rlocs.clone(),
            state: state.to_owned(),
            origin: origin.to_owned(),
            uptime_seconds: now.since(subscription.since).as_secs(),
            expires_seconds: temporary.then(|| subscription.expires.since(now).as_secs()),
            carved_out: subscription.carved.iter().map(|hole| hole.net()).collect(),
        }
    }
}
