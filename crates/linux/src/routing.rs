//! The control task's handle on the installer's thread. It hands over work, and does not wait.

use std::io;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use tokio::sync::{oneshot, watch};
use waypost_wire::{Eid, EidPrefix};

use crate::installer::{Exports, Installer, PendingWork, lock};
use crate::interfaces::Interfaces;
use crate::layout::Planner;
use crate::netlink::Netlink;
use crate::route;
use crate::settings::HostSettings;
use crate::watcher::{HostChanges, Watcher};

/// Resolves when the kernel has the routes and rules of the new settings.
pub type Installed = oneshot::Receiver<()>;

/// Dropping it removes all that the daemon installed.
pub struct Routing {
    settings: Arc<HostSettings>,
    work: Arc<Mutex<PendingWork>>,
    wake: Option<SyncSender<()>>,
    thread: Option<JoinHandle<()>>,
    attached: watch::Receiver<Vec<EidPrefix>>,
    /// For the routes that cannot wait for the thread.
    netlink: Netlink,
}

impl Routing {
    /// Returns with the routes in key, and those of any earlier run swept away.
    pub fn start(settings: &HostSettings, watcher: &Watcher) -> io::Result<Self> {
        let settings = Arc::new(settings.clone());
        let work = Arc::<Mutex<PendingWork>>::default();
        let (sender, attached) = watch::channel(Vec::new());
        let interfaces = watcher.interfaces().clone();
        let mut installer =
            Installer::new(Arc::clone(&work), Arc::clone(&settings), interfaces, sender)?;
        let netlink = Netlink::open()?;
        watcher.ignore([installer.port(), netlink.port()])?;
        installer.compare()?;
        let (wake, woken) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name("routing".into());
        let thread = Some(thread.spawn(move || installer.run(&woken))?);
        Ok(Self {
            settings,
            work,
            wake: Some(wake),
            thread,
            attached,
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
            work.settings = Some(Arc::clone(&self.settings));
            work.interfaces = Some(interfaces.clone());
            work.exports.clear();
            work.all_exports = Some(exports);
            work.compare = true;
            work.done = Some(done);
        });
        installed
    }

    pub fn host_changed(&self, changes: HostChanges, interfaces: &Interfaces) {
        self.give(|work| {
            if changes.interfaces {
                work.interfaces = Some(interfaces.clone());
            }
            work.compare |= changes.interfaces || changes.ours;
            work.main_changed |= changes.routes;
        });
    }

    /// On return the host's route is in the kernel, ready for the traffic that registering draws.
    pub fn host_arrived(&mut self, host: Eid, interfaces: &Interfaces) {
        // Noted first, or a comparison under way could take the route for a leftover.
        lock(&self.work).hosts.insert(host, true);
        let planner = Planner {
            settings: &self.settings,
            interfaces,
        };
        for (key, target) in planner.host_routes(host) {
            // The thread sets it too, in order with removals, and reports a failure.
            let _ = route::set(&mut self.netlink, key, target);
        }
        self.wake();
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
    pub fn attached(&mut self) -> Vec<EidPrefix> {
        self.attached.borrow_and_update().clone()
    }

    /// Cancel-safe.
    pub async fn attached_changed(&mut self) {
        if self.attached.changed().await.is_err() {
            std::future::pending().await
        }
    }

    fn give(&self, change: impl FnOnce(&mut PendingWork)) {
        change(&mut lock(&self.work));
        self.wake();
    }

    fn wake(&self) {
        if let Some(wake) = &self.wake {
            let _ = wake.try_send(());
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
