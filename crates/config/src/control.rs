//! The control plane's settings, and the tables that several of its roles share.

use std::time::Duration;

use waypost_control::{ReachabilitySettings, Settings};

use super::reader::{Result, Table};
use super::roles::{Role, Roles};
use super::values::{duration_from, number};
use super::{etr, itr, map_server, nat};

pub(super) fn read(root: &Table, roles: &Roles) -> Result<Settings> {
    let mut settings = Settings {
        itr: itr::read(root, roles)?,
        etr: etr::read(root, roles)?,
        map_server: map_server::read(root, roles)?,
        ..Settings::default()
    };
    settings.reachability.serves_other_prefixes = roles.any(&[Role::Petr, Role::Rtr]);
    roles.require_for(root, &["probing"], Role::ENCAPSULATING)?;
    roles.require_for(root, &["smr", "data-header"], Role::FORWARDING)?;
    root.section("probing", |table| {
        probing(table, &mut settings.reachability)
    })?;
    root.section("data-header", |table| {
        data_header(table, &mut settings.reachability)
    })?;
    root.section("smr", |table| smr(table, roles, &mut settings))?;
    root.section("control", |table| messages(table, roles, &mut settings))?;
    settings.nat = nat::read(root, roles, &settings)?;
    Ok(settings)
}

fn probing(table: &Table, settings: &mut ReachabilitySettings) -> Result<()> {
    table.set("enabled", &mut settings.probing)?;
    table.set_with(
        "interval",
        &mut settings.interval,
        duration_from(Duration::from_millis(10)),
    )?;
    table.set_with("failures", &mut settings.failures, number(1..=100))
}

fn data_header(table: &Table, settings: &mut ReachabilitySettings) -> Result<()> {
    table.set("echo-nonce", &mut settings.echo_nonce)?;
    table.set("locator-status-bits", &mut settings.locator_status_bits)?;
    table.set("map-versions", &mut settings.map_versions)
}

fn smr(table: &Table, roles: &Roles, settings: &mut Settings) -> Result<()> {
    roles.require_for(table, &["send"], &[Role::Etr])?;
    roles.require_for(table, &["accept"], Role::ENCAPSULATING)?;
    roles.require_for(
        table,
        &["interval"],
        &[Role::Itr, Role::Etr, Role::Pitr, Role::Rtr],
    )?;
    let interval = duration_from(Duration::ZERO);
    if let Some(etr) = &mut settings.etr {
        table.set("send", &mut etr.send_smr)?;
        table.set_with("interval", &mut etr.smr_interval, &interval)?;
    }
    if let Some(itr) = &mut settings.itr {
        table.set("accept", &mut itr.accept_smr)?;
        table.set_with("interval", &mut itr.smr_interval, &interval)?;
    }
    Ok(())
}

fn messages(table: &Table, roles: &Roles, settings: &mut Settings) -> Result<()> {
    table.set_with(
        "message-size",
        &mut settings.message_size,
        number(512..=65_000),
    )?;
    table.set("rfc-timers", &mut settings.rfc_timers)?;
    roles.require_for(table, &["reply-rate"], &[Role::Etr, Role::MapServer])?;
    let etr = settings.etr.as_mut().map(|etr| &mut etr.reply_rate);
    let server = settings
        .map_server
        .as_mut()
        .map(|server| &mut server.reply_rate);
    for rate in etr.into_iter().chain(server) {
        table.set_with("reply-rate", rate, number(1..=100_000_000))?;
    }
    Ok(())
}
