//! Floods and full tables: memory and logs stay bounded, and real work goes on.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use waypost_wire::{CONTROL_PORT, DATA_PORT, MacLength, MapNotify, MapReply, Message};

use crate::support::visitor::*;
use crate::support::*;

/// An allocation past this aborts the daemon.
const MEMORY_CAP: &str = "--data=134217728";
const MAX_LOG_LINES_A_SECOND: usize = 30;
const BURST: usize = 10;
const PAUSE: Duration = Duration::from_millis(2);

type Datagrams<'a> = Box<dyn FnMut(&mut SmallRng) -> (SocketAddr, Vec<u8>) + Send + 'a>;

/// Sends from `socket` while `work` runs, for at most [`PATIENCE`] twice over.
fn during_flood(socket: &UdpSocket, mut next: Datagrams, work: impl FnOnce() -> Result) -> Result {
    let (done, start) = (AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = SmallRng::seed_from_u64(9437);
            while !done.load(Relaxed) && start.elapsed() < 2 * PATIENCE {
                for _ in 0..BURST {
                    let (to, datagram) = next(&mut rng);
                    // A full queue or an ICMP error is the flood's own problem.
                    let _ = socket.send_to(&datagram, to);
                }
                std::thread::sleep(PAUSE);
            }
        });
        let outcome = work();
        done.store(true, Relaxed);
        outcome
    })
}

/// Runs `work` with every daemon's memory capped and a flow from site 1 to site 2, then checks
/// that the flow and the daemons are alive and the logs short.
fn under_cap(net: &TwoSites, work: impl FnOnce(&Flows) -> Result) -> Result {
    let daemons = [&net.a.daemon, &net.b.daemon, &net.map_server.daemon];
    for daemon in daemons {
        net.core
            .node
            .exec(&format!("prlimit --pid {} {MEMORY_CAP}", daemon.pid()))?;
    }
    let flows = net.a.flow_to(&net.b)?;
    let start = Instant::now();
    work(&flows)?;
    flows.wait_flowing()?;
    for daemon in daemons {
        daemon.show("status")?;
        let lines = daemon.log().lines().count();
        assert!(
            lines <= MAX_LOG_LINES_A_SECOND * (start.elapsed().as_secs() as usize + 3),
            "{lines} log lines"
        );
    }
    Ok(())
}

fn move_converges(net: &TwoSites, flows: &Flows) -> Result {
    wait_for_locator(&net.a.daemon, move_rloc(&net.b.router, Family::V4, 2)?)?;
    flows.wait_flowing()
}

fn size(daemon: &Daemon, table: &str) -> Result<u64> {
    Ok(daemon.show("status")?["sizes"][table]
        .as_u64()
        .expect("a table's size"))
}

/// Addresses all over 10.0.0.0/8, outside the sites.
fn scan() -> Datagrams<'static> {
    Box::new(|rng| {
        let address = Ipv4Addr::new(10, rng.random_range(1..=255), rng.random(), rng.random());
        ((address, 9).into(), vec![0; 1000])
    })
}

#[test]
fn malformed_and_wrongly_signed_datagrams_do_not_stop_a_move() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    let stranger = Visitor::join(&bed, &net.core, 66)?;
    let (wrong_key, records) = (default_key("a guess"), vec![stranger.claim("10.0.2.0/24")]);
    let notify = MapNotify {
        records: records.clone(),
        ..MapNotify::default()
    };
    let samples = [
        stranger
            .register(1, &["10.0.2.0/24"])
            .encode(&wrong_key, MacLength::Full),
        notify.encode(&wrong_key, MacLength::Full),
        notify.encode_ack(&wrong_key, MacLength::Truncated),
        MapReply {
            records,
            ..MapReply::default()
        }
        .encode(),
    ];
    let ports: [SocketAddr; 3] = [
        (net.map_server.address, CONTROL_PORT).into(),
        (net.a.rloc, CONTROL_PORT).into(),
        (net.a.rloc, DATA_PORT).into(),
    ];
    let noise: Datagrams = Box::new(|rng| {
        let mut datagram = samples[rng.random_range(0..samples.len())].clone();
        let place = rng.random_range(0..datagram.len());
        match rng.random_range(0..3) {
            0 => datagram.truncate(place),
            1 => datagram[place] = rng.random(),
            _ => rng.fill(&mut datagram[4..12]),
        }
        (ports[rng.random_range(0..ports.len())], datagram)
    });

    under_cap(&net, |flows| {
        during_flood(&stranger.socket, noise, || {
            wait_for_count(&net.map_server.daemon, "rejected/auth-failure", 1000)?;
            wait_for_count(&net.map_server.daemon, "rejected/malformed", 1000)?;
            wait_for_count(&net.a.daemon, "rejected/malformed", 1000)?;
            wait_for_count(&net.a.daemon, "drops/malformed", 1000)?;
            move_converges(&net, flows)
        })
    })?;
    assert_eq!(
        (
            size(&net.a.daemon, "map_cache")?,
            size(&net.map_server.daemon, "registrations")?
        ),
        (1, 2)
    );
    Ok(())
}

#[test]
fn a_host_scanning_a_slash_8_fills_no_table_and_does_not_stop_a_move() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default().a("eid-space = ['10.0.0.0/8']"))?;
    under_cap(&net, |flows| {
        during_flood(&net.a.host.udp(net.a.eid, 0)?, scan(), || {
            wait_for_count(&net.a.daemon, "traffic/native-packets", 5000)?;
            move_converges(&net, flows)
        })
    })?;
    // Eight negative prefixes cover 10.1.0.0 to 10.255.255.255, and site 2 is the ninth entry.
    assert!(size(&net.a.daemon, "map_cache")? <= 9);
    Ok(())
}

#[test]
fn a_scan_that_nothing_answers_is_refused_past_the_limits() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default().a("eid-space = ['10.0.0.0/8']"))?;
    net.a.ping(&net.b)?;
    net.map_server.node.links().set_down("wan")?;
    under_cap(&net, |flows| {
        during_flood(&net.a.host.udp(net.a.eid, 0)?, scan(), || {
            wait_for_count(&net.a.daemon, "drops/hold-full", 5000)?;
            flows.wait_flowing()
        })?;
        assert!(
            size(&net.a.daemon, "pending_requests")? < counter(&net.a.daemon, "drops/hold-full")?
        );
        net.map_server.node.links().set_up("wan")?;
        move_converges(&net, flows)
    })
}

#[test]
fn a_scan_of_many_prefixes_evicts_within_the_cache_limit() -> Result {
    let bed = testbed!();
    let options = Options::default().a("map-cache.limit = 16");
    let net = TwoSites::start(&bed, options)?;
    // Every other address is registered, so each one that is scanned needs an entry of its own.
    let site = Visitor::join(&bed, &net.core, 9)?;
    let mut register = site.register(1, &[]);
    let hosts = (0..=u8::MAX).step_by(2);
    register.records = hosts
        .map(|host| site.claim(&format!("10.0.9.{host}")))
        .collect();
    site.send(
        net.map_server.address,
        &register.encode(&default_key(SITE_SECRET), MacLength::Full),
    )?;
    wait_until("the registrations", || {
        Ok(size(&net.map_server.daemon, "registrations")? == 130)
    })?;

    let scan: Datagrams = Box::new(|rng| (([10, 0, 9, rng.random()], 9).into(), vec![0; 100]));
    under_cap(&net, |flows| {
        during_flood(&net.a.host.udp(net.a.eid, 0)?, scan, || {
            wait_for_count(&net.a.daemon, "control/evictions", 200)?;
            assert!(size(&net.a.daemon, "map_cache")? <= 16);
            move_converges(&net, flows)
        })
    })
}

#[test]
fn a_full_map_server_refuses_the_next_and_keeps_what_it_has() -> Result {
    let bed = testbed!();
    let core = bed.switch("core")?;
    let map_server = "[server]\nmax-registrations = 2\nmax-subscriptions-per-xtr = 1";
    let server = MapServer::start(&bed, &core, Options::default().map_server(map_server))?;
    let site = Visitor::join(&bed, &core, 9)?;

    let register = site.register(1, &["10.0.7.0/24", "10.0.8.0/24", "10.0.9.0/24"]);
    site.send(
        server.address,
        &register.encode(&default_key(SITE_SECRET), MacLength::Full),
    )?;
    let Message::Notify(confirmation, _) = site.receive()? else {
        panic!("no confirmation")
    };
    assert_eq!(confirmation.records, register.records[..2]);
    assert_eq!(counter(&server.daemon, "rejected/registrations-full")?, 1);

    assert!(
        site.ask(server.address, &site.request(1 << 40, "10.0.7.1", true))?
            .subscribed
    );
    let over = site.ask(server.address, &site.request(2 << 40, "10.0.8.1", true))?;
    assert_eq!(
        (over.subscribed, over.locators()),
        (false, vec![site.address])
    );
    assert_eq!(counter(&server.daemon, "rejected/subscriptions-full")?, 1);
    Ok(())
}

#[test]
fn idle_control_connections_are_refused_past_the_limit() -> Result {
    let bed = testbed!();
    let core = bed.switch("core")?;
    let server = MapServer::start(&bed, &core, Options::default())?;
    let idle: Vec<_> = (0..200)
        .map(|_| UnixStream::connect(server.node.control_socket()))
        .collect::<std::io::Result<_>>()?;

    let (last, mut refusal) = (&idle[idle.len() - 1], String::new());
    last.set_read_timeout(Some(PATIENCE))?;
    BufReader::new(last).read_line(&mut refusal)?;
    assert!(
        refusal.contains("already serves 64 connections"),
        "{refusal}"
    );
    drop(idle);
    wait_until("room on the control socket", || {
        Ok(server.daemon.show("status").is_ok())
    })?;
    assert!(counter(&server.daemon, "control/connections-refused")? >= 200 - 64);
    Ok(())
}
