//! The kinds of value in a scenario. Each refuses what is out of range, so the error has its line.

use std::fmt;
use std::time::Duration;

use clap::ValueEnum;
use humantime_serde::re::humantime::{format_duration, parse_duration};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use toml::Value;
use waypost_wire::Message;

/// How the ITRs learn of a change.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Mode {
    /// The Map-Server publishes it (RFC 9437)
    Pubsub,
    /// The ETR solicits new Map-Requests (RFC 9301), with no rate limit
    Smr,
    /// Nobody is told, and mappings expire after a minute
    Ttl,
    /// Routers as shipped: PubSub and SMR together, with the default timers and probes
    Shipped,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Kind {
    Host,
    MakeBeforeBreak,
    Rloc,
    Failover,
    Blackhole,
    Nat,
    Appear,
    FirstContact,
    CrowdArrives,
    CrowdMoves,
}

/// What the routers send data in, and so whether the daemon or the kernel forwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Encapsulation {
    /// The daemon forwards, through its TUN device
    #[default]
    Lisp,
    /// The kernel forwards
    VxlanGpe,
}

/// What happens to the first Map-Server just before each move.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum ServerFault {
    Dies,
    Restarts,
    CrashesAndRestarts,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum MessageType {
    MapRequest,
    MapReply,
    MapRegister,
    MapNotify,
    MapNotifyAck,
    Smr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
pub enum Family {
    #[default]
    Ipv4,
    Ipv6,
}

impl Mode {
    pub fn title(self) -> &'static str {
        match self {
            Self::Pubsub => "PubSub",
            Self::Smr => "SMR",
            Self::Ttl => "TTL",
            Self::Shipped => "Shipped",
        }
    }

    pub fn subscribes(self) -> bool {
        matches!(self, Self::Pubsub | Self::Shipped)
    }
}

impl MessageType {
    /// `None` for an RLOC-probe or its answer, which are sent whether anything moves or not.
    pub fn of(message: &Message) -> Option<Self> {
        Some(match message {
            Message::Request(request) if request.probe => return None,
            Message::Reply(reply) if reply.probe => return None,
            Message::Request(request) if request.smr => Self::Smr,
            Message::Request(_) | Message::Ecm(_) => Self::MapRequest,
            Message::Reply(_) => Self::MapReply,
            Message::Register(..) => Self::MapRegister,
            Message::Notify(..) => Self::MapNotify,
            Message::NotifyAck(..) => Self::MapNotifyAck,
        })
    }
}

impl Kind {
    pub fn title(self) -> &'static str {
        match self {
            Self::Host => "Host move",
            Self::MakeBeforeBreak => "Host move, make before break",
            Self::Rloc => "RLOC change",
            Self::Failover => "Uplink down",
            Self::Blackhole => "Uplink silently dead",
            Self::Nat => "Roaming between NATs",
            Self::Appear => "New host in a negative entry",
            Self::FirstContact => "First packet to a site",
            Self::CrowdArrives => "Many hosts arrive",
            Self::CrowdMoves => "Many hosts move",
        }
    }

    pub fn changes_site(self) -> bool {
        matches!(self, Self::Host | Self::MakeBeforeBreak | Self::CrowdMoves)
    }

    pub fn is_crowd(self) -> bool {
        matches!(self, Self::CrowdArrives | Self::CrowdMoves)
    }

    pub fn is_multihomed(self) -> bool {
        matches!(self, Self::Failover | Self::Blackhole)
    }
}

/// Written as on the command line, and read in any letter case.
macro_rules! by_name {
    ($($type:ty),*) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
            }
        }

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                named(&String::deserialize(deserializer)?).map_err(D::Error::custom)
            }
        }
    )*};
}
by_name!(Mode, Kind, Family, Encapsulation, ServerFault, MessageType);

fn named<T: ValueEnum + fmt::Display>(text: &str) -> Result<T, String> {
    T::from_str(&text.trim().replace(['_', ' '], "-"), true).map_err(|_| {
        let names = T::value_variants().iter().map(|name| format!("`{name}`"));
        let names = names.collect::<Vec<_>>().join(", ");
        format!("unknown name `{text}`, expected one of {names}")
    })
}

/// A list, or one item without brackets. Repeats are dropped.
pub fn one_or_more<'de, D, T>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: DeserializeOwned + PartialEq,
{
    let values = match Value::deserialize(deserializer)? {
        Value::Array(values) if values.is_empty() => {
            return Err(D::Error::custom("the list is empty"));
        }
        Value::Array(values) => values,
        one => vec![one],
    };
    let items = values.into_iter().map(T::deserialize);
    let items: Result<Vec<_>, _> = items.collect();
    Ok(distinct(
        items.map_err(|error| D::Error::custom(error.message()))?,
    ))
}

pub fn distinct<T: PartialEq>(items: Vec<T>) -> Vec<T> {
    items.into_iter().fold(Vec::new(), |mut kept, item| {
        if !kept.contains(&item) {
            kept.push(item);
        }
        kept
    })
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Count<const LEAST: usize, const MOST: usize>(pub usize);

impl<const LEAST: usize, const MOST: usize> std::str::FromStr for Count<LEAST, MOST> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().parse().ok();
        let number = number.filter(|number| (LEAST..=MOST).contains(number));
        let wanted = || format!("expected a whole number from {LEAST} to {MOST}");
        number.map(Self).ok_or_else(wanted)
    }
}

impl<'de, const LEAST: usize, const MOST: usize> Deserialize<'de> for Count<LEAST, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        text(deserializer)?.parse().map_err(D::Error::custom)
    }
}

/// A duration, with its bounds in microseconds and in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Time<const LEAST_US: u64, const MOST_S: u64>(pub Duration);

impl<'de, const LEAST_US: u64, const MOST_S: u64> Deserialize<'de> for Time<LEAST_US, MOST_S> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (least, most) = (Duration::from_micros(LEAST_US), Duration::from_secs(MOST_S));
        match parse_duration(text(deserializer)?.trim().to_lowercase().as_str()) {
            Ok(time) if (least..=most).contains(&time) => Ok(Self(time)),
            _ => Err(D::Error::custom(format!(
                "expected a duration from \"{}\" to \"{}\", with its unit",
                format_duration(least),
                format_duration(most)
            ))),
        }
    }
}

impl<const LEAST_US: u64, const MOST_S: u64> Serialize for Time<LEAST_US, MOST_S> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_duration(self.0))
    }
}

/// The sign is required, since 0.1 could mean a tenth or a thousandth.
#[derive(Clone, Copy, Debug, Default)]
pub struct Percent(pub f64);

impl Percent {
    pub fn probability(self) -> f64 {
        self.0 / 100.0
    }
}

impl<'de> Deserialize<'de> for Percent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = text(deserializer)?;
        let number = text
            .trim()
            .strip_suffix('%')
            .or((text == "0").then_some("0"));
        let number = number.and_then(|number| number.trim().parse().ok());
        let number = number.filter(|number| (0.0..=100.0).contains(number));
        let wanted =
            || D::Error::custom("expected a share from \"0%\" to \"100%\", as in \"0.5%\"");
        number.map(Self).ok_or_else(wanted)
    }
}

impl Serialize for Percent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}%", self.0))
    }
}

/// Any value as text, so that one of the wrong type gets the message that says what is wanted.
fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    })
}
