//! The simple kinds of value: switches, numbers, durations, names and identifiers.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use humantime_serde::re::humantime::{format_duration, parse_duration};
use waypost_toml_file::suggest;
use waypost_wire::{InstanceId, Nonce, SiteId, XtrId};

use super::reader::{Result, Setting, Table, Value};

/// Timers are multiplied and added to deadlines, so they stay far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 60 * 60);

impl<T: Setting> Setting for Option<T> {
    fn read(value: Value) -> Result<Self> {
        T::read(value).map(Some)
    }
}

impl Setting for bool {
    fn read(value: Value) -> Result<Self> {
        value
            .toml()
            .as_bool()
            .ok_or_else(|| value.expected("true or false, without quotes", "true"))
    }
}

impl Setting for u8 {
    fn read(value: Value) -> Result<Self> {
        number(0..=u8::MAX)(value)
    }
}

impl Setting for InstanceId {
    fn read(value: Value) -> Result<Self> {
        number(0..=InstanceId::MAX.0)(value).map(InstanceId)
    }
}

impl Setting for SiteId {
    fn read(value: Value) -> Result<Self> {
        number(0..=u64::MAX)(value).map(SiteId)
    }
}

impl Setting for Nonce {
    fn read(value: Value) -> Result<Self> {
        number(0..=u64::MAX)(value).map(Nonce)
    }
}

impl Setting for XtrId {
    fn read(value: Value) -> Result<Self> {
        let parsed = value.text().and_then(|text| text.parse().ok());
        parsed.ok_or_else(|| {
            value.expected(
                "32 hexadecimal digits",
                "\"000102030405060708090a0b0c0d0e0f\"",
            )
        })
    }
}

impl Setting for String {
    fn read(value: Value) -> Result<Self> {
        let plain =
            |text: &&str| (1..=64).contains(&text.len()) && !text.contains(char::is_control);
        let text = value.text().filter(plain).map(str::to_owned);
        text.ok_or_else(|| value.expected("text of 1 to 64 bytes, on one line", "\"london\""))
    }
}

impl Setting for PathBuf {
    fn read(value: Value) -> Result<Self> {
        let text = value
            .text()
            .filter(|text| !text.is_empty() && !text.contains('\0'));
        text.map(|text| value.resolve(text))
            .ok_or_else(|| value.expected("a path", "\"/some/path\""))
    }
}

/// A timer. Zero would make a busy loop.
impl Setting for Duration {
    fn read(value: Value) -> Result<Self> {
        duration_from(Duration::from_millis(1))(value)
    }
}

pub(super) fn duration_from(least: Duration) -> impl Fn(Value) -> Result<Duration> {
    move |value| {
        let parsed = value.text().and_then(|text| parse_duration(text).ok());
        let duration = parsed.ok_or_else(|| {
            value.expected("a duration with its unit (ms, s, m, h or d)", "\"30s\"")
        })?;
        if (least..=MAX_DURATION).contains(&duration) {
            return Ok(duration);
        }
        Err(value.expected(
            &format!("between {} and a year", format_duration(least)),
            "\"1m\"",
        ))
    }
}

/// A record's TTL, which travels as whole minutes (RFC 9301 §5.4).
pub(super) fn minutes(value: Value) -> Result<u32> {
    let duration = duration_from(Duration::from_secs(60))(value)
        .map_err(|error| error.fix(format!("write it like {} = \"15m\" or \"24h\"", value.key)))?;
    match u32::try_from(duration.as_secs() / 60) {
        Ok(minutes) if Duration::from_secs(u64::from(minutes) * 60) == duration => Ok(minutes),
        _ => Err(value.expected("a whole number of minutes", "\"15m\"")),
    }
}

pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(Value) -> Result<T>
where
    T: TryFrom<u64> + PartialOrd + Display,
{
    move |value| {
        let digits = value.toml().as_integer();
        let parsed =
            digits.and_then(|digits| u64::from_str_radix(digits.as_str(), digits.radix()).ok());
        let fitting = parsed
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number));
        fitting.ok_or_else(|| {
            let (least, most) = (range.start(), range.end());
            value.expected(
                &format!("a whole number from {least} to {most}, without quotes"),
                &least.to_string(),
            )
        })
    }
}

/// One of some names, in any letter case and with any punctuation, as in `HMAC_SHA-256`.
pub(super) fn choice<T: Copy>(names: &[(&'static str, T)]) -> impl Fn(Value) -> Result<T> {
    move |value| {
        let letters = |text: &str| text.to_lowercase().replace(['-', '_', ' '], "");
        let text = value.text().unwrap_or_default();
        if let Some((_, chosen)) = names
            .iter()
            .find(|(name, _)| letters(name) == letters(text))
        {
            return Ok(*chosen);
        }
        let names: Vec<_> = names.iter().map(|(name, _)| *name).collect();
        let error = value.error(format!("`{}` takes {}", value.key, names.join(", ")));
        Err(match suggest(text, names) {
            Some(meant) => error.fix(format!("did you mean \"{meant}\"?")),
            None => error.fix("write one of those, in quotes"),
        })
    }
}

/// The name of a network interface, by the kernel's rules.
pub(super) fn interface(value: Value) -> Result<String> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    let valid = |name: &&str| {
        (1..16).contains(&name.len()) && !name.contains(forbidden) && ![".", ".."].contains(name)
    };
    let name = value.text().filter(valid).map(str::to_owned);
    name.ok_or_else(|| value.expected("an interface name of at most 15 characters", "\"eth0\""))
}

/// Notices what is given twice among tables of one kind.
pub(super) struct Distinct<T>(HashSet<T>);

impl<T: Eq + Hash + Display + Clone> Distinct<T> {
    pub fn new() -> Self {
        Self(HashSet::new())
    }

    pub fn check(&mut self, table: &Table, key: &'static str, item: T) -> Result<T> {
        if self.0.insert(item.clone()) {
            return Ok(item);
        }
        Err(table
            .error_at(key, format!("{item} is given twice"))
            .fix("remove or change one of the two"))
    }
}
