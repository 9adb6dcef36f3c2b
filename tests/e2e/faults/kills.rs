//! `kill -9` at random moments. `WAYPOST_KILLS` sets how often each test kills.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

#[test]
fn a_tunnel_router_comes_back_as_itself() -> Result {
    let bed = testbed!();
    let TwoSites {
        mut a,
        b,
        map_server,
        core: _core,
    } = TwoSites::start(&bed, BRISK)?;
    let identity = a.daemon.show("status")?["xtr_id"].take();
    let rules = a.router.exec("ip rule")?;
    let flows = [a.flow_to(&b)?, b.flow_to(&a)?];

    kill_repeatedly(&a.router, &mut a.daemon, |_| {
        flows.iter().try_for_each(Flows::wait_flowing)
    })?;

    assert_eq!(a.daemon.show("status")?["xtr_id"], identity);
    assert_eq!(a.router.exec("ip rule")?, rules);
    assert_eq!(counter(&map_server.daemon, "rejected/replay")?, 0);
    wait_for_locator(&a.daemon, move_rloc(&b.router, Family::V4, 2)?)?;
    wait_for_traffic(&a, &b)
}

#[test]
fn a_map_server_costs_no_packet_and_keeps_its_subscribers() -> Result {
    let bed = testbed!();
    let mut sites = TwoSites::start(&bed, PUBLICATIONS_ONLY)?;
    let flows = sites.a.flow_to(&sites.b)?;

    let (a, b, server) = (&sites.a, &mut sites.b, &mut sites.map_server);
    kill_repeatedly(&server.node, &mut server.daemon, |round| {
        let weight = 1 + round % 99;
        b.daemon
            .reload(&merged(&b.config, &format!("rloc.weight = {weight}"))?)?;
        // In the other rounds the next kill races the registration and its publication.
        if round % 8 == 0 {
            a.daemon
                .wait_for_row("map-cache", |row| row["locators"][0]["weight"] == weight)?;
        }
        Ok(())
    })?;

    assert_lossless(flows)?;
    assert_move_is_followed(&sites, 2)
}

#[test]
fn a_proxy_router_comes_back_in_all_its_roles() -> Result {
    let bed = testbed!();
    // Site a sends everything through the proxy, which re-encapsulates what is for site b.
    let options = Options {
        a: "[[static-mapping]]\nprefix = '10.0.2.0/24'\nlocators = '192.0.2.9'\n[[static-mapping]]\nprefix = '10.0.7.0/24'\nlocators = '192.0.2.9'",
        ..BRISK
    };
    let TwoSites {
        a,
        b,
        core,
        map_server: _map_server,
    } = TwoSites::start(&bed, options)?;
    let (proxy, outsider) = (bed.router("proxy")?, bed.host("outsider")?);
    core.join(&proxy, "192.0.2.9/24")?;
    proxy.connect("outside", &outsider, "eth0")?;
    proxy.links().add_address("outside", "10.0.7.1/24")?;
    outsider.links().add_address("eth0", "10.0.7.2/24")?;
    outsider.links().add_route("default", "10.0.7.1")?;
    let mut daemon = Daemon::start(&proxy, &format!(
        "roles = ['pitr', 'petr', 'rtr']
        eid-space = ['10.0.1.0/24', '10.0.2.0/24']
        rloc = [{{ interface = 'wan' }}]
        map-resolver = [{{ address = '192.0.2.100', pubsub-key = {{ secret = '{PUBSUB_SECRET}' }} }}]
        proxy.allowed-rlocs = '192.0.2.0/24'"
    ))?;
    let interval = Duration::from_millis(5);
    let flows = [
        Flows::start(&[&a.host, &outsider], &b.host, b.eid, interval)?,
        Flows::start(&[&a.host], &outsider, "10.0.7.2", interval)?,
    ];

    kill_repeatedly(&proxy, &mut daemon, |_| {
        flows.iter().try_for_each(Flows::wait_flowing)
    })?;

    wait_for_locator(&daemon, move_rloc(&b.router, Family::V4, 2)?)?;
    flows.iter().try_for_each(Flows::wait_flowing)
}

/// Each round kills the daemon once at work and twice while it starts, then starts it for good
/// and calls `check`.
fn kill_repeatedly(
    node: &Node,
    daemon: &mut Daemon,
    mut check: impl FnMut(u32) -> Result,
) -> Result {
    let kills = std::env::var("WAYPOST_KILLS").map_or(Ok(75), |kills| kills.parse::<u32>())?;
    let mut random = StdRng::seed_from_u64(9437);
    let mut start_up = Duration::from_millis(30);
    for round in 0..kills.div_ceil(3) {
        sleep(Duration::from_micros(random.random_range(0..10_000)));
        daemon.kill()?;
        for _ in 0..2 {
            let mut starting = node.spawn(node.run_command())?;
            sleep(start_up.mul_f64(random.random()));
            assert_eq!(starting.exit_status()?, None, "{}", starting.log());
            starting.kill()?;
        }
        let start = Instant::now();
        daemon.restart()?;
        start_up = start.elapsed();
        check(round)?;
    }
    Ok(())
}
