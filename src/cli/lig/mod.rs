//! `waypost lig`: looks up a mapping (RFC 6835), or watches it (RFC 9437 A.1).

mod credentials;
mod report;

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use clap::Args;
use humantime_serde::re::humantime::parse_duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep};
use waypost_wire::{EidPrefix, Identity, XtrId};

use self::credentials::Credentials;
use self::report::LigReport;
use super::common::{Result, block_on, failure, warn};
use super::inquiry::{Cause, Inquiry, Question, source_towards};
use super::options::{ConfigAndSocket, EidArgument};

/// RFC 9301 §5.3 allows one request a second.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct LigArguments {
    #[command(flatten)]
    target: EidArgument,
    /// Whom to ask, by address or name [default: the configuration's first]
    #[arg(short, long, value_name = "ADDRESS", value_parser = resolver_address)]
    map_resolver: Option<IpAddr>,
    /// Print each change as it is published, until interrupted
    #[arg(long)]
    subscribe: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// How long to wait for the first answer
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = parse_duration)]
    timeout: Duration,
    /// The local address to ask from [default: the kernel's choice]
    #[arg(long, value_name = "ADDRESS")]
    source: Option<IpAddr>,
    /// The xTR-ID to subscribe under, which no daemon may have [default: a random one]
    #[arg(long, value_name = "ID", requires = "subscribe")]
    xtr_id: Option<XtrId>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    setup: ConfigAndSocket,
}

pub fn run(arguments: &LigArguments) -> Result {
    let question = question(arguments)?;
    let prefix = question.prefix;
    if arguments.subscribe && !question.subscribe {
        warn(
            "there is no PubSubKey to subscribe with, so this asks once a second instead\n  \
             fix: give the key with --key-file or --config",
        );
    }
    block_on(async {
        // Installed before anything is sent, so that no signal leaves a subscription behind.
        let interruption = interruption()?;
        let mut inquiry = Inquiry::start(question)?;
        let outcome = tokio::select! {
            outcome = follow(&mut inquiry, prefix, arguments) => outcome,
            () = interruption => match arguments.subscribe {
                true => Ok(()),
                false => Err("interrupted".into()),
            },
        };
        if !inquiry.finish().await {
            warn("the Map-Server did not confirm the end of the subscription");
        }
        outcome
    })
}

fn resolver_address(text: &str) -> io::Result<IpAddr> {
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    // The C library would take a mistyped address such as 192.0.2 for another one.
    let name =
        waypost_config::host_name(text).ok_or(io::Error::other("not an address or a host name"))?;
    let found = crate::dns::look_up(&name, &[])?;
    let routable = found
        .iter()
        .find(|address| source_towards(**address).is_ok());
    Ok(*routable.unwrap_or(&found[0]))
}

fn question(arguments: &LigArguments) -> Result<Question> {
    let prefix = arguments.target.prefix()?;
    let config = arguments.setup.optional_config()?;
    let itr = config
        .as_ref()
        .and_then(|config| config.control.itr.as_ref());
    let configured = itr
        .and_then(|itr| itr.resolvers.first())
        .map(|first| first.address);
    let of_daemon = || Some(arguments.setup.status()?.map_resolvers.first()?.address);
    let address = (arguments.map_resolver.or(configured).or_else(of_daemon))
        .ok_or("no Map-Resolver is configured here\n  fix: name one with --map-resolver")?
        .to_canonical();
    let source = match arguments.source {
        Some(source) if source.is_ipv4() == address.is_ipv4() => source,
        Some(source) => return Err(format!("{source} and {address} differ in family").into()),
        None => source_towards(address).map_err(failure)?,
    };
    let resolver =
        arguments
            .credentials
            .resolver(address, source, &arguments.setup, config.as_ref())?;
    Ok(Question {
        prefix,
        source,
        subscribe: arguments.subscribe && resolver.subscribes(),
        resolver,
        identity: Identity {
            xtr_id: arguments.xtr_id.unwrap_or_else(|| XtrId(rand::random())),
            site_id: config.map_or(waypost_wire::SiteId(0), |config| config.daemon.site_id),
        },
    })
}

/// Prints the answer and, when watching, every change after it.
async fn follow(inquiry: &mut Inquiry, prefix: EidPrefix, arguments: &LigArguments) -> Result {
    let report = LigReport {
        prefix,
        json: arguments.json,
        watching: arguments.subscribe,
    };
    let mut first_answer = std::pin::pin!(sleep(arguments.timeout));
    let mut poll = interval_at(Instant::now() + POLL_INTERVAL, POLL_INTERVAL);
    poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut answered, mut polling, mut last_warning) = (false, false, String::new());
    loop {
        let update = tokio::select! {
            update = inquiry.next() => update?,
            () = &mut first_answer, if !answered => return Err(failure(inquiry.silence())),
            _ = poll.tick(), if polling => {
                inquiry.look_up();
                continue;
            }
        };
        let first = !answered && matches!(update.cause, Cause::Answer { .. });
        if first || !update.changes.is_empty() {
            report.print(&update, inquiry.now())?;
        }
        let is_plain = matches!(
            update.cause,
            Cause::Answer {
                subscribed: false,
                ..
            }
        );
        let widest = update.changes.keys().next().filter(|_| first && is_plain);
        if widest.is_some_and(|widest| !widest.covers(prefix)) {
            warn(format!(
                "this is only part of {prefix}; a subscription lists all of it"
            ));
        }
        let warning = match update.cause {
            Cause::Answer { .. } if !arguments.subscribe => return Ok(()),
            Cause::Answer { subscribed, .. } => {
                (answered, polling) = (true, !subscribed);
                if subscribed {
                    last_warning.clear();
                }
                continue;
            }
            Cause::NotSubscribed {
                from,
                reason,
                refused: true,
            } => {
                return Err(format!(
                    "{from}: {reason}\n  fix: admit this host in a [[subscriber]] there, or \
                     choose --source and --xtr-id to match one"
                )
                .into());
            }
            Cause::NotSubscribed { from, reason, .. } => format!("{from}: {reason}"),
            Cause::Silence if answered => format!("{}; still trying", inquiry.silence().what),
            _ => continue,
        };
        if warning != last_warning {
            warn(&warning);
            last_warning = warning;
        }
    }
}

fn interruption() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}
