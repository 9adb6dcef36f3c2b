//! The rows of `show`'s tables. Their field names are the JSON that users rely on.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use waypost_map_cache::{Forwarding, Mapping, Origin};
use waypost_time::Moment;
use waypost_wire::{Action, EidPrefix, Locator, Rloc, XtrId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MappingRow {
    pub prefix: IpNet,
    pub instance_id: u32,
    /// `encapsulate`, or the negative action.
    pub action: String,
    /// Why the mapping is negative, if the Map-Server said.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub origin: String,
    pub uptime_seconds: u64,
    /// Absent for an entry that is static or kept current by a subscription.
    pub expires_seconds: Option<u64>,
    pub locators: Vec<MappingLocator>,
    /// `kernel` or `tun`, for an entry with locators in `show map-cache`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// Why it is `tun`, on a router that has the kernel path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_reason: Option<String>,
    /// The locators that hold no address to send to, as text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unusable_locators: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MappingLocator {
    pub address: IpAddr,
    pub priority: u8,
    pub weight: u8,
    pub up: bool,
    /// The locator as its record has it, if that is more than `address`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lcaf: Option<String>,
}

impl MappingLocator {
    /// Those of a registration's locators that name an ETR.
    pub(crate) fn usable(locators: &[Locator]) -> Vec<Self> {
        let row = |locator: &Locator| {
            let rloc = Rloc::from(&locator.address);
            Some(Self {
                address: rloc.etr()?,
                priority: locator.priority,
                weight: locator.weight,
                up: locator.reachable,
                lcaf: (!matches!(rloc, Rloc::Ip(_))).then(|| rloc.to_string()),
            })
        };
        locators.iter().filter_map(row).collect()
    }

    pub(crate) fn unusable(locators: &[Locator]) -> Vec<String> {
        let rlocs = locators.iter().map(|locator| Rloc::from(&locator.address));
        let unusable = rlocs.filter(|rloc| rloc.etr().is_none());
        unusable.map(|rloc| rloc.to_string()).collect()
    }
}

impl MappingRow {
    /// Needs only a snapshot, so a large cache can be shown away from the control task.
    pub fn new(prefix: EidPrefix, mapping: &Mapping, now: Moment) -> Self {
        let (action, locators) = match &mapping.forwarding {
            Forwarding::Encapsulate(set) => ("encapsulate", set.locators()),
            Forwarding::Negative(action) => (action_name(*action), &[][..]),
        };
        let (origin, expires) = match mapping.origin {
            Origin::Static => ("static", false),
            Origin::Reply | Origin::ReplyEtrCantSign => ("map-reply", true),
            Origin::Subscription => ("subscription", false),
            Origin::Unsolicited => ("unsolicited", true),
        };
        let expiry = mapping.updated + minutes(mapping.ttl_minutes);
        Self {
            prefix: prefix.net(),
            instance_id: prefix.instance().0,
            path: None,
            path_reason: None,
            action: action.to_owned(),
            reason: (mapping.origin == Origin::ReplyEtrCantSign)
                .then(|| "no ETR of that site has LISP-SEC".to_owned()),
            origin: origin.to_owned(),
            uptime_seconds: now.since(mapping.learned).as_secs(),
            expires_seconds: expires.then(|| expiry.since(now).as_secs()),
            locators: (locators.iter())
                .map(|locator| MappingLocator {
                    address: locator.path.address(),
                    priority: locator.priority,
                    weight: locator.weight,
                    up: locator.routable && locator.path.is_reachable(),
                    lcaf: locator.lcaf.as_ref().map(ToString::to_string),
                })
                .collect(),
            unusable_locators: (mapping.locator_set().iter())
                .flat_map(|set| set.unusable())
                .map(Rloc::to_string)
                .collect(),
        }
    }
}

/// A record's TTL as a time. All ones leaves it to the receiver (RFC 9301 §5.4): a day.
pub(crate) fn minutes(ttl: u32) -> Duration {
    Duration::from_secs(
        60 * if ttl == u32::MAX {
            24 * 60
        } else {
            u64::from(ttl)
        },
    )
}

fn action_name(action: Action) -> &'static str {
    match action {
        Action::NoAction => "no-action",
        Action::NativelyForward => "natively-forward",
        Action::SendMapRequest => "send-map-request",
        Action::Drop | Action::Unassigned(_) => "drop",
        Action::PolicyDenied => "policy-denied",
        Action::AuthFailure => "auth-failure",
    }
}

/// One of an ITR's subscriptions, or its attempt at one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SubscriptionRow {
    pub prefix: IpNet,
    pub instance_id: u32,
    /// `pending`, `transferring`, `active`, `stale`, `covered`, `plain` or `refused`.
    pub state: String,
    /// Why it is not simply active.
    pub reason: Option<String>,
    /// `miss`, `configuration`, `command`, `delegation` or `map-server`.
    pub origin: String,
    pub map_server: Option<IpAddr>,
    pub uptime_seconds: Option<u64>,
    pub publications: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ResolverRow {
    pub address: IpAddr,
    /// `unknown`, `up` or `silent`.
    pub state: String,
    /// Whether new requests go here.
    pub in_use: bool,
    pub pubsub: bool,
    pub lisp_sec: bool,
}

/// A prefix at the Map-Server: registered by one xTR, or only configured.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SiteRow {
    pub site: String,
    pub prefix: IpNet,
    pub instance_id: u32,
    /// `registered`, `superseded` or `unregistered`.
    pub state: String,
    /// Why the site's last Map-Register was refused, if it was.
    pub reason: Option<String>,
    /// Map-Registers of the site were lately refused because their nonces are random.
    #[serde(default)]
    pub random_nonces: bool,
    /// An xTR-ID that two routers have, of which the one in this site is refused.
    #[serde(default)]
    pub shared_xtr_id: Option<XtrId>,
    pub registered_by: Option<IpAddr>,
    pub xtr_id: Option<XtrId>,
    pub uptime_seconds: Option<u64>,
    pub expires_seconds: Option<u64>,
    pub locators: Vec<MappingLocator>,
    /// The locators that hold no address to send to, as text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unusable_locators: Vec<String>,
}

/// A subscription at the Map-Server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SubscriberRow {
    pub xtr_id: XtrId,
    pub prefix: IpNet,
    pub instance_id: u32,
    pub rlocs: Vec<IpAddr>,
    /// `active`, `transferring` or `unacknowledged`.
    pub state: String,
    /// `request`, `configuration` or `locked`.
    pub origin: String,
    pub uptime_seconds: u64,
    /// Present for a temporary subscription.
    pub expires_seconds: Option<u64>,
    pub carved_out: Vec<IpNet>,
}

/// A configured prefix, or a dynamic host that is here.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DatabaseRow {
    pub prefix: IpNet,
    pub instance_id: u32,
    /// `configuration` or `dynamic`.
    pub origin: String,
    /// `registered` if any Map-Server has confirmed it, or else `pending`, `refused`,
    /// `superseded` or `inactive`.
    pub state: String,
    /// Why it is not registered.
    pub reason: Option<String>,
    pub ttl_minutes: u32,
    pub locators: Vec<MappingLocator>,
    pub map_servers: Vec<RegistrationRow>,
}

/// Where a prefix stands with one Map-Server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RegistrationRow {
    pub address: IpAddr,
    /// `registered`, `pending`, `refused` or `superseded`.
    pub state: String,
    pub reason: Option<String>,
}

/// A dynamic host that is here.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DynamicEidRow {
    pub address: IpAddr,
    pub instance_id: u32,
    pub interface: String,
    /// `present`, `probing`, `static`, or `duplicate` if another site has it too and is used.
    pub state: String,
    pub uptime_seconds: u64,
    /// Absent for a static host that has not been heard.
    pub last_heard_seconds: Option<u64>,
    /// The RLOCs of another site that has the same address, or lately had.
    #[serde(default)]
    pub also_at: Vec<IpAddr>,
}

/// A host or a prefix that has moved to another site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AwayRow {
    pub prefix: IpNet,
    pub instance_id: u32,
    /// Where it was last known to be.
    pub locators: Vec<IpAddr>,
    pub away_seconds: u64,
}

/// One of this router's locators, or one that the map-cache names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LocatorRow {
    pub address: IpAddr,
    /// `local`, `up`, `down`, `silent` (not answering, and used only for want of another) or `unprobed`.
    pub state: String,
    pub round_trip_us: Option<u64>,
    /// Since it last answered.
    pub last_heard_seconds: Option<u64>,
}

/// Part of a table that may be too large to copy at once.
#[derive(Clone, Debug)]
pub struct Page<Row> {
    pub rows: Vec<Row>,
    /// Where the next page starts, unless this is the last.
    pub next: Option<Cursor>,
}

/// A place in a table. The default is its start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    pub(crate) prefix: Option<EidPrefix>,
    pub(crate) index: usize,
}

/// The most table entries that one page covers.
pub(crate) const PAGE: usize = 500;

/// How full the tables are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sizes {
    pub map_cache: usize,
    pub subscriptions: usize,
    pub pending_requests: usize,
    pub registrations: usize,
    pub subscribers: usize,
    #[serde(default)]
    pub bindings: usize,
}
