//! The settings of the process itself: its identity, files, logs and metrics.

use std::net::IpAddr;

use tracing::level_filters::LevelFilter;

use super::reader::{Result, Table};
use super::roles::{Role, Roles};
use super::values::{Setting, choice};
use crate::daemon::Settings;

/// `sun_path`, less its terminator.
const MAX_SOCKET_PATH: usize = 107;

const LEVELS: [(&str, LevelFilter); 4] = [
    ("error", LevelFilter::ERROR),
    ("warn", LevelFilter::WARN),
    ("info", LevelFilter::INFO),
    ("debug", LevelFilter::DEBUG),
];

pub(super) fn read(root: &Table, roles: &Roles) -> Result<Settings> {
    let mut settings = Settings {
        roles: roles.names(),
        ..Settings::default()
    };
    roles.gate(root, &["xtr-id", "site-id"], Role::FORWARDING)?;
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

    roles.gate(root, &["listen"], &[Role::MapServer])?;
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
