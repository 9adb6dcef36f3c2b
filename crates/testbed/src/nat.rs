//! A NAT as in a home router, made of nftables rules.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;

use crate::{Context, Node, Result, Switch, Testbed, parse};

const NFT: &str = "/usr/sbin/nft";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NatPorts {
    /// A flow keeps its source port, unless another has that.
    Preserved,
    /// Each flow gets a random one, so each peer sees another.
    Random,
}

/// Masquerades what `router` sends out of `outside`, and admits only the answers there.
pub fn masquerade(router: &Node, outside: &str, ports: NatPorts) -> Result {
    let flags = match ports {
        NatPorts::Preserved => "",
        NatPorts::Random => "fully-random",
    };
    // It is not on an ordinary user's PATH, and the lab runs as one.
    let nft = if Path::new(NFT).exists() { NFT } else { "nft" };
    let mut script = format!(
        "{nft} add table inet nat ; \
         add chain inet nat out {{ type nat hook postrouting priority 100 ; }} ; \
         add rule inet nat out oifname {outside} masquerade {flags}"
    );
    for hook in ["input", "forward"] {
        script += &format!(
            " ; add chain inet nat {hook} {{ type filter hook {hook} priority 0 ; }} \
             ; add rule inet nat {hook} iifname {outside} ct state new drop"
        );
    }
    router
        .exec(&script)
        .map(drop)
        .context("cannot make a NAT, which needs the package nftables")
}

/// Its outside is `wan`, and its inside a switch of its own.
pub struct Nat {
    pub node: Node,
    pub inside: Switch,
    pub public: IpAddr,
    pub gateway: IpAddr,
}

impl Nat {
    /// `public` is its address on `outside`, and `gateway` that on the inside.
    pub fn start(
        bed: &Testbed,
        name: &str,
        outside: &Switch,
        public: impl ToString,
        gateway: impl ToString,
        ports: NatPorts,
    ) -> Result<Self> {
        let (public, gateway): (IpNet, IpNet) = (parse(public)?, parse(gateway)?);
        let (node, inside) = (bed.router(name)?, bed.switch(&format!("{name}-inside"))?);
        outside.join(&node, public)?;
        inside.plug(&node, "lan")?;
        node.links().add_address("lan", gateway)?;
        masquerade(&node, "wan", ports)?;
        Ok(Self {
            node,
            inside,
            public: public.addr(),
            gateway: gateway.addr(),
        })
    }

    /// Plugs `node` in on the inside, by a new interface `wan`, with a default route.
    pub fn join(&self, node: &Node, address: impl ToString) -> Result {
        self.inside.join(node, address)?;
        node.links().add_route("default", self.gateway)
    }

    /// How long a UDP flow may be idle.
    pub fn set_timeout(&self, seconds: u32) -> Result {
        ["timeout", "timeout_stream"].iter().try_for_each(|name| {
            (self.node).sysctl(&format!("net.netfilter.nf_conntrack_udp_{name}"), seconds)
        })
    }

    /// Forgets every flow, as after a restart.
    pub fn forget(&self) -> Result {
        self.node.exec("conntrack --flush").map(drop)
    }
}

/// What makes the usual Map-Server its own relay.
pub const RELAY_CONFIG: &str = "roles = ['map-server', 'rtr']
    rloc = [{ interface = 'wan' }]
    nat-relay = [{ address = '192.0.2.100' }]
    map-resolver = [{ address = '192.0.2.100', pubsub-key.secret = 'subscriber key' }]";
