//! A PITR, PETR or RTR on the switch, and a host outside LISP behind it.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{Daemon, Family, Node, PUBSUB_SECRET, Result, Switch, Testbed, merged};

pub struct Proxy {
    pub daemon: Daemon,
    pub node: Node,
}

impl Proxy {
    pub fn start(bed: &Testbed, core: &Switch, rloc: IpNet, config: &str) -> Result<Self> {
        let node = bed.router(&format!("proxy-{}", rloc.addr()))?;
        core.join(&node, rloc)?;
        let daemon = Daemon::start(&node, &merged("[[rloc]]\ninterface = 'wan'", config)?)?;
        Ok(Self { daemon, node })
    }

    /// An RTR at RLOC `number` that subscribes, and serves everyone on the switch.
    pub fn rtr(bed: &Testbed, core: &Switch, rlocs: Family, number: u8) -> Result<Self> {
        let (rloc, resolver) = (rlocs.rloc(number), resolver_config(rlocs));
        let served = rloc.trunc();
        let config = format!("roles = ['rtr']\nproxy.allowed-rlocs = ['{served}']\n{resolver}");
        Self::start(bed, core, rloc, &config)
    }
}

/// A host that knows nothing of LISP, and its address.
pub fn host_behind(bed: &Testbed, router: &Node, family: Family) -> Result<(Node, IpAddr)> {
    let [gateway, address]: [IpNet; 2] = match family {
        Family::V4 => ["203.0.113.1/24".parse()?, "203.0.113.2/24".parse()?],
        Family::V6 => ["2001:db8:f::1/64".parse()?, "2001:db8:f::2/64".parse()?],
    };
    let host = bed.host("outside")?;
    host.connect_behind(router, "outside", gateway, address)?;
    Ok((host, address.addr()))
}

pub fn resolver_config(rlocs: Family) -> String {
    let address = rlocs.rloc(100).addr();
    format!("[[map-resolver]]\naddress = '{address}'\npubsub-key.secret = '{PUBSUB_SECRET}'")
}
