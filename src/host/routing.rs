//! Keeps the kernel's routes and rules as planned, on a thread that may wait for the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use tokio::sync::watch;
use waypost_wire::{Eid, EidPrefix};

use super::netlink::Netlink;
use super::plan::{Plan, Planner};
use super::{Changes, Interfaces, Problem, Settings, Watcher, checks, device};

/// A comparison that takes longer than this is followed by as long a rest.
const SLOW: Duration = Duration::from_millis(100);

/// Lists every prefix that has locators. It runs on the thread, since there may be millions.
pub type Exports = Box<dyn FnOnce() -> Vec<EidPrefix> + Send>;

/// Dropping it removes all that the daemon installed.
pub struct Routing {
    settings: Arc<Settings>,
    work: Arc<Mutex<Work>>,
    wake: Option<SyncSender<()>>,
    thread: Option<JoinHandle<()>>,
    attached: watch::Receiver<Vec<EidPrefix>>,
    /// For the routes that cannot wait for the thread.
    netlink: Netlink,
}

/// What the thread has yet to take in. Later changes overwrite earlier ones, which bounds it.
#[derive(Default)]
struct Work {
    settings: Option<Arc<Settings>>,
    interfaces: Option<Interfaces>,
    main_changed: bool,
    compare: bool,
    hosts: BTreeMap<Eid, bool>,
    exports: BTreeMap<EidPrefix, bool>,
    all_exports: Option<Exports>,
}

struct Keeper {
    netlink: Netlink,
    settings: Arc<Settings>,
    interfaces: Interfaces,
    hosts: BTreeSet<Eid>,
    exports: BTreeSet<EidPrefix>,
    problems: Vec<Problem>,
    attached: watch::Sender<Vec<EidPrefix>>,
}

impl Routing {
    /// Returns with the routes in place, and those of any earlier run swept away.
    pub fn start(settings: &Settings, watcher: &Watcher) -> io::Result<Self> {
        let settings = Arc::new(settings.clone());
        let (sender, attached) = watch::channel(Vec::new());
        let mut keeper = Keeper {
            netlink: Netlink::open()?,
            settings: Arc::clone(&settings),
            interfaces: watcher.interfaces().clone(),
            hosts: BTreeSet::new(),
            exports: BTreeSet::new(),
            problems: Vec::new(),
            attached: sender,
        };
        let netlink = Netlink::open()?;
        watcher.ignore([keeper.netlink.port(), netlink.port()])?;
        keeper.compare()?;
        let work = Arc::<Mutex<Work>>::default();
        let (wake, woken) = mpsc::sync_channel(1);
        let shared = Arc::clone(&work);
        let thread = thread::Builder::new().name("routing".into());
        let thread = Some(thread.spawn(move || keeper.run(&shared, &woken))?);
        Ok(Self {
            settings,
            work,
            wake: Some(wake),
            thread,
            attached,
            netlink,
        })
    }

    pub fn reconfigure(&mut self, settings: &Settings, interfaces: &Interfaces, exports: Exports) {
        self.settings = Arc::new(settings.clone());
        self.give(|work| {
            work.settings = Some(Arc::clone(&self.settings));
            work.interfaces = Some(interfaces.clone());
            work.exports.clear();
            work.all_exports = Some(exports);
            work.compare = true;
        });
    }

    pub fn host_changed(&self, changes: Changes, interfaces: &Interfaces) {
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
        let planner = Planner {
            settings: &self.settings,
            interfaces,
        };
        for (place, target) in planner.host_routes(host) {
            // The thread sets it too, in order with removals, and reports a failure.
            let _ = self.netlink.set_route(place, target);
        }
        self.give(|work| _ = work.hosts.insert(host, true));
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

    fn give(&self, change: impl FnOnce(&mut Work)) {
        change(&mut lock(&self.work));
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

impl Keeper {
    fn run(mut self, work: &Mutex<Work>, woken: &Receiver<()>) {
        while woken.recv().is_ok() {
            let work = mem::take(&mut *lock(work));
            self.take_in(work);
        }
    }

    fn take_in(&mut self, work: Work) {
        if let Some(settings) = work.settings {
            self.settings = settings;
        }
        if let Some(interfaces) = work.interfaces {
            self.interfaces = interfaces;
        }
        if let Some(exports) = work.all_exports {
            let exported = |prefix: &EidPrefix| self.settings.exports(prefix.instance());
            self.exports = exports().into_iter().filter(exported).collect();
        }
        let planner = Planner {
            settings: &self.settings,
            interfaces: &self.interfaces,
        };
        for (host, here) in work.hosts {
            if here {
                self.hosts.insert(host);
                for (place, target) in planner.host_routes(host) {
                    report(self.netlink.set_route(place, target), place.destination);
                }
                continue;
            }
            self.hosts.remove(&host);
            if let Some(instance) = self.settings.instance(host.instance) {
                for place in planner.host_places(instance, host.address) {
                    report(self.netlink.remove_route(place), place.destination);
                }
            }
        }
        for (prefix, wanted) in work.exports {
            let changed = if wanted {
                self.exports.insert(prefix)
            } else {
                self.exports.remove(&prefix)
            };
            match planner.export_route(prefix).filter(|_| changed) {
                Some((place, target)) if wanted => {
                    report(self.netlink.set_route(place, target), prefix)
                }
                Some((place, _)) => report(self.netlink.remove_route(place), prefix),
                None => {}
            }
        }
        if work.compare || (work.main_changed && planner.needs_main_table()) {
            let began = Instant::now();
            report(self.compare(), "the routing rules");
            if began.elapsed() > SLOW && !work.compare {
                thread::sleep(began.elapsed());
            }
        }
    }

    /// Reads back what is installed, because the kernel drops some routes without a word.
    fn compare(&mut self) -> io::Result<()> {
        for instance in &self.settings.instances {
            if let Some(device) = self.interfaces.by_name(&instance.device) {
                report(device::prepare(device), &device.name);
            }
        }
        let planner = Planner {
            settings: &self.settings,
            interfaces: &self.interfaces,
        };
        let main = if planner.needs_main_table() {
            self.netlink.foreign_routes()?
        } else {
            Vec::new()
        };
        let mut plan = planner.plan(&main);
        plan.routes.extend(
            self.hosts
                .iter()
                .flat_map(|host| planner.host_routes(*host)),
        );
        plan.routes.extend(
            self.exports
                .iter()
                .filter_map(|prefix| planner.export_route(*prefix)),
        );
        let attached = mem::take(&mut plan.attached);
        let installed = install(&mut self.netlink, plan);
        self.attached
            .send_if_modified(|known| mem::replace(known, attached) != *known);

        let problems = checks::problems(&self.settings, &self.interfaces);
        for problem in problems
            .iter()
            .filter(|problem| !self.problems.contains(problem))
        {
            tracing::warn!("{problem}");
        }
        self.problems = problems;
        installed
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        report(
            install(&mut self.netlink, Plan::default()),
            "the routing rules",
        );
    }
}

/// Adds before it removes, so that packets find a way throughout.
fn install(netlink: &mut Netlink, mut plan: Plan) -> io::Result<()> {
    let mut stale_routes = Vec::new();
    netlink.our_routes(|place, target| match plan.routes.get(&place) {
        Some(wanted) if *wanted == target => _ = plan.routes.remove(&place),
        Some(_) => {}
        None => stale_routes.push(place),
    })?;
    for (place, target) in plan.routes {
        report(netlink.set_route(place, target), place.destination);
    }
    let mut stale_rules = netlink.our_rules()?;
    for rule in &plan.rules {
        match stale_rules.iter().position(|listed| rule.is(listed)) {
            Some(at) => _ = stale_rules.remove(at),
            None => netlink.add_rule(rule)?,
        }
    }
    for rule in stale_rules.into_iter().rev() {
        report(netlink.remove_rule(rule), "a routing rule");
    }
    for place in stale_routes {
        report(netlink.remove_route(place), place.destination);
    }
    Ok(())
}

fn report(result: io::Result<()>, subject: impl std::fmt::Display) {
    let Err(error) = result else {
        return;
    };
    // An interface went while we worked, and the news of that will bring another pass.
    if !matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV)) {
        tracing::warn!(%subject, %error, "the kernel refused a change to its routing");
    }
}

fn lock(work: &Mutex<Work>) -> MutexGuard<'_, Work> {
    work.lock().unwrap_or_else(PoisonError::into_inner)
}
