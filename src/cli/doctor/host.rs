//! Whether this host can run the daemon and carry its packets.

use std::fs::File;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::process::Command;

use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::{AccessFlags, access};
use waypost_config::Config;
use waypost_linux::netlink::Family;
use waypost_linux::{
    Interfaces, Problem, firewall_problems, foreign_rules, missing_privileges, problems,
};
use waypost_wire::{CONTROL_PORT, DATA_PORT};

use super::findings::Findings;
use crate::cli::table::joined;
use crate::daemon::paths::default_state_dir;
use crate::ipc::Status;

/// RFC 8200 §5.
const IPV6_MIN_MTU: u32 = 1280;

/// What would stop `waypost run`, if this user ran it now.
pub fn check_start(config: &Config, findings: &mut Findings) {
    let forwards = !config.host.instances.is_empty();
    let mut found = missing_privileges(&config.host);
    if forwards && let Err(cause) = File::options().read(true).write(true).open("/dev/net/tun") {
        found.push(Problem {
            what: format!("cannot open /dev/net/tun: {cause}"),
            fix: "run `modprobe tun`, and let this user or container open the device".into(),
        });
    }
    let addresses = config.daemon.listen.iter().copied().map(Some);
    let everywhere = config.daemon.listen.is_empty().then_some(None);
    found.extend(
        addresses
            .chain(everywhere)
            .filter_map(|address| port_problem(address, CONTROL_PORT)),
    );
    found.extend(forwards.then(|| port_problem(None, DATA_PORT)).flatten());

    let state = config
        .daemon
        .state_dir
        .clone()
        .unwrap_or_else(default_state_dir);
    let nearest = state.ancestors().find(|directory| directory.exists());
    if let Some(Err(cause)) = nearest.map(|directory| access(directory, AccessFlags::W_OK)) {
        found.push(Problem {
            what: format!("cannot write to {}: {}", state.display(), cause.desc()),
            fix: "run as the daemon's user, or set `state-dir`".into(),
        });
    }
    findings.each(
        found,
        Some("this user has the privileges to start it, and its ports are free".into()),
    );
}

pub fn check(
    config: &Config,
    interfaces: &Interfaces,
    status: Option<&Status>,
    findings: &mut Findings,
) {
    let settings = &config.host;
    listen_addresses(config, findings);
    if settings.instances.is_empty() {
        return;
    }
    let all_well = "forwarding and rp_filter suit the configuration, and every RLOC is up";
    findings.each(problems(settings, interfaces), Some(all_well.into()));

    let roaming = settings.dynamic.iter().map(|(_, name)| name);
    for name in roaming.chain(settings.tenants().flat_map(|tenant| &tenant.interfaces)) {
        if interfaces.by_name(name).is_none() {
            findings.problem(
                format_args!("the interface {name} does not exist"),
                "create it, or correct its name in the configuration",
            );
        }
    }
    for rule in foreign_rules(settings, interfaces).unwrap_or_default() {
        findings.warning(rule.what, rule.fix);
    }
    firewall(config, findings);
    mtu(config, interfaces, findings);
    offloads(config, status, findings);
}

fn listen_addresses(config: &Config, findings: &mut Findings) {
    let metrics = config.daemon.metrics.map(|address| address.ip());
    for address in config.daemon.listen.iter().copied().chain(metrics) {
        if UdpSocket::bind((address, 0))
            .is_err_and(|cause| cause.kind() == ErrorKind::AddrNotAvailable)
        {
            findings.problem(
                format_args!("this host does not have the `listen` address {address}, or is still checking it"),
                "add the address to an interface, or correct `listen`",
            );
        }
    }
}

/// Says nothing on a host without `nft`, or to a user who may not list the rules.
fn firewall(config: &Config, findings: &mut Findings) {
    let list = |nft| {
        Command::new(nft)
            .args(["--handle", "--stateless", "--terse", "list", "ruleset"])
            .output()
    };
    let Ok(listed) = list("nft").or_else(|_| list("/usr/sbin/nft")) else {
        return;
    };
    let forwards_natively = config
        .control
        .itr
        .as_ref()
        .is_some_and(|itr| itr.petrs.is_empty());
    let ruleset = String::from_utf8_lossy(&listed.stdout);
    findings.each(
        firewall_problems(&config.host, forwards_natively, &ruleset),
        None,
    );
}

fn port_problem(address: Option<IpAddr>, port: u16) -> Option<Problem> {
    let address = address.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
    let cause = UdpSocket::bind((address, port)).err()?;
    Some(match cause.kind() {
        ErrorKind::AddrInUse => Problem {
            what: format!("UDP port {port} is in use"),
            fix: format!(
                "`ss -ulpn sport = {port}` names the program; stop it, or if it is waypost, \
                 give its control socket with --socket"
            ),
        },
        ErrorKind::AddrNotAvailable => return None,
        _ => Problem {
            what: format!("cannot listen on {address}: {cause}"),
            fix: "correct `listen`".into(),
        },
    })
}

fn mtu(config: &Config, interfaces: &Interfaces, findings: &mut Findings) {
    let carries_ipv6 = config.host.carries(Family::V6);
    for uplink in interfaces.uplinks(&config.host.rlocs) {
        // The outer IP header, then 8 bytes each of UDP and LISP.
        let overhead = if uplink.address.is_ipv4() { 36 } else { 56 };
        let outer = config
            .datapath
            .mtu
            .map_or(uplink.mtu, |cap| uplink.mtu.min(cap.into()));
        let inner = outer.saturating_sub(overhead);
        let what = format!(
            "RLOC {} has MTU {outer}, which leaves {inner} for hosts",
            uplink.address
        );
        if carries_ipv6 && inner < IPV6_MIN_MTU {
            findings.warning(
                format_args!(
                    "{what}; IPv6 needs {IPV6_MIN_MTU}, so its packets are sent in fragments"
                ),
                format_args!("raise the MTU to {} or more", IPV6_MIN_MTU + overhead),
            );
        } else {
            findings.ok(what);
        }
    }
}

fn offloads(config: &Config, status: Option<&Status>, findings: &mut Findings) {
    let works = |name: &str| match status {
        Some(status) => status.offloads.iter().any(|working| working == name),
        None => kernel_has(name),
    };
    let wanted = config.datapath.offloads.named().into_iter();
    let wanted =
        wanted.filter(|&(name, on)| on && !(name == "gso" && config.datapath.zero_checksum));
    let (working, lacking): (Vec<_>, Vec<_>) =
        wanted.map(|(name, _)| name).partition(|name| works(name));
    if lacking.is_empty() {
        return findings.ok(format_args!("offloads: {}", joined(working)));
    }
    let fix = if lacking.contains(&"gso") {
        "turn on the uplink's checksum offload (ethtool -K INTERFACE tx on), and restart"
    } else {
        "use Linux 6.2 or later, or turn them off in [offloads]"
    };
    findings.warning(
        format_args!(
            "forwarding is slower without these offloads: {}",
            joined(lacking)
        ),
        fix,
    );
}

/// As far as can be told without creating a device.
fn kernel_has(offload: &str) -> bool {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0));
    match offload {
        "gso" => {
            socket.is_ok_and(|socket| setsockopt(&socket, sockopt::UdpGsoSegment, &1400).is_ok())
        }
        "gro" => {
            socket.is_ok_and(|socket| setsockopt(&socket, sockopt::UdpGroSegment, &true).is_ok())
        }
        "uso" | "udp-merge" => {
            let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
            let numbers = release
                .split(['.', '-'])
                .map_while(|number| number.parse::<u32>().ok());
            numbers.ge([6, 2])
        }
        _ => true,
    }
}
