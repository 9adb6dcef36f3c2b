//! Fills the ETR's tables for `show`.

use waypost_map_cache::{Mappings, Presence};
use waypost_time::Moment;
use waypost_wire::EidPrefix;

use super::conflict::Conflict;
use super::database::Database;
use super::local_eids::{LocalEids, NOTICE_LIFETIME};
use super::registration::{MapServerClient, Status};
use crate::view::PAGE;
use crate::{AwayRow, Cursor, DatabaseRow, DynamicEidRow, MappingLocator, Page, RegistrationRow};

pub(crate) struct Tables<'a> {
    pub(super) eids: &'a LocalEids,
    pub(super) database: &'a Database,
    pub(super) registrations: &'a [MapServerClient],
}

impl Tables<'_> {
    pub fn database(&self, from: Cursor) -> Page<DatabaseRow> {
        self.page(from, |prefix| self.database_row(prefix))
    }

    pub fn dynamic_eids(&self, from: Cursor, now: Moment) -> Page<DynamicEidRow> {
        self.page(from, |prefix| self.dynamic_eid_row(prefix, now))
    }

    pub fn away(&self, from: Cursor, mappings: &Mappings, now: Moment) -> Page<AwayRow> {
        self.page(from, |prefix| self.away_row(prefix, mappings, now))
    }

    fn page<Row>(&self, from: Cursor, row: impl Fn(EidPrefix) -> Option<Row>) -> Page<Row> {
        let local = self.database.local();
        let start = from
            .prefix
            .or_else(|| local.iter().next().map(|(prefix, _)| prefix));
        let mut entries = start.into_iter().flat_map(|start| local.iter_from(start));
        let rows = entries
            .by_ref()
            .take(PAGE)
            .filter_map(|(prefix, _)| row(prefix))
            .collect();
        let next = entries.next().map(|(prefix, _)| Cursor {
            prefix: Some(prefix),
            ..Cursor::default()
        });
        Page { rows, next }
    }

    fn database_row(&self, prefix: EidPrefix) -> Option<DatabaseRow> {
        let fields = self.database.registered().get(prefix);
        let (origin, ttl_minutes) = match self.eids.prefixes.get(prefix) {
            Some(configured) => ("configuration", configured.entry.ttl_minutes),
            None => ("dynamic", fields?.ttl_minutes),
        };
        let sendable = fields.is_some() && !self.database.locators().is_empty();
        let servers = self.registrations.iter().filter(|_| sendable);
        let statuses: Vec<_> = servers
            .filter_map(|server| Some((server.settings().address, server.status(prefix)?)))
            .collect();
        let best = statuses
            .iter()
            .map(|&(_, status)| status)
            .min_by_key(|&status| *status != Status::Confirmed);
        let (state, reason) = match best {
            _ if fields.is_none() => (
                "inactive",
                Some("its interface is down, or has no address or route for it"),
            ),
            _ if self.database.locators().is_empty() => {
                ("inactive", Some("this router has no usable RLOC"))
            }
            None => ("inactive", Some("no Map-Server is configured")),
            Some(status) => (status.name(), status.reason()),
        };
        let map_servers = statuses.iter().map(|&(address, status)| RegistrationRow {
            address,
            state: status.name().to_owned(),
            reason: status.reason().map(str::to_owned),
        });
        Some(DatabaseRow {
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            origin: origin.to_owned(),
            state: state.to_owned(),
            reason: reason.map(str::to_owned),
            ttl_minutes,
            locators: MappingLocator::usable(self.database.locators()),
            map_servers: map_servers.collect(),
        })
    }

    fn dynamic_eid_row(&self, prefix: EidPrefix, now: Moment) -> Option<DynamicEidRow> {
        let eid = prefix.first();
        let (host, range) = self
            .eids
            .hosts
            .get(eid)
            .filter(|(host, _)| prefix.is_host() && host.is_here())?;
        let conflict = host.conflict.as_deref();
        let state = match host.probes {
            _ if conflict.is_some_and(Conflict::is_superseded) => "duplicate",
            _ if range.static_hosts.contains(&eid) => "static",
            0 => "present",
            _ => "probing",
        };
        Some(DynamicEidRow {
            address: eid.address,
            instance_id: eid.instance.0,
            interface: range.interface.clone(),
            state: state.to_owned(),
            uptime_seconds: now.since(host.since).as_secs(),
            last_heard_seconds: host.heard.map(|heard| now.since(heard).as_secs()),
            also_at: conflict.map(Conflict::also_at).unwrap_or_default(),
        })
    }

    fn away_row(&self, prefix: EidPrefix, mappings: &Mappings, now: Moment) -> Option<AwayRow> {
        let Presence::Away(noticed) = self.eids.entry(prefix)?.presence else {
            return None;
        };
        let left = self.eids.left(prefix)?;
        let cached = mappings
            .get(prefix)
            .and_then(|mapping| mapping.locator_set());
        let cached = cached.filter(|_| noticed.is_none() || now.since(left) >= NOTICE_LIFETIME);
        let set = cached.or(noticed.as_ref());
        let locators = set.iter().flat_map(|set| set.locators());
        Some(AwayRow {
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            locators: locators.map(|locator| locator.path.address()).collect(),
            away_seconds: now.since(left).as_secs(),
        })
    }
}
