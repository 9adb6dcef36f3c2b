//! Open Overlay Router, whose binary is named by `WAYPOST_OOR`.

use std::path::Path;

use super::{FarSite, peer_node, peer_node_in, peer_path};
use crate::support::*;

/// It sends everything by way of its default gateway.
pub(super) const ROUTED: &str = "default";

/// It has no other MAC, and its Map-Register nonces are random.
pub(super) const SHA1_ROUTER: &str = "[map-server.key]\nalgorithm = 'hmac-sha1'";
pub(super) const SHA1_SERVER: &str = "[site]\nkey.algorithm = 'hmac-sha1'\nreplay-check = false";

#[test]
fn as_map_server_it_answers_a_subscription_with_a_plain_reply() -> Result {
    with_its_map_server(Family::V4, SHA1_ROUTER)
}

#[test]
fn as_map_server_it_passes_requests_to_our_etr() -> Result {
    with_its_map_server(
        Family::V4,
        &merged(SHA1_ROUTER, "[map-server]\nproxy-reply = false")?,
    )
}

fn with_its_map_server(rlocs: Family, routers: &str) -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let _server = start_map_server(&oor, &peer_node_in(rlocs, &bed, &core, 100, ROUTED)?)?;
    let options = Options::over(Family::V4, rlocs);
    let a = Site::start(&bed, &core, 1, options, routers)?;
    let b = Site::start(&bed, &core, 2, options, routers)?;

    a.ping(&b)?;
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;
    wait_for_locator(&a.daemon, move_rloc(&b.router, rlocs, 2)?)?;
    a.ping(&b)
}

#[test]
fn as_far_xtr_under_its_own_map_server() -> Result {
    let oor = peer_path("WAYPOST_OOR");
    let bed = testbed!();
    let core = bed.switch("core")?;
    let _server = start_map_server(&oor, &peer_node(&bed, &core, 100, ROUTED)?)?;
    let far = FarSite::behind(peer_node(&bed, &core, 2, ROUTED)?, &bed, Family::V4)?;
    let _xtr = XTR.start(&oor, &far)?;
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
fn as_client_of_our_map_server_over_ipv6_rlocs() -> Result {
    let options = Options::over(Family::V6, Family::V6);
    as_client(options, "eid-prefix = fd00:0:2::/64", true, |_, _| Ok(()))
}

#[test]
fn as_map_server_over_ipv6_rlocs() -> Result {
    with_its_map_server(Family::V6, SHA1_ROUTER)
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
        let _xtr = Xtr {
            encapsulation: "VXLAN-GPE",
            mapping: &mapping,
            ..XTR
        }
        .start(&oor, &far)?;
        let near = Site::start(&bed, &core, 1, options, SHA1_ROUTER)?;
        far.exchange_traffic(&near)?;
        let capture = Capture::start(&near.router, "wan")?;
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
    let router = peer_node_in(options.rlocs, &bed, &core, 2, ROUTED)?;
    let far = FarSite::behind(router, &bed, options.eids)?;
    let xtr = Xtr {
        rlocs: options.rlocs,
        mapping,
        proxy_reply,
        ..XTR
    };
    let _xtr = xtr.start(&oor, &far)?;
    let near = Site::start(&bed, &core, 1, options, SHA1_ROUTER)?;
    far.exchange_traffic(&near)?;
    then(&near, &far)
}

/// The settings of its xTR.
pub(super) struct Xtr<'a> {
    pub rlocs: Family,
    pub mapping: &'a str,
    pub proxy_reply: bool,
    /// The hops of the Explicit Locator Path that it registers in place of its own RLOC.
    pub path: &'a [u8],
    /// With 0 it does not probe, so only an SMR can tell it of a move.
    pub probe_seconds: u8,
    pub encapsulation: &'a str,
    pub extra: &'a str,
}

pub(super) const XTR: Xtr = Xtr {
    rlocs: Family::V4,
    mapping: "eid-prefix = 10.0.2.0/24",
    proxy_reply: true,
    path: &[],
    probe_seconds: 0,
    encapsulation: "LISP",
    extra: "",
};

impl Xtr<'_> {
    /// Returns once it has verified the Map-Notify for its registration.
    pub fn start(&self, oor: &Path, site: &FarSite) -> Result<Process> {
        let Self {
            mapping,
            proxy_reply,
            probe_seconds,
            encapsulation,
            extra,
            ..
        } = self;
        let server = self.rlocs.rloc(100).addr();
        let hop = |&number| {
            format!(
                "elp-node {{ address = {} }}\n",
                self.rlocs.rloc(number).addr()
            )
        };
        let hops: String = self.path.iter().map(hop).collect();
        let version = if self.rlocs == Family::V4 { 4 } else { 6 };
        let (path, locator) = match self.path {
            [] => (
                String::new(),
                format!("rloc-iface {{ interface = wan ip_version = {version}"),
            ),
            _ => (
                format!("explicit-locator-path {{ elp-name = path\n{hops} }}"),
                "rloc-address { address = path".to_owned(),
            ),
        };
        let config = format!(
            "operating-mode = xTR
            encapsulation = {encapsulation}
            rloc-probing {{
                rloc-probe-interval = {probe_seconds}
                rloc-probe-retries = 0
                rloc-probe-retries-interval = 1
            }}
            map-resolver = {{ {server} }}
            map-server {{
                address = {server}
                key-type = 1
                key = \"{SITE_SECRET}\"
                proxy-reply = {proxy_reply}
            }}
            {path}
            database-mapping {{
                {mapping}
                {locator} priority = 1 weight = 100 }}
            }}
            {extra}"
        );
        let process = start(oor, &site.router, &config)?;
        process.wait_for_log("Map-Notify message confirms")?;
        Ok(process)
    }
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

pub(super) fn start(oor: &Path, node: &Node, config: &str) -> Result<Process> {
    super::oor_process::start(oor, node, &format!("debug = 1\n{config}\n"))
}
