//! Follows the interfaces and their addresses on the control task, so that a move costs no thread hop.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep_until};

use crate::interfaces::{InterfaceChange, Interfaces};
use crate::netlink::message::messages;
use crate::netlink::{Listener, Received};

const GROUPS: [u32; 3] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
];
/// Notifications read in one turn, so that a storm of them starves nothing.
const BATCH: usize = 256;
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Watcher {
    socket: Listener,
    /// The same socket: this is how tokio waits on any descriptor without `unsafe`.
    polled: UdpSocket,
    interfaces: Interfaces,
    /// When to read the interfaces again, after notifications were lost.
    reread_at: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct HostChanges {
    pub interfaces: bool,
    /// A link changed, and not only an address.
    pub(crate) links: bool,
    pub(crate) losses: BTreeSet<Loss>,
}

/// What has gone, and may have taken routes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Loss {
    Link(u32),
    Address(u32, IpAddr),
    /// Notifications were lost.
    Unknown,
}

impl Watcher {
    pub fn new() -> io::Result<Self> {
        let socket = Listener::open(&GROUPS)?;
        Ok(Self {
            polled: UdpSocket::from_std(socket.as_fd().try_clone_to_owned()?.into())?,
            socket,
            // Read after joining the groups, so that no change falls between the two.
            interfaces: Interfaces::read()?,
            reread_at: None,
        })
    }

    pub fn interfaces(&self) -> &Interfaces {
        &self.interfaces
    }

    /// Cancel-safe.
    pub async fn changed(&mut self) -> io::Result<HostChanges> {
        let mut changes = HostChanges::default();
        if let Some(at) = self.reread_at {
            sleep_until(at).await;
            self.reread(&mut changes);
            return Ok(changes);
        }
        // An overrun is reported as an error on the socket, which also makes it readable.
        self.polled.readable().await?;
        if self.read(BATCH, &mut changes)? {
            let _ = self.polled.try_io(Interest::READABLE, || {
                Err::<(), _>(io::ErrorKind::WouldBlock.into())
            });
        }
        Ok(changes)
    }

    /// Catches up at once, for a caller that has just changed the interfaces itself.
    pub fn refresh(&mut self) -> io::Result<HostChanges> {
        let mut changes = HostChanges::default();
        self.read(usize::MAX, &mut changes).map(|_| changes)
    }

    /// Returns whether nothing is left to read.
    fn read(&mut self, most: usize, changes: &mut HostChanges) -> io::Result<bool> {
        for _ in 0..most {
            match self.socket.receive()? {
                Received::Datagram(datagram) => messages(datagram)
                    .filter_map(|message| self.interfaces.apply(message))
                    .for_each(|change| changes.note(change)),
                Received::Nothing => return Ok(true),
                Received::Overrun => self.reread(changes),
            }
        }
        Ok(false)
    }

    fn reread(&mut self, changes: &mut HostChanges) {
        // What is queued is older than the dump, and would undo it.
        while let Ok(Received::Datagram(_) | Received::Overrun) = self.socket.receive() {}
        match Interfaces::read() {
            Ok(interfaces) => {
                (self.interfaces, self.reread_at) = (interfaces, None);
                changes.note(InterfaceChange::Link);
                changes.losses.insert(Loss::Unknown);
            }
            Err(error) => {
                tracing::warn!(%error, "cannot read the host's interfaces; trying again");
                self.reread_at = Some(Instant::now() + RETRY_AFTER);
            }
        }
    }
}

impl HostChanges {
    fn note(&mut self, change: InterfaceChange) {
        self.interfaces = true;
        self.links |= matches!(change, InterfaceChange::Link | InterfaceChange::LinkLost(_));
        self.losses.extend(match change {
            InterfaceChange::LinkLost(index) => Some(Loss::Link(index)),
            InterfaceChange::AddressLost(index, address) => Some(Loss::Address(index, address)),
            InterfaceChange::Link | InterfaceChange::Address => None,
        });
    }
}
