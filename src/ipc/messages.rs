//! The control socket's protocol: one JSON [`Request`] a connection, then [`Reply`] lines.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use waypost_control::{NatRow, ResolverRow, Sizes};
use waypost_wire::{Eid, EidPrefix, SiteId, XtrId};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// One [`Status`].
    Status,
    /// One [`Counters`].
    Counters,
    /// A `MappingRow` for each entry, or only for the longest match.
    MapCache(Option<Eid>),
    Database,
    Subscriptions,
    Locators,
    DynamicEids,
    Away,
    Sites,
    Subscribers,
    Nat,
    Bindings,
    /// Events without end: objects with `event`, `monotonic_ns` and the event's own fields. The
    /// first is `monitoring`, and `missed` stands for those that a slow reader lost.
    Monitor,
    Subscribe(EidPrefix),
    Unsubscribe(EidPrefix),
    Clear(Option<EidPrefix>),
    Reload,
    /// Answered only with an error. The connection closes when the new program starts.
    Restart,
}

/// Any number of rows, then one of the others, so that a table cut short is seen to be.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply<Row> {
    Row(Row),
    Done,
    Error(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    /// The configuration file, as an absolute path.
    pub config: PathBuf,
    pub roles: Vec<String>,
    pub uptime_seconds: u64,
    pub xtr_id: XtrId,
    pub site_id: SiteId,
    /// Those that can be used now.
    pub rlocs: Vec<IpAddr>,
    pub map_resolvers: Vec<ResolverRow>,
    /// Empty without NAT traversal.
    #[serde(default)]
    pub nat: Vec<NatRow>,
    pub sizes: Sizes,
    pub forwarding_threads: usize,
    /// The offloads in effect now.
    pub offloads: Vec<String>,
    /// Why the last reload was refused, if it was.
    pub reload_error: Option<String>,
    /// Present with `encapsulation = "vxlan-gpe"`.
    #[serde(default)]
    pub kernel_path: Option<KernelPathStatus>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KernelPathStatus {
    /// Why it is not running, if it is not.
    pub error: Option<String>,
    pub routes: usize,
    /// Pairs of a sender and a host of this site whose packets the kernel decapsulates.
    pub admissions: usize,
    /// What has sent packets by the TUN path lately.
    pub fallbacks: Vec<Fallback>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fallback {
    pub reason: String,
    pub fix: Option<String>,
}

/// Every counter by name, zero or not.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// Data packets and bytes.
    pub traffic: BTreeMap<String, u64>,
    /// Data packets dropped, by reason.
    pub drops: BTreeMap<String, u64>,
    /// Control messages, and the daemon's own errors.
    pub control: BTreeMap<String, u64>,
    /// Control messages not acted on, by reason.
    pub rejected: BTreeMap<String, u64>,
}

impl Request {
    /// The longest line that the daemon reads.
    pub const MAX_BYTES: usize = 1024;

    pub fn parse(line: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(line).map_err(|error| {
            format!("the daemon did not understand the request ({error}); is it another version?")
        })
    }
}

impl<Row: Serialize> Reply<Row> {
    pub fn append_to(&self, lines: &mut Vec<u8>) {
        serde_json::to_writer(&mut *lines, self).expect("rows have only string keys");
        lines.push(b'\n');
    }
}
