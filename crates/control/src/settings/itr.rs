//! How an ITR is set up.

use std::net::IpAddr;
use std::time::Duration;

use waypost_wire::{Action, CONTROL_PORT, EidPrefix, Key, Locator, Nonce};

use crate::pubsub::{self, NoncePolicy};

#[derive(Clone, Debug, PartialEq)]
pub struct ItrSettings {
    /// In order of preference.
    pub resolvers: Vec<Resolver>,
    /// Subscribed to at start, and never ended for being idle.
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
    /// One nonce for all prefixes (RFC 9437 §5). Needs a pre-shared key, and exactly one
    /// Map-Resolver, which has the same setting.
    pub single_nonce: bool,
    /// The most learned map-cache entries.
    pub cache_limit: usize,
    /// The least time between requests for one prefix (RFC 9301 §5.3).
    pub request_interval: Duration,
    /// How often a subscription is refreshed. A Map-Server that has lost it can go unnoticed for
    /// this long.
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

const SHORTEST_RETRY: Duration = Duration::from_millis(100);

impl ItrSettings {
    pub(crate) fn nonce_policy(&self) -> &'static dyn NoncePolicy {
        pubsub::nonce_policy(self.single_nonce)
    }

    pub(crate) fn resolver(&self, address: IpAddr) -> Option<&Resolver> {
        self.resolvers.iter().find(|known| known.address == address)
    }

    pub(crate) fn subscribes(&self) -> bool {
        self.resolvers.iter().any(Resolver::subscribes)
    }

    pub(crate) fn retry_interval(&self) -> Duration {
        self.request_interval.max(SHORTEST_RETRY)
    }
}
