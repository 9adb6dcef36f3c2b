//! The Linux host: its interfaces, and the routes and rules that lead packets into the tunnel.

mod settings;

pub use settings::{Instance, PRIORITIES, Rloc, RlocSource, Settings, TABLES, Tenant};
