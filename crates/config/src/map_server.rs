//! The settings of a Map-Server and Map-Resolver.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_control::{
    ConfiguredSubscription, Delegation, MapServerSettings, Site, Subscriber, TrustedResolver,
};
use waypost_wire::MAX_ITR_RLOCS;

use super::addresses::{prefix, prefixes, required_prefixes};
use super::keys::{keys, required_keys};
use super::reader::{Result, Setting, Table};
use super::roles::{Role, Roles};
use super::values::{Distinct, duration_from, minutes, number};

const MAX_COUNT: u32 = 100_000_000;

pub(super) fn read(root: &Table, roles: &Roles) -> Result<Option<MapServerSettings>> {
    let own_keys = [
        "site",
        "subscriber",
        "static-subscription",
        "delegation",
        "trusted-resolver",
        "server",
    ];
    roles.require_for(root, &own_keys, &[Role::MapServer])?;
    if !roles.has(Role::MapServer) {
        return Ok(None);
    }
    let (mut names, mut subscriptions, mut resolvers) =
        (Distinct::new(), Distinct::new(), Distinct::new());
    let mut server = MapServerSettings {
        sites: root.each("site", |table| site(table, &mut names))?,
        subscribers: root.each("subscriber", subscriber)?,
        subscriptions: root.each("static-subscription", |table| {
            subscription(table, &mut subscriptions)
        })?,
        delegations: root.each("delegation", delegation)?,
        trusted_resolvers: root.each("trusted-resolver", |table| {
            trusted_resolver(table, &mut resolvers)
        })?,
        ..MapServerSettings::default()
    };
    root.section("server", |table| tuning(table, &mut server))?;
    Ok(Some(server))
}

fn site(table: &Table, names: &mut Distinct<String>) -> Result<Site> {
    Ok(Site {
        name: names.check(table, "name", table.require("name")?)?,
        prefixes: required_prefixes(table)?,
        keys: required_keys(table, "key")?,
        replay_check: table.get("replay-check")?.unwrap_or(true),
        proxy_reply: table.get("proxy-reply")?.unwrap_or(false),
    })
}

fn subscriber(table: &Table) -> Result<Subscriber> {
    let subscriber = Subscriber {
        rlocs: table.filled_list("rlocs", IpNet::read)?,
        xtr_id: table.get("xtr-id")?,
        site_id: table.get("site-id")?,
        prefixes: prefixes(table)?,
        pubsub_keys: keys(table, "pubsub-key")?,
        lisp_sec_keys: keys(table, "lisp-sec-key")?,
        mac_length: table.get("mac-length")?.unwrap_or_default(),
        lenient: table.get("lenient")?.unwrap_or_default(),
    };
    if subscriber.pubsub_keys.is_empty() && subscriber.lisp_sec_keys.is_empty() {
        table.required_value("pubsub-key")?;
    }
    // A pre-shared PubSubKey does not authenticate a request, so something else has to narrow it.
    if subscriber.xtr_id.is_none() && !subscriber.pubsub_keys.is_empty() {
        table.required_value("rlocs").map_err(|error| {
            error.fix("say who may subscribe: rlocs = [\"192.0.2.0/24\"], or [\"0.0.0.0/0\", \"::/0\"] for anyone")
        })?;
    }
    Ok(subscriber)
}

fn subscription(table: &Table, seen: &mut Distinct<String>) -> Result<ConfiguredSubscription> {
    table.required_value("rlocs")?;
    let rlocs = table.filled_list("rlocs", IpAddr::read)?;
    let subscription = ConfiguredSubscription {
        prefix: prefix(table)?,
        xtr_id: table.require("xtr-id")?,
        rlocs: table.at_most("rlocs", MAX_ITR_RLOCS, "RLOCs", rlocs)?,
        initial_nonce: table.require("initial-nonce")?,
        pubsub_keys: required_keys(table, "pubsub-key")?,
        locked: table.get("locked")?.unwrap_or_default(),
    };
    seen.check(
        table,
        "prefix",
        format!("{} for {}", subscription.prefix, subscription.xtr_id),
    )?;
    Ok(subscription)
}

fn delegation(table: &Table) -> Result<Delegation> {
    Ok(Delegation {
        prefixes: required_prefixes(table)?,
        map_server: table.require("address")?,
        lisp_sec_keys: keys(table, "lisp-sec-key")?,
    })
}

fn trusted_resolver(table: &Table, addresses: &mut Distinct<IpAddr>) -> Result<TrustedResolver> {
    Ok(TrustedResolver {
        address: addresses.check(table, "address", table.require("address")?)?,
        prefixes: prefixes(table)?,
        lisp_sec_keys: keys(table, "lisp-sec-key")?,
    })
}

fn tuning(table: &Table, server: &mut MapServerSettings) -> Result<()> {
    table.set("answer-anyone", &mut server.answer_anyone)?;
    table.set("single-nonce", &mut server.single_nonce)?;
    table.set("registration-timeout", &mut server.registration_timeout)?;
    table.set_with(
        "restart-grace",
        &mut server.restart_grace,
        duration_from(Duration::ZERO),
    )?;
    table.set_with("temporary-ttl", &mut server.temporary_ttl, |value| {
        minutes(value).map(|minutes| Duration::from_secs(u64::from(minutes) * 60))
    })?;
    table.set("retransmit-interval", &mut server.retransmit_interval)?;
    for (key, rate) in [
        ("notify-rate-per-xtr", &mut server.notify_rate_per_xtr),
        ("notify-rate", &mut server.notify_rate),
    ] {
        table.set_with(key, rate, number(1..=MAX_COUNT))?;
    }
    for (key, limit) in [
        ("max-registrations", &mut server.max_registrations),
        ("max-subscriptions", &mut server.max_subscriptions),
        (
            "max-subscriptions-per-xtr",
            &mut server.max_subscriptions_per_xtr,
        ),
    ] {
        table.set_with(key, limit, number(1..=MAX_COUNT as usize))?;
    }
    Ok(())
}
