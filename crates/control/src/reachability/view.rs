//! The table of locators for `show`. Its field names are the JSON that users rely on.

use std::net::IpAddr;

use waypost_time::Moment;

use serde::{Deserialize, Serialize};

use crate::Router;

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

impl Router {
    pub fn locators(&self, now: Moment) -> Vec<LocatorRow> {
        let ours = self.cx.rlocs.iter().map(|rloc| LocatorRow {
            address: rloc.address,
            state: "local".to_owned(),
            round_trip_us: None,
            last_heard_seconds: None,
        });
        let paths = self
            .reachability
            .peers
            .iter()
            .filter(|&(&address, _)| !self.cx.is_own(address));
        ours.chain(paths.map(|(_, peer)| peer.row(now))).collect()
    }
}
