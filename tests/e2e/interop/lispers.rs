//! lispers.net, run from the source folder in `WAYPOST_LISPERS` by `WAYPOST_LISPERS_PYTHON`.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{FarSite, peer_node, peer_path};
use crate::support::*;

/// Its parser drops the spaces in a key, and its xTR has one key for everything.
const SECRET: &str = "one-key";
/// It takes the ITR-RLOC of a request to unsubscribe for a host name, so ours sends none at start.
const ROUTER: &str = "map-server.key.secret = 'one-key'\nmap-cache.clear-at-start = false";
/// Its ITR copies packets as the kernel forwards them. With no other route, it can ask no DNS server.
const ROUTED: &str = "10.0.0.0/16";

#[test]
fn as_map_server_it_publishes_to_an_itr_that_accepts_unauthenticated() -> Result {
    // Without SMRs or probes, only a publication can tell of the move.
    let routers = "[map-resolver]\naccept-unauthenticated = true\n[smr]\nsend = false\n[probing]\nenabled = false";
    with_its_map_server(routers, |a, b| {
        a.daemon.wait_for_log("accept-unauthenticated")?;
        assert_eq!(
            wait_for_locator(&a.daemon, b.rloc)?["origin"],
            "subscription"
        );
        wait_for_locator(&a.daemon, move_rloc(&b.router, Family::V4, 2)?)?;
        assert!(counter(&a.daemon, "control/publications-applied")? > 0);
        a.ping(b)
    })
}

#[test]
fn as_map_server_it_is_otherwise_refused_and_asked_with_plain_requests() -> Result {
    with_its_map_server("", |a, b| {
        assert!(counter(&a.daemon, "rejected/auth-failure")? > 0);
        assert_eq!(wait_for_locator(&a.daemon, b.rloc)?["origin"], "map-reply");
        wait_for_locator(&a.daemon, move_rloc(&b.router, Family::V4, 2)?)?;
        a.ping(b)
    })
}

/// Its Map-Server and two of our sites. Traffic passes, and `then` runs.
fn with_its_map_server(routers: &str, then: impl FnOnce(&Site, &Site) -> Result) -> Result {
    let source = peer_path("WAYPOST_LISPERS");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let config = format!(
        "lisp site {{
            site-name = sites
            authentication-key = {SECRET}
            allowed-prefix {{
                instance-id = 0
                eid-prefix = 10.0.0.0/16
                accept-more-specifics = yes
            }}
        }}"
    );
    let processes = start(
        &source,
        &peer_node(&bed, &core, 100, ROUTED)?,
        ["ms", "mr", "core"],
        &config,
    )?;
    processes[0].wait_for_log("lisp site")?;
    let options = Options::default().routers(routers);
    let a = Site::start(&bed, &core, 1, options, ROUTER)?;
    let b = Site::start(&bed, &core, 2, options, ROUTER)?;
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;
    then(&a, &b)
}

#[test]
fn as_subscriber_its_xtr_follows_a_published_move() -> Result {
    let sites = ItsXtr::start(Family::V4, "", SUBSCRIBE)?;
    let ItsXtr {
        server, near, far, ..
    } = &sites;
    far.exchange_traffic(near)?;
    let subscribed =
        |row: &serde_json::Value| row["rlocs"][0] == "192.0.2.2" && row["prefix"] == "10.0.1.0/24";
    server.daemon.wait_for_row("subscribers", subscribed)?;

    // It neither probes nor gets an SMR, so only the publication can tell it.
    move_rloc(&near.router, Family::V4, 1)?;
    far.exchange_traffic(near)
}

/// Its ITR has not been seen to send data to an IPv6 RLOC, so only the other direction is tried.
#[test]
fn its_etr_registers_and_receives_over_ipv6_rlocs() -> Result {
    let ItsXtr { near, far, .. } = &ItsXtr::start(Family::V6, "", "")?;
    near.router.exec("ethtool -K wan tx off")?;
    assert!(reaches(&near.host, &far.host, far.eid, PATIENCE)?);
    wait_for_locator(&near.daemon, Family::V6.rloc(2).addr()).map(drop)
}

#[test]
fn its_xtr_sends_through_our_petr() -> Result {
    let sites = ItsXtr::start(Family::V4, "", &via_rloc_10("203.0.113.0/24"))?;
    let routed = "203.0.113.0/24";
    (sites.far.router)
        .links()
        .add_route(routed, Family::V4.rloc(130).addr())?;
    sites
        .far
        .exchange_traffic_outside(&sites.bed, &sites.core)
        .map(drop)
}

#[test]
fn its_xtr_sends_through_our_rtr() -> Result {
    let sites = ItsXtr::start(Family::V4, "", &via_rloc_10("10.0.1.0/24"))?;
    let rtr = Proxy::start(
        &sites.bed,
        &sites.core,
        Family::V4.rloc(10),
        "roles = ['rtr']\nmap-resolver = [{ address = '192.0.2.100' }]",
    )?;
    sites.far.exchange_traffic(&sites.near)?;
    assert!(counter(&rtr.daemon, "traffic/reencapsulated-packets")? > 0);
    Ok(())
}

#[test]
fn its_locator_with_a_name_a_position_and_a_replication_list_is_used_and_shown() -> Result {
    let locator = "\n                rloc-record-name = far\n                geo-name = here\n                rle-name = all";
    let clauses = "lisp geo-coordinates {
            geo-name = here
            geo-tag = 37-30-0-N-122-15-0-W
        }
        lisp replication-list-entry {
            rle-name = all
            rle-node {
                address = 192.0.2.2
                level = 3
            }
        }";
    let sites = ItsXtr::start(Family::V4, locator, clauses)?;
    sites.far.exchange_traffic(&sites.near)?;
    let row = wait_for_locator(&sites.near.daemon, Family::V4.rloc(2).addr())?;
    let listed = r#"[192.0.2.2, name "far", at 37.5000N 122.2500W, RLE(192.0.2.2 level 3)]"#;
    assert_eq!(row["locators"][0]["lcaf"], listed);
    Ok(())
}

const SUBSCRIBE: &str = "lisp map-cache {
            prefix {
                instance-id = 0
                eid-prefix = 10.0.0.0/16
                subscribe-request = yes
            }
        }";

fn via_rloc_10(prefix: &str) -> String {
    format!(
        "lisp map-cache {{
            prefix {{
                instance-id = 0
                eid-prefix = {prefix}
            }}
            rloc {{
                address = 192.0.2.10
            }}
        }}"
    )
}

/// Our Map-Server, our site 1, and its xTR for site 2.
struct ItsXtr {
    _processes: Vec<Process>,
    server: MapServer,
    near: Site,
    far: FarSite,
    core: Switch,
    bed: Testbed,
}

impl ItsXtr {
    /// `locator` goes into the clause of its RLOC, and `clauses` before all others.
    fn start(rlocs: Family, locator: &str, clauses: &str) -> Result<Self> {
        let source = peer_path("WAYPOST_LISPERS");
        let bed = testbed!();
        let core = bed.switch("core")?;
        let map_server = &format!(
            "[site]\nreplay-check = false\nkey.secret = '{SECRET}'
            [subscriber]\nlenient = true\npubsub-key.secret = '{SECRET}'"
        );
        let routers =
            &format!("[map-resolver.pubsub-key]\nsecret = '{SECRET}'\n[smr]\nsend = false");
        let options = Options::over(Family::V4, rlocs)
            .map_server(map_server)
            .routers(routers);
        let server = MapServer::start(&bed, &core, options)?;
        let near = Site::start(&bed, &core, 1, options, ROUTER)?;
        let router = peer_node(&bed, &core, 2, ROUTED)?;
        let (address, rloc) = (server.address, rlocs.rloc(2).addr());
        if rlocs == Family::V6 {
            router.links().add_address("wan", rlocs.rloc(2))?;
        }
        let far = FarSite::behind(router, &bed, Family::V4)?;
        let config = format!(
            "{clauses}
        lisp map-resolver {{
            address = {address}
        }}
        lisp map-server {{
            address = {address}
            authentication-type = sha2
            authentication-key = {SECRET}
            proxy-reply = yes
        }}
        lisp database-mapping {{
            prefix {{
                instance-id = 0
                eid-prefix = 10.0.2.0/24
            }}
            rloc {{
                address = {rloc}{locator}
            }}
        }}"
        );
        let _processes = start(&source, &far.router, ["itr", "etr", "core"], &config)?;
        let registered = |row: &serde_json::Value| row["registered_by"] == rloc.to_string();
        server.daemon.wait_for_row("sites", registered)?;
        Ok(Self {
            _processes,
            server,
            near,
            far,
            core,
            bed,
        })
    }
}

/// Starts its processes one by one, since its own scripts find and end processes by name.
fn start(source: &Path, node: &Node, processes: [&str; 3], clauses: &str) -> Result<Vec<Process>> {
    // Its parser wants this first line, a clause's name at the margin, and a closing rule.
    let clauses = clauses.replace("\n        ", "\n");
    let config = format!("# lispers.net lisp.config file\n{clauses}\n#----------#\n");
    fs::write(node.directory().join("lisp.config"), config)?;
    fs::create_dir(node.directory().join("logs"))?;

    let python = std::env::var_os("WAYPOST_LISPERS_PYTHON").unwrap_or("python3".into());
    let mut started = Vec::new();
    for name in processes.map(|process| format!("lisp-{process}")) {
        // If this file is missing, the process creates it and prints there instead.
        fs::write(node.directory().join(format!("logs/{name}.log")), "")?;
        let mut command = Command::new(&python);
        command
            .args(["-u", "-B"])
            .arg(source.join(format!("{name}.py")))
            .current_dir(node.directory());
        command
            .env("LISP_NO_IPTABLES", "1")
            .env("LISP_ADDR_SELECT", "wan");
        started.push(node.spawn(command)?);
        wait_until(&name, || Ok(node.directory().join(&name).exists()))?;
    }
    Ok(started)
}
