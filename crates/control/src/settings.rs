//! How a router is set up. In every list of keys the first signs and any verifies.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_wire::{
    Action, CONTROL_PORT, EidPrefix, Key, Locator, MacLength, Nonce, SiteId, XtrId,
};

use crate::{EtrSettings, ReachabilitySettings};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Present for an ITR, a PITR or an RTR.
    pub itr: Option<ItrSettings>,
    pub etr: Option<EtrSettings>,
    pub map_server: Option<MapServerSettings>,
    pub reachability: ReachabilitySettings,
    /// The most UDP payload in a control message, at least 512. The default fits any IPv6 path.
    pub message_size: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            itr: None,
            etr: None,
            map_server: None,
            reachability: ReachabilitySettings::default(),
            message_size: 1232,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ItrSettings {
    /// In order of preference.
    pub resolvers: Vec<Resolver>,
    /// Subscribed to at start, and for good.
    pub subscribe: Vec<EidPrefix>,
    pub static_mappings: Vec<StaticMapping>,
    /// Where packets go that would otherwise be forwarded natively.
    pub petrs: Vec<Locator>,
    /// Sets the PITR bit in requests.
    pub proxy: bool,
    /// The UDP port that answers come to. Only `lig` changes it.
    pub port: u16,
    /// Asks each Map-Resolver at start to drop what it holds for this xTR-ID.
    pub clear_at_start: bool,
    /// One nonce for all prefixes (RFC 9437 §5). Needs one Map-Resolver, set likewise, and a
    /// pre-shared key.
    pub single_nonce: bool,
    /// The most learned map-cache entries.
    pub cache_limit: usize,
    /// The least time between requests for one prefix (RFC 9301 §5.3).
    pub request_interval: Duration,
    /// How often a subscription is confirmed anew, and so how long a forgetful Map-Server goes
    /// unnoticed.
    pub refresh_interval: Duration,
    /// A subscription made on a miss ends after this long without a packet.
    pub idle_timeout: Duration,
    pub accept_smr: bool,
    /// The least time between SMR-invoked requests for one prefix (RFC 9301 §6.1).
    pub smr_interval: Duration,
}

impl Default for ItrSettings {
    fn default() -> Self {
        Self {
            resolvers: Vec::new(),
            subscribe: Vec::new(),
            static_mappings: Vec::new(),
            petrs: Vec::new(),
            proxy: false,
            port: CONTROL_PORT,
            clear_at_start: true,
            single_nonce: false,
            cache_limit: 2_000_000,
            request_interval: Duration::from_secs(1),
            refresh_interval: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(15 * 60),
            accept_smr: true,
            smr_interval: Duration::from_secs(3),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Resolver {
    pub address: IpAddr,
    /// Pre-shared PubSubKeys.
    pub pubsub_keys: Vec<Key>,
    /// With these every request is protected by LISP-SEC (RFC 9303), and the PubSubKey is derived
    /// from its one-time key (RFC 9437 §7.1).
    pub lisp_sec_keys: Vec<Key>,
    /// Subscribes on a miss when there is a key of either kind. True by default.
    pub pubsub: bool,
    /// Accepts publications, under `pubsub_keys`, for subscriptions configured at the Map-Server
    /// with this initial nonce.
    pub accept_unsolicited: Option<Nonce>,
    /// Subscribes without a key, and takes Map-Notifies that have no MAC and repeat the request's
    /// nonce, as lispers.net sends them. Whoever sees a request can then redirect its traffic.
    pub accept_unauthenticated: bool,
}

impl Resolver {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            pubsub_keys: Vec::new(),
            lisp_sec_keys: Vec::new(),
            pubsub: true,
            accept_unsolicited: None,
            accept_unauthenticated: false,
        }
    }

    pub fn subscribes(&self) -> bool {
        let keyed = !self.pubsub_keys.is_empty() || !self.lisp_sec_keys.is_empty();
        self.pubsub && (keyed || self.accept_unauthenticated)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct StaticMapping {
    pub prefix: EidPrefix,
    pub locators: Vec<Locator>,
    /// What to do when there are no locators.
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MapServerSettings {
    pub sites: Vec<Site>,
    /// Who may subscribe. The first entry that matches a request applies.
    pub subscribers: Vec<Subscriber>,
    pub subscriptions: Vec<ConfiguredSubscription>,
    /// Prefixes whose requests are passed on to other Map-Servers.
    pub delegations: Vec<Delegation>,
    /// Map-Resolvers that check requests and pass them on to this server.
    pub trusted_resolvers: Vec<TrustedResolver>,
    /// Answers plain requests from outside the subscriber list too.
    pub answer_anyone: bool,
    /// One nonce per xTR-ID for all prefixes (RFC 9437 §5).
    pub single_nonce: bool,
    /// How long a registration lasts without a refresh (RFC 9301 §8.2).
    pub registration_timeout: Duration,
    /// How long after a start sites are given to register before their absence is published.
    pub restart_grace: Duration,
    /// The life of a subscription to unregistered space, and the TTL outside every site.
    pub temporary_ttl: Duration,
    /// The first wait for a Map-Notify-Ack (RFC 9301 §5.7).
    pub retransmit_interval: Duration,
    /// Map-Notifies a second to one xTR.
    pub notify_rate_per_xtr: u32,
    /// Map-Notifies a second to all xTRs.
    pub notify_rate: u32,
    /// Map-Replies a second to one address.
    pub reply_rate: u32,
    pub max_registrations: usize,
    pub max_subscriptions: usize,
    pub max_subscriptions_per_xtr: usize,
}

impl Default for MapServerSettings {
    fn default() -> Self {
        Self {
            sites: Vec::new(),
            subscribers: Vec::new(),
            subscriptions: Vec::new(),
            delegations: Vec::new(),
            trusted_resolvers: Vec::new(),
            answer_anyone: true,
            single_nonce: false,
            registration_timeout: Duration::from_secs(180),
            restart_grace: Duration::from_secs(75),
            temporary_ttl: Duration::from_secs(15 * 60),
            retransmit_interval: Duration::from_secs(3),
            notify_rate_per_xtr: 50_000,
            notify_rate: 1_000_000,
            reply_rate: 1000,
            max_registrations: 4_000_000,
            max_subscriptions: 1_000_000,
            max_subscriptions_per_xtr: 100_000,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    /// Unique among the sites.
    pub name: String,
    pub prefixes: Vec<EidPrefix>,
    pub keys: Vec<Key>,
    /// Refuses a Map-Register whose nonce does not advance. True by default; ETRs that predate
    /// RFC 9301 need it off.
    pub replay_check: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Subscriber {
    /// A request's source and its ITR-RLOCs must be in these. Empty admits any address.
    pub rlocs: Vec<IpNet>,
    pub xtr_id: Option<XtrId>,
    pub site_id: Option<SiteId>,
    /// What it may read. Empty admits everything.
    pub prefixes: Vec<EidPrefix>,
    pub pubsub_keys: Vec<Key>,
    /// Unwrap the one-time keys of its LISP-SEC requests.
    pub lisp_sec_keys: Vec<Key>,
    pub mac_length: MacLength,
    /// Takes requests that have an xTR-ID and no Site-ID, and acks without a MAC, as lispers.net
    /// sends them.
    pub lenient: bool,
}

/// A subscription that exists without being asked for (RFC 9437 §5).
#[derive(Clone, Debug, PartialEq)]
pub struct ConfiguredSubscription {
    pub prefix: EidPrefix,
    pub xtr_id: XtrId,
    /// Not empty.
    pub rlocs: Vec<IpAddr>,
    /// The first publication carries this plus one.
    pub initial_nonce: Nonce,
    /// Not empty.
    pub pubsub_keys: Vec<Key>,
    /// The xTR may neither change nor end it.
    pub locked: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Delegation {
    pub prefixes: Vec<EidPrefix>,
    pub map_server: IpAddr,
    /// Wraps one-time keys on the way there.
    pub lisp_sec_keys: Vec<Key>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TrustedResolver {
    pub address: IpAddr,
    /// What it delegates to this server; answers stay inside. Empty means the sites' prefixes.
    pub prefixes: Vec<EidPrefix>,
    pub lisp_sec_keys: Vec<Key>,
}
