//! What `lig` prints.

use std::io::{self, BufWriter, Write};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::Serialize;
use waypost_control::MappingRow;
use waypost_time::Moment;
use waypost_wire::EidPrefix;

use crate::cli::common::write_json;
use crate::cli::inquiry::{Cause, InquiryUpdate};
use crate::cli::monitor::timestamp;
use crate::cli::rows::locator_lines;
use crate::cli::table::{Table, beside, cells, milliseconds, ttl};

const HEADINGS: &[&str] = &["PREFIX", "IID", "TTL", "LOCATOR", "STATE", "PRI/WGT"];

pub struct LigReport {
    pub prefix: EidPrefix,
    pub json: bool,
    pub watching: bool,
}

/// Its field names are the JSON that users rely on.
#[derive(Serialize)]
struct LigEvent {
    event: &'static str,
    time: String,
    eid: IpNet,
    instance_id: u32,
    from: Option<IpAddr>,
    round_trip_us: Option<u64>,
    subscribed: bool,
    mappings: Vec<FoundMapping>,
    removed: Vec<IpNet>,
}

#[derive(Serialize)]
struct FoundMapping {
    #[serde(flatten)]
    row: MappingRow,
    ttl_minutes: u32,
}

impl LigReport {
    pub fn print(&self, update: &InquiryUpdate, now: Moment) -> io::Result<()> {
        let entry = self.entry(update, now);
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            write_json(&mut out, &entry)?;
        } else {
            self.write_text(&mut out, &entry)?;
        }
        out.flush()
    }

    fn entry(&self, update: &InquiryUpdate, now: Moment) -> LigEvent {
        let (event, from, round_trip_us, subscribed) = match update.cause {
            Cause::Answer {
                from,
                round_trip_us,
                subscribed,
            } => ("answer", Some(from), Some(round_trip_us), subscribed),
            Cause::Publication { from } => ("publication", Some(from), None, true),
            _ => ("expiry", None, None, false),
        };
        let (mut mappings, mut removed) = (Vec::new(), Vec::new());
        for (&prefix, mapping) in &update.changes {
            match mapping {
                Some(mapping) => mappings.push(FoundMapping {
                    row: MappingRow::new(prefix, mapping, now),
                    ttl_minutes: mapping.ttl_minutes,
                }),
                None => removed.push(prefix.net()),
            }
        }
        LigEvent {
            event,
            time: timestamp().to_string(),
            eid: self.prefix.net(),
            instance_id: self.prefix.instance().0,
            from,
            round_trip_us,
            subscribed,
            mappings,
            removed,
        }
    }

    fn write_text(&self, out: &mut impl Write, entry: &LigEvent) -> io::Result<()> {
        if self.watching {
            write!(out, "{} ", entry.time)?;
        }
        write!(out, "{}", entry.event)?;
        if let Some(from) = entry.from {
            write!(out, " from {from}")?;
        }
        if let Some(round_trip) = entry.round_trip_us {
            let kind = if entry.subscribed { ", subscribed" } else { "" };
            write!(out, " in {}{kind}", milliseconds(round_trip))?;
        }
        if entry.mappings.is_empty() && entry.removed.is_empty() {
            return writeln!(out, ": no mapping");
        }
        writeln!(out)?;
        let mut table = Table::new(out, HEADINGS);
        for prefix in &entry.removed {
            table.add(vec![cells![prefix, entry.instance_id, "-", "withdrawn"]])?;
        }
        for FoundMapping { row, ttl_minutes } in &entry.mappings {
            let first = cells![row.prefix, row.instance_id, ttl(*ttl_minutes)];
            // A Map-Server opens a long transfer with this, and replaces it at the end.
            let lines = match entry.subscribed && row.action == "send-map-request" {
                true => vec![cells!["(more follow)"]],
                false => locator_lines(row),
            };
            table.add(beside(first, lines))?;
        }
        table.flush()?;
        if self.watching {
            writeln!(out)?;
        }
        Ok(())
    }
}
