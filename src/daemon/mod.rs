//! `waypost run`: the driver that joins the control plane, the datapath and the host.

pub mod paths;
mod settings;

pub use settings::Settings;
