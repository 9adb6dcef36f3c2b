//! The Linux host: its interfaces, the routes and rules that lead packets into the tunnel, and the
//! hosts that come and go on its links.
//!
//! | Module | Its job |
//! |---|---|
//! | [`netlink`] | The project's one rtnetlink client |
//! | `interfaces`, `route`, `rule`, `neighbour`, `device` | The kernel's objects, read and written |
//! | `watcher` | Follows the kernel's notifications, on the control task |
//! | `layout` | Computes the routes and rules that the settings call for. It makes no system call |
//! | `installer` | A thread that brings the kernel into line with the layout, and keeps it so |
//! | `routing` | The control task's handle on that thread |
//! | `checks` | What about the host would lose packets, for the log and for `doctor` |
//! | [`roaming`] | ARP and ND for dynamic EIDs |
//!
//! The daemon writes no setting of an interface that it did not create, and touches no route or
//! rule that does not carry its own protocol number.

mod checks;
mod device;
mod installer;
mod interfaces;
mod layout;
mod neighbour;
pub mod netlink;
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
pub use settings::{HostSettings, Instance, PRIORITIES, Rloc, RlocSource, TABLES, Tenant};
pub use watcher::{HostChanges, Watcher};
