//! What the kernel forwards, and what the daemon still has to know of it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::*;
use crate::support::packets::*;

#[test]
fn the_kernel_takes_over_in_each_combination_of_families_and_no_packet_is_lost() -> Result {
    for (eids, rlocs) in Family::PAIRS {
        let bed = testbed!();
        let TwoSites { a, b, .. } =
            &TwoSites::start(&bed, Options::over(eids, rlocs).routers(KERNEL_PATH))?;
        let flow = a.flow_to(b)?;
        wait_in_kernel(a, b)?;
        assert_lossless(flow)?;

        // The hosts have to be told of the path MTU for these to work.
        let before = by_tun(a)? + by_tun(b)?;
        transfer(&a.host, &b.host, b.eid, 2 << 20)?;
        transfer(&b.host, &a.host, a.eid, 2 << 20)?;
        assert_eq!(by_tun(a)? + by_tun(b)?, before);
        for direction in ["encapsulated", "decapsulated"] {
            assert!(counter(&a.daemon, &format!("traffic/kernel-{direction}-bytes"))? > 2 << 20);
        }
        a.daemon
            .wait_for_row("map-cache", |row| row["path"] == "kernel")?;
        expect_drops(&a.daemon, &[])?;
    }
    Ok(())
}

#[test]
fn the_metrics_say_what_the_kernel_has() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .routers(KERNEL_PATH)
        .a("metrics.listen = '127.0.0.1:9342'");
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    wait_in_kernel(a, b)?;
    let page = http_get(&a.router, "/metrics")?;
    for name in ["kernel_path_running", "kernel_routes", "kernel_admissions"] {
        assert!(page.contains(&format!("\nwaypost_{name} 1\n")), "{page}");
    }
    Ok(())
}

#[test]
fn a_sender_that_only_the_kernel_has_seen_for_long_gets_an_smr() -> Result {
    require_slow_tests();
    let bed = testbed!();
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::default().routers(KERNEL_PATH))?;
    // One way only, since an ETR also solicits the routers that it sends to.
    let flow = a.flow_to(b)?;
    let by_kernel = || counter(&b.daemon, "traffic/kernel-decapsulated-packets");
    wait_until("the kernel to take over", || Ok(by_kernel()? > 100))?;
    let before = by_tun(b)?;
    // An ETR remembers a sender for 80 s.
    std::thread::sleep(Duration::from_secs(100));
    assert_eq!(by_tun(b)?, before);
    move_rloc(&b.router, Family::V4, 2)?;
    wait_for_count(&b.daemon, "control/smrs-sent", 1)?;
    flow.wait_flowing()
}

#[test]
fn tshark_reads_the_packets_as_vxlan_gpe_in_their_instance() -> Result {
    require("tshark");
    let bed = testbed!();
    let routers = &merged(KERNEL_PATH, "[database]\ninstance-id = 70000")?;
    let options = Options::default()
        .routers(routers)
        .map_server("[site]\ninstance-id = 70000");
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, options)?;
    wait_in_kernel(a, b)?;
    let (capture, file) = (
        Capture::start(&a.router, "wan")?,
        a.router.directory().join("gpe.pcap"),
    );
    a.ping(b)?;
    write_pcap(&file, &capture.packets())?;
    let fields = "-Y vxlan.next_proto==1 -T fields -e vxlan.vni -e ip.dst";
    let read = a
        .router
        .exec(&format!("tshark -r {} {fields}", file.display()))?;
    assert_eq!(
        read,
        "70000\t192.0.2.2,10.0.2.2\n70000\t192.0.2.1,10.0.1.2\n"
    );
    Ok(())
}

#[test]
fn weights_hold_once_the_kernel_hashes_ports_and_a_failover_keeps_the_routes() -> Result {
    const FLOWS: usize = 400;
    let bed = testbed!();
    let b = "rloc = [{ address = '192.0.2.12', weight = 25 }]";
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::default().routers(QUICK).b(b))?;
    b.router.links().add_address("lo", "192.0.2.12/32")?;
    a.ping(b)?;
    a.daemon
        .wait_for_row("map-cache", |row| row["locators"][1].is_object())?;
    let flow = a.flow_to(b)?;
    wait_for_fallback(a, "by address alone")?;
    assert!(doctor(a)?.contains("fib_multipath_hash_policy=1"));
    a.router.sysctl("net.ipv4.fib_multipath_hash_policy", 1)?;
    wait_sent(a, true)?;
    drop(flow);

    let receiver = b.host.udp(b.eid, 0)?;
    let shares = || -> Result<BTreeMap<_, usize>> {
        let capture = Capture::start(&a.router, "wan")?;
        for port in 0..FLOWS as u16 {
            a.host
                .udp(a.eid, 5000 + port)?
                .send_to(b"one flow", receiver.local_addr()?)?;
            receive(&receiver)?;
        }
        let mut shares = BTreeMap::new();
        for packet in Tunnelled::all(&capture)
            .iter()
            .filter(|packet| packet.is_gpe && packet.flow >= Some(5000))
        {
            *shares.entry(packet.to.to_string()).or_default() += 1;
        }
        Ok(shares)
    };
    let split = shares()?;
    // A fifth, within five standard deviations.
    assert!((40..=120).contains(&split["192.0.2.12"]), "{split:?}");

    let routes = || a.router.exec("ip -json route show table all protocol 77");
    let group = |routes: String| -> Result<_> {
        Ok(routes.parse::<serde_json::Value>()?[0]["nhid"].as_u64())
    };
    let before = group(routes()?)?;
    block(&b.router, "input", &["ip daddr 192.0.2.12 udp dport 4342"])?;
    a.daemon
        .wait_for_row("locators", |row| row["state"] == "down")?;
    assert_eq!(shares()?.into_keys().collect::<Vec<_>>(), ["192.0.2.2"]);
    assert!(before.is_some() && group(routes()?)? == before);
    Ok(())
}

#[test]
fn a_pitr_sends_for_any_source_and_an_xtr_only_for_its_site() -> Result {
    for (roles, encapsulates) in [("", false), ("roles = ['pitr', 'etr']", true)] {
        let bed = testbed!();
        let TwoSites { a, b, .. } =
            &TwoSites::start(&bed, Options::default().routers(KERNEL_PATH).a(roles))?;
        wait_in_kernel(a, b)?;
        let (capture, receiver) = (Capture::start(&a.router, "wan")?, b.host.udp(b.eid, 0)?);
        let stranger = Marks::USUAL.udp_packet(
            "172.16.0.9:9".parse()?,
            receiver.local_addr()?,
            1,
            b"stranger",
        );
        send_raw(&a.host, &[stranger])?;
        match encapsulates {
            true => assert_eq!(receive(&receiver)?, b"stranger"),
            false => wait_for_count(&a.daemon, "traffic/native-packets", 1)?,
        }
        let sent: Vec<_> = Tunnelled::all(&capture)
            .iter()
            .map(|packet| packet.is_gpe)
            .collect();
        assert_eq!(sent, if encapsulates { vec![true] } else { vec![] });
    }
    Ok(())
}

#[test]
fn a_subscription_that_only_the_kernel_uses_is_not_idle() -> Result {
    let bed = testbed!();
    let a = "map-cache.idle-timeout = '2s'";
    let TwoSites { a, b, .. } = &TwoSites::start(&bed, Options::default().routers(QUICK).a(a))?;
    wait_in_kernel(a, b)?;
    let (flow, before) = (a.flow_to(b)?, by_tun(a)?);
    poll_for(
        "three idle timeouts",
        Duration::from_secs(6) + PATIENCE,
        || {
            let row = &a.daemon.show("subscriptions")?[0];
            assert_eq!(row["state"], "active");
            Ok((row["uptime_seconds"].as_u64() >= Some(6)).then_some(()))
        },
    )?;
    assert_eq!(by_tun(a)?, before);
    assert_lossless(flow)
}

#[test]
fn flows_outlive_a_crash_and_the_next_start_and_a_stop_leave_nothing() -> Result {
    let bed = testbed!();
    let TwoSites { a, b, .. } =
        &mut TwoSites::start(&bed, Options::default().routers(KERNEL_PATH))?;
    let installed = |site: &Site| -> Result<String> {
        let commands = [
            "ip nexthop",
            "ip route show table all protocol 77",
            "ip link show type vxlan",
            "nft list ruleset",
        ];
        commands
            .iter()
            .map(|command| site.router.exec(command))
            .collect()
    };
    wait_in_kernel(a, b)?;
    a.daemon.kill()?;
    a.ping(b)?;
    assert!(installed(a)?.contains("10.0.2.0/24"));
    a.daemon.restart()?;
    assert!(!installed(a)?.contains("10.0.2.0/24"));

    wait_in_kernel(a, b)?;
    a.daemon.kill()?;
    a.router
        .write_config(&merged(&a.config, "forwarding.encapsulation = 'lisp'")?)?;
    a.daemon.restart()?;
    assert_eq!(installed(a)?, "");
    b.daemon.stop()?;
    assert_eq!(installed(b)?, "");
    Ok(())
}
