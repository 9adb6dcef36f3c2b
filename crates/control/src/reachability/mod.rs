//! Which remote locators can be reached.

mod settings;
mod view;

pub use settings::ReachabilitySettings;
pub use view::LocatorRow;
