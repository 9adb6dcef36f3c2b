//! Forwarding by the kernel's VXLAN-GPE device.

mod admission;
mod agreement;
mod fallback;
mod forwarding;

use waypost_test_runner::Repeat;

use crate::support::*;

/// The tests of other modules that are run a second time, with the kernel path on at every router.
/// It leaves out those about the TUN path's own queues, ports and counters.
pub const REPEATED: Repeat = Repeat {
    name: "kernel_path::repeated",
    variable: KERNEL_PATH_VARIABLE,
    tests: &[
        "forwarding::one_answer",
        "forwarding::static_entries",
        "tenants::",
        "mobility::hosts::",
        "mobility::locators::",
        "mobility::prefixes::",
        "multihoming::uplinks::",
        "roles::",
        "mtu::a_narrow_link",
        "mtu::ipv6_hosts_transfer",
        "mtu::the_tunnel_follows",
        "mtu::too_big_from",
        "border::upstream",
    ],
};

/// With probes ten times a second.
const QUICK: &str = "forwarding.encapsulation = 'vxlan-gpe'\nprobing.interval = '100ms'";

/// Pings from one site to the other until both kernels send and receive it.
fn wait_in_kernel(a: &Site, b: &Site) -> Result {
    wait_until("the kernels to take over", || {
        a.ping(b)?;
        let is_ready = |site: &Site| -> Result<bool> {
            let status = &site.daemon.show("status")?["kernel_path"];
            Ok(status["routes"] != 0 && status["admissions"] != 0)
        };
        Ok(is_ready(a)? && is_ready(b)?)
    })
}

/// The packets that the site's TUN path has encapsulated and decapsulated.
fn by_tun(site: &Site) -> Result<u64> {
    Ok(counter(&site.daemon, "traffic/encapsulated-packets")?
        + counter(&site.daemon, "traffic/decapsulated-packets")?)
}

fn wait_sent(site: &Site, is_gpe: bool) -> Result {
    Tunnelled::wait_for(&site.router, "wan", |packet| {
        packet.from == site.rloc && packet.is_gpe == is_gpe
    })
}

/// Waits until the map-cache gives a reason for the TUN path that has these words.
fn wait_for_reason(site: &Site, words: &str) -> Result {
    let has_reason = |row: &serde_json::Value| {
        row["path"] == "tun"
            && row["path_reason"]
                .as_str()
                .is_some_and(|reason| reason.contains(words))
    };
    site.daemon.wait_for_row("map-cache", has_reason).map(drop)
}

/// Waits until a packet has gone by the TUN path for that reason, which is when `doctor` names it.
fn wait_for_fallback(site: &Site, words: &str) -> Result {
    wait_for_reason(site, words)?;
    wait_until("the reason in the status", || {
        let status = site.daemon.show("status")?;
        Ok(status["kernel_path"]["fallbacks"]
            .to_string()
            .contains(words))
    })
}

/// Adds instance 7 on `lan7` to site `number`, with the site's own addresses. Returns its host.
fn add_tenant(bed: &Testbed, site: &mut Site, number: u8) -> Result<Node> {
    let host = bed.host(&format!("tenant{number}"))?;
    host.connect_behind(
        &site.router,
        "lan7",
        Family::V4.eid(number, 1),
        Family::V4.eid(number, 2),
    )?;
    let tenant = format!(
        "[[instance]]\nid = 7\ninterfaces = 'lan7'\neid-space = '10.0.0.0/16'\n\
         [[database]]\nprefix = '{}'\ninstance-id = 7",
        site.prefix
    );
    site.daemon.reload(&merged(&site.config, &tenant)?)?;
    site.daemon.wait_for_row("database", |row| {
        row["instance_id"] == 7 && row["state"] == "registered"
    })?;
    Ok(host)
}

fn doctor(site: &Site) -> Result<String> {
    let mut command = site.router.waypost(&["doctor", "--config"]);
    command.arg(site.router.config_path());
    Ok(String::from_utf8(site.router.output(command)?.stdout)?)
}
