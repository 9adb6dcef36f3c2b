//! What `doctor` says of the host's settings and of other programs' rules, and what its fixes do.

use std::fs;
use std::process::Command;

use super::{apply_fix, doctor, shell};
use crate::support::*;

#[test]
fn the_fix_for_ipv6_forwarding_keeps_the_default_route_from_radvd() -> Result {
    let bed = testbed!();
    require("radvd");
    let net = TwoSites::start(
        &bed,
        Options {
            eids: Family::V6,
            ..Options::default()
        },
    )?;
    let (router, provider) = (&net.a.router, bed.router("provider")?);
    router.sysctl("net.ipv6.conf.all.forwarding", 0)?;
    net.core.plug(&provider, "wan")?;
    let file = provider.directory().join("radvd.conf");
    fs::write(
        &file,
        "interface wan { AdvSendAdvert on; MinRtrAdvInterval 3; MaxRtrAdvInterval 4; prefix 2001:db8::/64 {}; };",
    )?;
    let mut radvd = Command::new("radvd");
    radvd
        .args(["-n", "-m", "stderr", "-C"])
        .arg(&file)
        .arg("-p")
        .arg(file.with_extension("pid"));
    let _radvd = provider.spawn(radvd)?;
    let has_default = || {
        Ok(router
            .exec("ip -6 route show default")?
            .contains("proto ra"))
    };
    wait_until("an advertisement", has_default)?;

    apply_fix(router, "forwarding is off")?;
    assert!(has_default()?);
    net.a.ping(&net.b)?;
    assert!(!doctor(router)?.contains("accept_ra"));

    // What an operator who knew only of forwarding is left with.
    shell(
        router,
        "sysctl -w net.ipv6.conf.wan.accept_ra=1; ip -6 route del default",
    )?;
    apply_fix(router, "ignores router advertisements")?;
    wait_until("the next advertisement", has_default)
}

#[test]
fn the_fix_for_a_tenants_rp_filter_leaves_other_interfaces_filtered_whatever_their_names() -> Result
{
    let bed = testbed!();
    let a = "forwarding.encapsulation = 'vxlan-gpe'\n[[instance]]\nid = 7\ninterfaces = 'lan.7'";
    let net = TwoSites::start(&bed, Options::default().a(a))?;
    let router = &net.a.router;
    router.connect("lan.7", router, "a;b'$c")?;
    router.sysctl("net.ipv4.conf.all.rp_filter", 2)?;
    let report = doctor(router)?;
    assert!(!report.contains("lisp-gpe.rp_filter"), "{report}");
    let last = "net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.lan/7.rp_filter=0";
    assert!(report.contains(last), "{report}");
    apply_fix(router, "rp_filter is on for lan.7")?;
    for (name, mode) in [
        ("all", 0),
        ("default", 2),
        ("lan.7", 0),
        ("wan", 2),
        ("lan", 2),
        ("a;b'$c", 2),
    ] {
        assert_eq!(
            router.exec(&format!("cat /proc/sys/net/ipv4/conf/{name}/rp_filter"))?,
            format!("{mode}\n"),
            "{name}"
        );
    }
    Ok(())
}

#[test]
fn a_foreign_rule_that_takes_eid_traffic_is_named_and_harmless_ones_are_not() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let router = net.a.router.clone();
    shell(
        &router,
        "
        ip route add default dev wan table 100; ip route add 203.0.113.0/24 dev wan table 101
        ip rule add priority 10 fwmark 7 lookup 100
        ip rule add priority 11 from 192.0.2.1 lookup 100
        ip rule add priority 12 to 203.0.113.0/24 lookup 100
        ip rule add priority 13 lookup 101
        ip rule add priority 32100 to 10.9.0.0/16 lookup 100",
    )?;
    assert!(!doctor(&router)?.contains("routing rule"));
    router.exec("ip route add 10.0.7.0/24 dev wan table 101")?;
    net.a
        .daemon
        .wait_for_log("rule 13 (see `ip rule`) has table 101 route packets for 10.0.7.0/24")?;
    shell(
        &router,
        "for priority in 10 11 12 13 32100; do ip rule del priority $priority; done",
    )?;

    // As wg-quick does it.
    shell(
        &router,
        "
        ip route add default dev wan table 51820
        ip rule add not fwmark 51820 table 51820
        ip rule add table main suppress_prefixlength 0",
    )?;
    let warning = "rule 32002 (see `ip rule`) has table 51820 route packets for 10.0.0.0/16";
    net.a.daemon.wait_for_log(warning)?;
    let report = doctor(&router)?;
    assert!(
        report.contains(warning) && report.contains("to 31992 or less"),
        "{report}"
    );
    assert_eq!(report.matches("routing rule").count(), 1, "{report}");

    net.a
        .daemon
        .reload(&merged(&net.a.config, "[routing]\npriority = 31992")?)?;
    net.a.daemon.wait_for_log("reloaded")?;
    assert!(!doctor(&router)?.contains("routing rule"));
    net.a.ping(&net.b)
}
