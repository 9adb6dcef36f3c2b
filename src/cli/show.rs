//! `waypost show`: the daemon's tables, aligned or as JSON.

use std::io::{self, BufWriter, Write};

use clap::{Args, ValueEnum};
use serde::Serialize;
use serde::de::DeserializeOwned;
use waypost_control::{
    AwayRow, BindingRow, DatabaseRow, DynamicEidRow, LocatorRow, MappingRow, NatRow, SiteRow,
    SubscriberRow, SubscriptionRow,
};

use super::common::{Result, write_json};
use super::options::{EidFilter, Socket};
use super::table::{Row, Table, beside, cells, clock, joined};
use crate::ipc::{Counters, Request, Status};

#[derive(Args)]
pub struct ShowArguments {
    /// What to show
    table: TableName,
    #[command(flatten)]
    filter: EidFilter,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum TableName {
    /// Roles, identity, RLOCs, Map-Resolvers and table sizes
    Status,
    /// Where other sites' prefixes are; with an address, its longest match
    MapCache,
    /// This site's prefixes, and whether each Map-Server has confirmed them
    Database,
    /// What this router is subscribed to, and why not if it is not
    Subscriptions,
    /// Which locators answer probes
    Locators,
    /// The roaming hosts that are here
    DynamicEids,
    /// The hosts and prefixes that have left for another site
    Away,
    /// Which RLOCs are behind a NAT, their public addresses, and the relay in use
    Nat,
    /// On a relay: the prefixes that it reaches through a NAT
    Bindings,
    /// Traffic, and drops by reason
    Counters,
    /// On a Map-Server: what is registered, and by whom
    Sites,
    /// On a Map-Server: who is subscribed to what
    Subscribers,
}

pub fn run(arguments: &ShowArguments) -> Result {
    let eid = match arguments.filter.prefix()? {
        Some(prefix) if arguments.table != TableName::MapCache || !prefix.is_host() => {
            return Err(
                "only map-cache takes an EID, and that is one address, not a prefix".into(),
            );
        }
        prefix => prefix.map(|prefix| prefix.first()),
    };
    let mut show = Show {
        arguments,
        out: BufWriter::new(io::stdout().lock()),
    };
    match arguments.table {
        TableName::Status => show.summary(Request::Status, status_lines),
        TableName::Counters => show.summary(Request::Counters, counter_lines),
        TableName::MapCache => show.rows::<MappingRow>(Request::MapCache(eid)),
        TableName::Database => show.rows::<DatabaseRow>(Request::Database),
        TableName::Subscriptions => show.rows::<SubscriptionRow>(Request::Subscriptions),
        TableName::Locators => show.rows::<LocatorRow>(Request::Locators),
        TableName::DynamicEids => show.rows::<DynamicEidRow>(Request::DynamicEids),
        TableName::Away => show.rows::<AwayRow>(Request::Away),
        TableName::Nat => show.rows::<NatRow>(Request::Nat),
        TableName::Bindings => show.rows::<BindingRow>(Request::Bindings),
        TableName::Sites => show.rows::<SiteRow>(Request::Sites),
        TableName::Subscribers => show.rows::<SubscriberRow>(Request::Subscribers),
    }?;
    Ok(show.out.flush()?)
}

struct Show<'a, W> {
    arguments: &'a ShowArguments,
    out: W,
}

impl<W: Write> Show<'_, W> {
    fn summary<T>(&mut self, request: Request, lines: fn(&T) -> Vec<Vec<String>>) -> Result
    where
        T: Serialize + DeserializeOwned,
    {
        let summary = self.arguments.socket.ask(request)?.only_row()?;
        if self.arguments.json {
            return Ok(write_json(&mut self.out, &summary)?);
        }
        let mut table = Table::new(&mut self.out, &[]);
        table.add(lines(&summary))?;
        Ok(table.flush()?)
    }

    /// Streams the rows, since a map-cache can have millions.
    fn rows<R: Row + Serialize + DeserializeOwned>(&mut self, request: Request) -> Result {
        let mut client = self.arguments.socket.ask(request)?;
        // A refusal comes first, and must not leave half a table behind.
        let mut next = client.next_row::<R>()?;
        if self.arguments.json {
            write!(self.out, "[")?;
            while let Some(row) = next {
                next = client.next_row()?;
                write!(self.out, "\n  ")?;
                serde_json::to_writer(&mut self.out, &row).map_err(io::Error::from)?;
                write!(self.out, "{}", if next.is_some() { "," } else { "\n" })?;
            }
            return Ok(writeln!(self.out, "]")?);
        }
        if let (None, Request::MapCache(Some(eid))) = (&next, request) {
            let hint = "`waypost lig` asks the mapping system";
            return Ok(writeln!(self.out, "no entry covers {eid}; {hint}")?);
        }
        let mut table = Table::new(&mut self.out, R::HEADINGS);
        while let Some(row) = next {
            table.add(row.lines())?;
            next = client.next_row()?;
        }
        Ok(table.flush()?)
    }
}

fn status_lines(status: &Status) -> Vec<Vec<String>> {
    let mut lines = vec![
        cells![
            "Version",
            format!("{} (process {})", status.version, status.pid)
        ],
        cells!["Roles", status.roles.join(", ")],
        cells!["Configuration", status.config.display()],
        cells!["Uptime", clock(status.uptime_seconds)],
    ];
    let sizes = &status.sizes;
    if status.forwarding_threads > 0 {
        lines.extend([
            cells!["xTR-ID", status.xtr_id],
            cells!["Site-ID", status.site_id],
            cells!["RLOCs", joined(&status.rlocs)],
            cells!["Threads", status.forwarding_threads],
            cells!["Offloads", joined(&status.offloads)],
            cells!["Map-cache", sizes.map_cache],
            cells!["Subscriptions", sizes.subscriptions],
            cells!["Pending requests", sizes.pending_requests],
        ]);
    }
    if let Some(path) = &status.kernel_path {
        lines.push(cells![
            "Kernel path",
            match &path.error {
                Some(error) => format!("not running: {error}"),
                None => format!("routes {}, admissions {}", path.routes, path.admissions),
            }
        ]);
    }
    for row in &status.nat {
        let public = row.public_address.filter(|&public| public != row.rloc);
        let public = public.map(|public| format!(", public address {public}"));
        let relay = row.relay.map(|relay| format!(", relay {relay}"));
        let details: String = public.into_iter().chain(relay).collect();
        lines.push(cells![
            "NAT",
            format!("{} {}{details}", row.rloc, row.state)
        ]);
    }
    for resolver in &status.map_resolvers {
        let traits = [
            (resolver.in_use, "in use"),
            (resolver.pubsub, "PubSub"),
            (resolver.lisp_sec, "LISP-SEC"),
        ];
        let traits: String = traits
            .iter()
            .filter(|(has, _)| *has)
            .map(|(_, name)| format!(", {name}"))
            .collect();
        lines.push(cells![
            "Map-Resolver",
            format!("{} {}{traits}", resolver.address, resolver.state)
        ]);
    }
    if status.roles.iter().any(|role| role == "map-server") {
        lines.extend([
            cells!["Registrations", sizes.registrations],
            cells!["Subscribers", sizes.subscribers],
        ]);
    }
    if let Some(error) = &status.reload_error {
        lines.extend(beside(
            cells!["Reload refused"],
            error.lines().map(|line| cells![line]),
        ));
    }
    lines
}

/// Leaves out what never happened, so that what did stands out.
fn counter_lines(counters: &Counters) -> Vec<Vec<String>> {
    let groups = [
        ("traffic", &counters.traffic),
        ("drops", &counters.drops),
        ("control", &counters.control),
        ("rejected", &counters.rejected),
    ];
    let mut lines = vec![cells!["GROUP", "COUNTER", "COUNT"]];
    for (group, counts) in groups {
        let shown = counts.iter().filter(|(_, count)| **count > 0);
        lines.extend(shown.map(|(name, count)| cells![group, name, count]));
    }
    lines
}
