//! The control port: UDP sockets that tell and choose each datagram's local address.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::Poll;
use std::time::{Duration, Instant};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrStorage, recvmsg,
    sendmmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use waypost_control::{Datagram, Input};

use super::Error;

/// The kernel doubles it, which leaves room for the acks of one change to 10,000 subscribers.
const BUFFER_BYTES: usize = 8 << 20;
/// Datagrams in one system call, and read from one socket in one turn.
const BATCH: usize = 64;
/// Datagrams that may wait for room in a socket.
const MAX_QUEUED: usize = 65_536;
/// Datagrams that may wait for a route, and for how long.
const MAX_STRANDED: usize = 64;
const STRANDED_FOR: Duration = Duration::from_secs(3);

pub struct ControlPort {
    endpoints: Vec<Endpoint>,
    buffer: Vec<u8>,
    failures: Failures,
}

struct Endpoint {
    address: IpAddr,
    socket: UdpSocket,
    queue: VecDeque<Datagram>,
}

#[derive(Default)]
struct Failures {
    count: u64,
    stranded: VecDeque<(Instant, Datagram)>,
}

impl ControlPort {
    /// Without `addresses`, listens on all of each family that the kernel has. Needs the runtime.
    pub fn bind(addresses: &[IpAddr], port: u16) -> Result<Self, Error> {
        let every = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let mut endpoints = Vec::new();
        for &address in if addresses.is_empty() {
            &every
        } else {
            addresses
        } {
            let address = SocketAddr::new(address, port);
            match Endpoint::bind(address) {
                Ok(endpoint) => endpoints.push(endpoint),
                Err(cause)
                    if addresses.is_empty() && cause.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
                }
                Err(cause) => {
                    return Err(Error::Listen {
                        protocol: "UDP",
                        address,
                        cause,
                    });
                }
            }
        }
        Ok(Self {
            endpoints,
            buffer: vec![0; u16::MAX.into()],
            failures: Failures::default(),
        })
    }

    /// The firewall mark by which the routing rules keep these datagrams out of the tunnel.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.endpoints
            .iter()
            .try_for_each(|endpoint| SockRef::from(&endpoint.socket).set_mark(mark))
    }

    /// Waits until there may be something to receive, or room for what is queued. Cancel-safe.
    pub async fn ready(&self) {
        poll_fn(|cx| {
            let ready = self.endpoints.iter().any(|Endpoint { socket, queue, .. }| {
                socket.poll_recv_ready(cx).is_ready()
                    || (!queue.is_empty() && socket.poll_send_ready(cx).is_ready())
            });
            if ready {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await
    }

    /// Takes a bounded number of the datagrams that have arrived.
    pub fn receive(&mut self, mut each: impl FnMut(Input)) {
        for Endpoint { socket, .. } in &self.endpoints {
            for _ in 0..BATCH {
                match socket.try_io(Interest::READABLE, || receive(socket, &mut self.buffer)) {
                    Ok(input) => each(input),
                    Err(_) => break,
                }
            }
        }
    }

    /// Nothing leaves before [`Self::flush`].
    pub fn queue(&mut self, datagram: Datagram) {
        // Overtaken from another source, a stranded message could only arrive as a replay.
        self.failures
            .stranded
            .retain(|(_, old)| old.remote != datagram.remote || old.local == datagram.local);
        let suitable = (self.endpoints.iter_mut())
            .filter(|endpoint| endpoint.address.is_ipv4() == datagram.remote.is_ipv4())
            .min_by_key(|endpoint| Some(endpoint.address) != datagram.local);
        match suitable {
            Some(endpoint) if endpoint.queue.len() < MAX_QUEUED => {
                endpoint.queue.push_back(datagram)
            }
            Some(_) => self
                .failures
                .add(datagram, io::ErrorKind::QuotaExceeded.into()),
            None => self
                .failures
                .add(datagram, io::ErrorKind::AddrNotAvailable.into()),
        }
    }

    /// Sends what the kernel has room for, and says whether that was everything.
    pub fn flush(&mut self) -> bool {
        self.failures.expire();
        for endpoint in &mut self.endpoints {
            endpoint.flush(&mut self.failures);
        }
        self.endpoints
            .iter()
            .all(|endpoint| endpoint.queue.is_empty())
    }

    /// A new uplink gets its address before its routes, and its registration comes in between.
    pub fn routes_changed(&mut self) {
        self.failures.expire();
        for (_, datagram) in std::mem::take(&mut self.failures.stranded) {
            self.queue(datagram);
        }
    }

    pub fn send_errors(&self) -> u64 {
        self.failures.count
    }
}

impl Endpoint {
    fn bind(address: SocketAddr) -> io::Result<Self> {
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
        // Only CAP_NET_ADMIN may exceed net.core.rmem_max and wmem_max.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        socket.bind(&address.into())?;
        Ok(Self {
            address: address.ip(),
            socket: UdpSocket::from_std(socket.into())?,
            queue: VecDeque::new(),
        })
    }

    fn flush(&mut self, failures: &mut Failures) {
        while let Some(first) = self.queue.front() {
            let batch = self
                .queue
                .iter()
                .take(BATCH)
                .take_while(|next| next.local == first.local);
            match send(&self.socket, first.local, batch) {
                Ok(sent) => drop(self.queue.drain(..sent)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    // Tells the runtime to wait for room.
                    let _ = self
                        .socket
                        .try_io(Interest::WRITABLE, || Err::<(), _>(error));
                    return;
                }
                Err(error) => {
                    if let Some(datagram) = self.queue.pop_front() {
                        failures.add(datagram, error);
                    }
                }
            }
        }
    }
}

impl Failures {
    fn expire(&mut self) {
        self.stranded
            .retain(|(since, _)| since.elapsed() < STRANDED_FOR);
    }

    fn add(&mut self, datagram: Datagram, error: io::Error) {
        self.count += 1;
        tracing::warn!(to = %datagram.remote.ip(), %error, "cannot send a control message");
        if error.kind() == io::ErrorKind::NetworkUnreachable {
            if self.stranded.len() == MAX_STRANDED {
                self.stranded.pop_front();
            }
            self.stranded.push_back((Instant::now(), datagram));
        }
    }
}

fn receive<'a>(socket: &UdpSocket, buffer: &'a mut [u8]) -> io::Result<Input<'a>> {
    let mut ancillary = nix::cmsg_space!(libc::in6_pktinfo);
    let mut parts = [IoSliceMut::new(buffer)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut ancillary),
        MsgFlags::empty(),
    )?;
    let local = message.cmsgs()?.find_map(|message| match message {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    });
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
fn send<'a>(
    socket: &UdpSocket,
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
