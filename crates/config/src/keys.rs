//! Shared keys, written in the file or kept in files of their own.

use std::path::{Path, PathBuf};

use waypost_toml_file::{Error, read_text};
use waypost_wire::{Algorithm, Key, MacLength};
use zeroize::Zeroizing;

use super::reader::{Result, Setting, Table, Value};
use super::values::choice;

const MAX_SECRET_BYTES: usize = 4096;

/// A message that fails is tried under every key with its ID, so the list stays short.
const MAX_KEYS: usize = 8;

/// One key or a list of them, if any.
pub(super) fn keys(table: &Table, name: &'static str) -> Result<Vec<Key>> {
    table.at_most(name, MAX_KEYS, "keys", table.filled_list(name, key)?)
}

pub(super) fn required_keys(table: &Table, name: &'static str) -> Result<Vec<Key>> {
    table.required_value(name)?;
    keys(table, name)
}

/// The text of a file, less the line ending that editors and `echo` add.
pub fn read_secret_file(path: &Path) -> std::result::Result<Zeroizing<String>, Error> {
    let mut secret = read_text(path, MAX_SECRET_BYTES as u64)?;
    let length = secret.trim_end_matches('\n').len();
    secret.truncate(length);
    if secret.is_empty() {
        return Err(
            Error::in_file(&path.display().to_string(), "is empty").fix("put the secret in it")
        );
    }
    Ok(secret)
}

fn key(value: Value) -> Result<Key> {
    if !value.toml().is_table() {
        return Err(value.expected("a table, or a list of them", "{ secret = \"…\" }"));
    }
    value.table(|table| {
        let id = table.get("id")?.unwrap_or(0);
        let mut algorithm = Algorithm::HmacSha256;
        let names = Algorithm::ALL.map(|algorithm| (algorithm.name(), algorithm));
        table.set_with("algorithm", &mut algorithm, choice(&names))?;
        Ok(Key::new(id, algorithm, secret(table)?.as_bytes()))
    })
}

fn secret(table: &Table) -> Result<Zeroizing<String>> {
    let (inline, file) = (table.value("secret"), table.value("secret-file"));
    table.finish()?;
    match (inline, file) {
        (Some(value), None) => {
            let text = value
                .toml()
                .as_str()
                .filter(|text| (1..=MAX_SECRET_BYTES).contains(&text.len()));
            text.map(|text| Zeroizing::new(text.to_owned()))
                .ok_or_else(|| {
                    value.expected(&format!("text of 1 to {MAX_SECRET_BYTES} bytes"), "\"…\"")
                })
        }
        // The path is left out of the error, in case it is the secret under the wrong key.
        (None, Some(value)) => read_secret_file(&PathBuf::read(value)?).map_err(|cause| {
            value
                .error(format!("`secret-file`: {}", cause.message()))
                .fix(
                    "name a file that holds the secret and that this user may read; \
                      a relative path starts beside the configuration",
                )
        }),
        _ => Err(table
            .error("a key needs exactly one of `secret` and `secret-file`")
            .fix("write { secret = \"…\" }")),
    }
}

impl Setting for MacLength {
    fn read(value: Value) -> Result<Self> {
        choice(&[
            ("full", MacLength::Full),
            ("truncated", MacLength::Truncated),
        ])(value)
    }
}
