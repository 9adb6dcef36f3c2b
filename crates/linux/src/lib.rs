//! The Linux host: its interfaces, and the routes and rules that lead packets into the tunnel.

mod checks;
mod device;
mod interfaces;
mod keeper;
mod neighbour;
pub mod netlink;
mod plan;
pub mod roaming;
mod route;
mod routing;
mod rule;
mod settings;
mod watcher;

pub use checks::{Problem, missing_privileges, problems};
pub use interfaces::{Interface, InterfaceAddress, Interfaces, Uplink};
pub use neighbour::NeighbourCache;
pub use routing::{Installed, Routing};
pub use settings::{Instance, PRIORITIES, Rloc, RlocSource, Settings, TABLES, Tenant};
pub use watcher::{Changes, Watcher};
