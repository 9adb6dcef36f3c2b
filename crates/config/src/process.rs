//! The settings of the process itself: its identity, files, logs and metrics.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use tracing::level_filters::LevelFilter;
use waypost_wire::{SiteId, XtrId};

use super::reader::{Result, Setting, Table};
use super::roles::{Role, Roles};
use super::values::choice;

/// `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;

const LEVELS: [(&str, LevelFilter); 4] = [
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
];

#[derive(Clone, Debug, PartialEq)]
pub struct ProcessSettings {
    /// As `show status` lists them.
    pub roles: Vec<String>,
    /// Without one, the ID that was generated with the state directory is used.
    pub xtr_id: Option<XtrId>,
    pub site_id: SiteId,
    /// `None`, here and below, leaves the choice to the daemon.
    pub state_dir: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
    /// Where port 4342 is bound. Empty means every address.
    pub listen: Vec<IpAddr>,
    pub metrics: Option<SocketAddr>,
    pub log_level: LevelFilter,
    pub log_json: bool,
}

impl Default for ProcessSettings {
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

pub(super) fn read(root: &Table, roles: &Roles) -> Result<ProcessSettings> {
    let mut settings = ProcessSettings {
        roles: roles.names(),
        ..ProcessSettings::default()
    };
    roles.require_for(root, &["xtr-id", "site-id"], Role::FORWARDING)?;
    root.set("xtr-id", &mut settings.xtr_id)?;
    root.set("site-id", &mut settings.site_id)?;
    root.set("state-dir", &mut settings.state_dir)?;
    root.set("control-socket", &mut settings.control_socket)?;
    if settings
        .control_socket
        .as_ref()
        .is_some_and(|path| path.as_os_str().len() > MAX_SOCKET_PATH)
    {
        return Err(root
            .error_at(
                "control-socket",
                format!("a socket's path is at most {MAX_SOCKET_PATH} bytes long"),
            )
            .fix("choose a shorter one"));
    }

    roles.require_for(root, &["listen"], &[Role::MapServer])?;
    settings.listen = root.filled_list("listen", IpAddr::read)?;
    settings.listen.sort_unstable();
    settings.listen.dedup();
    if roles.any(Role::FORWARDING) && !settings.listen.is_empty() {
        return Err(root
            .error_at("listen", "a router that forwards listens on every address")
            .fix("remove `listen`, or run the Map-Server by itself"));
    }

    root.section("metrics", |table| {
        settings.metrics = Some(table.require("listen")?);
        Ok(())
    })?;
    root.section("log", |table| {
        table.set_with("level", &mut settings.log_level, choice(&LEVELS))?;
        table.set_with(
            "format",
            &mut settings.log_json,
            choice(&[("text", false), ("json", true)]),
        )
    })?;
    Ok(settings)
}
