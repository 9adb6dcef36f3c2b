//! The control port: its sockets, and the datagrams that wait for room in them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::Poll;

use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use waypost_control::{Datagram, Input};

use super::error::Error;
use super::send_failures::SendFailures;
use super::udp;

/// Datagrams in one system call, and read from one socket in one turn.
const BATCH: usize = 64;
/// Datagrams that may wait for room in a socket.
const MAX_QUEUED: usize = 65_536;

pub struct ControlPort {
    endpoints: Vec<BoundSocket>,
    buffer: Vec<u8>,
    failures: SendFailures,
}

struct BoundSocket {
    address: IpAddr,
    socket: UdpSocket,
    queue: VecDeque<Datagram>,
    /// The kernel's count of the datagrams that it had no room for.
    overflows: u32,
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
            match BoundSocket::bind(address) {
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
            failures: SendFailures::default(),
        })
    }

    /// The firewall mark by which the routing rules keep these datagrams out of the tunnel.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.endpoints
            .iter()
            .try_for_each(|endpoint| SockRef::from(&endpoint.socket).set_mark(mark))
    }

    /// One of the sockets in IPv4, and one in IPv6.
    pub fn clone_sockets(&self) -> io::Result<[Option<Socket>; 2]> {
        let clone = |ipv6| {
            let found = self
                .endpoints
                .iter()
                .find(|it| it.address.is_ipv6() == ipv6);
            found
                .map(|it| SockRef::from(&it.socket).try_clone())
                .transpose()
        };
        Ok([clone(false)?, clone(true)?])
    }

    /// Waits until there may be something to receive, or room for what is queued. Cancel-safe.
    pub async fn ready(&self) {
        poll_fn(|cx| {
            let ready = self
                .endpoints
                .iter()
                .any(|BoundSocket { socket, queue, .. }| {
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
        for BoundSocket {
            socket, overflows, ..
        } in &mut self.endpoints
        {
            for _ in 0..BATCH {
                match socket.try_io(Interest::READABLE, || {
                    udp::receive(socket, &mut self.buffer, overflows)
                }) {
                    Ok(input) => each(input),
                    Err(_) => break,
                }
            }
        }
    }

    /// Nothing leaves before [`Self::flush`].
    pub fn queue(&mut self, datagram: Datagram) {
        self.failures.forget_overtaken_by(&datagram);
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
        for endpoint in &mut self.endpoints {
            endpoint.flush(&mut self.failures);
        }
        self.endpoints
            .iter()
            .all(|endpoint| endpoint.queue.is_empty())
    }

    pub fn routes_changed(&mut self) {
        for datagram in self.failures.take_unroutable() {
            self.queue(datagram);
        }
    }

    pub fn overflows(&self) -> u64 {
        self.endpoints
            .iter()
            .map(|endpoint| u64::from(endpoint.overflows))
            .sum()
    }

    pub fn send_errors(&self) -> u64 {
        self.failures.count()
    }
}

impl BoundSocket {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        Ok(Self {
            address: address.ip(),
            socket: udp::bind(address)?,
            queue: VecDeque::new(),
            overflows: 0,
        })
    }

    fn flush(&mut self, failures: &mut SendFailures) {
        while let Some(first) = self.queue.front() {
            let batch = self
                .queue
                .iter()
                .take(BATCH)
                .take_while(|next| next.local == first.local);
            match udp::send(&self.socket, first.local, batch) {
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
