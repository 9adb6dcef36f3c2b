//! Host, router, bridge, router, host, with each way of joining the two routers.

use waypost_testbed::{Family, Options, Process, Result, Site, TwoSites};

use crate::bare::{self, Bare};
use crate::oor;
use crate::plan::Plan;

/// Leaves room for every tunnel's headers, so that all contenders carry 1500-byte packets.
const UNDERLAY_MTU: u32 = 1600;

#[derive(Clone, Copy, PartialEq)]
pub enum Carrier {
    Waypost,
    Vxlan,
    Plain,
    Bare,
    Oor,
}

pub struct Network {
    pub sites: TwoSites,
    carrier: Carrier,
    _routers: Vec<Process>,
    _bare: Vec<Bare>,
}

impl Network {
    /// EIDs and RLOCs are both of `family`.
    pub fn new(plan: &Plan, carrier: Carrier, family: Family) -> Result<Self> {
        Self::with(
            plan,
            carrier,
            Options {
                eids: family,
                rlocs: family,
                ..Options::default()
            },
        )
    }

    pub fn with(plan: &Plan, carrier: Carrier, options: Options) -> Result<Self> {
        let mut sites = plan.two_sites(options)?;
        for site in [&mut sites.a, &mut sites.b] {
            site.router.set_mtu("wan", UNDERLAY_MTU)?;
            sites.core.node.set_mtu(&site.port, UNDERLAY_MTU)?;
            if carrier != Carrier::Waypost {
                site.daemon.stop()?;
            }
        }
        let (mut routers, mut bare) = (Vec::new(), Vec::new());
        for (near, far) in [(&sites.a, &sites.b), (&sites.b, &sites.a)] {
            match carrier {
                Carrier::Waypost => {}
                Carrier::Vxlan => add_vxlan(near, far)?,
                Carrier::Plain => near.router.add_route(far.prefix, far.rloc)?,
                Carrier::Bare => bare.push(bare::start(near, far)?),
                Carrier::Oor => routers.extend(
                    plan.oor
                        .as_deref()
                        .map(|path| oor::start(path, near, far))
                        .transpose()?,
                ),
            }
        }
        // Resolves neighbours and mappings, and shows that the path is sound.
        sites.a.host.transfer(&sites.b.host, sites.b.eid, 8 << 20)?;
        Ok(Self {
            sites,
            carrier,
            _routers: routers,
            _bare: bare,
        })
    }

    pub fn name(&self) -> &'static str {
        match self.carrier {
            Carrier::Waypost => "Waypost",
            Carrier::Vxlan => "kernel VXLAN",
            Carrier::Plain => "plain routing",
            Carrier::Bare => "bare TUN and UDP",
            Carrier::Oor => "Open Overlay Router",
        }
    }

    /// From here on every packet crosses the bridge by itself, as it would cross a wire.
    pub fn stop_segmentation_offloads(&self) -> Result {
        const OFF: &str = "ethtool -K wan tso off gso off tx-udp-segmentation off \
                           tx-udp_tnl-segmentation off tx-udp_tnl-csum-segmentation off";
        self.sites.a.router.exec(OFF)?;
        self.sites.b.router.exec(OFF).map(drop)
    }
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
        .add_address("vxlan", format!("{}/24", end(near)))?;
    near.router.add_route(far.prefix, end(far))
}
