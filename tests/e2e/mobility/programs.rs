//! The programs that operators run on a roaming link, set up as docs/guides/roaming-links.md says.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;

const MANUAL: &str = include_str!("../../../docs/guides/roaming-links.md");

/// Configures the interface as a distribution's script would, and leaves the machine's files alone.
const DHCP_SCRIPT: &str = r#"#!/bin/sh
case $1 in bound | renew)
    ip address replace "$ip/$mask" dev eth0
    ip route replace default via "$router"
esac
echo "$1 $ip" >> leases
"#;

/// The manual's block whose first line is this comment.
fn recipe(title: &str) -> String {
    let blocks = MANUAL
        .split("```")
        .filter_map(|block| block.split_once('\n'));
    let mut texts = blocks.map(|(_, text)| text);
    let text = texts.find(|text| text.starts_with(&format!("# {title}")));
    text.and_then(|text| text.split_once('\n'))
        .expect("a block of the manual")
        .1
        .to_owned()
}

/// Runs a command line in the node's directory, where it finds `config` as `program.conf`. It has
/// a /run of its own, and its children end with it.
fn start(node: &Node, line: &str, config: &str) -> Result<Process> {
    fs::write(node.directory().join("program.conf"), config)?;
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "--pid",
        "--kill-child",
        "--mount-proc",
        "sh",
        "-c",
    ]);
    command.arg(format!("mount -t tmpfs none /run || exit; {line}"));
    command.current_dir(node.directory());
    node.spawn(command)
}

fn dnsmasq(node: &Node, config: &str) -> Result<Process> {
    let line = "dnsmasq --no-daemon --conf-file=program.conf --leasefile-ro --no-ping";
    let process = start(node, line, config)?;
    process.wait_for_log("dnsmasq-dhcp")?;
    Ok(process)
}

#[test]
fn a_host_gets_and_keeps_its_dhcp_lease_across_a_move() -> Result {
    require("dnsmasq");
    require("busybox");
    let bed = testbed!();
    let mut campus = Campus::with_range(&bed, Options::default(), "")?;
    let _server = dnsmasq(&campus.far.host, &recipe("dnsmasq.conf of the server"))?;
    let mut relays = Vec::new();
    for (cell, address) in [(&mut campus.a, "10.0.9.251"), (&mut campus.b, "10.0.9.252")] {
        let own = |title| recipe(title).replace("10.0.9.251", address);
        relays.push(dnsmasq(&cell.router, &own("dnsmasq.conf of the relay"))?);
        assert_says(&doctor(&cell.router)?, true, &["a DHCP relay"]);
        cell.router.exec(&own("On the router"))?;
        let config = fs::read_to_string(cell.router.config_path())?;
        cell.daemon
            .reload(&merged(&config, &own("waypost.toml\n"))?)?;
        cell.wait_registered(format!("{address}/32").parse()?)?;
        assert!(!printed(&doctor(&cell.router)?).contains("a DHCP relay"));
    }

    let mut host = campus.host(5, &campus.a)?;
    host.node.exec("ip address flush dev eth0")?;
    let script = host.node.directory().join("script");
    fs::write(&script, DHCP_SCRIPT)?;
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755))?;
    let mut command = Command::new("busybox");
    command.args("udhcpc -f -i eth0 -T 1 -t 30 -a200 -s ./script".split(' '));
    command.current_dir(host.node.directory());
    let mut client = host.node.spawn(command)?;
    let log = host.node.directory().join("leases");
    let lease = |number: usize| {
        poll_for("a lease", PATIENCE, || {
            let log = fs::read_to_string(&log).unwrap_or_default();
            let mut leases = log.lines().filter(|line| !line.starts_with("deconfig"));
            Ok(leases.nth(number).map(str::to_owned))
        })
    };
    host.eid = lease(0)?.trim_start_matches("bound ").parse()?;
    // Its first packet can overtake its registration, so the far site answers only after that.
    assert!(reaches(
        &host.node,
        &campus.far.host,
        campus.far.eid,
        PATIENCE
    )?);
    campus
        .far
        .daemon
        .cli(&["subscribe", &host.prefix().to_string()])?;
    wait_mapped(&campus.far, host.prefix(), campus.a.rloc)?;
    ping(&host.node, &campus.far.host, campus.far.eid)?;

    campus.relocate(&host, &campus.b)?;
    wait_mapped(&campus.far, host.prefix(), campus.b.rloc)?;
    client.signal(Signal::SIGUSR1)?;
    assert_eq!(lease(1)?, format!("renew {}", host.eid));
    // It releases the lease and starts over, now through the other relay.
    client.signal(Signal::SIGUSR2)?;
    client.wait_for_log("entering released state")?;
    client.signal(Signal::SIGUSR1)?;
    assert_eq!(lease(2)?, format!("bound {}", host.eid));
    assert!(!client.log().contains("declining"), "{}", client.log());
    ping(&campus.far.host, &host.node, host.eid)
}

#[test]
fn a_host_that_keeps_the_router_advertised_at_its_old_site_reaches_the_others() -> Result {
    require("radvd");
    for (shared, forgets_macs) in [(true, false), (false, false), (false, true)] {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(Family::V6), "")?;
        let mut config = recipe("radvd.conf");
        if shared {
            campus.a.router.exec(&recipe("On every router"))?;
            campus.b.router.exec(&recipe("On every router"))?;
        } else {
            config = config.replace("AdvRASrcAddress { fe80::1; };", "");
        }
        let host = campus.settled_host(5, &campus.a)?;
        host.node.exec("ip -6 route delete default")?;
        host.keep_neighbours()?;
        // The new site's advertisements would only offer the host a way round the fault.
        let line = "radvd --nodaemon --logmethod stderr --config program.conf";
        let _radvd = start(&campus.a.router, line, &config)?;
        wait_until("a router advertisement", || {
            Ok(host
                .node
                .exec("ip -6 route show default")?
                .contains("via fe80::"))
        })?;
        let flows = Flows::start(
            &[&host.node],
            &campus.far.host,
            campus.far.eid,
            5 * MILLISECOND,
        )?;
        flows.wait_flowing()?;

        campus.plug(&host, &campus.b)?;
        if forgets_macs {
            host.node.exec("ip -6 neighbour flush dev eth0")?;
        }
        flows.wait_flowing()?;
    }
    Ok(())
}

#[test]
fn doctor_warns_of_advertisements_from_an_address_that_no_other_site_can_guess() -> Result {
    require("radvd");
    let bed = testbed!();
    let campus = Campus::with_range(&bed, over(Family::V6), "")?;
    let router = &campus.a.router;
    router.exec("ip -6 address flush dev lan scope link")?;
    router
        .links()
        .add_address("lan", "fe80::1234:5678:9abc:def0/64")?;
    let line = "radvd --nodaemon --logmethod stderr --config program.conf";
    let _radvd = start(router, line, &recipe("radvd.conf"))?;
    let warns = || Ok(printed(&doctor(router)?).contains("add fe80::1 to lan"));
    wait_until("the warning", warns)?;
    router.exec(&recipe("On every router"))?;
    assert!(!warns()?);
    Ok(())
}

#[test]
fn a_vrrp_pair_leaves_the_gateway_address_alone() -> Result {
    require("keepalived");
    for (family, virtual_mac) in [(Family::V4, ""), (Family::V4, "use_vmac"), (Family::V6, "")] {
        let bed = testbed!();
        let (gateway, subnet) = (family.eid(ROAMING, 1), family.eid(ROAMING, 0).trunc());
        let range = format!(
            "[[dynamic-eid]]\nprefix = '{subnet}'\ninterface = 'lan'\n[map-server]\n{}",
            recipe("waypost.toml of both")
        );
        let campus = Campus::start(&bed, over(family), &range, None)?;
        let (pair, mut programs) = ([&campus.a, &campus.b], Vec::new());
        campus.cabling.exec("ip link set router2 master bridge1")?;
        let monitors = [campus.a.daemon.monitor()?, campus.b.daemon.monitor()?];
        let holds_gateway = |cell: &Cell| {
            Ok(cell
                .router
                .exec("ip address")?
                .contains(&format!(" {gateway} ")))
        };
        for (cell, number) in pair.into_iter().zip([2, 3]) {
            cell.router
                .links()
                .add_address("lan", family.eid(ROAMING, number))?;
            let quick = format!(
                "version 3\nadvert_int 0.3\nnopreempt\ntrack_interface {{\ntracked\n}}\n{virtual_mac}"
            );
            cell.router.connect("tracked", &cell.router, "far-end")?;
            let config = recipe("keepalived.conf")
                .replace("10.0.9.1/24", &gateway.to_string())
                .replace("interface lan", &format!("interface lan\n{quick}"));
            let line =
                "keepalived --vrrp --dont-fork --log-console --no-syslog -f $PWD/program.conf";
            programs.push(start(&cell.router, line, &config)?);
            wait_until("a master", || holds_gateway(&campus.a))?;
        }
        programs[1].wait_for_log("BACKUP STATE")?;

        let host = campus.settled_host(5, &campus.a)?;
        campus.b.wait_registered(host.prefix())?;
        let tap = LinkTap::open(&host.node)?;
        for [master, backup] in [pair, [&campus.b, &campus.a]] {
            wait_until("one master", || {
                Ok(holds_gateway(master)? && !holds_gateway(backup)?)
            })?;
            // The backup's answer for an absent host comes after any that it gives for the gateway.
            let absent = family.eid(ROAMING, 77).addr();
            let answers = poll_for("the backup to answer for an absent host", PATIENCE, || {
                host.node.exec("ip neighbour flush dev eth0")?;
                tap.take();
                ping(&host.node, &campus.far.host, campus.far.eid)?;
                host.send_to(absent)?;
                let mac = backup.mac()?;
                let mut answers = Vec::new();
                poll_within(Duration::from_secs(1), || {
                    let frames = tap.take().into_iter().filter(|frame| frame[6..12] == mac);
                    answers.extend(frames.filter_map(|frame| frames::answered_address(&frame)));
                    Ok(answers.contains(&absent).then(|| answers.clone()))
                })
            })?;
            assert!(!answers.contains(&gateway.addr()), "{answers:?}");
            ping(&campus.far.host, &host.node, host.eid)?;

            // The master steps down while an interface that it tracks is down.
            master.router.links().set_down("tracked")?;
            wait_until("the backup to take over", || holds_gateway(backup))?;
            master.router.links().set_up("tracked")?;
        }
        for event in monitors.iter().flat_map(Monitor::events) {
            assert_ne!(
                event["prefix"],
                IpNet::from(gateway.addr()).to_string(),
                "{event}"
            );
            assert_ne!(event["event"], "duplicate-address", "{event}");
        }
    }
    Ok(())
}
