//! A TUN device with a virtio header, and a queue for each thread.

use std::collections::HashMap;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;

use tun_rs::{DeviceBuilder, SyncDevice};

use super::offload::OffloadSwitch;
use crate::packet::frame::Frame;
use crate::packet::virtio::VirtioHeader;
use crate::{Error, Offloads, sys};

/// Packets that can wait for a thread, enough for a few time slices of small ones.
const QUEUE_LENGTH: u32 = 4096;

pub struct Tun {
    pub name: String,
    pub queues: Vec<SyncDevice>,
    /// With several queues, the kernel moves a flow to whichever queue its reverse direction was
    /// last written to, and the move reorders it. A write to a detached queue moves nothing.
    detached: Option<SyncDevice>,
}

impl Tun {
    pub fn create(name: &str, queues: usize) -> Result<Self, Error> {
        // Opening a multi-queue device that exists would quietly take a share of its packets.
        if sys::interface_exists(name) {
            return Err(Error::DeviceExists(name.into()));
        }
        Self::open(name, queues).map_err(|cause| {
            match std::fs::File::options()
                .read(true)
                .write(true)
                .open("/dev/net/tun")
            {
                Ok(_) => Error::trying_to(format!("create the TUN device {name:?}"))(cause),
                Err(cause) => Error::NoTun(cause),
            }
        })
    }

    /// Asks for the wanted offloads, and strikes out those that the kernel lacks.
    pub fn negotiate(&self, offloads: &mut Offloads) {
        const TSO: u32 =
            libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        const USO: u32 = libc::TUN_F_CSUM | libc::TUN_F_USO4 | libc::TUN_F_USO6;
        let device = &self.queues[0];
        offloads.uso &= device.udp_gso();
        offloads.udp_merge &= device.udp_gso();
        let flags = if offloads.tso { TSO } else { 0 } | if offloads.uso { USO } else { 0 };
        if let Err(error) = sys::set_tun_offloads(device, flags) {
            tracing::warn!(device = self.name, %error, "cannot set the TUN device's offloads");
        }
    }

    pub fn set_mtu(&self, mtu: u16) {
        let device = &self.queues[0];
        if device.mtu().is_ok_and(|current| current != mtu)
            && let Err(error) = device.set_mtu(mtu)
        {
            tracing::warn!(device = self.name, mtu, %error, "cannot set the TUN device's MTU");
        }
    }

    pub fn write(&self, virtio: VirtioHeader, packet: &[u8]) -> io::Result<()> {
        let device = self.detached.as_ref().unwrap_or(&self.queues[0]);
        device
            .send_vectored(&[IoSlice::new(&virtio.to_bytes()), IoSlice::new(packet)])
            .map(drop)
    }

    /// What a failed read means.
    pub fn failure(&self, cause: io::Error) -> Error {
        match cause.raw_os_error() {
            Some(libc::EBADFD | libc::EFAULT) => Error::DeviceDeleted(self.name.clone()),
            _ => Error::trying_to(format!("read from the TUN device {:?}", self.name))(cause),
        }
    }

    fn open(name: &str, count: usize) -> io::Result<Self> {
        let builder = DeviceBuilder::new()
            .name(name)
            .offload(true)
            .multi_queue(count > 1);
        let mut queues = vec![builder.enable(false).build_sync()?];
        // Refused in a user namespace, where the kernel's default has to do.
        let _ = queues[0].set_tx_queue_len(QUEUE_LENGTH);
        while queues.len() < count {
            queues.push(queues[0].try_clone()?);
        }
        let detached = (count > 1).then(|| queues[0].try_clone()).transpose()?;
        if let Some(queue) = &detached {
            sys::detach_tun_queue(queue)?;
        }
        for queue in queues.iter().chain(&detached) {
            queue.set_nonblocking(true)?;
        }
        queues[0].enabled(true)?;
        Ok(Self {
            name: name.into(),
            queues,
            detached,
        })
    }
}

/// The frames that the kernel has dropped on their way into these devices.
pub fn dropped<'a>(tuns: impl Iterator<Item = &'a Arc<Tun>>) -> u64 {
    const TRANSMIT_DROPS: usize = 11;
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap_or_default();
    let rows: HashMap<_, _> = table
        .lines()
        .filter_map(|line| line.trim_start().split_once(':'))
        .collect();
    let count = |tun: &Arc<Tun>| {
        let field = rows
            .get(tun.name.as_str())?
            .split_whitespace()
            .nth(TRANSMIT_DROPS)?;
        field.parse::<u64>().ok()
    };
    tuns.filter_map(count).sum()
}

/// Writes a frame, or else its packets one by one. Returns how many packets were lost.
pub fn write_or_split(
    virtio: VirtioHeader,
    bytes: &[u8],
    offload: &OffloadSwitch,
    mut write: impl FnMut(VirtioHeader, &[u8]) -> io::Result<()>,
) -> usize {
    let Err(error) = write(virtio, bytes) else {
        return 0;
    };
    let Some(frame) = Frame::parse(virtio, bytes) else {
        return 1;
    };
    if virtio.gso_type == VirtioHeader::GSO_NONE || error.kind() != ErrorKind::InvalidInput {
        return frame.packets();
    }
    let mut packet = Vec::new();
    let failures = (0..frame.packets()).filter(|&index| {
        packet.resize(frame.packet_length(index), 0);
        frame.write(index, &mut packet);
        write(VirtioHeader::default(), &packet).is_err()
    });
    let lost = failures.count();
    // A frame without checksum offsets is not of our making, and says nothing about merging.
    if lost == 0 && virtio.flags & VirtioHeader::NEEDS_CHECKSUM != 0 {
        offload.give_up(&error);
    }
    lost
}
