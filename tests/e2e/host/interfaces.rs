//! Interfaces, addresses and limits that are unusual, but that real hosts have.

use std::fmt::Write;
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use super::{doctor, outsider, route_of, shell};
use crate::support::*;

/// `waypost run`, after these shell commands.
fn start_after(node: &Node, wrapper: &[&str], prelude: &str) -> Result<Daemon> {
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).args([
        "sh",
        "-c",
        &format!("{prelude} && exec \"$0\" run --config \"$1\""),
    ]);
    command.arg(WAYPOST).arg(node.config_path());
    Daemon::start_command(node, command)
}

#[test]
fn the_most_tenants_start_under_the_usual_limit_on_descriptors() -> Result {
    // A low soft limit is raised. Under a low hard one there are fewer threads.
    for (limit, threads) in [
        ("ulimit -n 4096 && ulimit -Sn 1024", 8),
        ("ulimit -n 1024", 2),
    ] {
        let bed = testbed!();
        let node = bed.router("router")?;
        let mut tenants = "[forwarding]\nthreads = 8\n".to_owned();
        (1..256).for_each(|id| {
            _ = writeln!(
                tenants,
                "[[instance]]\nid = {id}\neid-space = '10.0.0.0/16'"
            )
        });
        node.write_config(&merged(&router_config(1, Options::default())?, &tenants)?)?;
        let daemon = start_after(&node, &["env"], limit)?;
        assert_eq!(daemon.show("status")?["forwarding_threads"], threads);
        assert_eq!(daemon.log().contains("limit on open files"), threads < 8);
        assert!(
            node.exec("ip route show table 100255")?
                .contains("dev lisp255")
        );
    }
    Ok(())
}

#[test]
fn listen_addresses_that_are_tentative_or_absent_answer_once_they_are_there() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(
        &bed,
        Options {
            rlocs: Family::V6,
            ..Options::default()
        },
    )?;
    let node = &net.map_server.node;
    net.map_server.daemon.stop()?;
    net.a.daemon.stop()?;
    // Without a carrier, duplicate address detection does not end.
    node.connect("late", node, "peer")?;
    node.links().set_down("peer")?;
    node.sysctl("net.ipv6.conf.late.accept_dad", 1)?;
    node.links().remove_address("wan", Family::V6.rloc(100))?;
    node.links().add_device_route("2001:db8::/64", "wan", 1)?;
    node.exec("ip address add 2001:db8::100/128 dev late")?;
    let listen =
        "listen = ['2001:db8::100', '192.0.2.100']\n[metrics]\nlisten = '192.0.2.100:9342'";
    let server = Daemon::start(node, &merged(&net.map_server.config, listen)?)?;
    server.wait_for_log("the `listen` address 2001:db8::100 yet")?;
    assert_eq!(
        doctor(node)?
            .matches("does not have the `listen` address")
            .count(),
        3
    );

    node.links().add_address("wan", Family::V6.rloc(100))?;
    node.links().add_address("wan", Family::V4.rloc(100))?;
    net.a.daemon.restart()?;
    net.a
        .daemon
        .wait_for_row("database", |row| row["state"] == "registered")?;
    node.run(|| TcpStream::connect("192.0.2.100:9342"))?;
    Ok(())
}

#[test]
fn the_routers_own_packets_are_forwarded_natively_though_proc_sys_is_read_only() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default().a("eid-space = ['0.0.0.0/0']"))?;
    let (outsider, address) = outsider(&bed, &net, Family::V4)?;
    let router = &net.a.router;
    outsider.links().add_address("lo", "203.0.113.1/32")?;
    router.links().add_route("default", address)?;
    net.a.daemon.stop()?;
    router.sysctl("net.ipv4.conf.default.rp_filter", 2)?;
    let daemon = start_after(
        router,
        &["unshare", "--mount"],
        "mount --bind -o ro /proc/sys /proc/sys",
    )?;
    ping(router, &outsider, "203.0.113.1")?;
    assert_eq!(counter(&daemon, "traffic/native-packets")?, 1);
    Ok(())
}

#[test]
fn the_peer_of_a_point_to_point_link_is_not_tunnelled_and_losing_one_peer_keeps_the_rloc() -> Result
{
    let bed = testbed!();
    let a = "eid-space = ['10.0.0.0/16', 'fd00::/32']\n[[rloc]]\ninterface = 'ppp'";
    let net = TwoSites::start(&bed, Options::default().a(a))?;
    let router = &net.a.router;
    let peer = bed.host("peer")?;
    router.connect("ppp", &peer, "ppp")?;
    shell(
        router,
        "
        ip address add 198.51.100.1 peer 10.0.8.1 dev ppp
        ip address add 198.51.100.1 peer 10.0.9.1 dev ppp
        ip address add 2001:db8:2::1 peer fd00:0:8::1 dev ppp",
    )?;
    let leaves_by = |peer, device: &str| {
        wait_until(&format!("{peer} by {device}"), || {
            Ok(route_of(router, peer).contains(device))
        })
    };
    for peer in ["10.0.8.1", "10.0.9.1", "fd00:0:8::1"] {
        leaves_by(peer, "dev ppp")?;
    }
    router.exec("ip address del 198.51.100.1 peer 10.0.9.1 dev ppp")?;
    leaves_by("10.0.9.1", "dev lisp0")?;
    leaves_by("10.0.8.1", "dev ppp")?;
    assert_eq!(
        net.a.daemon.show("status")?["rlocs"],
        json!(["192.0.2.1", "198.51.100.1", "2001:db8:2::1"])
    );
    Ok(())
}

#[test]
fn text_that_is_not_utf8_hides_no_interface_address_or_rule() -> Result {
    let bed = testbed!();
    let mut net = TwoSites::start(&bed, Options::default())?;
    net.a.daemon.stop()?;
    shell(
        &net.a.router,
        r#"
        odd=$(printf '\377\376')
        ip link set wan alias "$odd"
        ip link property add dev wan altname "w$odd"
        ip address del 192.0.2.1/24 dev wan; ip address add 192.0.2.1/24 dev wan label "wan:$odd"
        ip link add "x$odd" type veth peer name y
        ip rule add priority 5 iif "x$odd" prohibit"#,
    )?;
    net.a.daemon.restart()?;
    assert_eq!(net.a.daemon.show("status")?["rlocs"], json!(["192.0.2.1"]));
    net.a.daemon.wait_for_log("routing rule 5")?;
    net.a.ping(&net.b)
}

/// The kernel resumes a dump by position, so removing an earlier address makes it skip a later one.
#[test]
fn a_dump_that_is_interrupted_is_read_again() -> Result {
    const STEADY: usize = 2000;
    let bed = testbed!();
    let node = bed.host("host")?;
    let batch: String = (0..STEADY)
        .map(|n| {
            format!(
                "address add 172.16.{}.{}/32 dev lo scope global\n",
                n / 256,
                n % 256
            )
        })
        .collect();
    let file = node.directory().join("addresses");
    std::fs::write(&file, batch)?;
    shell(&node, &format!("ip -batch {}", file.display()))?;
    // The kernel lists the addresses of host scope, such as this one, before the others.
    let (done, coming_and_going) = (AtomicBool::new(false), "127.0.0.1/8");
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| -> Result {
            while !done.load(Relaxed) {
                node.links().remove_address("lo", coming_and_going)?;
                node.exec(&format!("ip address add {coming_and_going} dev lo"))?;
            }
            Ok(())
        });
        let usable = |interfaces: waypost_linux::Interfaces| {
            interfaces.iter().flat_map(|link| link.nets()).count()
        };
        let counts: std::io::Result<Vec<_>> = node.run(|| {
            (0..40)
                .map(|_| waypost_linux::Interfaces::read().map(usable))
                .collect()
        });
        done.store(true, Relaxed);
        churn.join().expect("it does not panic")?;
        assert_eq!(counts?, [STEADY; 40]);
        Ok(())
    })
}
