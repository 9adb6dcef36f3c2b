//! The rows of `show nat` and `show bindings`. Their field names are JSON that users rely on.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use waypost_wire::XtrId;

/// What NAT traversal has found on one RLOC.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NatRow {
    pub rloc: IpAddr,
    /// `behind-nat`, `public`, `checking`, or `unchecked` if no server answers Info-Requests.
    pub state: String,
    pub public_address: Option<IpAddr>,
    /// The port that the relay sends to.
    pub public_port: Option<u16>,
    /// The relay that is registered in this RLOC's place.
    pub relay: Option<IpAddr>,
    /// Whether that relay is known to have our binding.
    pub bound: bool,
    pub offered_relays: Vec<IpAddr>,
}

/// A prefix that a relay reaches through a NAT.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BindingRow {
    pub prefix: IpNet,
    pub instance_id: u32,
    pub xtr_id: XtrId,
    pub public_address: IpAddr,
    pub public_port: u16,
    pub uptime_seconds: u64,
    pub expires_seconds: u64,
}
