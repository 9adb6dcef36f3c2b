//! UDP calls that tell and choose each datagram's local address.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmsg,
    sendmmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use waypost_control::{Datagram, Input};

/// The kernel doubles it, which leaves room for the acks of one change to 10,000 subscribers.
const BUFFER_BYTES: usize = 8 << 20;

pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv4() {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    } else {
        socket.set_only_v6(true)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    }
    setsockopt(&socket, sockopt::RxqOvfl, &1)?;
    // Only CAP_NET_ADMIN may exceed net.core.rmem_max and wmem_max.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(BUFFER_BYTES)?;
    }
    bind_now_or_later(&socket, address)?;
    UdpSocket::from_std(socket.into())
}

/// Binds even to an address that the host does not have yet, as at boot or during duplicate
/// address detection. The socket then works from the moment when it has.
pub fn bind_now_or_later(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {}
        result => return result,
    }
    // This option serves both families.
    setsockopt(socket, sockopt::IpFreebind, &true)?;
    socket.bind(&address.into())?;
    tracing::warn!(
        "this host does not have the `listen` address {} yet; answering there once it does",
        address.ip()
    );
    Ok(())
}

pub fn receive<'a>(
    socket: &UdpSocket,
    buffer: &'a mut [u8],
    overflows: &mut u32,
) -> io::Result<Input<'a>> {
    let mut ancillary = nix::cmsg_space!(libc::in6_pktinfo, u32);
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut ancillary),
        MsgFlags::empty(),
    )?;
    let mut local = None;
    for item in message.cmsgs()? {
        match item {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                local = Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                local = Some(info.ipi6_addr.s6_addr.into())
            }
            ControlMessageOwned::RxqOvfl(count) => *overflows = count,
            _ => {}
        }
    }
    let remote = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
        v4.or(address.as_sockaddr_in6().map(|&v6| v6.into()))
    });
    let (local, remote) = local.zip(remote).ok_or(io::ErrorKind::InvalidData)?;
    let length = message.bytes;
    Ok(Input::Datagram {
        local,
        remote,
        bytes: &buffer[..length],
    })
}

/// Returns how many left, at least one. An error is that of the first.
pub fn send<'a>(
    socket: &impl AsRawFd,
    local: Option<IpAddr>,
    batch: impl Iterator<Item = &'a Datagram>,
) -> io::Result<usize> {
    let (payloads, remotes): (Vec<_>, Vec<_>) = batch
        .map(|datagram| {
            (
                [IoSlice::new(&datagram.bytes)],
                Some(SockaddrStorage::from(datagram.remote)),
            )
        })
        .unzip();
    let (v4, v6);
    let (source, space) = match local {
        Some(IpAddr::V4(local)) => {
            let address = libc::in_addr {
                s_addr: u32::from_ne_bytes(local.octets()),
            };
            v4 = libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: address,
                ipi_addr: address,
            };
            Some((
                ControlMessage::Ipv4PacketInfo(&v4),
                nix::cmsg_space!(libc::in_pktinfo),
            ))
        }
        Some(IpAddr::V6(local)) => {
            v6 = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr {
                    s6_addr: local.octets(),
                },
                ipi6_ifindex: 0,
            };
            Some((
                ControlMessage::Ipv6PacketInfo(&v6),
                nix::cmsg_space!(libc::in6_pktinfo),
            ))
        }
        None => None,
    }
    .unzip();
    let mut headers = MultiHeaders::preallocate(payloads.len(), space);
    let sent = sendmmsg(
        socket.as_raw_fd(),
        &mut headers,
        &payloads,
        remotes,
        source.as_slice(),
        MsgFlags::empty(),
    )?;
    Ok(sent.count())
}
