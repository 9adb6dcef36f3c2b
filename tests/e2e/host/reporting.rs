//! Logs, metrics, events and tables: what they say, and that their readers hold nothing up.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use super::outsider;
use crate::support::*;

fn ask(node: &Node, request: &str) -> Result<BufReader<UnixStream>> {
    let mut stream = UnixStream::connect(node.control_socket())?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{request}\n").as_bytes())?;
    Ok(BufReader::new(stream))
}

fn move_b(net: &TwoSites) -> Result {
    wait_for_locator(&net.a.daemon, move_rloc(&net.b.router, Family::V4, 2)?).map(drop)
}

#[test]
fn metrics_are_off_until_given_an_address_and_are_all_in_the_manual() -> Result {
    let bed = testbed!();
    let a = "[metrics]\nlisten = '127.0.0.1:9342'";
    let net = TwoSites::start(&bed, Options::default().a(a))?;
    assert_eq!(net.b.router.exec("ss -Hltn")?, "");
    let _silent = net.a.router.run(|| TcpStream::connect("127.0.0.1:9342"))?;
    net.a.ping(&net.b)?;
    move_b(&net)?;
    net.b
        .router
        .udp("0.0.0.0", 0)?
        .send_to(b"?", (net.a.rloc, 4341))?;
    wait_for_count(&net.a.daemon, "drops/malformed", 1)?;

    let page = http_get(&net.a.router, "/metrics")?;
    for line in [
        "HTTP/1.1 200 OK",
        "waypost_encapsulated_packets_total 1",
        "waypost_drops_total{reason=\"malformed\"} 1",
        "waypost_rejected_total{reason=\"auth-failure\"} 0",
        "waypost_map_cache_entries 1",
        "waypost_subscriptions 1",
        "# EOF",
    ] {
        assert!(
            page.lines().any(|served| served == line),
            "no {line:?} in\n{page}"
        );
    }
    let applied = counter(&net.a.daemon, "control/publications-applied")?;
    assert!(
        applied > 0
            && page.contains(&format!(
                "waypost_publication_apply_seconds_count {applied}\n"
            )),
        "{page}"
    );
    assert!(http_get(&net.a.router, "/")?.starts_with("HTTP/1.1 404"));

    let manual = include_str!("../../../docs/reference/metrics.md");
    let families = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let labels = page
        .lines()
        .filter(|line| line.contains("_total{"))
        .filter_map(|line| line.split('"').nth(1));
    let unlisted: Vec<_> = families
        .chain(labels)
        .filter(|name| !manual.contains(&format!("`{name}")))
        .collect();
    assert!(
        unlisted.is_empty(),
        "docs/reference/metrics.md lacks {unlisted:?}"
    );
    Ok(())
}

#[test]
fn a_port_scan_is_counted_and_does_not_flood_the_log() -> Result {
    const PROBES: u64 = 500;
    let bed = testbed!();
    let a = "[log]\nformat = 'json'";
    let net = TwoSites::start(&bed, Options::default().a(a))?;
    let scanner = outsider(&bed, &net, Family::V4)?.0;
    ping(&scanner, &net.a.router, net.a.rloc)?;
    let socket = scanner.udp("0.0.0.0", 0)?;
    for length in 0..PROBES as usize {
        for port in [4341, 4342] {
            socket.send_to(&[0; 64][..length % 64], (net.a.rloc, port))?;
        }
    }
    wait_for_count(&net.a.daemon, "drops/malformed", PROBES)?;
    wait_for_count(&net.a.daemon, "rejected/malformed", PROBES)?;
    net.a.ping(&net.b)?;

    let mut daemon = net.a.daemon;
    assert!(counter(&daemon, "control/log-lines-suppressed")? > PROBES - 100);
    daemon.stop()?;
    let lines = daemon
        .log()
        .lines()
        .map(str::parse)
        .collect::<std::result::Result<Vec<Value>, _>>()?;
    assert!(lines.len() < 100, "{}", lines.len());
    assert!(
        lines
            .iter()
            .any(|line| line["from"] == "192.0.2.50" && line["reason"] == "malformed")
    );
    assert_eq!(
        lines.last().map(|line| &line["message"]),
        Some(&"stopping".into())
    );
    Ok(())
}

#[test]
fn settings_that_give_up_authentication_are_warned_of() -> Result {
    let bed = testbed!();
    let map_server = "[subscriber]\nlenient = true";
    let mut net = TwoSites::start(&bed, Options::default().map_server(map_server))?;
    net.map_server.daemon.wait_for_log("WARN `lenient` is on")?;
    let trusting = "[[map-resolver]]\naddress = '192.0.2.101'\naccept-unauthenticated = true";
    net.a.daemon.reload(&merged(&net.a.config, trusting)?)?;
    net.a
        .daemon
        .wait_for_log("WARN `accept-unauthenticated` is on")
}

#[test]
fn a_monitor_that_falls_behind_is_told_how_much_it_missed() -> Result {
    const EVENTS: u64 = 6000;
    let bed = testbed!();
    let node = bed.router("router")?;
    let daemon = Daemon::start(&node, &router_config(1, Options::default())?)?;
    let mut monitor = ask(&node, "\"monitor\"")?;
    monitor.fill_buf()?;
    let socket = node.udp("127.0.0.1", 0)?;
    for _ in 0..EVENTS {
        socket.send_to(b"?", ("127.0.0.1", 4342))?;
    }
    wait_for_count(&daemon, "rejected/malformed", EVENTS)?;

    let (mut seen, mut missed) = (0, 0);
    let mut lines = monitor.lines();
    while seen + missed < EVENTS {
        let line: Value = lines.next().expect("more events")?.parse()?;
        seen += u64::from(line["row"]["event"] == "rejected");
        missed += line["row"]["events"].as_u64().unwrap_or(0);
    }
    assert!(seen > 0 && missed > 0, "{seen} seen, {missed} missed");
    Ok(())
}

#[test]
fn a_log_that_nobody_reads_holds_nothing_up() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    net.a.daemon.stop()?;
    let router = &net.a.router;
    let pipe = router.directory().join("pipe");
    router.exec(&format!("mkfifo {}", pipe.display()))?;
    let mut options = fs::File::options();
    std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_NONBLOCK);
    let mut full = options.read(true).write(true).open(&pipe)?;
    while full.write(&[b'x'; 4096]).is_ok() {}

    let mut command = Command::new("sh");
    command
        .args(["-c", r#"exec "$0" run --config "$1" 2>"$2""#, WAYPOST])
        .arg(router.config_path())
        .arg(pipe);
    net.a.daemon = Daemon::start_command(router, command)?;
    net.a.daemon.wait_registered()?;
    net.a.ping(&net.b)?;
    assert!(net.a.daemon.stop()?.success());
    Ok(())
}

#[test]
fn a_move_is_followed_and_monitored_while_a_large_table_waits_for_its_reader() -> Result {
    const ENTRIES: usize = 4000;
    let bed = testbed!();
    let entry = |n| {
        format!(
            "[[static-mapping]]\nprefix = '10.9.{}.{}'\nlocators = '192.0.2.9'\n",
            n / 256,
            n % 256
        )
    };
    let mut net = TwoSites::start(&bed, Options::default())?;
    net.a
        .daemon
        .reload(&(net.a.config.clone() + &(0..ENTRIES).map(entry).collect::<String>()))?;
    wait_for_count(&net.a.daemon, "control/reloads", 1)?;
    net.a.ping(&net.b)?;

    // The table is several times what the socket holds.
    let mut table = ask(&net.a.router, r#"{"map-cache":null}"#)?;
    table.fill_buf()?;
    let (monitor, before) = (net.a.daemon.monitor()?, now());
    move_b(&net)?;
    let update = monitor.wait_for(|event| {
        event["event"] == "cache-updated" && event["locators"][0]["address"] == "192.0.2.22"
    })?;
    assert!((before..now()).contains(&Duration::from_nanos(
        update["monotonic_ns"].as_u64().unwrap_or(0)
    )));
    monitor.wait_for(|event| event["event"] == "publication-applied")?;

    let lines = table.lines().collect::<std::io::Result<Vec<_>>>()?;
    assert_eq!(lines.len(), ENTRIES + 2);
    assert_eq!(lines[ENTRIES + 1], "\"done\"");
    Ok(())
}

#[test]
fn a_garbled_request_gets_an_error_and_an_idle_daemon_sleeps() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    for request in ["", "{", "\"no-such-table\"", &"x".repeat(5000)] {
        let mut answer = [0; 48];
        ask(&net.a.router, request)?.read_exact(&mut answer)?;
        assert!(answer.starts_with(br#"{"error":"the daemon did not understand"#));
    }

    // A busy machine cannot add to either figure. They leave room for the last write to the store.
    let daemons = [&net.a.daemon, &net.map_server.daemon];
    let before = daemons.map(|daemon| daemon.usage());
    std::thread::sleep(Duration::from_secs(3));
    for (daemon, before) in daemons.into_iter().zip(before) {
        let (before, after) = (before?, daemon.usage()?);
        let (sleeps, spent) = (
            after.sleeps - before.sleeps,
            after.cpu_time - before.cpu_time,
        );
        assert!(
            sleeps < 30 && spent < Duration::from_millis(150),
            "{sleeps} wake-ups, {spent:?}"
        );
    }
    Ok(())
}
