//! The usual network: host, router, switch, router, host, and a Map-Server on the switch.
//!
//! |                 | IPv4           | IPv6                 |
//! |-----------------|----------------|----------------------|
//! | EID space       | 10.0.0.0/16    | fd00::/32            |
//! | Site N          | 10.0.N.0/24    | fd00:0:N::/64        |
//! | its router, lan | 10.0.N.1       | fd00:0:N::1          |
//! | its host, eth0  | 10.0.N.2       | fd00:0:N::2          |
//! | its router, wan | 192.0.2.N/24   | 2001:db8::N/64       |
//! | Map-Server, wan | 192.0.2.100/24 | 2001:db8::100/64     |

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::{Daemon, Flows, Node, Result, Switch, Testbed, ping};

pub const SITE_SECRET: &str = "site key";
pub const PUBSUB_SECRET: &str = "subscriber key";
pub const KERNEL_PATH: &str = "forwarding.encapsulation = 'vxlan-gpe'";
/// With this in the environment, the usual file for a router has [`KERNEL_PATH`].
pub const KERNEL_PATH_VARIABLE: &str = "WAYPOST_KERNEL_PATH";
/// Between the datagrams of [`Site::flow_to`].
pub const FLOW_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Family {
    #[default]
    V4,
    V6,
}

impl Family {
    /// Every combination of EID family and RLOC family.
    pub const PAIRS: [(Self, Self); 4] = [
        (Self::V4, Self::V4),
        (Self::V4, Self::V6),
        (Self::V6, Self::V4),
        (Self::V6, Self::V6),
    ];

    pub fn eid_space(self) -> IpNet {
        self.pick("10.0.0.0/16", "fd00::/32")
    }

    /// An address in a site, with the length of the site's prefix.
    pub fn eid(self, site: u8, host: u8) -> IpNet {
        self.pick(
            &format!("10.0.{site}.{host}/24"),
            &format!("fd00:0:{site}::{host}/64"),
        )
    }

    /// An address on the switch, with its prefix length.
    pub fn rloc(self, number: u8) -> IpNet {
        self.pick(
            &format!("192.0.2.{number}/24"),
            &format!("2001:db8::{number}/64"),
        )
    }

    fn pick(self, v4: &str, v6: &str) -> IpNet {
        let text = if self == Self::V4 { v4 } else { v6 };
        text.parse().expect("a well-formed prefix")
    }
}

/// Extra configuration is TOML that is merged into the usual file: tables merge, `[[arrays]]`
/// gain entries, and other values are replaced. A `[table]` written where the usual file has a
/// `[[table]]` changes that array's first entry: `[map-server] register-interval = "1s"`.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    pub eids: Family,
    pub rlocs: Family,
    /// Leaves out the routers' `pubsub-key`, so that they send plain Map-Requests.
    pub without_pubsub: bool,
    /// For every router.
    pub routers: &'a str,
    pub a: &'a str,
    pub b: &'a str,
    pub map_server: &'a str,
}

impl<'a> Options<'a> {
    pub fn over(eids: Family, rlocs: Family) -> Self {
        Self {
            eids,
            rlocs,
            ..Self::default()
        }
    }

    pub fn routers(self, routers: &'a str) -> Self {
        Self { routers, ..self }
    }

    pub fn a(self, a: &'a str) -> Self {
        Self { a, ..self }
    }

    pub fn b(self, b: &'a str) -> Self {
        Self { b, ..self }
    }

    pub fn map_server(self, map_server: &'a str) -> Self {
        Self { map_server, ..self }
    }

    pub fn without_pubsub(self) -> Self {
        Self {
            without_pubsub: true,
            ..self
        }
    }
}

pub struct TwoSites {
    pub a: Site,
    pub b: Site,
    pub map_server: MapServer,
    pub core: Switch,
}

pub struct MapServer {
    pub daemon: Daemon,
    pub node: Node,
    pub address: IpAddr,
    pub config: String,
}

pub struct Site {
    pub daemon: Daemon,
    pub router: Node,
    pub host: Node,
    /// The host's address.
    pub eid: IpAddr,
    pub prefix: IpNet,
    pub rloc: IpAddr,
    /// The switch's end of the router's `wan`.
    pub port: String,
    pub config: String,
}

impl TwoSites {
    /// Sites 1 and 2, both registered. No host has sent anything yet.
    pub fn start(bed: &Testbed, options: Options) -> Result<Self> {
        let core = bed.switch("core")?;
        let map_server = MapServer::start(bed, &core, options)?;
        Ok(Self {
            a: Site::start(bed, &core, 1, options, options.a)?,
            b: Site::start(bed, &core, 2, options, options.b)?,
            map_server,
            core,
        })
    }
}

impl MapServer {
    /// Its one `[[site]]` may register anything in the EID space.
    pub fn start(bed: &Testbed, core: &Switch, options: Options) -> Result<Self> {
        let (node, rloc) = (bed.host("map-server")?, options.rlocs.rloc(100));
        core.join(&node, rloc)?;
        let usual = format!(
            r#"
            roles = ["map-server"]
            [[site]]
            name = "sites"
            prefixes = ["{}"]
            key = {{ secret = "{SITE_SECRET}" }}
            [[subscriber]]
            rlocs = ["{}"]
            pubsub-key = {{ secret = "{PUBSUB_SECRET}" }}
            "#,
            options.eids.eid_space(),
            rloc.trunc(),
        );
        let config = merged(&usual, options.map_server)?;
        Ok(Self {
            daemon: Daemon::start(&node, &config)?,
            node,
            address: rloc.addr(),
            config,
        })
    }
}

impl Site {
    /// Adds site `number` to the switch, and waits until its registration is confirmed.
    pub fn start(
        bed: &Testbed,
        core: &Switch,
        number: u8,
        options: Options,
        extra: &str,
    ) -> Result<Self> {
        let router = bed.router(&format!("router{number}"))?;
        let host = bed.host(&format!("host{number}"))?;
        let (gateway, eid) = (options.eids.eid(number, 1), options.eids.eid(number, 2));
        let (prefix, rloc) = (eid.trunc(), options.rlocs.rloc(number));
        let port = core.join(&router, rloc)?;
        host.connect_behind(&router, "lan", gateway, eid)?;

        let config = merged(&router_config(number, options)?, extra)?;
        let daemon = Daemon::start(&router, &config)?;
        daemon.wait_registered()?;
        Ok(Self {
            daemon,
            router,
            host,
            eid: eid.addr(),
            prefix,
            rloc: rloc.addr(),
            port,
            config,
        })
    }

    /// A flow to the other site's host that has begun to arrive.
    pub fn flow_to(&self, other: &Site) -> Result<Flows> {
        let flows = Flows::start(&[&self.host], &other.host, other.eid, FLOW_INTERVAL)?;
        flows.wait_flowing().map(|()| flows)
    }

    /// One datagram to the other site's host and one back, neither of which may be lost.
    pub fn ping(&self, other: &Site) -> Result {
        ping(&self.host, &other.host, other.eid)
    }
}

/// The usual file for the router of site `number`, with `options.routers` merged in.
pub fn router_config(number: u8, options: Options) -> Result<String> {
    let map_server = options.rlocs.rloc(100).addr();
    let mut usual = format!(
        r#"
        roles = ["itr", "etr"]
        eid-space = ["{}"]
        [[rloc]]
        interface = "wan"
        [[database]]
        prefix = "{}"
        [[map-server]]
        address = "{map_server}"
        key = {{ secret = "{SITE_SECRET}" }}
        [[map-resolver]]
        address = "{map_server}"
        "#,
        options.eids.eid_space(),
        options.eids.eid(number, 0).trunc(),
    );
    if !options.without_pubsub {
        usual += &format!("pubsub-key = {{ secret = \"{PUBSUB_SECRET}\" }}");
    }
    if std::env::var_os(KERNEL_PATH_VARIABLE).is_some() {
        usual = merged(&usual, KERNEL_PATH)?;
    }
    merged(&usual, options.routers)
}

/// `extra` merged into `config`, as described at [`Options`].
pub fn merged(config: &str, extra: &str) -> Result<String> {
    let mut config = toml::Value::Table(config.parse()?);
    merge(&mut config, toml::Value::Table(extra.parse()?));
    Ok(toml::to_string(&config)?)
}

fn merge(base: &mut toml::Value, extra: toml::Value) {
    use toml::Value::{Array, Table};
    match (base, extra) {
        (Table(base), Table(extra)) => {
            for (key, value) in extra {
                match base.get_mut(&key) {
                    Some(existing) => merge(existing, value),
                    None => drop(base.insert(key, value)),
                }
            }
        }
        (Array(base), Array(extra)) if extra.first().is_some_and(toml::Value::is_table) => {
            base.extend(extra);
        }
        (Array(base), extra @ Table(_)) => merge(&mut base[0], extra),
        (base, extra) => *base = extra,
    }
}
