//! A node's interfaces, addresses and routes.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Mutex;

use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use rtnetlink::packet_route::RouteNetlinkMessage as Request;
use rtnetlink::packet_route::address::{AddressHeaderFlags, AddressMessage};
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkFlags, LinkMessage};
use rtnetlink::packet_route::route::{RouteMessage, RouteScope};
use rtnetlink::{
    AddressMessageBuilder, LinkMessageBuilder, LinkUnspec, LinkVeth, RouteMessageBuilder,
};
use waypost_linux::netlink::Netlink;

use crate::{Context, Result, bail, lock, parse, wait_until};

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

/// Changes them by netlink, so that no other program is needed.
pub struct Links {
    /// The node's name, for errors.
    node: String,
    netlink: Mutex<Netlink>,
}

impl Links {
    pub(crate) fn new(node: &str, netlink: Netlink) -> Self {
        Self {
            node: node.to_owned(),
            netlink: Mutex::new(netlink),
        }
    }

    /// Creates a veth pair whose other end is in the namespace `peer`.
    pub(crate) fn add_veth(
        &self,
        interface: &str,
        peer: BorrowedFd,
        peer_interface: &str,
    ) -> Result {
        let far_end = named(peer_interface).setns_by_fd(peer.as_raw_fd());
        let pair = LinkVeth::new(interface, peer_interface)
            .set_info_data(InfoData::Veth(InfoVeth::Peer(far_end.build())));
        self.add_link(pair.build())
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

    pub(crate) fn wait_running(&self, interface: &str) -> Result {
        wait_until(&format!("a carrier on {interface}"), || {
            let flags = self.link(interface)?.header.flags;
            Ok(flags.contains(LinkFlags::Running))
        })
    }

    fn link(&self, interface: &str) -> Result<LinkMessage> {
        let request = Request::GetLink(named(interface).build());
        let mut answer = None;
        let outcome = lock(&self.netlink).exchange(request, NLM_F_ACK, |link| answer = Some(link));
        match outcome.map(|()| answer) {
            Ok(Some(Request::NewLink(link))) => Ok(link),
            Ok(_) => bail!("{}: no answer about {interface}", self.node),
            Err(error) => bail!("{}: interface {interface}: {error}", self.node),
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

    pub(crate) fn set_link(&self, interface: &str, edit: impl FnOnce(Link) -> Link) -> Result {
        let request = Request::SetLink(edit(named(interface)).build());
        self.change(&format!("change {interface}"), request, 0)
    }

    fn change(&self, what: &str, request: Request, flags: u16) -> Result {
        lock(&self.netlink)
            .request(request, flags)
            .context(format_args!("{}: cannot {what}", self.node))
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
