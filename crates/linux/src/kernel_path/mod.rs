//! The kernel path: the daemon decides, and the kernel's VXLAN-GPE device forwards.
//!
//! The TUN path stays the whole router, and the kernel only repeats its decisions. The first
//! packets of any flow go by the TUN path, which reports them as `Observation`s:
//!
//! - For a packet that it has encapsulated, `sender` adds a route into the device, once `locators`
//!   has seen a `probe` answered. `destinations` says how wide the route may be, and `routes` and
//!   `fib` put it into the kernel.
//! - For a VXLAN-GPE packet that it has admitted, `admissions` lets the next ones through the
//!   `filter` to the device.
//!
//! Both then follow the control plane's stream of `Change`s, and drop what has been idle. All of
//! this runs on the control task, so the kernel has a change before it is acknowledged. The rules
//! that lead to these routes are part of the `layout`.

mod admissions;
mod attributes;
mod destinations;
mod device;
mod fib;
mod filter;
mod host;
mod locators;
mod names;
mod nftables;
mod probe;
mod reason;
mod redirect;
mod routes;
mod running;
mod sender;

use std::io;
use std::time::{Duration, Instant};

use waypost_map_cache::{Change, LocatorSet, Observation, Snapshot};
use waypost_wire::EidPrefix;

use self::destinations::Destinations;
pub use self::device::Traffic;
use self::host::Host;
pub use self::names::{DEVICE, PORT, table};
pub use self::reason::Reason;
pub use self::redirect::Redirect;
use self::running::Running;
use self::sender::Inputs;
use crate::interfaces::Interfaces;
use crate::settings::{HostSettings, KernelPathSettings};

/// The wait before another try, after the kernel has refused something.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// It never fails: while the kernel refuses, everything goes by the TUN path. Dropping it removes
/// all that it has installed.
pub struct KernelPath {
    inputs: Inputs,
    /// Or why not, and when to try again.
    running: Result<Running, (String, Instant)>,
    /// From a failure until the next try.
    redirect: Option<Redirect>,
    /// Of the devices that have been removed.
    earlier_traffic: Traffic,
}

pub struct Status {
    /// Why the kernel path is not running.
    pub error: Option<String>,
    pub routes: usize,
    pub admissions: usize,
    /// Why packets have gone by the TUN path lately.
    pub reasons: Vec<Reason>,
}

impl KernelPath {
    /// Call [`remove_leftovers`] first.
    pub fn start(
        settings: KernelPathSettings,
        host: &HostSettings,
        interfaces: &Interfaces,
        snapshot: Snapshot,
    ) -> Self {
        let mut destinations = Destinations::default();
        destinations.snapshot = snapshot;
        let host = Host::new(host, interfaces);
        let mut path = Self {
            inputs: Inputs {
                settings,
                host,
                destinations,
            },
            running: Err((String::new(), Instant::now())),
            redirect: None,
            earlier_traffic: Traffic::default(),
        };
        path.try_to_run();
        path
    }

    pub fn reconfigure(
        &mut self,
        settings: KernelPathSettings,
        host: &HostSettings,
        interfaces: &Interfaces,
    ) {
        if settings != self.inputs.settings || *host != self.inputs.host.settings {
            self.inputs.settings = settings;
            self.inputs.host = Host::new(host, interfaces);
            self.run(Running::follow_settings);
        }
    }

    /// The interfaces, or the routes of the underlay, have changed.
    pub fn host_changed(&mut self, interfaces: &Interfaces) {
        self.inputs.host = Host::new(&self.inputs.host.settings, interfaces);
        self.run(Running::follow_host);
    }

    /// Takes the routes of each instance's table, and whether each leads to the TUN device. The
    /// kernel path takes over only what would have gone there.
    pub fn set_host_routes(&mut self, routes: Vec<(EidPrefix, bool)>) {
        if self.inputs.destinations.set_host_routes(routes) {
            self.run(|running, inputs| running.sender.follow_all(inputs, Instant::now()));
        }
    }

    /// Takes one turn's changes, and the snapshot that they led to if there is a new one. On return
    /// the kernel has them.
    pub fn apply(&mut self, changes: &[Change], snapshot: Option<Snapshot>) {
        if let Some(snapshot) = snapshot {
            self.inputs.destinations.snapshot = snapshot;
        }
        self.run(|running, inputs| running.apply(changes, inputs));
    }

    pub fn observe(&mut self, observations: &[Observation]) {
        self.run(|running, inputs| running.observe(observations, inputs));
    }

    /// Does the timed work, and returns with what the TUN path would have observed of the packets
    /// that the kernel forwarded. Cancel-safe.
    pub async fn next_observations(&mut self) -> Vec<Observation> {
        loop {
            match &mut self.running {
                Ok(running) => match running.step(&mut self.inputs).await {
                    Ok(observations) if observations.is_empty() => tokio::task::yield_now().await,
                    Ok(observations) => return observations,
                    Err(error) => self.fail(&error),
                },
                Err((_, retry_at)) => {
                    tokio::time::sleep_until((*retry_at).into()).await;
                    self.try_to_run();
                }
            }
        }
    }

    /// `Ok` if the kernel forwards for the mapping of `prefix`, whose locators are `set`.
    pub fn explain(&self, prefix: EidPrefix, set: &LocatorSet) -> Result<(), Reason> {
        let running = self.running.as_ref().map_err(|_| Reason::Unavailable)?;
        running.sender.explain(prefix, set, &self.inputs)
    }

    pub fn status(&self) -> Status {
        let running = self.running.as_ref().ok();
        let reasons = running.iter().flat_map(|it| it.sender.recent_reasons());
        Status {
            error: self.running.as_ref().err().map(|(error, _)| error.clone()),
            routes: running.map_or(0, |running| running.sender.routes()),
            admissions: running.map_or(0, |running| running.admissions.len()),
            reasons: reasons.collect(),
        }
    }

    pub fn traffic(&self) -> Traffic {
        match self.running {
            Ok(_) => self.earlier_traffic.plus_device(),
            Err(_) => self.earlier_traffic,
        }
    }

    /// Stops for good, on a router that goes on forwarding.
    pub fn retire(mut self) -> Option<Redirect> {
        if self.running.is_ok() {
            self.stop(String::new());
        }
        self.redirect.take()
    }

    fn try_to_run(&mut self) {
        self.redirect = None;
        match Running::start(&self.inputs) {
            Ok(running) => {
                tracing::info!(device = DEVICE, "the kernel path is running");
                self.running = Ok(running);
            }
            Err(error) => self.fail(&error),
        }
    }

    fn run(&mut self, work: impl FnOnce(&mut Running, &Inputs) -> io::Result<()>) {
        if let Ok(running) = &mut self.running
            && let Err(error) = work(running, &self.inputs)
        {
            self.fail(&error);
        }
    }

    fn fail(&mut self, error: &io::Error) {
        let error = error.to_string();
        if !matches!(&self.running, Err((known, _)) if *known == error) {
            tracing::warn!(error, "no kernel path; forwarding by the TUN path");
        }
        self.stop(error);
    }

    fn stop(&mut self, why: String) {
        self.earlier_traffic = self.traffic();
        let stopped = Err((why, Instant::now() + RETRY_AFTER));
        let running = std::mem::replace(&mut self.running, stopped).ok();
        self.redirect = running.and_then(|it| Redirect::replace(it.stop_sending()));
        // Otherwise the socket that owned the tables is closed by now.
        if self.redirect.is_none()
            && let Err(error) = device::remove().and_then(|_| filter::remove())
        {
            tracing::debug!(%error, "cannot remove the kernel path");
        }
    }
}

impl Drop for KernelPath {
    fn drop(&mut self) {
        if self.running.is_ok() {
            self.stop(String::new());
        }
    }
}

/// The device, its routes and the filter outlive a crash, and by now the routes may be wrong.
pub fn remove_leftovers() -> io::Result<()> {
    device::remove()?;
    // This fails on a kernel without nftables, where there is nothing to remove.
    let _ = filter::remove();
    Ok(())
}
