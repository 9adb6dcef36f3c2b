//! Kernel settings that would lose packets. No fix takes away anything that works now.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::problem::{Problem, shell_word};
use crate::device::sysctl;
use crate::interfaces::{Interface, Interfaces};
use crate::netlink::{Family, Netlink};
use crate::route;
use crate::settings::HostSettings;

/// A reserved address, which only a default route leads to. Nothing is sent to it.
const NOWHERE: Ipv4Addr = Ipv4Addr::new(240, 0, 0, 1);

pub fn check(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    forwarding(settings, interfaces, found);
    found.extend(missing_reverse_route(settings, interfaces));
    for link in interfaces.iter() {
        let is_uplink = is_uplink(settings, interfaces, link);
        found.extend(reverse_path(settings, interfaces, link, is_uplink));
        if is_uplink {
            found.extend(ignored_advertisements(settings, link));
            found.extend(secondaries(link));
        }
    }
    let devices = settings
        .instances
        .iter()
        .filter(|_| settings.carries(Family::V6));
    for name in devices.map(|instance| &instance.device) {
        if sysctl("ipv6", name, "disable_ipv6") == Some(1) {
            found.push(Problem {
                what: format!(
                    "IPv6 is disabled on {name}, and the daemon cannot write to /proc/sys"
                ),
                fix: "start the container or namespace with net.ipv6.conf.default.disable_ipv6=0"
                    .into(),
            });
        }
    }
}

fn forwarding(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    // A mobile node forwards nothing: its EIDs are its own addresses.
    let is_local = |net: IpNet| {
        interfaces
            .iter()
            .flat_map(Interface::nets)
            .any(|ours| IpNet::from(ours.addr()) == net)
    };
    let forwards = |family| match settings.own_prefixes().next() {
        Some(_) => settings
            .own_prefixes()
            .any(|net| Family::of(net.addr()) == family && !is_local(net)),
        None => settings.carries(family),
    };
    for (family, directory, key) in [
        (Family::V4, "ipv4", "net.ipv4.ip_forward"),
        (Family::V6, "ipv6", "net.ipv6.conf.all.forwarding"),
    ] {
        if sysctl(directory, "all", "forwarding") != Some(0) || !forwards(family) {
            continue;
        }
        // Turning on IPv6 forwarding deletes the routes from advertisements, except on links
        // that already have accept_ra=2.
        let has_advertised_routes = |link: &&Interface| {
            link.addresses.iter().any(|address| address.autoconfigured)
                || is_uplink(settings, interfaces, link)
        };
        let advertised = advertised_links(family);
        let listening = interfaces.iter().filter(|link| {
            family == Family::V6 && sysctl("ipv6", &link.name, "accept_ra") == Some(1)
        });
        let listening = listening
            .filter(|link| has_advertised_routes(link) || advertised.contains(&link.index));
        let keep = listening.map(|link| setting("ipv6", &link.name, "accept_ra", 2));
        found.push(Problem {
            what: format!("forwarding is off ({key} = 0), so hosts' packets are dropped"),
            fix: run(keep.chain([format!("{key}=1")])),
        });
    }
}

/// The interfaces that have a route from a router advertisement.
fn advertised_links(family: Family) -> Vec<u32> {
    let mut links = Vec::new();
    if let (Family::V6, Ok(mut netlink)) = (family, Netlink::open()) {
        let _ = route::list(
            &mut netlink,
            Some(route::MAIN_TABLE),
            Some(route::RTPROT_RA),
            |listed| {
                links.extend(listed.route.hops.iter().map(|hop| hop.interface));
            },
        );
    }
    links
}

/// An interface that forwards ignores router advertisements unless accept_ra is 2. That is a fault
/// if the uplink got an address from them, or lacks one that it needs.
fn ignored_advertisements(settings: &HostSettings, uplink: &Interface) -> Option<Problem> {
    let name = &uplink.name;
    let lacks_address = uplink.up && !uplink.nets().any(|net| net.addr().is_ipv6());
    let needs_ipv6 = settings.servers.iter().any(|server| server.is_ipv6());
    let depends = uplink
        .addresses
        .iter()
        .any(|address| address.autoconfigured)
        || (lacks_address && needs_ipv6);
    let ignores =
        sysctl("ipv6", name, "forwarding")? != 0 && sysctl("ipv6", name, "accept_ra")? == 1;
    (depends && ignores).then(|| Problem {
        what: format!("{name} forwards IPv6 and so ignores router advertisements, and with them its default route"),
        fix: run([setting("ipv6", name, "accept_ra", 2)]),
    })
}

/// Where the kernel's route back to a source differs from the way its packets come in.
fn reverse_path(
    settings: &HostSettings,
    interfaces: &Interfaces,
    link: &Interface,
    is_uplink: bool,
) -> Option<Problem> {
    let name = &link.name;
    let mode = sysctl("ipv4", name, "rp_filter")
        .max(sysctl("ipv4", "all", "rp_filter"))
        .filter(|mode| *mode != 0)?;
    // A tenant's addresses need not be unique, so even a loose filter can find no route.
    if settings.tenant_of(name).is_some() {
        let own = setting("ipv4", name, "rp_filter", 0);
        return Some(Problem {
            what: format!(
                "rp_filter is on for {name}, and drops ARP from tenants whose subnets overlap"
            ),
            fix: run(lift_global_filter(settings, interfaces)
                .into_iter()
                .chain([own])),
        });
    }
    let victims = match is_uplink {
        true => "packets that arrive natively from eid-space or by another uplink",
        false => "the first packets of a host that has just arrived",
    };
    let is_dynamic = settings.dynamic.iter().any(|(_, link)| link == name);
    ((is_uplink || is_dynamic) && mode == 1).then(|| Problem {
        what: format!("rp_filter is strict on {name}, and drops {victims}"),
        fix: run([setting("ipv4", name, "rp_filter", 2)]),
    })
}

/// The filter on our own device cannot be lower than `all`, and even a loose one wants a route.
fn missing_reverse_route(settings: &HostSettings, interfaces: &Interfaces) -> Option<Problem> {
    let is_ipv4 = |net: &IpNet| net.addr().is_ipv4();
    let mut own = settings.own_prefixes().peekable();
    let takes_ipv4 = own.peek().is_none() || own.any(|net| is_ipv4(&net));
    let unrouted =
        (settings.instances.iter()).any(|instance| !instance.eid_space.iter().any(is_ipv4));
    if !(settings.delivers && takes_ipv4 && unrouted) || sysctl("ipv4", "all", "rp_filter")? == 0 {
        return None;
    }
    route::lookup(&mut Netlink::open().ok()?, NOWHERE.into(), settings.table).err()?;
    Some(Problem {
        what: "rp_filter is on for all interfaces, and drops decapsulated packets whose source has no route".into(),
        fix: format!("add a default route, or {}", run(lift_global_filter(settings, interfaces))),
    })
}

/// Turns off `all.rp_filter`, and gives the interfaces that it protected a filter of their own.
/// `default` does that for those to come, and `all` goes last, so that none is ever unfiltered.
fn lift_global_filter(settings: &HostSettings, interfaces: &Interfaces) -> Vec<String> {
    let Some(all @ 1..) = sysctl("ipv4", "all", "rp_filter") else {
        return Vec::new();
    };
    let is_device = |name: &str| settings.is_own_device(name);
    let links = interfaces
        .iter()
        .filter(|link| !link.loopback)
        .map(|link| link.name.as_str());
    let protected = links.filter(|name| !is_device(name) && settings.tenant_of(name).is_none());
    let exposed = ["default"]
        .into_iter()
        .chain(protected)
        .filter(|name| sysctl("ipv4", name, "rp_filter") < Some(all));
    let keep = exposed.map(|name| setting("ipv4", name, "rp_filter", all));
    keep.chain([setting("ipv4", "all", "rp_filter", 0)])
        .collect()
}

fn secondaries(uplink: &Interface) -> Option<Problem> {
    let name = &uplink.name;
    let promotes = |name| sysctl("ipv4", name, "promote_secondaries") != Some(0);
    let at_risk = uplink.addresses.iter().any(|address| address.secondary)
        && !promotes("all")
        && !promotes(name);
    at_risk.then(|| Problem {
        what: format!(
            "{name} has two addresses in one subnet, and removing the older will remove both"
        ),
        fix: run([setting("ipv4", name, "promote_secondaries", 1)]),
    })
}

fn is_uplink(settings: &HostSettings, interfaces: &Interfaces, link: &Interface) -> bool {
    let mut uplinks = settings
        .rlocs
        .iter()
        .filter_map(|rloc| interfaces.of_rloc(&rloc.source));
    !link.loopback && uplinks.any(|uplink| uplink.index == link.index)
}

/// sysctl(8) writes the dot of a name such as `eth0.7` as a slash.
fn setting(family: &str, interface: &str, key: &str, value: u32) -> String {
    shell_word(&format!(
        "net.{family}.conf.{}.{key}={value}",
        interface.replace('.', "/")
    ))
}

fn run(settings: impl IntoIterator<Item = String>) -> String {
    format!("run: sysctl -w {}", Vec::from_iter(settings).join(" "))
}
