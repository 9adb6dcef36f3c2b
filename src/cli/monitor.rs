//! `waypost monitor`: the daemon's events, one a line.

use std::io::{self, Write};
use std::time::SystemTime;

use clap::Args;
use humantime_serde::re::humantime::format_rfc3339_millis;
use serde_json::{Map, Value};
use waypost_toml_file::printable;

use super::options::Socket;
use super::table::joined;
use super::{Result, write_json};
use crate::ipc::Request;

#[derive(Args)]
pub struct Arguments {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(arguments: &Arguments) -> Result {
    let mut client = arguments.socket.ask(Request::Monitor)?;
    let mut out = io::stdout().lock();
    while let Some(mut event) = client.next_row::<Map<String, Value>>()? {
        if arguments.json {
            write_json(&mut out, &event)?;
            continue;
        }
        event.remove("monotonic_ns");
        let name = event.remove("event").as_ref().map(text).unwrap_or_default();
        let fields = event.iter().filter(|(_, value)| !value.is_null());
        let fields: String = fields
            .map(|(key, value)| format!(" {key}={}", text(value)))
            .collect();
        writeln!(out, "{} {}", timestamp(), printable(&(name + &fields)))?;
    }
    Ok(())
}

pub fn timestamp() -> impl std::fmt::Display {
    format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH))
}

fn text(value: &Value) -> String {
    match value {
        Value::String(word) if !word.contains(' ') => word.clone(),
        Value::Array(items) => joined(items.iter().map(text)),
        Value::Object(fields) if fields.contains_key("address") => text(&fields["address"]),
        other => other.to_string(),
    }
}
