//! The IP packets that cross an interface, in both directions.

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use nix::poll::{PollFd, PollFlags, poll};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use socket2::{Domain, Socket, Type};

use crate::{Context, Node, PATIENCE, Result, bail, lock, now, poll_for};

/// Later packets are not kept.
const MAX_PACKETS: usize = 100_000;
const ALL_PROTOCOLS: u16 = 0x0003;

/// Offloads are as the interface has them: a packet may be larger than the MTU, or lack a checksum.
pub struct Capture(Arc<Tap>);

struct Tap {
    socket: Socket,
    packets: Mutex<Vec<Packet>>,
}

#[derive(Clone, Debug)]
pub struct Packet {
    /// On the clock of [`now`].
    pub at: Duration,
    /// From the IP header on.
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub payload: &'a [u8],
}

impl Capture {
    pub fn start(node: &Node, interface: &str) -> Result<Self> {
        let socket = node
            .run(|| packet_socket(interface))
            .context(format_args!("{}: capture on {interface}", node.name()))?;
        let tap = Arc::new(Tap {
            socket,
            packets: Mutex::default(),
        });
        // Until it was bound, the socket listened on every interface.
        tap.drain().clear();
        let weak = Arc::downgrade(&tap);
        std::thread::spawn(move || {
            while let Some(tap) = weak.upgrade() {
                let _ = poll(
                    &mut [PollFd::new(tap.socket.as_fd(), PollFlags::POLLIN)],
                    100u8,
                );
                drop(tap.drain());
            }
        });
        Ok(Self(tap))
    }

    /// Everything that has crossed the interface so far.
    pub fn packets(&self) -> Vec<Packet> {
        self.0.drain().clone()
    }

    pub fn wait_for(&self, wanted: impl Fn(&Packet) -> bool) -> Result<Packet> {
        poll_for("a packet", PATIENCE, || {
            Ok(self.0.drain().iter().find(|packet| wanted(packet)).cloned())
        })
    }
}

impl Tap {
    fn drain(&self) -> std::sync::MutexGuard<'_, Vec<Packet>> {
        let mut packets = lock(&self.packets);
        let mut buffer = vec![0; 1 << 17];
        while let Ok(length) = (&self.socket).read(&mut buffer) {
            if matches!(buffer[0] >> 4, 4 | 6) && packets.len() < MAX_PACKETS {
                let bytes = buffer[..length].to_vec();
                packets.push(Packet { at: now(), bytes });
            }
        }
        packets
    }
}

impl Packet {
    pub fn udp(&self) -> Option<Datagram<'_>> {
        Datagram::parse(&self.bytes)
    }
}

impl<'a> Datagram<'a> {
    /// `packet` starts at its IP header. `None` unless it is a whole UDP datagram.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ip(packet).ok()?;
        let (source, destination): (IpAddr, IpAddr) = match packet.net? {
            NetSlice::Ipv4(ip) => (
                ip.header().source().into(),
                ip.header().destination().into(),
            ),
            NetSlice::Ipv6(ip) => (
                ip.header().source().into(),
                ip.header().destination().into(),
            ),
            NetSlice::Arp(_) => return None,
        };
        let TransportSlice::Udp(udp) = packet.transport? else {
            return None;
        };
        Some(Self {
            source: SocketAddr::new(source, udp.source_port()),
            destination: SocketAddr::new(destination, udp.destination_port()),
            payload: udp.payload(),
        })
    }
}

pub fn write_pcap(path: &Path, packets: &[Packet]) -> Result {
    let header = PcapHeader {
        datalink: DataLink::RAW,
        snaplen: 1 << 18,
        ..PcapHeader::default()
    };
    let file = File::create(path).context(format_args!("cannot write {}", path.display()))?;
    let mut file = BufWriter::new(file);
    let mut writer = PcapWriter::with_header(&mut file, header)?;
    let boot = SystemTime::UNIX_EPOCH.elapsed()?.saturating_sub(now());
    for Packet { at, bytes } in packets {
        writer.write_packet(&PcapPacket::new(boot + *at, bytes.len() as u32, bytes)?)?;
    }
    Ok(file.flush()?)
}

fn packet_socket(interface: &str) -> Result<Socket> {
    let link = nix::ifaddrs::getifaddrs()?
        .filter(|entry| entry.interface_name == interface)
        .find_map(|entry| entry.address?.as_link_addr().copied());
    let Some(link) = link else {
        bail!("no such Ethernet interface");
    };
    let protocol = i32::from(ALL_PROTOCOLS.to_be()).into();
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol))?;
    nix::sys::socket::bind(socket.as_raw_fd(), &link)?;
    socket.set_recv_buffer_size(4 << 20)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
