//! The border of docs/guides/border.md, with the very files that it prints: two PITRs announce what
//! they learn from two Map-Servers over BGP, to an upstream router that spreads flows across them.

use std::fs;
use std::process::Command;
use std::time::Duration;

use crate::support::*;

const MANUAL: &str = include_str!("../../docs/guides/border.md");
const NEXT_HOPS: [&str; 2] = ["198.51.100.2", "198.51.100.6"];
const SITE: &str = r#"
    [[map-server]]
    address = "192.0.2.101"
    key = { secret = "site key" }
    register-interval = "1s"
    [[map-resolver]]
    address = "192.0.2.101"
"#;

struct Pitr {
    node: Node,
    daemon: Daemon,
    _bird: Process,
}

struct Border {
    outside: Node,
    upstream: Node,
    _bird: Process,
    pitrs: [Pitr; 2],
    servers: [Daemon; 2],
    site: Site,
    _core: Switch,
}

/// The manual's listing that starts with this comment.
fn listing(comment: &str) -> &'static str {
    let mut blocks = MANUAL
        .split("```")
        .filter_map(|block| Some(block.split_once('\n')?.1));
    blocks
        .find(|block| block.starts_with(comment))
        .expect(comment)
}

fn bird(node: &Node, config: &str) -> Result<Process> {
    let file = node.directory().join("bird.conf");
    fs::write(&file, config)?;
    let mut command = Command::new("bird");
    command
        .args(["-f", "-c"])
        .arg(file)
        .arg("-s")
        .arg(node.directory().join("bird.ctl"));
    node.spawn(command)
}

impl Pitr {
    fn start(bed: &Testbed, core: &Switch, upstream: &Node, index: u8) -> Result<Self> {
        let name = format!("pitr{index}");
        let node = bed.router(&name)?;
        let [theirs, ours] = [1, 2].map(|host| format!("198.51.100.{}", 4 * index + host));
        core.join(&node, Family::V4.rloc(201 + index))?;
        node.connect("up", upstream, &name)?;
        node.links().add_address("up", format!("{ours}/30"))?;
        upstream
            .links()
            .add_address(&name, format!("{theirs}/30"))?;
        let routing = listing("# bird.conf on the first PITR")
            .replace("198.51.100.2", &ours)
            .replace("198.51.100.1", &theirs);
        let config = merged(
            listing("# waypost.toml on each PITR"),
            "[map-cache]\nrefresh-interval = '1s'\nrequest-interval = '300ms'",
        )?;
        Ok(Self {
            _bird: bird(&node, &routing)?,
            daemon: Daemon::start(&node, &config)?,
            node,
        })
    }
}

impl Border {
    fn start(bed: &Testbed) -> Result<Self> {
        let (core, upstream, outside) = (
            bed.switch("core")?,
            bed.router("upstream")?,
            bed.host("outside")?,
        );
        upstream.sysctl("net.ipv4.fib_multipath_hash_policy", 1)?;
        outside.connect("eth0", &upstream, "outside")?;
        outside.links().add_address("eth0", "203.0.113.2/24")?;
        upstream.links().add_address("outside", "203.0.113.1/24")?;
        outside.links().add_route("default", "203.0.113.1")?;

        let first = MapServer::start(bed, &core, Options::default())?;
        let second = bed.host("second-server")?;
        core.join(&second, "192.0.2.101/24")?;
        let routers = "[map-server]\nregister-interval = '1s'";
        Ok(Self {
            _bird: bird(&upstream, listing("# bird.conf on the upstream router"))?,
            servers: [first.daemon, Daemon::start(&second, &first.config)?],
            pitrs: [
                Pitr::start(bed, &core, &upstream, 0)?,
                Pitr::start(bed, &core, &upstream, 1)?,
            ],
            site: Site::start(bed, &core, 1, Options::default().routers(routers), SITE)?,
            outside,
            upstream,
            _core: core,
        })
    }

    /// Waits until the upstream kernel routes `prefix` through exactly these PITRs.
    fn wait_for_route(&self, prefix: &str, through: [bool; 2]) -> Result {
        wait_until(&format!("{prefix} upstream, through {through:?}"), || {
            let route = self
                .upstream
                .exec(&format!("ip route show exact {prefix}"))?;
            Ok(NEXT_HOPS.map(|hop| route.contains(hop)) == through)
        })
    }

    fn flows(&self) -> Result<Flows> {
        let flows = Flows::start(
            &[&self.outside; 24],
            &self.site.host,
            self.site.eid,
            Duration::from_millis(50),
        )?;
        flows.wait_flowing().map(|()| flows)
    }

    fn register(&mut self, prefix: Option<&str>) -> Result {
        let extra = prefix.map(|prefix| format!("[[database]]\nprefix = '{prefix}'"));
        self.site
            .daemon
            .reload(&merged(&self.site.config, &extra.unwrap_or_default())?)
    }
}

#[test]
fn upstream_follows_registrations_and_traffic_survives_either_pitr() -> Result {
    let bed = testbed!();
    require("bird");
    let mut border = Border::start(&bed)?;
    border.wait_for_route("10.0.1.0/24", [true, true])?;
    let flows = border.flows()?;
    for pitr in &border.pitrs {
        assert!(counter(&pitr.daemon, "traffic/encapsulated-packets")? > 0);
    }
    // Unregistered space is cached too, but has no locators.
    assert_eq!(
        border.pitrs[0]
            .node
            .exec("ip route show table 200")?
            .lines()
            .count(),
        1
    );

    border.register(Some("10.0.50.0/24"))?;
    border.wait_for_route("10.0.50.0/24", [true, true])?;
    border.register(None)?;
    border.wait_for_route("10.0.50.0/24", [false, false])?;

    border.pitrs[0].daemon.kill()?;
    border.wait_for_route("10.0.1.0/24", [false, true])?;
    flows.wait_flowing()?;
    border.pitrs[0].daemon.restart()?;
    border.wait_for_route("10.0.1.0/24", [true, true])?;
    border.pitrs[1].node.links().set_down("up")?;
    border.wait_for_route("10.0.1.0/24", [true, false])?;
    flows.wait_flowing()
}

#[test]
fn either_map_server_can_be_lost_without_losing_a_packet_or_a_change() -> Result {
    let bed = testbed!();
    require("bird");
    let mut border = Border::start(&bed)?;
    border.wait_for_route("10.0.1.0/24", [true, true])?;
    let flows = border.flows()?;

    border.servers[0].kill()?;
    border.register(Some("10.0.50.0/24"))?;
    border.wait_for_route("10.0.50.0/24", [true, true])?;

    border.servers[0].restart()?;
    border.servers[0].wait_for_row("sites", |row| {
        row["prefix"] == "10.0.1.0/24" && row["state"] == "registered"
    })?;
    border.servers[1].kill()?;
    border.register(Some("10.0.51.0/24"))?;
    border.wait_for_route("10.0.51.0/24", [true, true])?;

    assert_lossless(flows)
}

#[test]
fn the_export_table_follows_a_reload_and_is_repaired() -> Result {
    let bed = testbed!();
    let a = "[[subscribe]]\nprefix = 'fd00::/32'";
    let mut net = TwoSites::start(&bed, Options::over(Family::V6, Family::V4).a(a))?;
    let router = &net.a.router;
    let exported_to = |wanted: &[&str]| {
        wait_until(&format!("site b in tables {wanted:?}"), || {
            let routes = router.exec("ip -6 route show table all exact fd00:0:2::/64")?;
            let tables = routes
                .lines()
                .filter_map(|line| line.split(" table ").nth(1)?.split(' ').next());
            Ok(tables.eq(wanted.iter().copied()))
        })
    };
    wait_for_locator(&net.a.daemon, net.b.rloc)?;
    for table in ["200", "201"] {
        net.a.daemon.reload(&merged(
            &net.a.config,
            &format!("[routing]\nexport-table = {table}"),
        )?)?;
        exported_to(&[table])?;
    }
    router.exec("ip -6 route del fd00:0:2::/64 table 201")?;
    exported_to(&["201"])?;
    net.b.daemon.stop()?;
    exported_to(&[])
}
