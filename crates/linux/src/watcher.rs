//! Follows the kernel's notifications on the control task, so that a move costs no thread hop.

use std::io;
use std::os::fd::AsFd;

use rtnetlink::packet_core::{NLM_F_REPLACE, NetlinkPayload};
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};
use socket2::{SockFilter, SockRef};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::interfaces::Interfaces;
use crate::netlink::{self, DATAGRAM_BYTES, HEADER_BYTES, PROTOCOL};

const GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
];
/// Notifications read in one turn, so that a routing daemon's full table starves nothing.
const BATCH: usize = 256;
const BUFFER_BYTES: usize = 2 << 20;

pub struct Watcher {
    socket: Socket,
    /// The same socket: this is how tokio waits on any descriptor without `unsafe`.
    polled: UdpSocket,
    buffer: Vec<u8>,
    interfaces: Interfaces,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct HostChanges {
    pub interfaces: bool,
    /// Somebody else's routes.
    pub routes: bool,
    /// What the daemon installed, or a default route or kernel setting that it depends on.
    pub ours: bool,
}

impl Watcher {
    pub fn new() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES)?;
        for group in GROUPS {
            socket.add_membership(group)?;
        }
        Ok(Self {
            polled: UdpSocket::from_std(socket.as_fd().try_clone_to_owned()?.into())?,
            socket,
            buffer: Vec::with_capacity(DATAGRAM_BYTES),
            // Read after joining the groups, so that no change falls between the two.
            interfaces: Interfaces::read()?,
        })
    }

    pub fn interfaces(&self) -> &Interfaces {
        &self.interfaces
    }

    /// Has the kernel drop the echoes of our own requests: a border makes a million of them.
    pub(super) fn ignore(&self, ports: [u32; 2]) -> io::Result<()> {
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

    /// Cancel-safe.
    pub async fn changed(&mut self) -> io::Result<HostChanges> {
        // An overrun is reported as an error on the socket, which also makes it readable.
        self.polled.readable().await?;
        let (changes, drained) = read(&self.socket, &mut self.buffer, &mut self.interfaces)?;
        if drained {
            let _ = self.polled.try_io(Interest::READABLE, || {
                Err::<(), _>(io::ErrorKind::WouldBlock.into())
            });
        }
        Ok(changes)
    }

    /// Catches up at once, for a caller that has just changed the interfaces itself.
    pub fn refresh(&mut self) -> io::Result<()> {
        self.interfaces = reread(&self.socket, &mut self.buffer)?;
        Ok(())
    }
}

/// Also says whether nothing is left to read.
fn read(
    socket: &Socket,
    buffer: &mut Vec<u8>,
    interfaces: &mut Interfaces,
) -> io::Result<(HostChanges, bool)> {
    let mut changes = HostChanges::default();
    for _ in 0..BATCH {
        buffer.clear();
        match socket.recv(buffer, 0) {
            Ok(_) => {
                netlink::messages(buffer).for_each(|message| changes.note(message, interfaces))
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok((changes, true)),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                *interfaces = reread(socket, buffer)?;
                changes = HostChanges {
                    interfaces: true,
                    routes: true,
                    ours: true,
                };
            }
            Err(error) => return Err(error),
        }
    }
    Ok((changes, false))
}

/// Discards what is queued first: it is older than the dump, and would undo it.
fn reread(socket: &Socket, buffer: &mut Vec<u8>) -> io::Result<Interfaces> {
    loop {
        buffer.clear();
        match socket.recv(buffer, 0) {
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return Interfaces::read(),
            _ => {}
        }
    }
}

impl HostChanges {
    /// Routes are judged by their header alone, since there may be very many.
    fn note(&mut self, message: &[u8], interfaces: &mut Interfaces) {
        let field = |at: usize| u16::from_ne_bytes([message[at], message[at + 1]]);
        let (kind, flags) = (field(4), field(6));
        match (kind, &message[HEADER_BYTES..]) {
            (libc::RTM_NEWROUTE | libc::RTM_DELROUTE, &[_, length, _, _, table, protocol, ..]) => {
                let may_replace_ours = flags & NLM_F_REPLACE != 0 && table != libc::RT_TABLE_MAIN;
                self.routes = true;
                self.ours |= protocol == PROTOCOL || may_replace_ours || length == 0;
            }
            (libc::RTM_NEWRULE, _) => self.routes = true,
            (libc::RTM_DELRULE | libc::RTM_NEWNETCONF, _) => self.ours = true,
            (libc::RTM_NEWLINK | libc::RTM_DELLINK | libc::RTM_NEWADDR | libc::RTM_DELADDR, _) => {
                let payload = netlink::parse(message).map(|message| message.payload);
                if let Some(NetlinkPayload::InnerMessage(message)) = payload {
                    self.interfaces |= interfaces.apply(&message);
                }
            }
            _ => {}
        }
    }
}
