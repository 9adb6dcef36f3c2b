//! The control task's handle on the installer's thread. It hands over work, and does not wait.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use tokio::sync::{oneshot, watch};
use waypost_wire::{Eid, EidPrefix};

use crate::installer::{Exports, Installer, PendingWork, Reload, RoutingState, lock};
use crate::interfaces::Interfaces;
use crate::layout::Planner;
use crate::netlink::Netlink;
use crate::route::{self, Route, RouteKey};
use crate::settings::HostSettings;
use crate::watcher::{HostChanges, Loss};

/// Past this many, the thread is only told that something was lost.
const MAX_LOSSES: usize = 1024;

/// Resolves when the kernel has the routes and rules of the new settings.
pub type Installed = oneshot::Receiver<()>;

/// Dropping it removes all that the daemon installed.
pub struct Routing {
    settings: Arc<HostSettings>,
    work: Arc<Mutex<PendingWork>>,
    wake: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
    state: watch::Receiver<RoutingState>,
    /// As of the last call to `take_default_route_change`.
    default_routes: Vec<Route>,
    /// For the routes that cannot wait for the thread.
    netlink: Netlink,
}

impl Routing {
    /// Returns with the routes in key, and those of any earlier run swept away.
    pub fn start(settings: &HostSettings, interfaces: &Interfaces) -> io::Result<Self> {
        let settings = Arc::new(settings.clone());
        let work = Arc::<Mutex<PendingWork>>::default();
        let (sender, state) = watch::channel(RoutingState::default());
        let netlink = Netlink::open()?;
        let installer = Installer::start(
            Arc::clone(&work),
            Arc::clone(&settings),
            interfaces.clone(),
            netlink.port(),
            sender,
        )?;
        let (wake, woken) = UnixStream::pair()?;
        wake.set_nonblocking(true)?;
        let thread = thread::Builder::new().name("routing".into());
        let thread = Some(thread.spawn(move || installer.run(woken))?);
        let default_routes = state.borrow().default_routes.clone();
        Ok(Self {
            default_routes,
            settings,
            work,
            wake: Some(wake),
            thread,
            state,
            netlink,
        })
    }

    pub fn reconfigure(
        &mut self,
        settings: &HostSettings,
        interfaces: &Interfaces,
        exports: Exports,
    ) -> Installed {
        let (done, installed) = oneshot::channel();
        self.settings = Arc::new(settings.clone());
        self.give(|work| {
            let settings = Arc::clone(&self.settings);
            work.reload = Some(Reload {
                settings,
                exports,
                done,
            });
            work.interfaces = Some(interfaces.clone());
            work.exports.clear();
        });
        installed
    }

    pub fn host_changed(&self, changes: HostChanges, interfaces: &Interfaces) {
        if !changes.interfaces {
            return;
        }
        self.give(|work| {
            work.interfaces = Some(interfaces.clone());
            work.links_changed |= changes.links;
            work.losses.extend(changes.losses);
            if work.losses.len() > MAX_LOSSES {
                work.losses = [Loss::Unknown].into();
            }
        });
    }

    /// On return the host's route is in the kernel, ready for the traffic that registering draws.
    pub fn host_arrived(&mut self, host: Eid, interfaces: &Interfaces) {
        // Noted first, or a repair under way could take the route for a leftover.
        lock(&self.work).hosts.insert(host, true);
        for (key, route) in Planner::new(&self.settings, interfaces).host_routes(host) {
            // The thread sets it too, in order with removals, and reports a failure.
            let _ = route::set(&mut self.netlink, key, &route);
        }
        self.give(|_| ());
    }

    /// For a restart. The routes into the TUN devices go with the devices, and these then keep
    /// `eid-space` from being routed natively. The next start removes them as leftovers.
    pub fn add_blackholes(&mut self) -> io::Result<()> {
        for (prefix, _) in self
            .instance_routes()
            .into_iter()
            .filter(|(_, tunnelled)| *tunnelled)
        {
            let tenant = self
                .settings
                .instance(prefix.instance())
                .and_then(|instance| instance.tenant.as_ref());
            let table = tenant.map_or(self.settings.table, |tenant| tenant.table);
            let key = RouteKey {
                metric: u32::MAX,
                ..RouteKey::new(table, prefix.net())
            };
            route::set(&mut self.netlink, key, &Route::blackhole())?;
        }
        Ok(())
    }

    pub fn host_left(&self, host: Eid) {
        self.give(|work| _ = work.hosts.insert(host, false));
    }

    pub fn export(&self, prefix: EidPrefix, has_locators: bool) {
        if self.settings.exports(prefix.instance()) {
            self.give(|work| _ = work.exports.insert(prefix, has_locators));
        }
    }

    /// The database prefixes that follow an interface and are on it now.
    pub fn attached(&self) -> Vec<EidPrefix> {
        self.state.borrow().attached.clone()
    }

    /// Each destination of each instance's table but the dynamic hosts, and whether it leads into
    /// the TUN device.
    pub fn instance_routes(&self) -> Vec<(EidPrefix, bool)> {
        self.state.borrow().instance_routes.clone()
    }

    /// Whether the default routes have changed since the last call.
    pub fn take_default_route_change(&mut self) -> bool {
        let now = self.state.borrow().default_routes.clone();
        std::mem::replace(&mut self.default_routes, now) != self.default_routes
    }

    /// Waits until the kernel's routing has changed, and ours has followed. Cancel-safe.
    pub async fn changed(&mut self) {
        if self.state.changed().await.is_err() {
            std::future::pending().await
        }
    }

    fn give(&self, change: impl FnOnce(&mut PendingWork)) {
        let mut work = lock(&self.work);
        change(&mut work);
        let announced = std::mem::replace(&mut work.announced, true);
        drop(work);
        if let Some(mut wake) = self.wake.as_ref().filter(|_| !announced) {
            let _ = wake.write(&[0]);
        }
    }
}

impl Drop for Routing {
    fn drop(&mut self) {
        self.wake = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
