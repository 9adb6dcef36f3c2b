//! Open Overlay Router, whose binary is named by `WAYPOST_OOR`.

use std::path::Path;

use super::{FarSite, peer_node, peer_path};
use crate::support::*;

/// It sends everything by way of its default gateway.
const ROUTED: &str = "default";

/// It has no other MAC, and its Map-Register nonces are random.
const SHA1_ROUTER: &str = "[map-server.key]\nalgorithm = 'hmac-sha1'";
const SHA1_SERVER: &str = "[site]\nkey.algorithm = 'hmac-sha1'\nreplay-check = false";

#[test]
fn as_map_server_it_answers_a_subscription_with_a_plain_reply() -> Result {
    with_its_map_server(SHA1_ROUTER)
}

#[test]
fn as_map_server_it_passes_requests_to_our_etr() -> Result {
    with_its_map_server(&merged(SHA1_ROUTER, "[map-server]\nproxy-reply = false")?)
}

fn with_its_map_server(routers: &str) -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let _server = start_map_server(&oor, &peer_node(&bed, &core, 100, ROUTED)?)?;
    let a = Site::start(&bed, &core, 1, Options::default(), routers)?;
    let b = Site::start(&bed, &core, 2, Options::default(), routers)?;

    a.ping(&b)?;
    a.host.transfer(&b.host, b.eid, 1 << 20)?;
    wait_for_locator(&a.daemon, move_rloc(&b.router, Family::V4, 2)?)?;
    a.ping(&b)
}

#[test]
fn as_far_xtr_under_its_own_map_server() -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let _server = start_map_server(&oor, &peer_node(&bed, &core, 100, ROUTED)?)?;
    let far = FarSite::behind(peer_node(&bed, &core, 2, ROUTED)?, &bed, Family::V4)?;
    let _xtr = start_xtr(&oor, &far, "eid-prefix = 10.0.2.0/24", true)?;
    far.exchange_traffic(&Site::start(
        &bed,
        &core,
        1,
        Options::default(),
        SHA1_ROUTER,
    )?)
}

#[test]
fn as_client_of_our_map_server_answering_for_itself() -> Result {
    as_client(
        Options::default(),
        "eid-prefix = 10.0.2.0/24",
        false,
        |_, _| Ok(()),
    )
}

#[test]
fn as_client_of_our_map_server_with_ipv6_eids() -> Result {
    let options = Options::over(Family::V6, Family::V4);
    as_client(options, "eid-prefix = fd00:0:2::/64", true, |_, _| Ok(()))
}

#[test]
fn as_client_of_our_map_server_in_an_instance() -> Result {
    let options = Options::default()
        .routers("[database]\ninstance-id = 100")
        .map_server("[site]\ninstance-id = 100");
    as_client(
        options,
        "eid-prefix = 10.0.2.0/24\niid = 100",
        true,
        |_, _| Ok(()),
    )
}

#[test]
fn its_move_is_published_to_our_itr() -> Result {
    as_client(
        Options::default(),
        "eid-prefix = 10.0.2.0/24",
        true,
        |near, far| {
            let row = wait_for_locator(&near.daemon, move_rloc(&far.router, Family::V4, 2)?)?;
            assert_eq!(row["origin"], "subscription");
            far.exchange_traffic(near)
        },
    )
}

#[test]
fn it_follows_our_move_by_smr() -> Result {
    as_client(
        Options::default(),
        "eid-prefix = 10.0.2.0/24",
        true,
        |near, far| {
            move_rloc(&near.router, Family::V4, 1)?;
            far.exchange_traffic(near)
        },
    )
}

#[test]
fn it_exchanges_vxlan_gpe_with_our_kernel_path() -> Result {
    let oor = peer_path("WAYPOST_OOR");
    for eids in [Family::V4, Family::V6] {
        let bed = testbed!();
        let core = bed.switch("core")?;
        let routers = "forwarding = { encapsulation = 'vxlan-gpe', assume-vxlan-gpe = true }";
        let options = Options::over(eids, Family::V4)
            .routers(routers)
            .map_server(SHA1_SERVER);
        let _server = MapServer::start(&bed, &core, options)?;
        let far = FarSite::behind(peer_node(&bed, &core, 2, ROUTED)?, &bed, eids)?;
        let mapping = format!("eid-prefix = {}", eids.eid(2, 0).trunc());
        let _xtr = start_xtr_with(&oor, &far, &mapping, true, "VXLAN-GPE")?;
        let near = Site::start(&bed, &core, 1, options, SHA1_ROUTER)?;
        far.exchange_traffic(&near)?;
        let capture = near.router.capture("wan")?;
        far.exchange_traffic(&near)?;
        assert!(Tunnelled::all(&capture).iter().all(|packet| packet.is_gpe));
        for direction in ["encapsulated", "decapsulated"] {
            assert!(counter(&near.daemon, &format!("traffic/kernel-{direction}-bytes"))? > 100_000);
        }
    }
    Ok(())
}

/// Our Map-Server, our site 1 and its site 2. Traffic passes, and `then` runs.
fn as_client(
    options: Options,
    mapping: &str,
    proxy_reply: bool,
    then: impl FnOnce(&Site, &FarSite) -> Result,
) -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let map_server = &merged(options.map_server, SHA1_SERVER)?;
    let _server = MapServer::start(
        &bed,
        &core,
        Options {
            map_server,
            ..options
        },
    )?;
    let far = FarSite::behind(peer_node(&bed, &core, 2, ROUTED)?, &bed, options.eids)?;
    let _xtr = start_xtr(&oor, &far, mapping, proxy_reply)?;
    let near = Site::start(&bed, &core, 1, options, SHA1_ROUTER)?;
    far.exchange_traffic(&near)?;
    then(&near, &far)
}

/// Returns once it has verified the Map-Notify for its registration. It does not probe, so only
/// an SMR can tell it of a move.
fn start_xtr(oor: &Path, site: &FarSite, mapping: &str, proxy_reply: bool) -> Result<Process> {
    start_xtr_with(oor, site, mapping, proxy_reply, "LISP")
}

fn start_xtr_with(
    oor: &Path,
    site: &FarSite,
    mapping: &str,
    proxy_reply: bool,
    encapsulation: &str,
) -> Result<Process> {
    let config = format!(
        "operating-mode = xTR
        encapsulation = {encapsulation}
        rloc-probing {{
            rloc-probe-interval = 0
        }}
        map-resolver = {{ 192.0.2.100 }}
        map-server {{
            address = 192.0.2.100
            key-type = 1
            key = \"{SITE_SECRET}\"
            proxy-reply = {proxy_reply}
        }}
        database-mapping {{
            {mapping}
            rloc-iface {{
                interface = wan
                ip_version = 4
                priority = 1
                weight = 100
            }}
        }}"
    );
    let process = start(oor, &site.router, &config)?;
    process.wait_for_log("Map-Notify message confirms")?;
    Ok(process)
}

fn start_map_server(oor: &Path, node: &Node) -> Result<Process> {
    let config = format!(
        "operating-mode = MS
        control-iface = wan
        lisp-site {{
            eid-prefix = 10.0.0.0/16
            key-type = 1
            key = \"{SITE_SECRET}\"
            iid = 0
            accept-more-specifics = true
        }}"
    );
    start(oor, node, &config)
}

fn start(oor: &Path, node: &Node, config: &str) -> Result<Process> {
    super::oor_process::start(oor, node, &format!("debug = 1\n{config}\n"))
}
