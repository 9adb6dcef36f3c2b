//! A node's interfaces, addresses and routes.

use std::net::IpAddr;
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage as Request;
use rtnetlink::packet_route::address::{AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkFlags, LinkMessage};
use rtnetlink::packet_route::route::{RouteMessage, RouteScope};
use rtnetlink::{
    AddressMessageBuilder, LinkBridge, LinkMessageBuilder, LinkUnspec, LinkVeth,
    RouteMessageBuilder,
};

use crate::{Context, Node, Result, bail, parse, wait_until};

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

impl Node {
    /// Joins two nodes by a veth pair, and returns when it carries packets.
    pub fn connect(&self, interface: &str, peer: &Node, peer_interface: &str) -> Result {
        let far_end = named(peer_interface).setns_by_fd(peer.namespace().as_raw_fd());
        let pair = LinkVeth::new(interface, peer_interface)
            .set_info_data(InfoData::Veth(InfoVeth::Peer(far_end.build())));
        self.add_link(pair.build())?;
        self.set_up(interface)?;
        peer.set_up(peer_interface)?;
        self.wait_running(interface)?;
        peer.wait_running(peer_interface)
    }

    /// Puts this host behind `router`: its `eth0` gets `address`, and a default route to `gateway`
    /// on the router's new `interface`.
    pub fn connect_behind(
        &self,
        router: &Node,
        interface: &str,
        gateway: IpNet,
        address: IpNet,
    ) -> Result {
        self.connect("eth0", router, interface)?;
        router.add_address(interface, gateway)?;
        self.add_address("eth0", address)?;
        self.add_route("default", gateway.addr())
    }

    /// Creates an interface of any kind, from one of rtnetlink's builders.
    pub fn add_link(&self, link: LinkMessage) -> Result {
        self.change("add an interface", Request::NewLink(link), CREATE)
    }

    pub fn delete_link(&self, interface: &str) -> Result {
        let request = Request::DelLink(named(interface).build());
        self.change(&format!("delete {interface}"), request, 0)
    }

    pub fn set_up(&self, interface: &str) -> Result {
        self.set_link(interface, LinkMessageBuilder::up)
    }

    pub fn set_down(&self, interface: &str) -> Result {
        self.set_link(interface, LinkMessageBuilder::down)
    }

    pub fn set_mtu(&self, interface: &str, mtu: u32) -> Result {
        self.set_link(interface, |link| link.mtu(mtu))
    }

    pub fn set_mac(&self, interface: &str, mac: [u8; 6]) -> Result {
        self.set_link(interface, |link| link.address(mac.to_vec()))
    }

    /// `address` has a prefix length, as in `10.0.1.1/24`. It is usable at once.
    pub fn add_address(&self, interface: &str, address: impl ToString) -> Result {
        let address = parse(address)?;
        let request = Request::NewAddress(self.address(interface, address)?);
        self.change(&format!("add {address} to {interface}"), request, CREATE)
    }

    pub fn remove_address(&self, interface: &str, address: impl ToString) -> Result {
        let address = parse(address)?;
        let request = Request::DelAddress(self.address(interface, address)?);
        self.change(&format!("remove {address} from {interface}"), request, 0)
    }

    /// Adds or replaces a route. `prefix` may be `default`, in the gateway's family.
    pub fn add_route(&self, prefix: impl ToString, gateway: impl ToString) -> Result {
        let gateway: IpAddr = parse(gateway)?;
        let prefix = match prefix.to_string().as_str() {
            "default" => IpNet::new(gateway, 0)?.trunc(),
            prefix => parse(prefix)?,
        };
        self.replace_route(prefix, route_to(prefix)?.gateway(gateway)?.build())
    }

    /// Adds or replaces a route that has no gateway.
    pub fn add_device_route(&self, prefix: impl ToString, interface: &str, metric: u32) -> Result {
        let prefix = parse(prefix)?;
        let route = route_to(prefix)?
            .output_interface(self.index(interface)?)
            .scope(RouteScope::Link)
            .priority(metric);
        self.replace_route(prefix, route.build())
    }

    pub fn index(&self, interface: &str) -> Result<u32> {
        Ok(self.link(interface)?.header.index)
    }

    fn replace_route(&self, prefix: IpNet, route: RouteMessage) -> Result {
        let flags = NLM_F_CREATE | NLM_F_REPLACE;
        self.change(&format!("route {prefix}"), Request::NewRoute(route), flags)
    }

    fn wait_running(&self, interface: &str) -> Result {
        wait_until(&format!("a carrier on {interface}"), || {
            let flags = self.link(interface)?.header.flags;
            Ok(flags.contains(LinkFlags::Running))
        })
    }

    fn link(&self, interface: &str) -> Result<LinkMessage> {
        let request = Request::GetLink(named(interface).build());
        let mut answer = None;
        let outcome = self
            .netlink()
            .exchange(request, NLM_F_ACK, |link| answer = Some(link));
        match outcome.map(|()| answer) {
            Ok(Some(Request::NewLink(link))) => Ok(link),
            Ok(_) => bail!("{}: no answer about {interface}", self.name()),
            Err(error) => bail!("{}: interface {interface}: {error}", self.name()),
        }
    }

    fn address(&self, interface: &str, address: IpNet) -> Result<AddressMessage> {
        let mut message = match address {
            IpNet::V4(net) => AddressMessageBuilder::<std::net::Ipv4Addr>::new()
                .address(net.addr(), net.prefix_len())
                .build(),
            IpNet::V6(net) => AddressMessageBuilder::<std::net::Ipv6Addr>::new()
                .address(net.addr(), net.prefix_len())
                .build(),
        };
        message.header.index = self.index(interface)?;
        message.header.flags = AddressHeaderFlags::Nodad;
        Ok(message)
    }

    fn set_link(&self, interface: &str, edit: impl FnOnce(Link) -> Link) -> Result {
        let request = Request::SetLink(edit(named(interface)).build());
        self.change(&format!("change {interface}"), request, 0)
    }

    fn change(&self, what: &str, request: Request, flags: u16) -> Result {
        self.netlink()
            .request(request, flags)
            .context(format_args!("{}: cannot {what}", self.name()))
    }
}

/// An Ethernet segment.
#[derive(Clone)]
pub struct Switch {
    /// Holds the bridge, `bridge`, and its ports.
    pub node: Node,
}

impl Switch {
    pub(crate) fn new(node: Node) -> Result<Self> {
        node.add_link(LinkBridge::new("bridge").mcast_snooping(false).up().build())?;
        Ok(Self { node })
    }

    /// Plugs `node` in by a new interface `wan` with this address. Returns the switch's port.
    pub fn join(&self, node: &Node, address: impl ToString) -> Result<String> {
        let port = self.plug(node, "wan")?;
        node.add_address("wan", address).map(|()| port)
    }

    /// Gives `node` a new interface on this segment. Returns the name of the switch's port.
    pub fn plug(&self, node: &Node, interface: &str) -> Result<String> {
        let port = (0..)
            .map(|number| format!("port{number}"))
            .find(|port| self.node.index(port).is_err())
            .expect("the range is endless");
        node.connect(interface, &self.node, &port)?;
        let bridge = self.node.index("bridge")?;
        self.node.set_link(&port, |link| link.controller(bridge))?;
        self.node.wait_running("bridge")?;
        Ok(port)
    }
}

type Link = LinkMessageBuilder<LinkUnspec>;

fn named(interface: &str) -> Link {
    LinkUnspec::new_with_name(interface)
}

fn route_to(prefix: IpNet) -> Result<RouteMessageBuilder<IpAddr>> {
    Ok(RouteMessageBuilder::<IpAddr>::new()
        .destination_prefix(prefix.network(), prefix.prefix_len())?)
}
