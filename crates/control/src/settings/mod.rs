//! How a router is set up. In every list of keys the first signs and any verifies.

mod etr;
mod itr;
mod map_server;
mod nat;
mod reachability;

pub use etr::*;
pub use itr::*;
pub use map_server::*;
pub use nat::*;
pub use reachability::*;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// Present for an ITR, a PITR or an RTR.
    pub itr: Option<ItrSettings>,
    pub etr: Option<EtrSettings>,
    pub map_server: Option<MapServerSettings>,
    pub reachability: ReachabilitySettings,
    pub nat: NatSettings,
    /// The most UDP payload in a control message, at least 512. The default fits any IPv6 path.
    pub message_size: usize,
    /// Only the RFCs' fixed timers: no early retransmissions, keepalives or restart notices.
    pub rfc_timers: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            itr: None,
            etr: None,
            map_server: None,
            reachability: ReachabilitySettings::default(),
            nat: NatSettings::default(),
            message_size: 1232,
            rfc_timers: false,
        }
    }
}
