//! The ETR's tables for `show`. Their field names are the JSON that users rely on.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::MappingLocator;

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
    /// `present`, `probing` or `static`.
    pub state: String,
    pub uptime_seconds: u64,
    /// Absent for a static host that has not been heard.
    pub last_heard_seconds: Option<u64>,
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
