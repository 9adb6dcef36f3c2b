//! The packet socket on one of the site's links.

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, bind, setsockopt};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::filter;
use super::frames::Mac;

sockopt_impl!(
    IgnoreOutgoing,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_IGNORE_OUTGOING,
    libc::c_int
);
sockopt_impl!(
    Join,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_ADD_MEMBERSHIP,
    libc::packet_mreq
);

pub struct EthernetInterface {
    pub link: LinkAddr,
    pub mac: Mac,
    pub addresses: Vec<IpAddr>,
}

impl EthernetInterface {
    pub fn find(name: &str) -> io::Result<Option<Self>> {
        let (mut link, mut addresses) = (None, Vec::new());
        // An IPv4 address may carry a label, as in "lan:1".
        let named =
            getifaddrs()?.filter(|entry| entry.interface_name.split(':').next() == Some(name));
        for address in named.filter_map(|entry| entry.address) {
            link = link.or(address.as_link_addr().copied());
            addresses.extend(address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip())));
            addresses.extend(address.as_sockaddr_in6().map(|v6| IpAddr::from(v6.ip())));
        }
        link.map(|link| match link.addr() {
            Some(mac) if link.hatype() == libc::ARPHRD_ETHER => Ok(Self {
                link,
                mac,
                addresses,
            }),
            _ => Err(io::Error::other("it is not an Ethernet interface")),
        })
        .transpose()
    }
}

/// `UdpSocket` only polls and reads the descriptor, which `AsyncFd` cannot do without `unsafe`.
pub struct PacketSocket(UdpSocket);

impl PacketSocket {
    /// It receives nothing until it is given a filter.
    pub fn open() -> io::Result<Self> {
        // A tap on every protocol sees a packet before the IP stack does, and so never makes the
        // kernel copy one that the filter turns down.
        let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol))?;
        socket.attach_filter(&filter::nothing())?;
        socket.set_nonblocking(true)?;
        // Before Linux 4.20 this fails, and the filter does the same at a higher cost.
        let _ = setsockopt(&socket, IgnoreOutgoing, &1);
        Ok(Self(UdpSocket::from_std(socket.into())?))
    }

    pub fn bind(&self, interface: &EthernetInterface) -> io::Result<()> {
        let socket = SockRef::from(&self.0);
        socket.attach_filter(&filter::nothing())?;
        bind(socket.as_raw_fd(), &interface.link)?;
        // Whatever is queued came from other interfaces.
        while (&*socket).read(&mut [0]).is_ok() {}
        // Solicitations for hosts at other sites go to groups that we have not joined, and a host
        // that has just moved may send to a MAC from its last site.
        let everything = libc::packet_mreq {
            mr_ifindex: interface.link.ifindex() as libc::c_int,
            mr_type: libc::PACKET_MR_PROMISC as libc::c_ushort,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        Ok(setsockopt(&self.0, Join, &everything)?)
    }

    pub fn set_filter(&self, program: &[SockFilter]) -> io::Result<()> {
        SockRef::from(&self.0).attach_filter(program)
    }

    pub fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(buffer);
        let received = self.0.poll_recv(cx, &mut buffer);
        received.map_ok(|()| buffer.filled().len())
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        SockRef::from(&self.0).send(frame).map(drop)
    }
}
