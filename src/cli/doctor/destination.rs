//! What becomes of a packet for one address.

use std::collections::BTreeSet;
use std::net::IpAddr;

use waypost_config::Config;
use waypost_control::{MappingRow, Resolver};
use waypost_linux::Interfaces;
use waypost_map_cache::UNUSABLE_PRIORITY;
use waypost_time::Moment;
use waypost_wire::{Eid, EidPrefix};

use super::daemon::RunningDaemon;
use super::findings::Findings;
use super::servers;
use crate::cli::common::Result;
use crate::cli::inquiry::Cause;
use crate::cli::table::joined;
use crate::ipc::Request;

pub async fn check(
    eid: Eid,
    config: &Config,
    interfaces: &Interfaces,
    running: Option<&RunningDaemon>,
    findings: &mut Findings,
) -> Result {
    let Some(itr) = &config.control.itr else {
        findings.problem(
            format_args!("nothing here sends packets to {eid}"),
            "ask on the ITR that the sending host uses",
        );
        return Ok(());
    };
    if !enters_tunnel(eid, config, findings) {
        return Ok(());
    }
    let cached = match running {
        Some(running) => running
            .ask(Request::MapCache(Some(eid)))?
            .next_row::<MappingRow>()?,
        None => None,
    };
    let mut current = None;
    for resolver in itr
        .resolvers
        .iter()
        .filter(|_| cached.as_ref().is_none_or(|row| row.origin != "static"))
    {
        // Asked as the router asks, so that a wrong key fails here as it does there.
        let mut outcome = servers::ask(config, interfaces, resolver.clone(), eid).await?;
        if outcome
            .as_ref()
            .is_ok_and(|update| matches!(update.cause, Cause::NotSubscribed { .. }))
        {
            let plain = Resolver {
                pubsub: false,
                ..resolver.clone()
            };
            outcome = servers::ask(config, interfaces, plain, eid).await?;
        }
        if let Ok(update) = outcome {
            // The longest of the prefixes around an address sorts last.
            let (prefix, mapping) = update
                .changes
                .into_iter()
                .rfind(|(prefix, _)| prefix.contains(eid))
                .unzip();
            current = prefix
                .zip(mapping.flatten())
                .map(|(prefix, mapping)| MappingRow::new(prefix, &mapping, Moment::default()));
            break;
        }
    }
    if let (Some(cached), Some(current)) = (&cached, &current)
        && addresses(cached) != addresses(current)
    {
        findings.problem(
            format_args!(
                "the map-cache has {} for {eid}, but the Map-Resolver says {}",
                summary(cached),
                summary(current)
            ),
            format_args!(
                "run: waypost clear map-cache '{eid}'; a `pubsub-key` keeps entries current"
            ),
        );
        return Ok(());
    }
    match cached.or(current) {
        Some(row) => judge(eid, &row, config, interfaces, findings),
        None => findings.problem(
            format_args!("{eid} cannot be resolved, so its packets are held and then dropped"),
            "mend the Map-Resolver; if the site has `proxy-reply = false`, its own router must answer",
        ),
    }
    Ok(())
}

fn enters_tunnel(eid: Eid, config: &Config, findings: &mut Findings) -> bool {
    let host = &config.host;
    let Some(instance) = host.instance(eid.instance) else {
        let ids = joined(host.instances.iter().map(|instance| instance.id));
        findings.problem(
            format_args!("this router has no instance {}, only {ids}", eid.instance),
            "name one of those with --instance-id, or add an [[instance]]",
        );
        return false;
    };
    let is_roaming = host.dynamic.iter().any(|(range, _)| range.contains(eid));
    let is_own = |(prefix, interface): &(EidPrefix, Option<String>)| {
        prefix.contains(eid) && interface.is_none()
    };
    if !is_roaming && host.database.iter().any(is_own) {
        findings.ok(format_args!(
            "{eid} is in this site, and is reached without the tunnel"
        ));
        return false;
    }
    let is_diverted = is_roaming
        || instance.export_table.is_some()
        || instance
            .eid_space
            .iter()
            .any(|net| net.contains(&eid.address));
    if !is_diverted && !config.datapath.roles.rtr {
        findings.problem(
            format_args!("{eid} is outside `eid-space`, so its packets never enter the tunnel"),
            "add its prefix to `eid-space`, then run `waypost reload`",
        );
        return false;
    }
    true
}

fn judge(
    eid: Eid,
    row: &MappingRow,
    config: &Config,
    interfaces: &Interfaces,
    findings: &mut Findings,
) {
    let what = format!("{eid} is in {}, which maps to {}", row.prefix, summary(row));
    if row.locators.is_empty() {
        let fix = "if it is a LISP host, its site is not registered: run `waypost doctor` on \
                   that site's router, and compare instance IDs";
        return match row.action.as_str() {
            "natively-forward" if expects_outsiders(config) => findings.warning(what, fix),
            "policy-denied" => findings.problem(
                what,
                "add the prefix to this router's [[subscriber]] at the Map-Server",
            ),
            _ => findings.problem(what, fix),
        };
    }
    let rlocs = interfaces.uplinks(&config.host.rlocs);
    let reachable = |address: IpAddr| {
        rlocs
            .iter()
            .any(|rloc| rloc.address.is_ipv4() == address.is_ipv4())
    };
    if row.locators.iter().any(|locator| {
        locator.up && locator.priority != UNUSABLE_PRIORITY && reachable(locator.address)
    }) {
        findings.ok(what);
    } else {
        findings.problem(
            format_args!("{what}, and none of those can be used"),
            "a locator must be up, have a priority below 255, and be in the family of an RLOC here",
        );
    }
}

/// Whether packets for hosts outside LISP are meant to enter the tunnel.
fn expects_outsiders(config: &Config) -> bool {
    let mut spaces = config
        .host
        .instances
        .iter()
        .flat_map(|instance| &instance.eid_space);
    spaces.any(|net| net.prefix_len() == 0)
        || config.control.itr.iter().any(|itr| !itr.petrs.is_empty())
}

fn addresses(row: &MappingRow) -> BTreeSet<IpAddr> {
    row.locators.iter().map(|locator| locator.address).collect()
}

fn summary(row: &MappingRow) -> String {
    match row.locators.is_empty() {
        true => format!("no locator ({})", row.action),
        false => joined(addresses(row)),
    }
}
