//! What is wrong with roaming hosts and their links.

use waypost_config::Config;
use waypost_control::DynamicEidRow;
use waypost_linux::Problem;
use waypost_linux::roaming::likely_problems;
use waypost_wire::{Eid, InstanceId};

use super::daemon::RunningDaemon;
use super::findings::{Findings, counted};
use crate::cli::common::Result;
use crate::cli::table::joined;
use crate::ipc::{Counters, Request};

/// A counter, what it counts, what became of those, and the fix.
const LOSSES: [[&str; 4]; 2] = [
    [
        "link-overflows",
        "frame",
        "from roaming hosts found the packet socket full",
        "look for a flood of ARP or ND; in a user namespace, raise net.core.rmem_max and restart",
    ],
    [
        "neighbour-errors",
        "host",
        "could not be entered in the kernel's neighbour table",
        "raise net.ipv4.neigh.default.gc_thresh3 and its IPv6 twin above the number of hosts",
    ],
];

pub fn check(config: &Config, running: Option<&RunningDaemon>, findings: &mut Findings) -> Result {
    let Some(etr) = (config.control.etr.as_ref()).filter(|etr| !etr.dynamic_eids.is_empty()) else {
        return Ok(());
    };
    for Problem { what, fix } in likely_problems(etr) {
        findings.warning(what, fix);
    }
    let is_etr = |running: &&RunningDaemon| running.status.roles.iter().any(|role| role == "etr");
    let Some(running) = running.filter(is_etr) else {
        return Ok(());
    };
    let (mut hosts, mut problems) = (running.ask(Request::DynamicEids)?, Vec::new());
    while let Some(row) = hosts.next_row()? {
        problems.extend(duplicate(&row, &joined(&running.status.rlocs)));
    }
    findings.each(problems, None);

    let counters: Counters = running.ask(Request::Counters)?.only_row()?;
    for [name, noun, fate, fix] in LOSSES {
        if let Some(&count @ 1..) = counters.control.get(name) {
            findings.warning(
                format_args!("{} {fate}", counted(count as usize, noun)),
                fix,
            );
        }
    }
    Ok(())
}

fn duplicate(row: &DynamicEidRow, here: &str) -> Option<Problem> {
    let host = Eid {
        instance: InstanceId(row.instance_id),
        address: row.address,
    };
    let (interface, there) = (&row.interface, joined(&row.also_at));
    let outcome = match row.state.as_str() {
        "duplicate" => format!("and at {there}, where other sites' packets go"),
        _ => format!("and within the last ten minutes also at {there}"),
    };
    (!row.also_at.is_empty()).then(|| Problem {
        what: format!(
            "duplicate address: {host} is on {interface} at this site ({here}), {outcome}"
        ),
        fix: format!(
            "give one of the hosts another address; `ip neighbour show {}` names the one here. If \
             both routers are on one link, set `merge = true` in their [[map-server]]",
            row.address
        ),
    })
}
