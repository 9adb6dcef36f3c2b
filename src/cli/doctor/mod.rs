//! `waypost doctor`: checks the configuration, the host, the servers and the running daemon.

mod daemon;
mod destination;
mod findings;
mod host;
mod nat;
mod roaming;
mod secrets;
mod servers;

use std::process::ExitCode;

use clap::Args;
use waypost_config::Config;
use waypost_linux::Interfaces;
use waypost_wire::InstanceId;

use self::daemon::RunningDaemon;
use self::findings::Findings;
use super::advice;
use super::common::{Result, block_on};
use super::options::{ConfigAndSocket, locate_servers, prefix};

#[derive(Args)]
pub struct DoctorArguments {
    /// Also say what becomes of a packet for this address
    destination: Option<String>,
    /// The destination's instance ID [default: 0]
    #[arg(long, value_name = "ID", requires = "destination")]
    instance_id: Option<InstanceId>,
    #[command(flatten)]
    setup: ConfigAndSocket,
}

pub fn run(arguments: &DoctorArguments) -> Result<ExitCode> {
    let destination = (arguments.destination.as_ref())
        .map(|text| prefix(text, arguments.instance_id))
        .transpose()?;
    let path = arguments.setup.config_path()?;
    let mut config = Config::load(&path).map_err(|error| match arguments.setup.status() {
        Some(_) => {
            format!("{error}\nThe daemon still runs, on the configuration that it last accepted.")
        }
        None => error.to_string(),
    })?;
    let interfaces = Interfaces::read()?;
    let mut findings = Findings::default();
    findings.ok(format!(
        "{} is valid ({})",
        path.display(),
        config.daemon.roles.join(", ")
    ));
    findings.each(locate_servers(&mut config), None);
    for mistake in advice::likely_mistakes(&config) {
        findings.warning(mistake.what, mistake.fix);
    }
    secrets::check(&path, &config, &mut findings);
    if config.datapath.relays_for_anyone() && !config.control.nat.is_relay() {
        findings.warning(
            "this RTR re-encapsulates for anyone",
            "list its clients in `allowed-rlocs` under [proxy]",
        );
    }

    let running = RunningDaemon::find(arguments.setup.socket_path(&config), &mut findings);
    if running.is_none() {
        host::check_start(&config, &mut findings);
    }
    let status = running.as_ref().map(|running| &running.status);
    host::check(&config, &interfaces, status, &mut findings);
    // Without an RLOC everything below would fail too, and hide the cause.
    if !config.host.rlocs.is_empty() && interfaces.uplinks(&config.host.rlocs).is_empty() {
        return Ok(findings.conclude()?);
    }
    block_on(servers::check(
        &config,
        &interfaces,
        running.is_some(),
        &mut findings,
    ))?;
    if let Some(running) = &running {
        nat::check(
            &running.status.nat,
            config.control.etr.is_some(),
            &mut findings,
        );
        running.check(&mut findings)?;
    }
    roaming::check(&config, running.as_ref(), &mut findings)?;
    if let Some(destination) = destination {
        let eid = destination.first();
        block_on(destination::check(
            eid,
            &config,
            &interfaces,
            running.as_ref(),
            &mut findings,
        ))?;
    }
    Ok(findings.conclude()?)
}
