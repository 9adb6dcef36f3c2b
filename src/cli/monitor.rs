//! `waypost monitor`: the daemon's events, one a line.

use std::io::{self, Write};
use std::time::SystemTime;

use clap::Args;
use humantime_serde::re::humantime::format_rfc3339_millis;
use serde_json::{Map, Value};
use waypost_toml_file::printable;

use super::common::{Result, write_json};
use super::options::Socket;
use super::table::joined;
use crate::ipc::Request;

#[derive(Args)]
pub struct MonitorArguments {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(arguments: &MonitorArguments) -> Result {
    let mut client = arguments.socket.ask(Request::Monitor)?;
    let mut out = io::stdout().lock();
    while let Some(event) = client.next_row()? {
        if arguments.json {
            write_json(&mut out, &event)?;
            continue;
        }
        writeln!(out, "{} {}", timestamp(), printable(&line(event)))?;
    }
    Ok(())
}

pub fn timestamp() -> impl std::fmt::Display {
    format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH))
}

/// The event's name, what it is about, and then whichever fields say something.
fn line(mut event: Map<String, Value>) -> String {
    event.retain(|key, value| match key.as_str() {
        "monotonic_ns" | "uptime_seconds" => false,
        "instance_id" => *value != 0,
        _ => !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty()),
    });
    let leading = ["event", "prefix", "eid", "address"].map(|key| event.remove(key));
    let fields = event
        .iter()
        .map(|(key, value)| format!("{key}={}", text(value)));
    let words: Vec<_> = leading.iter().flatten().map(text).chain(fields).collect();
    words.join(" ")
}

fn text(value: &Value) -> String {
    match value {
        Value::String(word) if !word.contains(' ') => word.clone(),
        Value::Array(items) => joined(items.iter().map(text)),
        Value::Object(fields) if fields.contains_key("address") => text(&fields["address"]),
        other => other.to_string(),
    }
}
