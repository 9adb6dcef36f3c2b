//! Applies a new configuration whole, or not at all.

use sd_notify::NotifyState;
use waypost_control::Input;

use super::driver::Daemon;
use super::events::Notice;
use super::forwarder::check_privileges;
use super::{Error, tell_systemd};
use crate::config::{self, Config};

impl Daemon {
    pub fn reload(&mut self, loaded: Result<Config, config::Error>) -> Result<(), String> {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            tell_systemd(&[NotifyState::Reloading, now]);
        }
        let applied = loaded
            .map_err(Error::from)
            .and_then(|config| self.apply(config));
        self.reload_error = applied.err().map(|error| error.to_string());
        tell_systemd(&[NotifyState::Ready]);
        match &self.reload_error {
            None => {
                self.tally.reloads += 1;
                tracing::info!("reloaded");
                self.events.announce(Notice::Reloaded);
                Ok(())
            }
            Some(error) => {
                self.tally.reloads_refused += 1;
                tracing::error!(error, "reload refused; the old configuration keeps running");
                self.events.announce(Notice::ReloadRefused {
                    error: error.clone(),
                });
                Err(format!("{error}\nthe old configuration keeps running"))
            }
        }
    }

    fn apply(&mut self, mut new: Config) -> Result<(), Error> {
        if let Some(setting) = fixed_setting_changed(&self.config, &new) {
            return Err(Error::NeedsRestart(setting));
        }
        check_privileges(&new.host)?;
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.reconfigure(&self.config, &new, &self.router.snapshot())?;
            if let Err(error) = self.port.set_mark(new.host.table) {
                tracing::warn!(%error, "cannot mark control messages");
            }
        }
        if let (Some(old), Some(new)) = (&self.config.control.etr, &mut new.control.etr) {
            new.first_nonce = old.first_nonce;
        }
        self.log.set_level(new.daemon.log_level);
        self.handle(Input::Reconfigure(Box::new(new.control.clone())));
        self.describe_host();
        self.config = new;
        Ok(())
    }
}

fn fixed_setting_changed(old: &Config, new: &Config) -> Option<&'static str> {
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
