//! The probe that shows whether VXLAN-GPE gets through to a locator.
//!
//! It is a VXLAN-GPE header with the O flag, then one byte for request or reply, then a nonce.
//! Both go to port 4790. A router that does not know it drops it, and so is sent LISP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::RcvBufForce;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use waypost_time::{KeyedBuckets, Moment};

use super::filter::PROBE_FLAGS;
use super::names::PORT;

const HEADER: [u8; 8] = [PROBE_FLAGS, 0, 0, 0, 0, 0, 0, 0];
const REQUEST: u8 = 1;
const REPLY: u8 = 2;
/// Replies a second to one address, which is twice what the shortest interval needs.
const REPLY_RATE: u32 = 20;
/// Room for a request and a reply from every locator.
const BUFFER_BYTES: usize = 2 << 20;
/// Datagrams read in one turn.
const BATCH: usize = 64;

/// The socket to which the filter redirects probes and their replies.
pub struct ProbeSocket {
    socket: UdpSocket,
    limiter: KeyedBuckets,
    opened: Instant,
}

impl ProbeSocket {
    pub fn open() -> io::Result<Self> {
        let bind = |address: SocketAddr| {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_nonblocking(true)?;
            // Only CAP_NET_ADMIN on the host may exceed net.core.rmem_max.
            if setsockopt(&socket, RcvBufForce, &BUFFER_BYTES).is_err() {
                socket.set_recv_buffer_size(BUFFER_BYTES)?;
            }
            socket.bind(&address.into())?;
            UdpSocket::from_std(socket.into())
        };
        let both = bind((Ipv6Addr::UNSPECIFIED, 0).into());
        Ok(Self {
            socket: both.or_else(|_| bind((Ipv4Addr::UNSPECIFIED, 0).into()))?,
            limiter: KeyedBuckets::new(rand::random()),
            opened: Instant::now(),
        })
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.socket.local_addr()?.port())
    }

    /// The mark keeps replies out of the tunnel.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        SockRef::from(&self.socket).set_mark(mark)
    }

    pub async fn readable(&self) {
        let _ = self.socket.readable().await;
    }

    /// Answers the requests that have come, if `answers`, and returns the nonces of the replies.
    pub fn receive(&mut self, answers: bool) -> Vec<u64> {
        let (mut buffer, mut nonces) = ([0; 32], Vec::new());
        let now = Moment::from_origin(self.opened.elapsed());
        for _ in 0..BATCH {
            let Ok((length, mut from)) = self.socket.try_recv_from(&mut buffer) else {
                break;
            };
            match decode(&buffer[..length]) {
                Some((REPLY, nonce)) => nonces.push(nonce),
                Some((REQUEST, nonce))
                    if answers && self.limiter.admit(from.ip(), now, REPLY_RATE) =>
                {
                    from.set_port(PORT);
                    let _ =
                        SockRef::from(&self.socket).send_to(&encode(REPLY, nonce), &from.into());
                }
                _ => {}
            }
        }
        nonces
    }
}

/// Like the kernel's own packets, it has no mark and a source port of its own, so it is routed
/// and filtered as they will be. One that cannot be sent counts as unanswered.
pub fn send(source: IpAddr, locator: IpAddr, nonce: u64) {
    let _ = std::net::UdpSocket::bind((source, 0))
        .and_then(|socket| socket.send_to(&encode(REQUEST, nonce), (locator, PORT)));
}

fn encode(kind: u8, nonce: u64) -> Vec<u8> {
    [&HEADER[..], &[kind], &nonce.to_be_bytes()].concat()
}

fn decode(datagram: &[u8]) -> Option<(u8, u64)> {
    let (&kind, nonce) = datagram.strip_prefix(&HEADER)?.split_first()?;
    Some((kind, u64::from_be_bytes(nonce.try_into().ok()?)))
}
