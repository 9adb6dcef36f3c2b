//! What a reload may change, and the record of how reloads went.

use waypost_config::Config;

#[derive(Default)]
pub struct ReloadRecord {
    pub applied: u64,
    pub refused: u64,
    /// Why the last reload was refused, if it was.
    pub error: Option<String>,
}

/// The first of the settings that differ and that need a restart.
pub fn fixed_setting_changed(old: &Config, new: &Config) -> Option<&'static str> {
    let threads = old.datapath.threads != new.datapath.threads;
    let (old, new) = (&old.daemon, &new.daemon);
    let settings = [
        ("`roles`", old.roles != new.roles),
        ("`xtr-id`", old.xtr_id != new.xtr_id),
        ("`site-id`", old.site_id != new.site_id),
        ("`state-dir`", old.state_dir != new.state_dir),
        ("`control-socket`", old.control_socket != new.control_socket),
        ("`listen`", old.listen != new.listen),
        ("[metrics]", old.metrics != new.metrics),
        ("`format` in [log]", old.log_json != new.log_json),
        ("`threads` in [forwarding]", threads),
    ];
    settings
        .into_iter()
        .find_map(|(name, changed)| changed.then_some(name))
}
