//! The columns of each table.

use waypost_control::{
    AwayRow, BindingRow, DatabaseRow, DynamicEidRow, LocatorRow, MappingLocator, MappingRow,
    NatRow, SiteRow, SubscriberRow, SubscriptionRow,
};

use super::table::{Row, beside, cells, clock, joined, milliseconds, or_dash, ttl};

type Lines = Vec<Vec<String>>;

/// A line for each locator, or one that says what happens instead.
pub fn locator_lines(row: &MappingRow) -> Lines {
    if let Some(reason) = &row.reason {
        return vec![cells![format!("{} ({reason})", row.action)]];
    }
    if row.locators.is_empty() && row.unusable_locators.is_empty() {
        return vec![cells![row.action]];
    }
    let line = |locator: &MappingLocator| {
        let state = if locator.up { "up" } else { "down" };
        cells![listed_as(locator), state, preference(locator)]
    };
    let unusable = row.unusable_locators.iter();
    let unusable = unusable.map(|locator| cells![locator, "unusable"]);
    row.locators.iter().map(line).chain(unusable).collect()
}

fn listed_as(locator: &MappingLocator) -> String {
    (locator.lcaf.clone()).unwrap_or_else(|| locator.address.to_string())
}

fn preference(locator: &MappingLocator) -> String {
    format!("{}/{}", locator.priority, locator.weight)
}

fn locator_list(locators: &[MappingLocator], unusable: &[String]) -> String {
    let usable =
        (locators.iter()).map(|locator| format!("{}({})", listed_as(locator), preference(locator)));
    joined(
        usable.chain(
            unusable
                .iter()
                .map(|locator| format!("{locator}(unusable)")),
        ),
    )
}

fn time(seconds: Option<u64>) -> String {
    or_dash(seconds.map(clock))
}

fn remark(reason: Option<&String>) -> &str {
    reason.map_or("", String::as_str)
}

impl Row for MappingRow {
    const HEADINGS: &[&str] = &[
        "PREFIX", "IID", "UPTIME", "EXPIRES", "ORIGIN", "LOCATOR", "STATE", "PRI/WGT", "PATH",
    ];

    fn lines(&self) -> Lines {
        let expires = self
            .expires_seconds
            .map_or_else(|| "never".to_owned(), clock);
        let entry = cells![
            self.prefix,
            self.instance_id,
            clock(self.uptime_seconds),
            expires,
            self.origin
        ];
        let mut lines = locator_lines(self);
        lines[0].extend(self.path.as_ref().map(|path| match &self.path_reason {
            Some(reason) => format!("{path}: {reason}"),
            None => path.clone(),
        }));
        beside(entry, lines)
    }
}

impl Row for NatRow {
    const HEADINGS: &[&str] = &[
        "RLOC", "STATE", "PUBLIC", "PORT", "RELAY", "BOUND", "OFFERED",
    ];

    fn lines(&self) -> Lines {
        vec![cells![
            self.rloc,
            self.state,
            or_dash(self.public_address),
            or_dash(self.public_port),
            or_dash(self.relay),
            or_dash(self.relay.map(|_| if self.bound { "yes" } else { "no" })),
            joined(&self.offered_relays)
        ]]
    }
}

impl Row for BindingRow {
    const HEADINGS: &[&str] = &[
        "PREFIX", "IID", "PUBLIC", "PORT", "UPTIME", "EXPIRES", "XTR-ID",
    ];

    fn lines(&self) -> Lines {
        vec![cells![
            self.prefix,
            self.instance_id,
            self.public_address,
            self.public_port,
            clock(self.uptime_seconds),
            clock(self.expires_seconds),
            self.xtr_id
        ]]
    }
}

impl Row for DatabaseRow {
    const HEADINGS: &[&str] = &[
        "PREFIX",
        "IID",
        "ORIGIN",
        "TTL",
        "LOCATORS(PRI/WGT)",
        "MAP-SERVER",
        "STATE",
        "REASON",
    ];

    fn lines(&self) -> Lines {
        let entry = cells![
            self.prefix,
            self.instance_id,
            self.origin,
            ttl(self.ttl_minutes),
            locator_list(&self.locators, &[])
        ];
        if self.map_servers.is_empty() {
            return beside(
                entry,
                [cells!["-", self.state, remark(self.reason.as_ref())]],
            );
        }
        let servers = self.map_servers.iter();
        beside(
            entry,
            servers
                .map(|server| cells![server.address, server.state, remark(server.reason.as_ref())]),
        )
    }
}

impl Row for SubscriptionRow {
    const HEADINGS: &[&str] = &[
        "PREFIX",
        "IID",
        "STATE",
        "ORIGIN",
        "MAP-SERVER",
        "UPTIME",
        "PUBLICATIONS",
        "REASON",
    ];

    fn lines(&self) -> Lines {
        vec![cells![
            self.prefix,
            self.instance_id,
            self.state,
            self.origin,
            or_dash(self.map_server),
            time(self.uptime_seconds),
            self.publications,
            remark(self.reason.as_ref()),
        ]]
    }
}

impl Row for LocatorRow {
    const HEADINGS: &[&str] = &["LOCATOR", "STATE", "ROUND-TRIP", "LAST-HEARD"];

    fn lines(&self) -> Lines {
        let round_trip = or_dash(self.round_trip_us.map(milliseconds));
        vec![cells![
            self.address,
            self.state,
            round_trip,
            time(self.last_heard_seconds)
        ]]
    }
}

impl Row for DynamicEidRow {
    const HEADINGS: &[&str] = &[
        "EID",
        "IID",
        "INTERFACE",
        "STATE",
        "UPTIME",
        "LAST-HEARD",
        "ALSO-AT",
    ];

    fn lines(&self) -> Lines {
        vec![cells![
            self.address,
            self.instance_id,
            self.interface,
            self.state,
            clock(self.uptime_seconds),
            time(self.last_heard_seconds),
            joined(&self.also_at),
        ]]
    }
}

impl Row for AwayRow {
    const HEADINGS: &[&str] = &["PREFIX", "IID", "AWAY-FOR", "NOW-AT"];

    fn lines(&self) -> Lines {
        vec![cells![
            self.prefix,
            self.instance_id,
            clock(self.away_seconds),
            joined(&self.locators)
        ]]
    }
}

impl Row for SiteRow {
    const HEADINGS: &[&str] = &[
        "SITE",
        "PREFIX",
        "IID",
        "STATE",
        "REGISTERED-BY",
        "UPTIME",
        "EXPIRES",
        "LOCATORS(PRI/WGT)",
        "REASON",
    ];

    fn lines(&self) -> Lines {
        vec![cells![
            self.site,
            self.prefix,
            self.instance_id,
            self.state,
            or_dash(self.registered_by),
            time(self.uptime_seconds),
            time(self.expires_seconds),
            locator_list(&self.locators, &self.unusable_locators),
            remark(self.reason.as_ref()),
        ]]
    }
}

impl Row for SubscriberRow {
    const HEADINGS: &[&str] = &[
        "PREFIX",
        "IID",
        "XTR-ID",
        "RLOCS",
        "STATE",
        "ORIGIN",
        "UPTIME",
        "EXPIRES",
        "CARVED-OUT",
    ];

    fn lines(&self) -> Lines {
        vec![cells![
            self.prefix,
            self.instance_id,
            self.xtr_id,
            joined(&self.rlocs),
            self.state,
            self.origin,
            clock(self.uptime_seconds),
            time(self.expires_seconds),
            joined(&self.carved_out),
        ]]
    }
}
