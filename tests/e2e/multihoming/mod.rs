//! Sites with several uplinks, routers or Map-Servers.

mod data_header;
mod families;
mod registration;
mod routers;
mod uplinks;

use std::net::IpAddr;
use std::time::Duration;

use crate::support::*;

/// Traffic leaves a dead locator within 400 ms.
const QUICK_PROBES: &str = "[probing]\ninterval = '100ms'";

/// Site 2 has the uplinks `wan` and `wan2`, each on its own link to a provider on the switch.
/// Its routes prefer `wan`.
struct Multihomed {
    a: Site,
    b: Site,
    /// Its end of each link has the same name as the site's.
    provider: Node,
    /// Site 2's RLOCs.
    rlocs: [IpAddr; 2],
    _rest: (MapServer, Switch),
}

impl Multihomed {
    const UPLINKS: [&str; 2] = ["wan", "wan2"];

    /// `keys` go into the two `[[rloc]]` tables.
    fn start(bed: &Testbed, options: Options, keys: [&str; 2]) -> Result<Self> {
        let (family, core) = (options.rlocs, bed.switch("core")?);
        let anyone = "[subscriber]\nrlocs = ['192.0.2.0/24', '198.51.100.0/24', '2001:db8::/32']";
        let map_server = MapServer::start(
            bed,
            &core,
            Options {
                map_server: anyone,
                ..options
            },
        )?;
        let a = Site::start(bed, &core, 1, options, options.a)?;
        let provider = bed.router("provider")?;
        core.plug(&provider, "core")?;
        provider.links().add_address("core", family.rloc(254))?;
        for node in [&a.router, &map_server.node] {
            node.links().add_route("default", family.rloc(254).addr())?;
        }

        let (router, host) = (bed.router("router2")?, bed.host("host2")?);
        let address = |link: usize, end: usize| -> Result<ipnet::IpNet> {
            Ok(match family {
                Family::V4 => format!("198.51.100.{}/30", 4 * link + end).parse()?,
                Family::V6 => format!("2001:db8:{}::{end}/64", link + 1).parse()?,
            })
        };
        for (link, name) in Self::UPLINKS.into_iter().enumerate() {
            router.connect(name, &provider, name)?;
            provider.links().add_address(name, address(link, 1)?)?;
            router.links().add_address(name, address(link, 2)?)?;
            let gateway = address(link, 1)?.addr();
            router.exec(&format!(
                "ip route add default via {gateway} metric {}",
                link + 1
            ))?;
        }
        let (gateway, eid) = (options.eids.eid(2, 1), options.eids.eid(2, 2));
        host.connect_behind(&router, "lan", gateway, eid)?;

        let mut config = router_config(2, options)?;
        let [first, second] = keys;
        for extra in [
            &format!("[rloc]\n{first}"),
            &format!("[[rloc]]\ninterface = 'wan2'\n{second}"),
            options.b,
        ] {
            config = merged(&config, extra)?;
        }
        let daemon = Daemon::start(&router, &config)?;
        daemon.wait_registered()?;
        let rlocs = [address(0, 2)?.addr(), address(1, 2)?.addr()];
        let b = Site {
            daemon,
            router,
            host,
            eid: eid.addr(),
            prefix: eid.trunc(),
            rloc: rlocs[0],
            port: String::new(),
            config,
        };
        Ok(Self {
            a,
            b,
            provider,
            rlocs,
            _rest: (map_server, core),
        })
    }

    /// A flow from site 1 to site 2, and one the other way.
    fn flows(&self) -> Result<[Flows; 2]> {
        Ok([self.a.flow_to(&self.b)?, self.b.flow_to(&self.a)?])
    }

    /// Waits until site 1 sends to this uplink of site 2.
    fn wait_sent_to(&self, uplink: usize) -> Result {
        Tunnelled::wait_for(&self.a.router, "wan", |packet| {
            packet.to == self.rlocs[uplink]
        })
    }
}

/// Waits until the router has `address` in this state.
fn wait_for_state(site: &Site, address: IpAddr, state: &str) -> Result {
    let wanted =
        |row: &serde_json::Value| row["address"] == address.to_string() && row["state"] == state;
    site.daemon.wait_for_row("locators", wanted).map(drop)
}
