//! The Linux host: its interfaces, the routes and rules that lead packets into the tunnel, and the
//! hosts that come and go on its links.
//!
//! | Module | Its job |
//! |---|---|
//! | [`netlink`] | The project's one rtnetlink client |
//! | `interfaces`, `route`, `nexthop`, `rule`, `neighbour`, `device` | The kernel's objects, read and written |
//! | `watcher` | Follows the interfaces, on the control task |
//! | `main_table` | Follows the few routes of the main table that the layout depends on |
//! | `uplink_finder` | Asks the kernel which uplink leads to a locator |
//! | `layout` | Computes the routes and rules that the settings call for. It makes no system call |
//! | `installer`, `installed` | A thread that brings the kernel into line with the layout, and keeps it so |
//! | `routing` | The control task's handle on that thread |
//! | `checks` | What about the host would lose packets, for the log and for `doctor` |
//! | [`kernel_path`] | Forwarding by the kernel's VXLAN-GPE device |
//! | [`roaming`] | ARP and ND for dynamic EIDs |
//!
//! The daemon writes no setting of an interface that it did not create, and touches no route or
//! rule that does not carry one of its two protocol numbers.

mod checks;
mod device;
mod installed;
mod installer;
mod interfaces;
pub mod kernel_path;
mod layout;
mod main_table;
mod neighbour;
pub mod netlink;
mod nexthop;
pub mod roaming;
mod route;
mod routing;
mod rule;
mod settings;
mod uplink_finder;
mod watcher;

pub use checks::{
    Problem, firewall_problems, foreign_rules, missing_privileges, problems, shell_word,
};
pub use interfaces::{Interface, InterfaceAddress, Interfaces, Uplink};
pub use neighbour::NeighbourCache;
pub use routing::{Installed, Routing};
pub use settings::{
    HostSettings, Instance, KernelPathSettings, PRIORITIES, Rloc, RlocSource,
    SHORTEST_PRIVATE_PREFIX, TABLES, Tenant,
};
pub use uplink_finder::UplinkFinder;
pub use watcher::{HostChanges, Watcher};
