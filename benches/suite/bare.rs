//! A tunnel that does nothing to a packet: no header, lookup, checksum or copy of its own. It
//! shows what the kernel alone charges for a TUN device and a UDP socket, with every offload on.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{setsockopt, sockopt};
use tun_rs::{DeviceBuilder, SyncDevice};
use waypost_testbed::{Result, Site};
use waypost_wire::DATA_PORT;

/// Datagrams as long as Waypost's, and as many as fit one send.
const DATAGRAM: usize = 1508;
const SEND: usize = 43 * DATAGRAM;
/// Each frame follows its length. More than TCP can have in flight fits the socket, so the
/// stream of datagrams has no gaps.
const LENGTH: usize = size_of::<usize>();
const SOCKET_BYTES: usize = 32 << 20;
const BURST: usize = 16;

/// One end. Its thread stops soon after it is dropped.
pub struct Bare {
    _alive: Arc<()>,
}

pub fn start(near: &Site, far: &Site) -> Result<Bare> {
    let device = DeviceBuilder::new()
        .name("bare")
        .offload(true)
        .tx_queue_len(4096)
        .mtu(1500);
    let device = near.router.run(|| device.build_sync())?;
    near.router
        .links()
        .add_device_route(far.prefix, "bare", 1)?;
    let socket = near.router.udp(near.rloc, DATA_PORT)?;
    socket.connect((far.rloc, DATA_PORT))?;
    setsockopt(&socket, sockopt::UdpGsoSegment, &(DATAGRAM as i32))?;
    setsockopt(&socket, sockopt::UdpGroSegment, &true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BYTES)?;
    setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BYTES)?;
    socket.set_nonblocking(true)?;
    device.set_nonblocking(true)?;
    let alive = Arc::new(());
    let owner = Arc::downgrade(&alive);
    std::thread::spawn(move || {
        if let Err(error) = forward(&device, &socket, &owner) {
            eprintln!("the bare tunnel stopped: {error}");
        }
    });
    Ok(Bare { _alive: alive })
}

fn forward(device: &SyncDevice, socket: &UdpSocket, owner: &Weak<()>) -> io::Result<()> {
    let (mut outbound, mut inbound, mut gathered) = (vec![0; 1 << 17], vec![0; 1 << 18], 0);
    let mut ends = [device.as_fd(), socket.as_fd()].map(|end| PollFd::new(end, PollFlags::POLLIN));
    while owner.strong_count() > 0 {
        poll(&mut ends, 100u8)?;
        let [reads, receives] = ends
            .each_ref()
            .map(|end| BURST * usize::from(end.any() == Some(true)));
        for _ in 0..reads {
            let Ok(length) = device.recv(&mut outbound[LENGTH..]) else {
                break;
            };
            outbound[..LENGTH].copy_from_slice(&length.to_ne_bytes());
            for part in outbound[..LENGTH + length].chunks(SEND) {
                // Only the kernel's own small packets come before the far end listens.
                let _ = socket.send(part);
            }
        }
        for _ in 0..receives {
            let Ok(length) = socket.recv(&mut inbound[gathered..]) else {
                break;
            };
            gathered += length;
            let (length, frame) = inbound[..gathered]
                .split_first_chunk()
                .ok_or(io::ErrorKind::InvalidData)?;
            if frame.len() == usize::from_ne_bytes(*length) {
                device.send(frame)?;
                gathered = 0;
            }
        }
    }
    Ok(())
}
