//! How remote locators are monitored.

use std::time::Duration;

/// RFC 9301 §5.3 allows one Map-Request a second.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct ReachabilitySettings {
    /// RLOC-probing of the locators of mappings in use (RFC 9301 §7.1).
    pub probing: bool,
    /// Not 0. Traffic leaves a dead locator within `interval` × (`failures` + 1).
    pub interval: Duration,
    /// Probes in a row that go unanswered before a locator is down. Not 0.
    pub failures: u32,
    /// The router is a PETR or RTR, so it is a locator for prefixes that are not its own.
    pub serves_other_prefixes: bool,
    /// This and the next two trust the data header, so they are for closed networks only
    /// (RFC 9300 §4.1).
    pub echo_nonce: bool,
    pub locator_status_bits: bool,
    pub map_versions: bool,
}

impl ReachabilitySettings {
    /// Whether probes keep to RFC 9301 §5.3. An operator who chose another interval gets it, always.
    pub(crate) fn has_rfc_limits(&self) -> bool {
        self.interval == DEFAULT_INTERVAL
    }
}

impl Default for ReachabilitySettings {
    fn default() -> Self {
        Self {
            probing: true,
            interval: DEFAULT_INTERVAL,
            failures: 3,
            serves_other_prefixes: false,
            echo_nonce: false,
            locator_status_bits: false,
            map_versions: false,
        }
    }
}
