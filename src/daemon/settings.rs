//! The settings that belong to the process itself.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;
use waypost_wire::{SiteId, XtrId};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// As `show status` lists them.
    pub roles: Vec<String>,
    /// Without one, the ID that was generated with the state directory is used.
    pub xtr_id: Option<XtrId>,
    pub site_id: SiteId,
    /// `None`, here and below, leaves the choice to [`super::paths`].
    pub state_dir: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    /// Where port 4342 is bound. Empty means every address.
    pub listen: Vec<IpAddr>,
    pub metrics: Option<SocketAddr>,
    pub log_level: LevelFilter,
    pub log_json: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            roles: Vec::new(),
            xtr_id: None,
            site_id: SiteId(0),
            state_dir: None,
            control_socket: None,
            listen: Vec::new(),
            metrics: None,
            log_level: LevelFilter::INFO,
            log_json: false,
        }
    }
}
