//! Whether the mapping system answers this router, and takes its key.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use waypost_config::Config;
use waypost_control::Resolver;
use waypost_linux::{Interfaces, Problem};
use waypost_wire::{Eid, EidPrefix, Identity, InstanceId, XtrId};

use super::findings::Findings;
use crate::cli::common::Result;
use crate::cli::inquiry::{Cause, Inquiry, InquiryUpdate, Question, source_towards};
use crate::cli::table::milliseconds;

/// Time for three requests.
const TIMEOUT: Duration = Duration::from_millis(2500);

/// A running daemon knows better whether its Map-Servers answer: they need not take requests.
pub async fn check(
    config: &Config,
    interfaces: &Interfaces,
    running: bool,
    findings: &mut Findings,
) -> Result {
    let mut servers = config
        .control
        .itr
        .as_ref()
        .map(|itr| itr.resolvers.clone())
        .unwrap_or_default();
    let resolvers = servers.len();
    for &address in config.host.servers.iter().filter(|_| !running) {
        if servers.iter().all(|server| server.address != address) {
            servers.push(Resolver::new(address));
        }
    }
    let asked = servers.iter().map(|server| {
        ask(
            config,
            interfaces,
            server.clone(),
            sample(config, server.address),
        )
    });
    for (index, outcome) in join_all(asked).await.into_iter().enumerate() {
        let address = servers[index].address;
        let role = if index < resolvers {
            "Map-Resolver"
        } else {
            "Map-Server"
        };
        match outcome?.map(|update| update.cause) {
            Ok(Cause::Answer {
                round_trip_us,
                subscribed,
                ..
            }) => findings.ok(format_args!(
                "{role} {address} answers in {}{}",
                milliseconds(round_trip_us),
                if subscribed {
                    ", and takes a subscription with this key"
                } else {
                    ""
                }
            )),
            Ok(Cause::NotSubscribed {
                reason, refused, ..
            }) => findings.warning(
                format_args!("{role} {address} answers, but a trial subscription was {reason}"),
                match refused {
                    true => {
                        "add this router to its [[subscriber]], unless that names its \
                             xtr-id, which the trial does not use"
                    }
                    false => "none, if that is meant: the router falls back to plain requests",
                },
            ),
            Ok(_) => {}
            Err(Problem { what, fix }) if index < resolvers => findings.problem(what, fix),
            Err(Problem { what, fix }) => findings.warning(what, fix),
        }
    }
    Ok(())
}

/// The first answer or refusal, from a subscription if the router would make one.
pub async fn ask(
    config: &Config,
    interfaces: &Interfaces,
    resolver: Resolver,
    eid: Eid,
) -> Result<std::result::Result<InquiryUpdate, Problem>> {
    let address = resolver.address;
    let rlocs = interfaces.uplinks(&config.host.rlocs);
    let rloc = rlocs
        .iter()
        .find(|rloc| rloc.address.is_ipv4() == address.is_ipv4());
    if rloc.is_none() && !rlocs.is_empty() {
        return Ok(Err(Problem {
            what: format!("no RLOC is in the address family of {address}"),
            fix: "add such an RLOC, or use the server's other address".into(),
        }));
    }
    let source = match source_towards(address) {
        Ok(chosen) => rloc.map_or(chosen, |rloc| rloc.address),
        Err(problem) => return Ok(Err(problem)),
    };
    let mut inquiry = Inquiry::start(Question {
        prefix: EidPrefix::host(eid),
        subscribe: resolver.subscribes(),
        resolver,
        source,
        identity: Identity {
            xtr_id: XtrId(rand::random()),
            site_id: config.daemon.site_id,
        },
    })?;
    let answer = timeout(TIMEOUT, async {
        loop {
            let update = inquiry.next().await?;
            if matches!(
                update.cause,
                Cause::Answer { .. } | Cause::NotSubscribed { .. }
            ) {
                return std::io::Result::Ok(update);
            }
        }
    });
    let outcome = answer
        .await
        .ok()
        .transpose()?
        .ok_or_else(|| inquiry.silence());
    inquiry.finish().await;
    Ok(outcome)
}

/// An EID that the router is likely to be allowed to ask about.
fn sample(config: &Config, fallback: IpAddr) -> Eid {
    let subscribed = config.control.itr.iter().flat_map(|itr| &itr.subscribe);
    let spaces = config.host.instances.iter().flat_map(|instance| {
        instance
            .eid_space
            .iter()
            .map(|net| EidPrefix::new(instance.id, *net))
    });
    let own = config.host.database.iter().map(|(prefix, _)| *prefix);
    let first = subscribed.copied().chain(spaces).chain(own).next();
    first.map_or(
        Eid {
            instance: InstanceId(0),
            address: fallback,
        },
        |prefix| prefix.first(),
    )
}
