//! Other programs' routing rules that take packets before ours can.
//!
//! A rule that is added without a priority, as by wg-quick, goes in front of all the others. So it
//! matters which program started last, and that is worth a warning even if it is meant.

use std::io;

use ipnet::IpNet;
use rtnetlink::packet_route::rule::RuleAction;

use super::problem::Problem;
use crate::interfaces::Interfaces;
use crate::netlink::message::text;
use crate::netlink::{Family, Netlink};
use crate::route::{self, MAIN_TABLE};
use crate::rule::{
    self, FRA_FWMARK, FRA_GOTO, FRA_IIFNAME, FRA_OIFNAME, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE,
    ListedRule,
};
use crate::settings::{HostSettings, PRIORITIES};

pub fn foreign_rules(settings: &HostSettings, interfaces: &Interfaces) -> io::Result<Vec<Problem>> {
    let (mut netlink, mut found) = (Netlink::open()?, Vec::new());
    let (first, last) = (settings.priority, settings.priority + PRIORITIES - 1);
    let spaces = settings
        .instances
        .iter()
        .flat_map(|instance| instance.eid_space.iter().copied());
    let spaces = IpNet::aggregate(
        &spaces
            .chain(settings.dynamic.iter().map(|(range, _)| range.net()))
            .collect(),
    );
    for rule in rule::list(&mut netlink)? {
        let priority = rule.priority();
        if rule.is_ours() || priority > last || !may_match_site(&rule, settings, interfaces) {
            continue;
        }
        let selected = spaces
            .iter()
            .filter(|space| Family::of(space.addr()) == rule.family);
        let selected: Vec<_> = match rule.destination() {
            Some(to) if rule.inverted => selected
                .filter(|space| !to.contains(*space))
                .copied()
                .collect(),
            Some(to) => selected.filter_map(|space| common(*space, to)).collect(),
            None => selected.copied().collect(),
        };
        let Some((net, effect)) = effect(&mut netlink, &rule, &selected, last)? else {
            continue;
        };
        let command = if rule.family == Family::V4 {
            "ip rule"
        } else {
            "ip -6 rule"
        };
        found.push(Problem {
            what: format!("another program's routing rule {priority} (see `{command}`) {effect} packets for {net}, which is in `eid-space`"),
            fix: format!(
                "unless that is meant, give it a priority above {last}, or set `priority` under [routing] from {first} to {} or less",
                priority.saturating_sub(PRIORITIES).max(1)
            ),
        });
    }
    Ok(found)
}

/// Whether the selectors, other than the destination, can match an ordinary packet of the site.
fn may_match_site(rule: &ListedRule, settings: &HostSettings, interfaces: &Interfaces) -> bool {
    let mut uplinks = settings
        .rlocs
        .iter()
        .filter_map(|rloc| interfaces.of_rloc(&rloc.source));
    let from_uplink = rule
        .get(FRA_IIFNAME)
        .map(text)
        .is_some_and(|name| uplinks.any(|link| link.name == name));
    // A PITR has no prefixes of its own, and takes packets from anywhere.
    let is_proxy = settings.own_prefixes().next().is_none();
    let from_site = rule.source().is_none_or(|from| {
        settings
            .own_prefixes()
            .any(|own| common(own, from).is_some())
    });
    let is_special =
        rule.number(FRA_FWMARK).is_some_and(|mark| mark != 0) || rule.get(FRA_OIFNAME).is_some();
    rule.inverted || (!is_special && (is_proxy || (from_site && !from_uplink)))
}

/// The first of the `selected` destinations that the rule keeps from the tunnel, and how.
fn effect(
    netlink: &mut Netlink,
    rule: &ListedRule,
    selected: &[IpNet],
    our_last: u32,
) -> io::Result<Option<(IpNet, String)>> {
    let all = |effect: &str| Ok(selected.first().map(|net| (*net, effect.into())));
    let suppressed = rule.number(FRA_SUPPRESS_PREFIXLEN);
    match (RuleAction::from(rule.action), rule.number(FRA_TABLE)) {
        (RuleAction::Blackhole | RuleAction::Unreachable | RuleAction::Prohibit, _) => {
            all("refuses")
        }
        (RuleAction::Goto, _) if rule.number(FRA_GOTO) > Some(our_last) => all("skips ours for"),
        // The main table may be too large to search. VPNs use it without its default route, to
        // keep connected subnets reachable.
        (RuleAction::ToTable, Some(MAIN_TABLE)) if suppressed.is_none() => {
            all("has the main table route")
        }
        (RuleAction::ToTable, Some(table))
            if ![MAIN_TABLE, libc::RT_TABLE_LOCAL.into()].contains(&table)
                && !selected.is_empty() =>
        {
            let mut taken = None;
            route::list(netlink, Some(table), None, |listed| {
                let to = listed.key.destination;
                if listed.route.kind != libc::RTN_THROW && Some(to.prefix_len().into()) > suppressed
                {
                    taken = taken.or_else(|| selected.iter().find_map(|net| common(*net, to)));
                }
            })?;
            Ok(taken.map(|net| (net, format!("has table {table} route"))))
        }
        _ => Ok(None),
    }
}

/// The addresses that two prefixes share.
fn common(a: IpNet, b: IpNet) -> Option<IpNet> {
    a.contains(&b).then_some(b).or(b.contains(&a).then_some(a))
}
