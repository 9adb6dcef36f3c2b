//! The routes and rules that the daemon adds, keeps and removes.

use std::io::ErrorKind;

use ipnet::IpNet;
use nix::sys::socket::{setsockopt, sockopt};

use super::outsider;
use crate::support::*;

/// Every rule and route of both families, but for the kernel's own, which come and go.
fn routing(node: &Node) -> Result<Vec<String>> {
    let listed =
        ["ip -4 rule", "ip -6 rule", "ip route show table all"].map(|line| node.exec(line));
    let listed = listed.into_iter().collect::<Result<String>>()?;
    let mut lines: Vec<_> = listed
        .lines()
        .filter(|line| !line.contains("proto kernel"))
        .map(String::from)
        .collect();
    lines.sort();
    Ok(lines)
}

/// The packets that `rp_filter` has refused.
fn reverse_path_drops(node: &Node) -> Result<u64> {
    let table = node.exec("cat /proc/net/netstat")?;
    let mut lines = table.lines().map(str::split_whitespace);
    let (names, values) = lines.next().zip(lines.next()).expect("names, then values");
    let found = names
        .zip(values)
        .find(|(name, _)| *name == "IPReversePathFilter");
    Ok(found.expect("the kernel's counter").1.parse()?)
}

#[test]
fn only_eid_space_is_pulled_into_the_tunnel() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let net = TwoSites::start(&bed, Options::over(family, family))?;
        let (outsider, address) = outsider(&bed, &net, family)?;
        ping(&net.a.host, &outsider, address)?;
        for untouched in ["held", "native", "encapsulated"] {
            assert_eq!(
                counter(&net.a.daemon, &format!("traffic/{untouched}-packets"))?,
                0
            );
        }
        net.a.ping(&net.b)?;
        ping(&net.a.router, &net.b.host, net.b.eid)?;
        assert_eq!(counter(&net.a.daemon, "traffic/encapsulated-packets")?, 2);
    }
    Ok(())
}

#[test]
fn with_everything_as_eid_space_nothing_loops() -> Result {
    for (family, everything) in [(Family::V4, "0.0.0.0/0"), (Family::V6, "::/0")] {
        let bed = testbed!();
        let routers = &format!("eid-space = ['{everything}']");
        let net = TwoSites::start(&bed, Options::over(family, family).routers(routers))?;
        let (outsider, address) = outsider(&bed, &net, family)?;
        // With no subnet on the uplink, only the rules keep the underlay out of the tunnel.
        let router = &net.a.router;
        router.links().remove_address("wan", family.rloc(1))?;
        router.links().add_address("wan", IpNet::from(net.a.rloc))?;
        router
            .links()
            .add_device_route(family.rloc(1).trunc(), "wan", 1)?;
        wait_until("the subnet to be routed into the tunnel", || {
            Ok(router
                .exec(&format!("ip route get {address}"))?
                .contains("lisp0")
                && net.a.daemon.show("status")?["rlocs"][0].is_string())
        })?;

        router.exec(&format!("ip route add {everything} via {address}"))?;
        assert!(
            router
                .exec(&format!("ip route show table all via {address}"))?
                .contains("dev wan")
        );

        net.a.ping(&net.b)?;
        ping(&net.a.host, &outsider, address)?;
        ping(&outsider, router, net.a.rloc)?;
        assert_eq!(counter(&net.a.daemon, "traffic/encapsulated-packets")?, 1);
        assert_eq!(counter(&net.a.daemon, "traffic/native-packets")?, 1);
    }
    Ok(())
}

#[test]
fn leftovers_are_swept_and_nobody_elses_rules_are_touched() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let router = &net.a.router;
    net.a.daemon.stop()?;
    router.exec("ip rule add priority 700 to 10.0.7.0/24 lookup 51820")?;
    router.exec("ip route add 10.0.7.0/24 dev wan table 51820")?;
    router.exec("ip rule add priority 905 from 203.0.113.1 lookup 51820")?;
    router.exec("ip route add 203.0.113.0/24 dev wan table 9000")?;
    let theirs = routing(router)?;

    let chosen = merged(&net.a.config, "[routing]\ntable = 9000\npriority = 900")?;
    net.a.daemon = Daemon::start(router, &chosen)?;
    let clean = routing(router)?;
    assert!(
        clean
            .iter()
            .any(|line| line.starts_with("905:") && line.contains("lookup 9000")),
        "{clean:#?}"
    );
    assert!(router.exec("ip route get 10.0.7.1")?.contains("dev wan"));
    for config in [&net.a.config, &chosen, &chosen] {
        net.a.daemon.kill()?;
        net.a.daemon = Daemon::start(router, config)?;
    }
    assert_eq!(routing(router)?, clean);
    net.a.ping(&net.b)?;

    assert!(net.a.daemon.stop()?.success());
    assert_eq!(routing(router)?, theirs);
    assert!(router.links().index("lisp0").is_err() && !router.control_socket().exists());
    Ok(())
}

#[test]
fn deleted_routes_and_rules_come_back() -> Result {
    let bed = testbed!();
    let routers = "eid-space = ['10.0.0.0/16', 'fd00::/32']";
    let net = TwoSites::start(&bed, Options::default().routers(routers))?;
    let router = &net.a.router;
    let installed = routing(router)?;
    for tidying in [
        "ip route del 10.0.0.0/16 table 4341",
        "ip route del fd00::/32 table 4341",
        "ip route replace 10.0.0.0/16 dev wan table 4341 metric 4341",
        "ip rule del priority 32005",
        "ip -6 rule del priority 32003",
        "ip link set lisp0 down",
        "ip -4 address del 127.43.41.1/32 dev lisp0",
    ] {
        router.exec(tidying)?;
        wait_until(&format!("repairs after `{tidying}`"), || {
            Ok(routing(router)? == installed)
        })?;
    }
    net.a.ping(&net.b)
}

#[test]
fn harmful_settings_are_named_with_their_fix_and_left_alone() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let router = net.a.router.clone();
    router.sysctl("net.ipv4.ip_forward", 0)?;
    net.a.daemon.restart()?;
    net.a
        .daemon
        .wait_for_log("sysctl -w net.ipv4.ip_forward=1")?;
    router.sysctl("net.ipv4.conf.all.rp_filter", 1)?;
    net.a
        .daemon
        .wait_for_log("sysctl -w net.ipv4.conf.wan.rp_filter=2")?;
    let settings = "cat /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv4/conf/all/rp_filter";
    assert_eq!(router.exec(settings)?, "0\n1\n");

    // Tunnelled traffic passes a strict filter.
    router.sysctl("net.ipv4.ip_forward", 1)?;
    net.a.ping(&net.b)?;

    for scope in ["all", "wan"] {
        router.sysctl(&format!("net.ipv4.conf.{scope}.promote_secondaries"), 0)?;
    }
    router.links().add_address("wan", "192.0.2.11/24")?;
    net.a
        .daemon
        .wait_for_log("sysctl -w net.ipv4.conf.wan.promote_secondaries=1")
}

#[test]
fn a_plain_etr_says_when_rp_filter_drops_what_it_decapsulates_and_the_fix_works() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    let router = &net.b.router;
    net.b.daemon.stop()?;
    router.sysctl("net.ipv4.conf.all.rp_filter", 2)?;
    let mut config: toml::Table = merged(&net.b.config, "roles = ['etr']")?.parse()?;
    config.retain(|key, _| !["eid-space", "map-resolver"].contains(&key));
    let daemon = Daemon::start(router, &config.to_string())?;
    daemon
        .wait_for_log("add a default route, or run: sysctl -w net.ipv4.conf.default.rp_filter=2")?;
    daemon.wait_registered()?;
    let blocked = Blocked::send(&net.a.host, &net.b.host, net.b.eid)?;
    wait_until("the filter to drop it", || {
        Ok(reverse_path_drops(router)? > 0)
    })?;
    router.links().add_route("default", net.a.rloc)?;
    blocked.confirm(&net.a.host)
}

#[test]
fn a_packet_for_an_unused_address_of_the_site_is_refused_and_does_not_loop() -> Result {
    for (family, wide, unused) in [
        (Family::V4, "10.0.2.0/23", "10.0.3.9"),
        (Family::V6, "fd00:0:2::/48", "fd00:0:2:1::9"),
    ] {
        let bed = testbed!();
        let b = &format!("[database]\nprefix = '{wide}'");
        let net = TwoSites::start(&bed, Options::over(family, family).b(b))?;
        // Router a tunnels whatever it is sent, as a PITR does.
        net.b.router.links().add_route("default", net.a.rloc)?;
        wait_until("the rules", || {
            Ok(routing(&net.b.router)?
                .iter()
                .any(|line| line.starts_with("32009:")))
        })?;
        net.a.ping(&net.b)?;

        let socket = net.a.host.udp(net.a.eid, 0)?;
        setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        if family == Family::V6 {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
        }
        socket.connect((unused, 9))?;
        socket.send(b"anybody?")?;
        let refusal = socket
            .recv(&mut [0; 8])
            .expect_err("nobody is there")
            .kind();
        assert!(
            matches!(
                refusal,
                ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable
            ),
            "{refusal}"
        );
        assert_eq!(counter(&net.b.daemon, "traffic/decapsulated-packets")?, 2);
    }
    Ok(())
}

#[test]
fn at_a_stop_the_rule_for_eid_space_goes_before_its_exceptions_and_their_label() -> Result {
    let bed = testbed!();
    let TwoSites { a, .. } = &mut TwoSites::start(&bed, Options::default())?;
    let mut command = std::process::Command::new("ip");
    command.args(["-4", "monitor", "rule"]);
    let monitor = a.router.spawn(command)?;
    wait_until("the monitor to listen", || {
        a.router.exec("ip rule add priority 40000 nop")?;
        a.router.exec("ip rule del priority 40000")?;
        Ok(monitor.stdout().contains("40000"))
    })?;
    a.daemon.stop()?;
    a.router.exec("ip rule add priority 40001 nop")?;
    monitor.wait_for_log("40001")?;
    let text = monitor.stdout();
    let at = |priority| text.rfind(&format!("Deleted {priority}:")).expect(&text);
    assert!(at(32005) < at(32003) && at(32003) < at(32006), "{text}");
    Ok(())
}
