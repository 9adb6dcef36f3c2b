//! nftables rules that lose or leak packets because of the TUN device.
//!
//! These checks read the text of `nft --handle list ruleset`, and know the usual ways of writing
//! such rules. They do not follow a packet through the chains.

use super::problem::{Problem, shell_word};
use crate::device::GROUP;
use crate::netlink::Family;
use crate::settings::{HostSettings, SHORTEST_PRIVATE_PREFIX};

const MANUAL: &str = "docs/guides/firewall.md";

struct FirewallRule<'a> {
    /// The table's family and name, and the chain.
    place: [&'a str; 3],
    text: &'a str,
    handle: &'a str,
}

/// `forwards_natively` says whether packets for hosts outside LISP come back out of the device.
pub fn firewall_problems(
    settings: &HostSettings,
    forwards_natively: bool,
    ruleset: &str,
) -> Vec<Problem> {
    let rules = parse(ruleset);
    let mut found = reverse_path(settings, &rules);
    found.extend(
        forwards_natively
            .then(|| source_nat(settings, &rules))
            .flatten(),
    );
    found
}

/// A natively forwarded packet crosses the firewall twice. Connection tracking decides on NAT the
/// first time, when the packet is bound for the TUN device, and so never translates it.
fn source_nat(settings: &HostSettings, rules: &[FirewallRule]) -> Option<Problem> {
    let instance = settings.shared_instance()?;
    let mut public = instance
        .eid_space
        .iter()
        .filter(|net| net.prefix_len() < SHORTEST_PRIVATE_PREFIX);
    let nat = public.find_map(|space| {
        let mut in_family = rules
            .iter()
            .filter(|rule| rule.applies_to(Family::of(space.addr())));
        let is_exempt = |rule: &FirewallRule| {
            rule.names(&instance.device) && (rule.has("notrack") || rule.has("zone"))
        };
        let exempt = in_family.clone().any(is_exempt);
        in_family.find(|rule| !exempt && (rule.has("masquerade") || rule.has("snat")))
    })?;
    Some(Problem {
        what: format!(
            "natively forwarded packets miss the NAT in {nat}, and leave with their private source"
        ),
        fix: format!(
            "add the conntrack zone for {} from {MANUAL}",
            instance.device
        ),
    })
}

/// A strict filter wants a packet's source to be routed out of the interface that it came in by.
/// That is not so for one from a PITR, nor for one that is forwarded natively.
fn reverse_path(settings: &HostSettings, rules: &[FirewallRule]) -> Vec<Problem> {
    let Some(device) = settings.shared_instance().map(|instance| &instance.device) else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for (position, rule) in rules.iter().enumerate() {
        let key = rule.reverse_path_key();
        let is_strict = key.is_some_and(|key| key.contains("iif"))
            || (rule.has("rpfilter") && !rule.has("loose"));
        let matters = Family::BOTH
            .into_iter()
            .any(|family| settings.carries(family) && rule.applies_to(family));
        let lets_pass = |earlier: &FirewallRule| {
            earlier.place == rule.place
                && earlier.names(device)
                && (earlier.has("accept") || earlier.has("return"))
        };
        if !is_strict || !matters || rule.spares(device) || rules[..position].iter().any(lets_pass)
        {
            continue;
        }
        let place = rule.place.map(shell_word).join(" ");
        let fix = if key.is_some() && rule.has("drop") && !rule.may_be_of_iptables() {
            let exempting = shell_word(&format!("iifgroup != {GROUP} {}", rule.text));
            format!(
                "run: nft replace rule {place} handle {} {exempting}",
                rule.handle
            )
        } else {
            format!("exempt packets that arrive on {device} from it, as in {MANUAL}")
        };
        let fix = match rule.place[1] {
            "firewalld" => {
                format!("set IPv6_rpfilter=loose in firewalld.conf, or until it reloads {fix}")
            }
            _ => fix,
        };
        let what = format!(
            "the reverse-path filter in {rule} drops packets from {device} whose source is outside `eid-space`"
        );
        found.push(Problem { what, fix });
    }
    found
}

fn parse(ruleset: &str) -> Vec<FirewallRule<'_>> {
    let (mut place, mut rules) = ([""; 3], Vec::new());
    for (text, handle) in ruleset
        .lines()
        .filter_map(|line| line.trim().rsplit_once(" # handle "))
    {
        match text.split(' ').collect::<Vec<_>>()[..] {
            ["table", family, name, "{"] => place = [family, name, ""],
            ["chain", name, "{"] => place[2] = name,
            [.., "{"] => {}
            _ if handle.parse::<u64>().is_ok() => rules.push(FirewallRule {
                place,
                text,
                handle,
            }),
            _ => {}
        }
    }
    rules
}

impl FirewallRule<'_> {
    /// Whether the rule has this word, outside its comment.
    fn has(&self, word: &str) -> bool {
        let statements = self.text.split(" comment \"").next().unwrap_or_default();
        statements
            .split(|c: char| !c.is_ascii_alphanumeric())
            .any(|found| found.eq_ignore_ascii_case(word))
    }

    /// What a `fib saddr` expression looks up besides the source. Its result is `oif`, which newer
    /// versions of `nft` print as `check` when only the route's existence matters.
    fn reverse_path_key(&self) -> Option<&str> {
        let (_, rest) = self.text.split_once("fib saddr")?;
        let ends = [" oif", " check"].into_iter();
        Some(&rest[..ends.filter_map(|result| rest.find(result)).min()?])
    }

    /// iptables-nft refuses to work on a table of its own in which `nft` has written a rule.
    fn may_be_of_iptables(&self) -> bool {
        matches!(
            self.place,
            [
                "ip" | "ip6",
                "filter" | "mangle" | "nat" | "raw" | "security",
                _
            ]
        )
    }

    fn applies_to(&self, family: Family) -> bool {
        let (own, other, other_protocol) = match family {
            Family::V4 => ("ip", "ip6 ", "nfproto ipv6"),
            Family::V6 => ("ip6", "ip ", "nfproto ipv4"),
        };
        let is_other = self.text.contains(other_protocol)
            || self.text.starts_with(other)
            || self.text.contains(&format!(" {other}"));
        self.place[0] == own || (self.place[0] == "inet" && !is_other)
    }

    /// Whether the rule mentions the device, by its name, by a pattern or by its group.
    fn names(&self, device: &str) -> bool {
        let mut quoted = self.text.split('"').skip(1).step_by(2);
        let matches = |name: &str| {
            name == device
                || name
                    .strip_suffix('*')
                    .is_some_and(|start| device.starts_with(start))
        };
        quoted.any(matches) || (self.text.contains("ifgroup") && self.has(&GROUP.to_string()))
    }

    /// Whether the rule is limited to input interfaces other than the device.
    fn spares(&self, device: &str) -> bool {
        let conditions = self.text.split("fib saddr").next().unwrap_or_default();
        let limit = conditions
            .split_once("iif")
            .map(|(_, rest)| rest.split(' ').nth(1) == Some("!="));
        limit.is_some_and(|negated| negated == self.names(device))
    }
}

impl std::fmt::Display for FirewallRule<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let ([family, table, chain], text) = (self.place, self.text);
        write!(
            f,
            "nftables table {family} {table}, chain {chain} (`{text}`)"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_is_read_as_each_version_of_nft_prints_it() {
        for (text, key) in [
            ("fib saddr . iif oif missing drop", Some(" . iif")),
            (
                "fib saddr . mark . iif check missing drop",
                Some(" . mark . iif"),
            ),
            ("fib saddr check missing iif \"a\" oif \"b\" drop", Some("")),
            ("fib saddr type local drop", None),
        ] {
            let rule = FirewallRule {
                place: [""; 3],
                text,
                handle: "1",
            };
            assert_eq!(rule.reverse_path_key(), key, "{text}");
        }
    }
}
