//! A Map-Server that is gone, and partitions.

use super::clock::{libfaketime, restart_with_clock};
use super::*;

/// The shortest TTL is a minute, so the routers' clocks run this many times too fast.
const FAST_CLOCK: &str = "+0 x20";

#[test]
fn subscribers_outlast_a_map_server_that_is_gone_for_longer_than_every_ttl() -> Result {
    let bed = testbed!();
    let library = libfaketime();
    let routers = "database.ttl = '1m'\nprobing.enabled = false\nmap-cache.idle-timeout = '1m'";
    let options = Options::default()
        .routers(routers)
        .b("map-resolver.pubsub = false");
    let mut sites = TwoSites::start(&bed, options)?;
    for site in [&mut sites.a, &mut sites.b] {
        restart_with_clock(
            &site.router,
            &mut site.daemon,
            &library,
            &[("FAKETIME", FAST_CLOCK)],
        )?;
    }
    wait_for_traffic(&sites.a, &sites.b)?;
    let subscribed = sites.a.flow_to(&sites.b)?;

    sites.map_server.daemon.kill()?;
    let uptime = || Result::<_>::Ok(sites.a.daemon.show("status")?["uptime_seconds"].as_u64());
    let two_ttls_later = uptime()?.map(|seconds| seconds + 120);
    wait_until("two TTLs to pass", || Ok(uptime()? > two_ttls_later))?;
    assert_eq!(
        sites.a.daemon.show("status")?["map_resolvers"][0]["state"],
        "silent"
    );
    // Site b has no subscription, so its mapping ended with its TTL.
    assert_dropped_by_the_itr(&sites.b, &sites.a)?;

    sites.map_server.daemon.restart()?;
    wait_for_traffic(&sites.a, &sites.b)?;
    assert_lossless(subscribed)?;
    assert_move_is_followed(&sites, 2)
}

#[test]
fn a_map_server_that_lost_its_state_is_refilled_and_costs_no_packet() -> Result {
    let bed = testbed!();
    let mut sites = TwoSites::start(&bed, BRISK)?;
    let flows = sites.a.flow_to(&sites.b)?;

    let server = &mut sites.map_server;
    server.daemon.kill()?;
    std::fs::remove_dir_all(server.node.state_dir())?;
    server.daemon.restart()?;
    let prefix = sites.b.prefix.to_string();
    server.daemon.wait_for_row("sites", |row| {
        row["prefix"] == prefix && row["state"] == "registered"
    })?;
    server
        .daemon
        .wait_for_row("subscribers", |row| row["prefix"] == prefix)?;

    assert_lossless(flows)?;
    assert_move_is_followed(&sites, 2)
}

#[test]
fn a_router_cut_off_from_the_map_server_forwards_and_then_catches_up() -> Result {
    let bed = testbed!();
    let options = Options {
        map_server: "server.retransmit-interval = '50ms'",
        ..BRISK
    };
    let sites = TwoSites::start(&bed, options)?;
    let (a, b, server) = (&sites.a, &sites.b, &sites.map_server);
    let flows = a.flow_to(b)?;
    let blackholes = |verb: &str| {
        a.router
            .exec(&format!("ip route {verb} blackhole {}", server.address))?;
        server
            .node
            .exec(&format!("ip route {verb} blackhole {}", a.rloc))
    };

    blackholes("add")?;
    a.daemon
        .wait_for_row("subscriptions", |row| row["state"] == "stale")?;
    assert_lossless(flows)?;

    // The publication goes unanswered until the Map-Server gives the subscriber up.
    let address = move_rloc(&b.router, Family::V4, 2)?;
    wait_until("the subscription to be removed", || {
        let subscribers = server.daemon.show("subscribers")?;
        Ok(subscribers.as_array().is_some_and(Vec::is_empty))
    })?;
    // Site a still has the locator that is gone.
    wait_for_locator(&a.daemon, b.rloc)?;

    blackholes("delete")?;
    wait_for_locator(&a.daemon, address)?;
    assert_move_is_followed(&sites, 22)
}

#[test]
fn sites_cut_off_from_each_other_resume_when_the_path_returns() -> Result {
    let bed = testbed!();
    let sites = TwoSites::start(
        &bed,
        Options {
            a: "probing.interval = '100ms'",
            ..BRISK
        },
    )?;
    let (a, b) = (&sites.a, &sites.b);
    let flows = a.flow_to(b)?;

    // The routers keep their carrier, so only the silence tells.
    let set_port = |how: &str| {
        sites
            .core
            .node
            .exec(&format!("ip link set {} {how}", b.port))
    };
    set_port("nomaster")?;
    let probes = "control/probes-sent";
    wait_for_count(&a.daemon, probes, counter(&a.daemon, probes)? + 5)?;

    set_port("master bridge")?;
    flows.wait_flowing()?;
    assert!(flows.stop()[0].lost() > 0);
    Ok(())
}
