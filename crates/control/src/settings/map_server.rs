//! How a Map-Server is set up.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_wire::{EidPrefix, Key, MacLength, Nonce, SiteId, XtrId};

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
    /// Answers for the site even if its ETRs do not ask for that, for ETRs that discard ECMs.
    pub proxy_reply: bool,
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
