//! With several uplinks, each RLOC's packets go as the host's own routes through that uplink say.

use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::{route_of, shell};
use crate::support::*;

const TWO_UPLINKS: &str = "[[rloc]]\ninterface = 'wan2'";

/// Site `a` with a second uplink on a subnet of its own, whose far end is returned.
fn multihomed(bed: &Testbed, rlocs: Family) -> Result<(TwoSites, Node)> {
    let net = TwoSites::start(
        bed,
        Options {
            rlocs,
            a: TWO_UPLINKS,
            ..Options::default()
        },
    )?;
    let provider = bed.router("provider")?;
    net.a.router.connect("wan2", &provider, "site")?;
    for (ours, theirs) in [
        ("198.51.100.1/24", "198.51.100.3/24"),
        ("2001:db8:2::1/64", "2001:db8:2::3/64"),
    ] {
        net.a.router.links().add_address("wan2", ours)?;
        provider.links().add_address("site", theirs)?;
    }
    Ok((net, provider))
}

/// Waits until the second uplink's table lists a destination with all of `wanted` and none of `unwanted`.
fn wait_for_copy(router: &Node, selector: &str, wanted: &[&str], unwanted: &[&str]) -> Result {
    let mut copy = String::new();
    let version = if selector.contains(':') { 6 } else { 4 };
    let result = wait_until(&format!("{wanted:?} and none of {unwanted:?}"), || {
        copy = router
            .exec(&format!(
                "ip -{version} route show table 4344 exact {selector}"
            ))
            .unwrap_or_default();
        Ok(wanted.iter().all(|part| copy.contains(part))
            && !unwanted.iter().any(|part| copy.contains(part)))
    });
    result.inspect_err(|_| eprintln!("{copy}\n{:?}", router.exec("ip route show table all")))
}

#[test]
fn a_map_server_behind_an_inside_gateway_is_reached_and_inside_hosts_reach_the_rloc() -> Result {
    for (family, inside) in [
        (Family::V4, "172.16.0.100"),
        (Family::V6, "2001:db8:7::100"),
    ] {
        for second_exists in [false, true] {
            let bed = testbed!();
            let mut net = TwoSites::start(
                &bed,
                Options {
                    eids: family,
                    rlocs: family,
                    ..Options::default()
                },
            )?;
            let (router, host) = (&net.a.router, &net.a.host);
            let address = ipnet::IpNet::from(inside.parse::<IpAddr>()?);
            host.links().add_address("lo", address)?;
            router.links().add_route(address, net.a.eid)?;
            router.links().add_route("default", net.b.rloc)?;
            if second_exists {
                net.core.plug(router, "wan2")?;
                router.links().add_address("wan2", family.rloc(11))?;
            }
            let server = Daemon::start(host, &net.map_server.config)?;
            net.a.daemon.stop()?;
            let config = merged(
                &net.a.config,
                &format!("{TWO_UPLINKS}\n[map-server]\naddress = '{inside}'"),
            )?;
            let daemon = Daemon::start(router, &config)?;
            daemon.wait_for_row("database", |row| row["state"] == "registered")?;
            server.wait_for_row("sites", |row| row["state"] == "registered")?;

            let (client, service) = (host.udp(inside, 0)?, router.udp(net.a.rloc, 7)?);
            service.send_to(b"from the RLOC", client.local_addr()?)?;
            assert_eq!(packets::receive(&client)?, b"from the RLOC");
        }
    }
    Ok(())
}

#[test]
fn an_uplink_avoids_its_dead_gateway_and_keeps_its_route_mtu() -> Result {
    let bed = testbed!();
    let (net, provider) = multihomed(&bed, Family::V4)?;
    let router = &net.a.router;
    router.sysctl("net.ipv4.fib_multipath_use_neigh", 1)?;
    shell(router, "
        ip route add default via 192.0.2.2 metric 10
        ip route add default metric 20 mtu 1400 nexthop via 198.51.100.2 weight 3 nexthop via 198.51.100.3
        ip neighbour add 198.51.100.2 dev wan2 nud failed
        ip -6 route add default via 2001:db8:2::2 metric 20 mtu 1400
        ip -6 route add default via 2001:db8:2::3 metric 30 pref high")?;
    wait_for_copy(
        router,
        "0.0.0.0/0",
        &["198.51.100.2", "weight 3", "198.51.100.3", "mtu 1400"],
        &["192.0.2.2"],
    )?;
    wait_for_copy(
        router,
        "::/0",
        &[
            "::2 dev wan2 proto 76 metric 20 onlink mtu 1400",
            "::3 dev wan2 proto 76 metric 30",
            "pref high",
        ],
        &[],
    )?;

    let socket = router.udp("198.51.100.1", 0)?;
    for host in 1..=16 {
        let far = format!("203.0.113.{host}");
        provider.links().add_address("lo", format!("{far}/32"))?;
        let sink = provider.udp(&far, 7)?;
        socket.send_to(b"by the live gateway", sink.local_addr()?)?;
        packets::receive(&sink)?;
        assert!(route_of(router, &format!("{far} from 198.51.100.1")).contains("mtu 1400"));
    }
    Ok(())
}

#[test]
fn a_copy_follows_its_route_however_that_is_written_or_removed() -> Result {
    let bed = testbed!();
    let (net, _provider) = multihomed(&bed, Family::V4)?;
    let router = &net.a.router;
    router.sysctl("net.ipv4.nexthop_compat_mode", 0)?;
    let (v4, v6) = ("203.0.113.0/24", "2001:db8:9::/48");
    let steps: &[(&str, &str, &[&str], &[&str])] = &[
        // Two routes under one key, and next hops that are added and removed one at a time.
        ("ip route add $4 via 198.51.100.2; ip route append $4 via 198.51.100.3", v4, &[".2 dev", ".3 dev"], &["nexthop"]),
        ("ip route del $4 via 198.51.100.2", v4, &[".3 dev"], &[".2 dev"]),
        ("ip route replace $4 via inet6 2001:db8:2::3 dev wan2", v4, &["inet6 2001:db8:2::3"], &["198.51"]),
        ("ip route replace $4 via 192.0.2.2", v4, &[], &["dev"]),
        ("ip route replace blackhole $4", v4, &["throw"], &[]),
        ("ip route add $6 via 2001:db8:2::2; ip route append $6 via 2001:db8:2::3", v6, &["::2 dev", "::3 dev", "nexthop"], &[]),
        ("ip route del $6 via 2001:db8:2::2", v6, &["::3 dev"], &["::2 dev"]),
        ("ip route del $6", v6, &[], &["dev"]),
        ("ip route add $6 from 2001:db8:2::/48 via 2001:db8:2::3", v6, &["from 2001:db8:2::/48 via"], &[]),
        // Nexthop objects, of which the routes' notifications say nothing.
        (
            "ip nexthop add id 1 via 198.51.100.2 dev wan2; ip nexthop add id 2 via 192.0.2.2 dev wan
             ip nexthop add id 3 via 198.51.100.3 dev wan2; ip nexthop add id 9 group 1/2/3,5
             ip route del $4; ip route add $4 nhid 9",
            v4, &["100.2 dev", "weight 5"], &["192.0.2.2"],
        ),
        ("ip nexthop replace id 1 via 198.51.100.4 dev wan2", v4, &["100.4 dev"], &["100.2 dev"]),
        ("ip nexthop del id 3", v4, &["100.4 dev"], &["100.3 dev"]),
        ("ip nexthop del id 9", v4, &[], &["dev"]),
        // The kernel removes these without a notification.
        ("ip address add 172.16.0.1/32 dev lo; ip route add $4 via 198.51.100.2 src 172.16.0.1", v4, &["src 172.16.0.1"], &[]),
        ("ip address del 172.16.0.1/32 dev lo", v4, &[], &["dev"]),
        ("ip route add $4 via 198.51.100.2", v4, &["100.2 dev"], &[]),
        ("ip link set wan2 down; ip link set wan2 up", "198.51.100.0/24", &["dev wan2"], &[]),
        ("ip route add default via 198.51.100.3", "0.0.0.0/0", &["dev wan2"], &[]),
        ("true", v4, &[], &["dev"]),
    ];
    for (commands, selector, wanted, unwanted) in steps {
        shell(router, &commands.replace("$4", v4).replace("$6", v6))?;
        wait_for_copy(router, selector, wanted, unwanted)
            .inspect_err(|_| eprintln!("after {commands}"))?;
    }
    assert!(
        !net.a.daemon.log().contains("refused"),
        "{}",
        net.a.daemon.log()
    );
    Ok(())
}

#[test]
fn copies_follow_frr() -> Result {
    let bed = testbed!();
    require("vtysh");
    let (net, _provider) = multihomed(&bed, Family::V4)?;
    let router = &net.a.router;
    router.sysctl("net.ipv4.nexthop_compat_mode", 0)?;
    // FRR's daemons give up root.
    let run = tempfile::tempdir()?;
    fs::set_permissions(run.path(), fs::Permissions::from_mode(0o777))?;
    let start = |name: &str| {
        let mut command = Command::new(format!("/usr/lib/frr/{name}"));
        command
            .args([
                "-P",
                "0",
                "-f",
                "/dev/null",
                "--log",
                "stdout",
                "--vty_socket",
            ])
            .arg(run.path());
        command
            .arg("-z")
            .arg(run.path().join("zserv"))
            .arg("-i")
            .arg(run.path().join(name));
        let process = router.spawn(command)?;
        wait_until(name, || Ok(run.path().join(format!("{name}.vty")).exists())).map(|()| process)
    };
    let (mut zebra, _staticd) = (start("zebra")?, start("staticd")?);
    let configure = |lines: &[&str]| {
        let lines: String = lines.iter().map(|line| format!(" -c '{line}'")).collect();
        shell(
            router,
            &format!(
                "vtysh --vty_socket {} -c configure{lines}",
                run.path().display()
            ),
        )
    };

    configure(&[
        "ip route 0.0.0.0/0 192.0.2.2",
        "ip route 0.0.0.0/0 198.51.100.2",
        "ip route 0.0.0.0/0 198.51.100.3",
        "ipv6 route ::/0 2001:db8:2::3",
    ])?;
    wait_for_copy(
        router,
        "0.0.0.0/0",
        &["100.2 dev", "100.3 dev"],
        &["192.0.2.2"],
    )?;
    wait_for_copy(router, "::/0", &["::3 dev"], &[])?;
    assert!(router.exec("ip route show default")?.contains("nhid"));
    assert!(route_of(router, "203.0.113.1 from 192.0.2.1").contains("via 192.0.2.2 dev wan table"));
    configure(&["no ip route 0.0.0.0/0 198.51.100.2"])?;
    wait_for_copy(router, "0.0.0.0/0", &["100.3 dev"], &["100.2 dev"])?;
    zebra.stop()?;
    wait_for_copy(router, "0.0.0.0/0", &[], &["dev"])?;
    wait_for_copy(router, "::/0", &[], &["dev"])
}

#[test]
fn copies_follow_bird() -> Result {
    let bed = testbed!();
    require("bird");
    let (net, _provider) = multihomed(&bed, Family::V4)?;
    let router = &net.a.router;
    let file = router.directory().join("bird.conf");
    let config = "router id 192.0.2.1; protocol device {}
        protocol kernel { merge paths on; ipv4 { export filter { krt_mtu = 1400; accept; }; }; }
        protocol static { ipv4; route 0.0.0.0/0 via 192.0.2.2 via 198.51.100.2 weight 4 via 198.51.100.3; }";
    fs::write(&file, config)?;
    let mut command = Command::new("bird");
    command
        .args(["-f", "-c"])
        .arg(&file)
        .arg("-s")
        .arg(file.with_extension("ctl"));
    let mut bird = router.spawn(command)?;
    wait_for_copy(
        router,
        "0.0.0.0/0",
        &["mtu 1400", "weight 4", "100.3 dev"],
        &["192.0.2.2"],
    )?;
    bird.stop()?;
    wait_for_copy(router, "0.0.0.0/0", &[], &["dev"])
}

#[test]
fn the_route_chooses_the_uplink_though_the_kernel_prefers_a_privacy_address() -> Result {
    let bed = testbed!();
    let a = "[rloc]\npriority = 2";
    let mut net = TwoSites::start(&bed, Options::over(Family::V4, Family::V6).a(a))?;
    let router = &net.a.router;
    net.core.plug(router, "wan2")?;
    router.sysctl("net.ipv6.conf.wan.use_tempaddr", 2)?;
    shell(
        router,
        "
        ip address add 2001:db8::11/64 dev wan2 metric 1000
        ip address change 2001:db8::1/64 dev wan mngtmpaddr",
    )?;
    // The second uplink comes first by its priority, which is only for incoming traffic.
    net.a.daemon.reload(&merged(&net.a.config, TWO_UPLINKS)?)?;
    net.a.daemon.wait_for_row("database", |row| {
        row["locators"][1].is_object() && row["state"] == "registered"
    })?;
    wait_until("a privacy address", || {
        Ok(!route_of(router, "2001:db8::2").contains("src 2001:db8::1 "))
    })?;
    let arriving = Capture::start(&net.b.router, "wan")?;
    net.a.ping(&net.b)?;
    let packet = arriving
        .wait_for(|packet| Tunnelled::parse(packet).is_some_and(|data| data.to == net.b.rloc))?;
    assert_eq!(
        Tunnelled::parse(&packet).map(|data| data.from),
        Some(net.a.rloc)
    );
    Ok(())
}
