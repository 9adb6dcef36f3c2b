//! The packet socket on one of the site's links.

use std::io::{self, Read};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};

use nix::sys::socket::{bind, getsockopt, setsockopt, sockopt};
use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};
use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use super::filter;
use super::interface::EthernetInterface;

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

sockopt_impl!(
    Statistics,
    GetOnly,
    libc::SOL_PACKET,
    libc::PACKET_STATISTICS,
    libc::tpacket_stats
);

/// The kernel doubles it, which leaves room for about 20,000 ARP frames each way.
const BUFFER_BYTES: usize = 8 << 20;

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
        // In a user namespace the buffers cannot exceed net.core.rmem_max and wmem_max.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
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

    /// Asks the kernel, since the runtime may not have heard of the latest frame yet.
    pub fn is_empty(&self) -> bool {
        let peeked = SockRef::from(&self.0).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err()
    }

    /// The frames that passed the filter and found the buffer full, since the last call.
    pub fn take_overflows(&self) -> u64 {
        getsockopt(&self.0, Statistics).map_or(0, |statistics| statistics.tp_drops.into())
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        SockRef::from(&self.0).send(frame).map(drop)
    }
}
