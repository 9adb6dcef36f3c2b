//! Keeps the kernel's routes and rules as planned, on a thread that may wait for the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use tokio::sync::{oneshot, watch};
use waypost_wire::{Eid, EidPrefix};

use crate::checks::Problem;
use crate::interfaces::Interfaces;
use crate::layout::{self, Layout, Planner};
use crate::netlink::Netlink;
use crate::route::{self, RouteKey};
use crate::rule;
use crate::settings::HostSettings;
use crate::{checks, device};

/// A comparison that takes longer than this is followed by as long a rest.
const SLOW: Duration = Duration::from_millis(100);

/// Lists every prefix that has locators. It runs on the thread, since there may be millions.
pub type Exports = Box<dyn FnOnce() -> Vec<EidPrefix> + Send>;

/// What the thread has yet to take in. Later changes overwrite earlier ones, which bounds it.
#[derive(Default)]
pub struct PendingWork {
    pub settings: Option<Arc<HostSettings>>,
    pub interfaces: Option<Interfaces>,
    pub main_changed: bool,
    pub compare: bool,
    pub hosts: BTreeMap<Eid, bool>,
    pub exports: BTreeMap<EidPrefix, bool>,
    pub all_exports: Option<Exports>,
    pub done: Option<oneshot::Sender<()>>,
}

pub struct Installer {
    work: Arc<Mutex<PendingWork>>,
    netlink: Netlink,
    settings: Arc<HostSettings>,
    interfaces: Interfaces,
    hosts: BTreeSet<Eid>,
    exports: BTreeSet<EidPrefix>,
    problems: Vec<Problem>,
    attached: watch::Sender<Vec<EidPrefix>>,
}

impl Installer {
    pub fn new(
        work: Arc<Mutex<PendingWork>>,
        settings: Arc<HostSettings>,
        interfaces: Interfaces,
        attached: watch::Sender<Vec<EidPrefix>>,
    ) -> io::Result<Self> {
        Ok(Self {
            work,
            netlink: Netlink::open()?,
            settings,
            interfaces,
            hosts: BTreeSet::new(),
            exports: BTreeSet::new(),
            problems: Vec::new(),
            attached,
        })
    }

    pub fn port(&self) -> u32 {
        self.netlink.port()
    }

    pub fn run(mut self, woken: &Receiver<()>) {
        while woken.recv().is_ok() {
            let work = mem::take(&mut *lock(&self.work));
            self.apply(work);
        }
    }

    fn apply(&mut self, work: PendingWork) {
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
                for (key, target) in planner.host_routes(host) {
                    report(route::set(&mut self.netlink, key, target), key.destination);
                }
                continue;
            }
            self.hosts.remove(&host);
            if let Some(instance) = self.settings.instance(host.instance) {
                for key in planner.host_route_keys(instance, host.address) {
                    report(route::remove(&mut self.netlink, key), key.destination);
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
                Some((key, target)) if wanted => {
                    report(route::set(&mut self.netlink, key, target), prefix)
                }
                Some((key, _)) => report(route::remove(&mut self.netlink, key), prefix),
                None => {}
            }
        }
        if work.compare || (work.main_changed && planner.follows_every_route()) {
            let began = Instant::now();
            report(self.compare(), "the routing rules");
            if let Some(done) = work.done {
                let _ = done.send(());
            }
            if began.elapsed() > SLOW && !work.compare {
                thread::sleep(began.elapsed());
            }
        }
    }

    /// Reads back what is installed, because the kernel drops some routes without a word.
    pub fn compare(&mut self) -> io::Result<()> {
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
            route::main_table(&mut self.netlink)?
        } else {
            Vec::new()
        };
        let mut layout = layout::compute(planner, &main);
        layout.routes.extend(
            self.hosts
                .iter()
                .flat_map(|host| planner.host_routes(*host)),
        );
        layout.routes.extend(
            self.exports
                .iter()
                .filter_map(|prefix| planner.export_route(*prefix)),
        );
        let attached = mem::take(&mut layout.attached);
        let installed = install(&mut self.netlink, layout, || {
            let arrived = lock(&self.work)
                .hosts
                .clone()
                .into_iter()
                .filter(|(_, here)| *here);
            arrived
                .flat_map(|(host, _)| planner.host_routes(host))
                .map(|(key, _)| key)
                .collect()
        });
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

impl Drop for Installer {
    fn drop(&mut self) {
        report(
            install(&mut self.netlink, Layout::default(), BTreeSet::new),
            "the routing rules",
        );
    }
}

/// Adds before it removes, so that packets find a way throughout.
fn install(
    netlink: &mut Netlink,
    mut layout: Layout,
    added_since: impl FnOnce() -> BTreeSet<RouteKey>,
) -> io::Result<()> {
    let mut stale_routes = Vec::new();
    route::ours(netlink, |key, target| match layout.routes.get(&key) {
        Some(wanted) if *wanted == target => _ = layout.routes.remove(&key),
        Some(_) => {}
        None => stale_routes.push(key),
    })?;
    for (key, target) in layout.routes {
        report(route::set(netlink, key, target), key.destination);
    }
    let mut stale_rules = rule::ours(netlink)?;
    for rule in &layout.rules {
        match stale_rules.iter().position(|listed| rule.is(listed)) {
            Some(at) => _ = stale_rules.remove(at),
            None => rule::add(netlink, rule)?,
        }
    }
    for rule in stale_rules.into_iter().rev() {
        report(rule::remove(netlink, rule), "a routing rule");
    }
    let added = added_since();
    for key in stale_routes.into_iter().filter(|key| !added.contains(key)) {
        report(route::remove(netlink, key), key.destination);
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

pub fn lock(work: &Mutex<PendingWork>) -> MutexGuard<'_, PendingWork> {
    work.lock().unwrap_or_else(PoisonError::into_inner)
}
