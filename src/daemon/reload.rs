//! Applies a new configuration whole, or not at all.
//!
//! The host changes first, and the control plane once the routes and rules are in place: nothing
//! is registered before it can be delivered, and no tenant's packet meets the main table. The
//! reading and the waiting are done away from the control task.

use std::io;

use sd_notify::NotifyState;
use waypost_config::Config;
use waypost_control::Input;
use waypost_linux::Installed;

use super::driver::Daemon;
use super::events::Notice;
use super::forwarder::check_privileges;
use super::operators::Control;
use super::{Error, tell_systemd};

impl Control {
    /// The inner error is the reason for refusing the file.
    pub async fn reload(&self) -> io::Result<Result<(), String>> {
        let path = self.config.lock().await;
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            tell_systemd(&[NotifyState::Reloading, now]);
        }
        let loaded = Config::load(&path);
        let outcome = match self.ask(|daemon| daemon.prepare_host(loaded?)).await? {
            Ok((config, installed)) => {
                if let Some(installed) = installed {
                    let _ = installed.await;
                }
                Ok(self.ask(|daemon| daemon.adopt(config)).await?)
            }
            Err(error) => Err(self.ask(move |daemon| daemon.refuse(&error)).await?),
        };
        tell_systemd(&[NotifyState::Ready]);
        Ok(outcome)
    }
}

impl Daemon {
    /// All that can fail.
    fn prepare_host(&mut self, new: Config) -> Result<(Config, Option<Installed>), Error> {
        if let Some(setting) = fixed_setting_changed(&self.config, &new) {
            return Err(Error::NeedsRestart(setting));
        }
        check_privileges(&new.host)?;
        let Some(forwarder) = &mut self.forwarder else {
            return Ok((new, None));
        };
        let installed = forwarder.reconfigure(&self.config, &new, self.router.snapshot())?;
        if let Err(error) = self.port.set_mark(new.host.table) {
            tracing::warn!(%error, "cannot mark control messages");
        }
        Ok((new, Some(installed)))
    }

    fn adopt(&mut self, mut new: Config) {
        if let (Some(old), Some(new)) = (&self.config.control.etr, &mut new.control.etr) {
            new.first_nonce = old.first_nonce;
        }
        self.log.set_level(new.daemon.log_level);
        self.handle(Input::Reconfigure(Box::new(new.control.clone())));
        self.describe_host();
        self.config = new;
        self.warn_of_weak_settings();
        self.reload_error = None;
        self.tally.reloads += 1;
        tracing::info!("reloaded");
        self.events.announce(Notice::Reloaded);
    }

    fn refuse(&mut self, error: &Error) -> String {
        let error = error.to_string();
        self.reload_error = Some(error.clone());
        self.tally.reloads_refused += 1;
        tracing::error!(error, "reload refused; the old configuration keeps running");
        let answer = format!("{error}\nthe old configuration keeps running");
        self.events.announce(Notice::ReloadRefused { error });
        answer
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
