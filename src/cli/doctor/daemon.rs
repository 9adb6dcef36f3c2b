//! What the running daemon says is wrong.

use std::collections::HashSet;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use serde::de::DeserializeOwned;
use waypost_control::{DatabaseRow, LocatorRow, RegistrationRow, SiteRow, SubscriptionRow};
use waypost_datapath::DropReason;
use waypost_linux::Problem;
use waypost_wire::{CONTROL_PORT, EidPrefix, InstanceId, XtrId};

use super::findings::{Findings, counted};
use crate::cli::common::Result;
use crate::cli::table::clock;
use crate::ipc::{Client, ClientError, Counters, KernelPathStatus, Request, Status};

/// A busy router always has a request on its way, which is pending and no problem.
const RECHECK_AFTER: Duration = Duration::from_millis(500);
/// The restart gives the refused router nonces above the other's.
const NEW_XTR_ID: &str =
    "on the copy, set `xtr-id` to 32 new random hex digits; then restart both routers";

pub struct RunningDaemon {
    socket: PathBuf,
    pub status: Status,
}

impl RunningDaemon {
    pub fn find(socket: PathBuf, findings: &mut Findings) -> Option<Self> {
        match Client::ask(&socket, &Request::Status).and_then(Client::only_row::<Status>) {
            Ok(status) => {
                let uptime = clock(status.uptime_seconds);
                findings.ok(format_args!(
                    "the daemon has run for {uptime}, as process {}",
                    status.pid
                ));
                return Some(Self { socket, status });
            }
            Err(ClientError::NotRunning(_)) => findings.warning(
                format_args!("no daemon listens on {}", socket.display()),
                "start it with `waypost run` or `systemctl start waypost`",
            ),
            Err(error) => findings.problem(
                error,
                "without the daemon's tables, the checks below are of a fresh start",
            ),
        }
        None
    }

    pub fn check(&self, findings: &mut Findings) -> Result {
        if let Some(error) = &self.status.reload_error {
            findings.problem(
                format_args!(
                    "the last reload was refused: {}",
                    error.lines().next().unwrap_or_default()
                ),
                "correct the file, then run `waypost reload`",
            );
        }
        if let Some(path) = &self.status.kernel_path {
            kernel_path(path, findings);
        }
        let has = |role| self.status.roles.iter().any(|own| own == role);
        if has("etr") {
            self.table(
                Request::Database,
                |row| registration(row, self.status.xtr_id),
                ("prefix", "registered"),
                findings,
            )?;
        }
        if has("itr") || has("pitr") || has("rtr") {
            self.table(
                Request::Subscriptions,
                subscription,
                ("subscription", "in order"),
                findings,
            )?;
            self.table(
                Request::Locators,
                locator,
                ("locator", "known, none down"),
                findings,
            )?;
        }
        if has("map-server") {
            self.table(
                Request::Sites,
                site,
                ("prefix", "in `show sites`, and none refused"),
                findings,
            )?;
        }
        self.counters(findings)
    }

    pub fn ask(&self, request: Request) -> Result<Client> {
        Ok(Client::ask(&self.socket, &request)?)
    }

    fn table<Row: DeserializeOwned>(
        &self,
        request: Request,
        judge: impl Fn(Row) -> Vec<Problem>,
        (noun, all_well): (&str, &str),
        findings: &mut Findings,
    ) -> Result {
        let read = || -> Result<_> {
            let (mut client, mut rows, mut problems) = (self.ask(request)?, 0, Vec::new());
            while let Some(row) = client.next_row()? {
                rows += 1;
                problems.extend(judge(row));
            }
            Ok((rows, problems))
        };
        let (rows, mut problems) = read()?;
        if !problems.is_empty() {
            thread::sleep(RECHECK_AFTER);
            // The reason, after the colon, counts retries and so changes.
            let subject = |problem: &Problem| problem.what.split(": ").next().map(str::to_owned);
            let lasting: HashSet<_> = read()?.1.iter().map(subject).collect();
            problems.retain(|problem| lasting.contains(&subject(problem)));
        }
        findings.each(
            problems,
            (rows > 0).then(|| format!("{} {all_well}", counted(rows, noun))),
        );
        Ok(())
    }

    /// These count from the start, so their cause may be long gone.
    fn counters(&self, findings: &mut Findings) -> Result {
        const ADVICE: &str = "if the count grows, look the reason up in docs/reference/metrics.md";
        let counters: Counters = self.ask(Request::Counters)?.only_row()?;
        for reason in DropReason::ALL {
            let (name, meaning) = (reason.name(), reason.meaning());
            // Path MTU discovery and congestion control work by these.
            let count = counters
                .drops
                .get(name)
                .filter(|_| !matches!(reason, DropReason::TooBig | DropReason::StandingQueue));
            if let Some(&count @ 1..) = count {
                let packets = counted(count as usize, "packet");
                findings.warning(
                    format_args!("{packets} dropped as {name}. {meaning}"),
                    ADVICE,
                );
            }
        }
        for (name, &count) in counters.rejected.iter().filter(|(_, count)| **count > 0) {
            findings.warning(
                format_args!(
                    "{} rejected as {name}",
                    counted(count as usize, "control message")
                ),
                "if the count grows, `waypost monitor` shows who sends them",
            );
        }
        Ok(())
    }
}

fn registration(row: DatabaseRow, xtr_id: XtrId) -> Vec<Problem> {
    // Such a host has a duplicate address, which the check of roaming hosts explains.
    if row.origin == "dynamic" && row.state == "superseded" {
        return Vec::new();
    }
    let prefix = EidPrefix::new(InstanceId(row.instance_id), row.prefix);
    let unconfirmed = row
        .map_servers
        .into_iter()
        .filter(|server| server.state != "registered");
    let problem = |server: RegistrationRow| {
        let reason = server.reason.unwrap_or(server.state);
        let fix = match reason.contains("xTR-ID") {
            true => format!(
                "if that server runs, `waypost show sites` there gives its reason. If two routers \
                 share the xTR-ID {xtr_id}, as a copied state directory does: {NEW_XTR_ID}"
            ),
            false => "compare the key and the prefix with its [[site]]; `waypost show sites` there gives its reason".into(),
        };
        let what = format!("{prefix} is not registered at {}: {reason}", server.address);
        Problem { what, fix }
    };
    let mut problems: Vec<_> = unconfirmed.map(problem).collect();
    if problems.is_empty() && row.state != "registered" {
        problems.push(Problem {
            what: format!(
                "{prefix} is not registered: {}",
                row.reason.unwrap_or(row.state)
            ),
            fix: "check its `interface`, and that there is a [[map-server]]".into(),
        });
    }
    problems
}

fn subscription(row: SubscriptionRow) -> Vec<Problem> {
    let prefix = EidPrefix::new(InstanceId(row.instance_id), row.prefix);
    let failing = ["pending", "stale", "refused"].contains(&row.state.as_str());
    Vec::from_iter(failing.then(|| Problem {
        what: format!("the subscription to {prefix} is {}: {}", row.state, row.reason.unwrap_or_default()),
        fix: "compare this router's RLOCs, IDs and `pubsub-key` with the Map-Server's [[subscriber]]".into(),
    }))
}

fn locator(row: LocatorRow) -> Vec<Problem> {
    Vec::from_iter(
        ["down", "silent"]
            .contains(&row.state.as_str())
            .then(|| Problem {
                what: format!("locator {} does not answer probes", row.address),
                fix: format!(
                    "check that its router is up, and that firewalls pass UDP port {CONTROL_PORT}"
                ),
            }),
    )
}

fn site(row: SiteRow) -> Vec<Problem> {
    let prefix = EidPrefix::new(InstanceId(row.instance_id), row.prefix);
    if let (Some(_), Some(reason)) = (row.shared_xtr_id, &row.reason) {
        return vec![Problem {
            what: format!("site {} may lose {prefix}; {reason}", row.site),
            fix: NEW_XTR_ID.into(),
        }];
    }
    if row.random_nonces {
        return vec![Problem {
            what: format!("site {} may lose {prefix}, because Map-Registers with random nonces are refused", row.site),
            fix: "set `replay-check = false` in its [[site]]; a recorded Map-Register can then bring back an old mapping".into(),
        }];
    }
    let reason = row.reason.filter(|_| row.state == "unregistered");
    Vec::from_iter(reason.map(|reason| Problem {
        what: format!("site {} has not registered {prefix}; {reason}", row.site),
        fix: "compare its [[site]] with the router's [[map-server]] key and [[database]]".into(),
    }))
}

/// Nothing here is a problem, since the TUN path carries what the kernel does not.
fn kernel_path(status: &KernelPathStatus, findings: &mut Findings) {
    match &status.error {
        Some(error) => findings.warning(
            format_args!("all traffic goes by the TUN path, because the kernel path is not running: {error}"),
            "it needs Linux 5.13 with VXLAN and nftables, UDP port 4790 free, and on recent kernels no user namespace; it is tried again every 5 s",
        ),
        None => findings.ok(format_args!("the kernel path is running, with {}", counted(status.routes, "route"))),
    }
    for fallback in &status.fallbacks {
        findings.warning(
            format_args!("some traffic goes by the TUN path: {}", fallback.reason),
            fallback
                .fix
                .as_deref()
                .unwrap_or("`waypost show map-cache` says which"),
        );
    }
}

#[cfg(test)]
mod tests {
    use waypost_control::Reject;

    use super::*;

    #[test]
    fn the_manual_has_advice_for_every_reason() {
        let page = include_str!("../../../docs/reference/metrics.md");
        let drops = DropReason::ALL.iter().map(|reason| reason.name());
        for name in drops.chain(Reject::ALL.iter().map(|reason| reason.name())) {
            assert!(page.contains(&format!("`{name}`")), "{name}");
        }
    }
}
