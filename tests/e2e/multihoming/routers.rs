//! Two routers in one site.

use super::*;

/// Site 2 behind routers 2 and 12, of which its host uses 12. Router 2 has the better priority.
struct Pair {
    a: Site,
    host: Node,
    eid: IpAddr,
    daemons: [Daemon; 2],
    rlocs: [IpAddr; 2],
    _rest: (MapServer, [Switch; 2]),
}

impl Pair {
    fn start(bed: &Testbed, options: Options) -> Result<Self> {
        let (core, lan) = (bed.switch("core")?, bed.switch("lan")?);
        let map_server = MapServer::start(bed, &core, options)?;
        let start = |number: u8| -> Result<Daemon> {
            let router = bed.router(&format!("router{number}"))?;
            core.plug(&router, "wan")?;
            lan.plug(&router, "lan")?;
            router.links().add_address("wan", Family::V4.rloc(number))?;
            router
                .links()
                .add_address("lan", Family::V4.eid(2, 100 + number))?;
            let config = merged(
                &router_config(2, options)?,
                &format!("[rloc]\npriority = {number}"),
            )?;
            let daemon = Daemon::start(&router, &merged(&config, options.b)?)?;
            daemon.wait_registered()?;
            Ok(daemon)
        };
        let (host, eid) = (bed.host("host2")?, Family::V4.eid(2, 2));
        lan.plug(&host, "eth0")?;
        host.links().add_address("eth0", eid)?;
        host.links().add_route("default", "10.0.2.112")?;
        Ok(Self {
            daemons: [start(2)?, start(12)?],
            a: Site::start(bed, &core, 1, options, options.a)?,
            rlocs: [2, 12].map(|number| Family::V4.rloc(number).addr()),
            eid: eid.addr(),
            host,
            _rest: (map_server, [core, lan]),
        })
    }

    fn wait_sent_to(&self, router: usize) -> Result {
        Tunnelled::wait_for(&self.a.router, "wan", |packet| {
            packet.to == self.rlocs[router]
        })
    }
}

#[test]
fn merged_registrations_outlive_a_crash_or_a_stop_of_one_router() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .a(QUICK_PROBES)
        .b("[map-server]\nmerge = true");
    let mut pair = Pair::start(&bed, options)?;
    let conversation = Conversation::start(&pair.a.host, &pair.host, pair.eid)?;
    pair.wait_sent_to(0)?;
    wait_for_state(&pair.a, pair.rlocs[1], "up")?;

    pair.daemons[0].kill()?;
    conversation.goes_on()?;
    pair.daemons[0].restart()?;
    pair.wait_sent_to(0)?;

    pair.daemons[0].stop()?;
    wait_for_locator(&pair.a.daemon, pair.rlocs[1])?;
    conversation.goes_on()
}

const BOTH_LISTED: &str = "
    site-locator = [{ address = '192.0.2.2', priority = 2 }, { address = '192.0.2.12', priority = 12 }]
    [probing]
    interval = '50ms'";

#[test]
fn a_router_registers_its_dead_sibling_as_unreachable() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .a("[probing]\nenabled = false")
        .b(BOTH_LISTED);
    fails_over_and_back(Pair::start(&bed, options)?)
}

#[test]
fn locator_status_bits_alone_take_traffic_off_a_dead_router() -> Result {
    let bed = testbed!();
    let options = Options {
        without_pubsub: true,
        routers: "[data-header]\nlocator-status-bits = true",
        a: "[probing]\nenabled = false\n[smr]\naccept = false",
        b: BOTH_LISTED,
        ..Options::default()
    };
    fails_over_and_back(Pair::start(&bed, options)?)
}

fn fails_over_and_back(mut pair: Pair) -> Result {
    let _replies = Flows::start(&[&pair.host], &pair.a.host, pair.a.eid, FLOW_INTERVAL)?;
    let flows = Flows::start(&[&pair.a.host], &pair.host, pair.eid, FLOW_INTERVAL)?;
    pair.wait_sent_to(0)?;
    pair.daemons[1].wait_for_row("locators", |row| {
        row["address"] == "192.0.2.2" && row["state"] == "up"
    })?;

    pair.daemons[0].kill()?;
    flows.wait_flowing()?;
    pair.daemons[0].restart()?;
    pair.wait_sent_to(0)?;
    flows.wait_flowing()
}
