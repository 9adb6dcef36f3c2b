//! The settings of whatever keeps a map-cache: an ITR, a PITR or an RTR.

use waypost_control::{ItrSettings, Resolver, StaticMapping};
use waypost_wire::{Action, EidPrefix};

use super::addresses::{locators, prefix};
use super::keys::keys;
use super::reader::{Result, Table};
use super::roles::{Role, Roles};
use super::server_names::server_address;
use super::values::{Distinct, choice, number};

const ACTIONS: [(&str, Action); 3] = [
    ("natively-forward", Action::NativelyForward),
    ("send-map-request", Action::SendMapRequest),
    ("drop", Action::Drop),
];

pub(super) fn read(root: &Table, roles: &Roles) -> Result<Option<ItrSettings>> {
    let own_keys = [
        "map-resolver",
        "subscribe",
        "static-mapping",
        "use-petr",
        "map-cache",
    ];
    roles.require_for(root, &own_keys, Role::ENCAPSULATING)?;
    if !roles.any(Role::ENCAPSULATING) {
        return Ok(None);
    }
    let (mut addresses, mut mapped, mut subscribed) =
        (Distinct::new(), Distinct::new(), Distinct::new());
    let mut itr = ItrSettings {
        proxy: roles.has(Role::Pitr),
        resolvers: root.each("map-resolver", |table| resolver(table, &mut addresses))?,
        static_mappings: root.each("static-mapping", |table| static_mapping(table, &mut mapped))?,
        subscribe: root.each("subscribe", |table| {
            subscribed.check(table, "prefix", prefix(table)?)
        })?,
        petrs: locators(root, "use-petr")?,
        ..ItrSettings::default()
    };
    let subscribes = itr.resolvers.iter().any(Resolver::subscribes);
    root.only_if(
        subscribes,
        &["subscribe"],
        "a [[map-resolver]] that has a `pubsub-key`",
    )?;
    root.section("map-cache", |table| map_cache(table, &mut itr))?;
    Ok(Some(itr))
}

fn resolver(table: &Table, addresses: &mut Distinct<String>) -> Result<Resolver> {
    let mut resolver = Resolver::new(server_address(table, addresses)?);
    resolver.pubsub_keys = keys(table, "pubsub-key")?;
    resolver.lisp_sec_keys = keys(table, "lisp-sec-key")?;
    table.set("pubsub", &mut resolver.pubsub)?;
    table.set(
        "accept-unauthenticated",
        &mut resolver.accept_unauthenticated,
    )?;
    if table.get("accept-unsolicited")? == Some(true) {
        table.only_if(
            !resolver.pubsub_keys.is_empty(),
            &["accept-unsolicited"],
            "a `pubsub-key`",
        )?;
        resolver.accept_unsolicited = Some(table.require("initial-nonce")?);
    }
    table.only_if(
        resolver.accept_unsolicited.is_some(),
        &["initial-nonce"],
        "`accept-unsolicited = true`",
    )?;
    if table.get("pubsub")? == Some(true) {
        table.only_if(
            resolver.subscribes(),
            &["pubsub"],
            "a `pubsub-key` or a `lisp-sec-key`",
        )?;
    }
    if table.value("key").is_some() {
        return Err(table
            .error_at("key", "a [[map-resolver]] has no `key`")
            .fix("did you mean `pubsub-key`?"));
    }
    Ok(resolver)
}

fn static_mapping(table: &Table, prefixes: &mut Distinct<EidPrefix>) -> Result<StaticMapping> {
    let prefix = prefixes.check(table, "prefix", prefix(table)?)?;
    let locators = locators(table, "locators")?;
    let action = table.value("action").map(choice(&ACTIONS)).transpose()?;
    table.finish()?;
    if locators.is_empty() == action.is_none() {
        return Err(table
            .error("a static mapping needs exactly one of `locators` and `action`")
            .fix("write locators = [\"192.0.2.1\"], or action = \"drop\""));
    }
    Ok(StaticMapping {
        prefix,
        locators,
        action: action.unwrap_or(Action::NoAction),
    })
}

fn map_cache(table: &Table, itr: &mut ItrSettings) -> Result<()> {
    table.set_with("limit", &mut itr.cache_limit, number(1..=100_000_000))?;
    table.set("request-interval", &mut itr.request_interval)?;
    table.set("refresh-interval", &mut itr.refresh_interval)?;
    table.set("idle-timeout", &mut itr.idle_timeout)?;
    table.set("clear-at-start", &mut itr.clear_at_start)?;
    table.set("single-nonce", &mut itr.single_nonce)?;
    let is_pre_shared =
        |only: &Resolver| !only.pubsub_keys.is_empty() && only.lisp_sec_keys.is_empty();
    if itr.single_nonce && !matches!(&itr.resolvers[..], [only] if is_pre_shared(only)) {
        let what = "`single-nonce` needs exactly one [[map-resolver]], with a `pubsub-key` and no \
                    `lisp-sec-key`";
        return Err(table
            .error_at("single-nonce", what)
            .fix("remove it, or change the Map-Resolvers"));
    }
    Ok(())
}
