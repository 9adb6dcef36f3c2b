//! What about the host would stop the daemon or its packets, and how to mend it.

use std::fmt;

use caps::{CapSet, Capability};
use ipnet::IpNet;

use crate::device::sysctl;
use crate::interfaces::{Interface, Interfaces};
use crate::netlink::{Family, Netlink};
use crate::route;
use crate::settings::{HostSettings, RlocSource};

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub what: String,
    pub fix: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.what, self.fix)
    }
}

/// Each of these stops the start.
pub fn missing_privileges(settings: &HostSettings) -> Vec<Problem> {
    let needs = [
        (
            Capability::CAP_NET_ADMIN,
            !settings.instances.is_empty(),
            "create the TUN device and its routes",
        ),
        (
            Capability::CAP_NET_RAW,
            !settings.dynamic.is_empty(),
            "notice dynamic EIDs",
        ),
    ];
    let lacks =
        |capability| caps::has_cap(None, CapSet::Effective, capability).is_ok_and(|has| !has);
    (needs.into_iter())
        .filter(|&(capability, needed, _)| needed && lacks(capability))
        .map(|(capability, _, purpose)| Problem {
            what: format!("permission denied: {capability} is needed to {purpose}"),
            fix: format!(
                "run as root, or grant it, as with systemd's AmbientCapabilities={capability}"
            ),
        })
        .collect()
}

/// With these the daemon runs, but some packets will not arrive.
pub fn problems(settings: &HostSettings, interfaces: &Interfaces) -> Vec<Problem> {
    let mut found = Vec::new();
    if !settings.instances.is_empty() {
        forwarding(settings, interfaces, &mut found);
        reverse_path(settings, interfaces, &mut found);
        found.extend(missing_reverse_route(settings));
        secondaries(settings, interfaces, &mut found);
        rlocs(settings, interfaces, &mut found);
    }
    found
}

fn forwarding(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    let own: Vec<_> = own_prefixes(settings).collect();
    // A mobile node forwards nothing: its EIDs are its own addresses.
    let is_local = |net: &IpNet| {
        interfaces
            .iter()
            .flat_map(|interface| interface.nets())
            .any(|ours| IpNet::from(ours.addr()) == *net)
    };
    let forwarded: Vec<IpNet> = if own.is_empty() {
        settings
            .instances
            .iter()
            .flat_map(|instance| instance.eid_space.clone())
            .collect()
    } else {
        own.into_iter().filter(|net| !is_local(net)).collect()
    };
    for (ipv4, family, setting) in [
        (true, "ipv4", "net.ipv4.ip_forward"),
        (false, "ipv6", "net.ipv6.conf.all.forwarding"),
    ] {
        let used = forwarded.iter().any(|net| net.addr().is_ipv4() == ipv4);
        if used && sysctl(family, "all", "forwarding") == Some(0) {
            found.push(Problem {
                what: format!("forwarding is off ({setting} = 0), so hosts' packets are dropped"),
                fix: format!("run: sysctl -w {setting}=1"),
            });
        }
    }
}

/// Where the kernel's route back to a source differs from the way its packets come in.
fn reverse_path(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    let all = sysctl("ipv4", "all", "rp_filter").unwrap_or(0);
    let uplinks = interfaces.uplinks(&settings.rlocs);
    for interface in interfaces.iter() {
        let name = &interface.name;
        let mode = || sysctl("ipv4", name, "rp_filter").unwrap_or(0).max(all);
        let is_uplink = uplinks
            .iter()
            .any(|uplink| uplink.interface == interface.index);
        let is_dynamic = settings.dynamic.iter().any(|(_, link)| link == name);
        // A tenant's addresses need not be unique, so even a loose filter can find no route.
        if settings.tenant_of(name).is_some() && mode() != 0 {
            found.push(Problem {
                what: format!(
                    "rp_filter is on for {name}, and drops ARP from tenants whose subnets overlap"
                ),
                fix: format!(
                    "run: sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{}.rp_filter=0",
                    dotless(name)
                ),
            });
        } else if (is_uplink || is_dynamic) && mode() == 1 {
            let victims = if is_uplink {
                "packets that arrive natively from eid-space or by another uplink"
            } else {
                "the first packets of a host that has just arrived"
            };
            found.push(Problem {
                what: format!("rp_filter is strict on {name}, and drops {victims}"),
                fix: format!("run: sysctl -w net.ipv4.conf.{}.rp_filter=2", dotless(name)),
            });
        }
    }
}

/// The filter on our own device cannot be lower than `all`, and even a loose one wants a route.
fn missing_reverse_route(settings: &HostSettings) -> Option<Problem> {
    let is_ipv4 = |net: &IpNet| net.addr().is_ipv4();
    let mut own = own_prefixes(settings).peekable();
    let takes_ipv4 = own.peek().is_none() || own.any(|net| is_ipv4(&net));
    let unrouted =
        (settings.instances.iter()).any(|instance| !instance.eid_space.iter().any(is_ipv4));
    if !(settings.delivers && takes_ipv4 && unrouted) || sysctl("ipv4", "all", "rp_filter")? == 0 {
        return None;
    }
    let main = Netlink::open()
        .and_then(|mut netlink| route::main_table(&mut netlink))
        .ok()?;
    (!main.iter().any(|route| route.is_default(Family::V4))).then(|| Problem {
        what: "rp_filter is on for all interfaces, and drops decapsulated packets whose source has no route".into(),
        fix: "add a default route, or run: sysctl -w net.ipv4.conf.all.rp_filter=0".into(),
    })
}

fn secondaries(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    let uplinks = interfaces.uplinks(&settings.rlocs);
    let promotes = |name| sysctl("ipv4", name, "promote_secondaries") != Some(0);
    for Interface {
        index,
        name,
        addresses,
        ..
    } in interfaces.iter()
    {
        let is_uplink = uplinks.iter().any(|uplink| uplink.interface == *index);
        if is_uplink
            && addresses.iter().any(|address| address.secondary)
            && !promotes("all")
            && !promotes(name)
        {
            found.push(Problem {
                what: format!("{name} has two addresses in one subnet, and removing the older will remove both"),
                fix: format!("run: sysctl -w net.ipv4.conf.{}.promote_secondaries=1", dotless(name)),
            });
        }
    }
}

fn own_prefixes(settings: &HostSettings) -> impl Iterator<Item = IpNet> {
    let database = settings.database.iter().map(|(prefix, _)| prefix.net());
    database.chain(settings.dynamic.iter().map(|(range, _)| range.net()))
}

fn rlocs(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    for rloc in &settings.rlocs {
        if !interfaces.uplinks(std::slice::from_ref(rloc)).is_empty() {
            continue;
        }
        let what = match &rloc.source {
            RlocSource::Address(address) => {
                format!("no interface that is up has the RLOC {address}")
            }
            RlocSource::Interface(name) => match interfaces.by_name(name) {
                None => format!("the RLOC interface {name} does not exist"),
                Some(interface) if !interface.up => format!("the RLOC interface {name} is down"),
                Some(_) => format!("the RLOC interface {name} has no global address"),
            },
        };
        let fix = "it will be used as soon as that changes; otherwise correct [[rloc]]".into();
        found.push(Problem { what, fix });
    }
}

/// sysctl(8) writes the dot of a name such as `eth0.7` as a slash.
fn dotless(name: &str) -> String {
    name.replace('.', "/")
}
