//! Keeps the kernel's routes and rules as the layout has them, on a thread that may wait.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::mem;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::sync::{oneshot, watch};
use waypost_wire::{Eid, EidPrefix};

use crate::checks::ProblemLog;
use crate::device;
use crate::installed::{InstalledRouting, report};
use crate::interfaces::Interfaces;
use crate::layout::{self, Planner};
use crate::main_table::{Interest, MainTable, RoutingChanges};
use crate::netlink::Netlink;
use crate::route::Route;
use crate::settings::HostSettings;
use crate::watcher::Loss;

/// The wait after the kernel has failed to list or to take something.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Lists every prefix that has locators. It runs on the thread, since there may be millions.
pub type Exports = Box<dyn FnOnce() -> Vec<EidPrefix> + Send>;

/// What the thread has yet to take in. Later changes overwrite earlier ones, which bounds it.
#[derive(Default)]
pub struct PendingWork {
    /// The thread has been woken for it.
    pub announced: bool,
    pub reload: Option<Reload>,
    pub interfaces: Option<Interfaces>,
    pub links_changed: bool,
    pub losses: BTreeSet<Loss>,
    pub hosts: BTreeMap<Eid, bool>,
    pub exports: BTreeMap<EidPrefix, bool>,
}

pub struct Reload {
    pub settings: Arc<HostSettings>,
    pub exports: Exports,
    pub done: oneshot::Sender<()>,
}

/// What the control task has to know of the layout that is in place.
#[derive(Default)]
pub struct RoutingState {
    pub attached: Vec<EidPrefix>,
    pub instance_routes: Vec<(EidPrefix, bool)>,
    pub default_routes: Vec<Route>,
}

pub struct Installer {
    work: Arc<Mutex<PendingWork>>,
    settings: Arc<HostSettings>,
    interfaces: Interfaces,
    main: MainTable,
    installed: InstalledRouting,
    problems: ProblemLog,
    retry_at: Option<Instant>,
    /// Marked as changed after any change of routing.
    state: watch::Sender<RoutingState>,
}

impl Installer {
    /// Returns with the layout in place, and the leftovers of any earlier run removed.
    /// `control_port` is that of the socket through which the control task adds hosts' routes.
    pub fn start(
        work: Arc<Mutex<PendingWork>>,
        settings: Arc<HostSettings>,
        interfaces: Interfaces,
        control_port: u32,
        state: watch::Sender<RoutingState>,
    ) -> io::Result<Self> {
        let netlink = Netlink::open()?;
        let mut installer = Self {
            main: MainTable::open([netlink.port(), control_port])?,
            installed: InstalledRouting::new(netlink),
            problems: ProblemLog::default(),
            retry_at: None,
            work,
            settings,
            interfaces,
            state,
        };
        installer
            .main
            .set_interest(Interest::new(&installer.settings, &installer.interfaces));
        installer.main.catch_up(&mut RoutingChanges::default())?;
        installer.install(true)?;
        installer.problems.check_when_due(
            &installer.settings,
            &installer.interfaces,
            installer.main.routes(),
        );
        Ok(installer)
    }

    /// Works whenever a byte arrives on `woken`, until its other end is closed.
    pub fn run(mut self, mut woken: UnixStream) {
        loop {
            let deadlines = [
                self.main.deadline(),
                self.problems.deadline(),
                self.retry_at,
            ];
            let wait = deadlines.into_iter().flatten().min().map(|deadline| {
                let left = deadline.saturating_duration_since(Instant::now());
                left.as_micros().div_ceil(1000).min(u16::MAX.into()) as u16
            });
            let mut ready =
                [woken.as_fd(), self.main.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = poll(&mut ready, PollTimeout::from(wait));
            if ready[0].any() == Some(true)
                && woken.read(&mut [0; 16]).is_ok_and(|length| length == 0)
            {
                return;
            }
            if let Err(error) = self.turn() {
                report(Err(error), "the routes and rules");
                self.retry_at = Some(Instant::now() + RETRY_AFTER);
            }
            self.problems
                .check_when_due(&self.settings, &self.interfaces, self.main.routes());
        }
    }

    fn turn(&mut self) -> io::Result<()> {
        let work = mem::take(&mut *lock(&self.work));
        let mut repair = work.links_changed || !work.losses.is_empty();
        repair |= self.retry_at.take_if(|at| *at <= Instant::now()).is_some();
        let interfaces_changed = work.interfaces.map(|new| self.interfaces = new).is_some();
        // Dropping this lets the reload go on, so it is kept until the routes are in place.
        let reload_done = work.reload.map(|reload| {
            self.settings = reload.settings;
            let exported = |prefix: &EidPrefix| self.settings.exports(prefix.instance());
            self.installed
                .replace_exports((reload.exports)().into_iter().filter(exported).collect());
            reload.done
        });
        let planner = Planner::new(&self.settings, &self.interfaces);
        for (host, here) in work.hosts {
            self.installed.set_host(planner, host, here);
        }
        for (prefix, wanted) in work.exports {
            self.installed.set_export(planner, prefix, wanted);
        }

        work.losses
            .into_iter()
            .for_each(|loss| self.main.note_loss(loss));
        if interfaces_changed || reload_done.is_some() {
            self.main
                .set_interest(Interest::new(&self.settings, &self.interfaces));
        }
        let mut changes = RoutingChanges::default();
        // If this fails, the rest still works from the routes as they were.
        let read = match reload_done {
            Some(_) => self.main.catch_up(&mut changes),
            None => self.main.read(&mut changes),
        };
        repair |= reload_done.is_some() || changes.needs_repair;
        repair |= changes
            .disturbed_tables
            .iter()
            .any(|table| self.installed.uses_table(*table));
        if repair || interfaces_changed || changes.main {
            self.install(repair)?;
        } else if changes.any {
            self.state.send_modify(|_| ());
        }
        if changes.policy {
            self.problems.schedule();
        }
        read
    }

    /// With `repair`, trusts nothing that was installed before, and reads it back.
    fn install(&mut self, repair: bool) -> io::Result<()> {
        self.problems.schedule();
        let planner = Planner::new(&self.settings, &self.interfaces);
        let devices = self.settings.instances.iter().filter(|_| repair);
        for device in devices.filter_map(|instance| self.interfaces.by_name(&instance.device)) {
            report(
                device::prepare(self.installed.netlink(), device),
                &device.name,
            );
        }
        let mut layout = layout::compute(planner, self.main.routes());
        let state = RoutingState {
            attached: mem::take(&mut layout.attached),
            instance_routes: planner.instance_routes(&layout),
            default_routes: self.main.routes().defaults().cloned().collect(),
        };
        let result = if repair {
            // The control task adds a host's routes itself, before this thread hears of the host.
            let arrived = || {
                lock(&self.work)
                    .hosts
                    .iter()
                    .filter(|(_, here)| **here)
                    .map(|(host, _)| *host)
                    .collect()
            };
            self.installed.repair(planner, layout, arrived)
        } else {
            self.installed.update(layout)
        };
        self.state.send_replace(state);
        result
    }
}

pub fn lock(work: &Mutex<PendingWork>) -> MutexGuard<'_, PendingWork> {
    work.lock().unwrap_or_else(PoisonError::into_inner)
}
