//! How remote locators are monitored.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct ReachabilitySettings {
    /// RLOC-probing of the locators of mappings in use (RFC 9301 §7.1).
    pub probing: bool,
    /// Not 0. Traffic leaves a dead locator within `interval` × (`failures` + 1).
    pub interval: Duration,
    /// Probes in a row that go unanswered before a locator is down. Not 0.
    pub failures: u32,
    /// This and the next two trust the data header, so they are for closed networks only
    /// (RFC 9300 §4.1).
    pub echo_nonce: bool,
    pub locator_status_bits: bool,
    pub map_versions: bool,
}

impl Default for ReachabilitySettings {
    fn default() -> Self {
        Self {
            probing: true,
            interval: Duration::from_secs(1),
            failures: 3,
            echo_nonce: false,
            locator_status_bits: false,
            map_versions: false,
        }
    }
}
