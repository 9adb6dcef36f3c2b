//! Data packets, built and read by etherparse, which shares no code with the forwarding path.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use etherparse::{IpHeaders, IpSlice, Ipv4Header, Ipv6Header, PacketBuilder};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use super::*;

/// A LISP header with no flag set.
pub const PLAIN_HEADER: [u8; 8] = [0; 8];

/// The TTL and the traffic class of an IP header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Marks {
    pub ttl: u8,
    pub class: u8,
}

impl Marks {
    pub const USUAL: Self = Self { ttl: 64, class: 0 };

    pub fn of(packet: &[u8]) -> Self {
        let (ttl, class) = match packet[0] >> 4 {
            4 => (packet[8], packet[1]),
            _ => (packet[7], packet[0] << 4 | packet[1] >> 4),
        };
        Self { ttl, class }
    }

    /// Gives them to what `socket` sends from now on.
    pub fn set_on(self, socket: &UdpSocket) -> Result {
        let options = SockRef::from(socket);
        if socket.local_addr()?.is_ipv4() {
            options.set_ttl_v4(self.ttl.into())?;
            options.set_tos_v4(self.class.into())?;
        } else {
            options.set_unicast_hops_v6(self.ttl.into())?;
            options.set_tclass_v6(self.class.into())?;
        }
        Ok(())
    }

    /// `id` is for IPv4, where DF is set as well.
    pub fn ip_header(self, source: IpAddr, destination: IpAddr, id: u16) -> IpHeaders {
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let header = Ipv4Header {
                    dscp: (self.class >> 2).try_into().expect("six bits"),
                    ecn: (self.class & 3).try_into().expect("two bits"),
                    identification: id,
                    time_to_live: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                    ..Ipv4Header::default()
                };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let header = Ipv6Header {
                    traffic_class: self.class,
                    hop_limit: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("a packet has one address family"),
        }
    }

    pub fn udp_packet(self, from: SocketAddr, to: SocketAddr, id: u16, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        PacketBuilder::ip(self.ip_header(from.ip(), to.ip(), id))
            .udp(from.port(), to.port())
            .write(&mut packet, payload)
            .expect("a payload that fits");
        packet
    }
}

/// The source and destination of an IP packet.
pub fn addresses(packet: &[u8]) -> Option<(IpAddr, IpAddr)> {
    let ip = IpSlice::from_slice(packet).ok()?;
    Some((ip.source_addr(), ip.destination_addr()))
}

/// Sends whole IP packets from `node`, exactly as they are.
pub fn send_raw(node: &Node, packets: &[Vec<u8>]) -> Result {
    for packet in packets {
        let (_, destination) = addresses(packet).expect("an IP packet");
        let destination = SocketAddr::new(destination, 0);
        let (domain, whole) = (Domain::for_address(destination), libc::IPPROTO_RAW);
        let socket = node.run(|| Socket::new(domain, Type::RAW, Some(Protocol::from(whole))))?;
        socket.send_to(packet, &destination.into())?;
    }
    Ok(())
}

/// A socket on which a burst of datagrams can wait to be read.
pub fn roomy_socket(node: &Node, address: impl ToString) -> Result<UdpSocket> {
    let socket = node.udp(address, 0)?;
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(8 << 20))?;
    Ok(socket)
}

pub fn receive(socket: &UdpSocket) -> Result<Vec<u8>> {
    let mut buffer = vec![0; 1 << 16];
    let length = socket.recv(&mut buffer)?;
    Ok(buffer[..length].to_vec())
}

/// Runs `send` while the daemon stands still, so that it finds the packets as one burst.
pub fn as_one_burst(daemon: &mut Daemon, send: impl FnOnce() -> Result) -> Result {
    daemon.signal(Signal::SIGSTOP)?;
    let status = format!("/proc/{}/status", daemon.pid());
    wait_until("the daemon to stand still", || {
        Ok(std::fs::read_to_string(&status)?.contains("(stopped)"))
    })?;
    send()?;
    daemon.signal(Signal::SIGCONT)
}

/// Waits until the daemon has dropped exactly these data packets since its start, and no others.
pub fn expect_drops(daemon: &Daemon, expected: &[(&str, u64)]) -> Result {
    let wanted = |reason: &str| expected.iter().find(|(name, _)| *name == reason);
    let mut seen = Vec::new();
    let outcome = wait_until("the drops to be counted", || {
        let counters = daemon.show("counters")?;
        let drops = counters["drops"].as_object().expect("drops by reason");
        let counts = drops.iter().map(|(name, n)| (name.clone(), n.as_u64()));
        seen = counts.filter(|(_, count)| *count != Some(0)).collect();
        let matches = |(name, count): &(String, _)| wanted(name).map(|(_, n)| *n) == *count;
        Ok(seen.len() == expected.len() && seen.iter().all(matches))
    });
    assert!(outcome.is_ok(), "dropped {seen:?}, not {expected:?}");
    Ok(())
}
