//! Host, router, bridge, router, host, with each way of joining the two routers.

use std::path::Path;

use waypost_testbed::{Family, Options, Process, Result, Site, TwoSites, transfer, wait_until};

use crate::arguments::Arguments;
use crate::bare::{self, Bare};
use crate::oor;

/// Leaves room for every tunnel's headers, so that all contenders carry 1500-byte packets.
const UNDERLAY_MTU: u32 = 1600;
const NO_SEGMENTATION: &str = "tso off gso off tx-udp-segmentation off \
                               tx-udp_tnl-segmentation off tx-udp_tnl-csum-segmentation off";

#[derive(Clone, Copy, PartialEq)]
pub enum Underlay {
    /// Packets cross the bridge one by one, and each router's interface merges them with GRO.
    Wire,
    /// The same without GRO.
    Segmented,
    /// A veth as it comes, which carries 64 KB of packets as one.
    Veth,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Carrier<'a> {
    Tun,
    KernelPath,
    OtherBuild(&'a Path),
    Vxlan,
    Plain,
    Bare,
    Oor(&'a Path),
}

impl Carrier<'_> {
    pub fn name(self) -> String {
        match self {
            Self::Tun => "TUN path",
            Self::KernelPath => "Kernel path",
            Self::OtherBuild(program) => return program.display().to_string(),
            Self::Vxlan => "VXLAN",
            Self::Plain => "Plain routing",
            Self::Bare => "Bare TUN and UDP",
            Self::Oor(_) => "Open Overlay Router",
        }
        .into()
    }
}

pub struct Network {
    pub sites: TwoSites,
    _routers: Vec<Process>,
    _bare: Vec<Bare>,
}

impl Network {
    /// EIDs and RLOCs are both of `family`.
    pub fn new(
        arguments: &Arguments,
        carrier: Carrier,
        underlay: Underlay,
        family: Family,
    ) -> Result<Self> {
        let routers = match carrier {
            Carrier::KernelPath => "forwarding.encapsulation = 'vxlan-gpe'",
            _ => "",
        };
        let options = Options {
            eids: family,
            rlocs: family,
            routers,
            ..Options::default()
        };
        Self::with(arguments, carrier, underlay, options)
    }

    pub fn with(
        arguments: &Arguments,
        carrier: Carrier,
        underlay: Underlay,
        options: Options,
    ) -> Result<Self> {
        let mut sites = match carrier {
            Carrier::OtherBuild(program) => arguments.two_sites_of(program, options)?,
            _ => arguments.two_sites(options)?,
        };
        for site in [&mut sites.a, &mut sites.b] {
            site.router.links().set_mtu("wan", UNDERLAY_MTU)?;
            sites.core.node.links().set_mtu(&site.port, UNDERLAY_MTU)?;
            if underlay != Underlay::Veth {
                site.router
                    .exec(&format!("ethtool -K wan {NO_SEGMENTATION}"))?;
            }
            if underlay == Underlay::Wire {
                // A veth does GRO only if its other end has no segmentation offload.
                sites
                    .core
                    .node
                    .exec(&format!("ethtool -K {} {NO_SEGMENTATION}", site.port))?;
                site.router.exec("ethtool -K wan gro on")?;
            }
            if !matches!(
                carrier,
                Carrier::Tun | Carrier::KernelPath | Carrier::OtherBuild(_)
            ) {
                site.daemon.stop()?;
            }
        }
        let (mut routers, mut bare) = (Vec::new(), Vec::new());
        for (near, far) in [(&sites.a, &sites.b), (&sites.b, &sites.a)] {
            match carrier {
                Carrier::Tun | Carrier::OtherBuild(_) => {}
                Carrier::KernelPath => wait_for_kernel_path(near, far)?,
                Carrier::Vxlan => add_vxlan(near, far)?,
                Carrier::Plain => near.router.links().add_route(far.prefix, far.rloc)?,
                Carrier::Bare => bare.push(bare::start(near, far)?),
                Carrier::Oor(program) => routers.push(oor::start(program, near, far)?),
            }
        }
        // Resolves neighbours and mappings, and shows that the path is sound.
        transfer(&sites.a.host, &sites.b.host, sites.b.eid, 8 << 20)?;
        Ok(Self {
            sites,
            _routers: routers,
            _bare: bare,
        })
    }
}

/// Otherwise a router that fell back to its TUN path would be measured as the kernel path.
fn wait_for_kernel_path(near: &Site, far: &Site) -> Result {
    let route = format!("ip route get {} from {} iif lan", far.eid, near.eid);
    wait_until("the kernel to route into VXLAN-GPE", || {
        near.ping(far)?;
        Ok(near.router.exec(&route)?.contains("dev lisp-gpe"))
    })
}

fn add_vxlan(near: &Site, far: &Site) -> Result {
    let (local, remote) = (near.rloc, far.rloc);
    near.router.exec(&format!(
        "ip link add vxlan mtu 1500 up type vxlan id 1 dstport 4789 local {local} remote {remote} dev wan"
    ))?;
    let end = |site: &Site| match site.rloc.is_ipv4() {
        true => format!("169.254.0.{}", 1 + u8::from(site.rloc == local.max(remote))),
        false => format!("fd01::{}", 1 + u8::from(site.rloc == local.max(remote))),
    };
    near.router
        .links()
        .add_address("vxlan", format!("{}/24", end(near)))?;
    near.router.links().add_route(far.prefix, end(far))
}
