//! What about the host would stop the daemon or its packets, and how to mend it.

mod firewall;
mod links;
mod privileges;
mod problem;
mod rules;
mod sysctls;

use std::time::{Duration, Instant};

pub use self::firewall::firewall_problems;
pub use self::privileges::missing_privileges;
pub use self::problem::{Problem, shell_word};
pub use self::rules::foreign_rules;
use crate::interfaces::Interfaces;
use crate::main_table::{MAX_GROUP, MainRoutes};
use crate::settings::HostSettings;

/// The checks rest this many times as long as they took, so busy routing cannot make them costly.
const REST_FACTOR: u32 = 100;
const LONGEST_REST: Duration = Duration::from_secs(10);

/// With these the daemon runs, but some packets will not arrive.
pub fn problems(settings: &HostSettings, interfaces: &Interfaces) -> Vec<Problem> {
    let mut found = Vec::new();
    if !settings.instances.is_empty() {
        sysctls::check(settings, interfaces, &mut found);
        links::check(settings, interfaces, &mut found);
    }
    found
}

/// Logs each problem when it appears.
#[derive(Default)]
pub struct ProblemLog {
    known: Vec<Problem>,
    due: Option<Instant>,
    rest_until: Option<Instant>,
}

impl ProblemLog {
    /// For when something has changed that a check depends on.
    pub fn schedule(&mut self) {
        self.due = Some(self.rest_until.unwrap_or_else(Instant::now));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due
    }

    pub fn check_when_due(
        &mut self,
        settings: &HostSettings,
        interfaces: &Interfaces,
        main: &MainRoutes,
    ) {
        let began = Instant::now();
        if self.due.take_if(|due| *due <= began).is_none() {
            return;
        }
        let mut found = problems(settings, interfaces);
        found.extend(foreign_rules(settings, interfaces).unwrap_or_default());
        let copies = settings.rlocs.len() > 1 || settings.tenants().next().is_some();
        let crowded = main
            .incomplete()
            .into_iter()
            .filter_map(|index| interfaces.by_index(index));
        found.extend(crowded.filter(|_| copies).map(|link| Problem {
            what: format!("{} has more than {MAX_GROUP} routes, and not all are copied for uplinks and tenants", link.name),
            fix: "docs/guides/deployment.md says what follows from that".into(),
        }));
        for problem in found.iter().filter(|problem| !self.known.contains(problem)) {
            tracing::warn!("{problem}");
        }
        self.known = found;
        self.rest_until = Some(began + (began.elapsed() * REST_FACTOR).min(LONGEST_REST));
    }
}
