//! The table of locators for `show`. Its field names are the JSON that users rely on.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One of this router's locators, or one that the map-cache names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LocatorRow {
    pub address: IpAddr,
    /// `local`, `up`, `down`, `silent` (not answering, but used for want of another) or `unprobed`.
    pub state: String,
    pub round_trip_us: Option<u64>,
    /// Since it last answered.
    pub last_heard_seconds: Option<u64>,
}
