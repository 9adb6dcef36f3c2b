//! A socket that receives the kernel's notifications, and never blocks.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::packet_core::{NLM_F_DUMP, NLM_F_REQUEST};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};
use socket2::{SockFilter, SockRef};

use super::client::DATAGRAM_BYTES;
use super::message::with_header;

const BUFFER_BYTES: usize = 4 << 20;

pub struct Listener {
    socket: Socket,
    port: u32,
    buffer: Vec<u8>,
}

pub enum Received<'a> {
    Datagram(&'a [u8]),
    Nothing,
    /// The socket's buffer was full, and notifications were lost.
    Overrun,
}

impl Listener {
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        socket.set_non_blocking(true)?;
        let _ = socket.set_netlink_get_strict_chk(true);
        // Only CAP_NET_ADMIN may exceed net.core.rmem_max.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
        }
        for &group in groups {
            match socket.add_membership(group) {
                // The kernel is older than what the group reports.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                result => result?,
            }
        }
        let buffer = Vec::with_capacity(DATAGRAM_BYTES);
        Ok(Self {
            socket,
            port,
            buffer,
        })
    }

    pub fn port(&self) -> u32 {
        self.port
    }

    /// Has the kernel drop the echoes of these sockets' requests: a border makes a million of them.
    pub fn ignore(&self, ports: [u32; 2]) -> io::Result<()> {
        const PORT_OFFSET: u32 = 12;
        let op = |code: u32, skip, k| SockFilter::new(code as u16, skip, 0, k);
        let equals = libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K;
        SockRef::from(&self.socket).attach_filter(&[
            op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, PORT_OFFSET),
            op(equals, 2, ports[0].to_be()),
            op(equals, 1, ports[1].to_be()),
            op(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
            op(libc::BPF_RET | libc::BPF_K, 0, 0),
        ])
    }

    /// Starts a dump whose entries arrive among the notifications, under this socket's port.
    pub fn start_dump(&self, kind: u16, body: &[u8]) -> io::Result<()> {
        let request = with_header(kind, NLM_F_REQUEST | NLM_F_DUMP, 0, body);
        self.socket.send(&request, 0).map(drop)
    }

    pub fn receive(&mut self) -> io::Result<Received<'_>> {
        self.buffer.clear();
        match self.socket.recv(&mut self.buffer, 0) {
            Ok(_) => Ok(Received::Datagram(&self.buffer)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Received::Nothing),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Ok(Received::Overrun),
            Err(error) => Err(error),
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
