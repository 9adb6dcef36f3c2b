//! The UDP sockets: listeners on the data port, and a pool of source ports to send from.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, SOL_UDP, c_int};
use socket2::{Domain, Socket, Type};
use waypost_wire::DATA_PORT;

use crate::forward::{Outer, Received};
use crate::sys::{self, Ancillary, Datagram};
use crate::{Error, Settings, Uplink};

/// The kernel doubles it. It has to cover the time that a busy machine keeps a thread waiting.
const BUFFER_BYTES: c_int = 4 << 20;

const ANY: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::UNSPECIFIED),
    IpAddr::V6(Ipv6Addr::UNSPECIFIED),
];

/// For each thread, a listener in each family. The kernel keeps a flow on one of them.
pub fn listen(threads: usize) -> Result<Vec<Vec<Socket>>, Error> {
    let listeners = |shared: bool| {
        let sockets = families().map(|any| listener(any, shared));
        sockets
            .collect::<io::Result<_>>()
            .map_err(|cause| match cause.kind() {
                io::ErrorKind::AddrInUse => Error::PortInUse,
                _ => Error::trying_to(format!("listen on UDP port {DATA_PORT}"))(cause),
            })
    };
    // `SO_REUSEPORT` would let us join a second daemon's sockets, so try first without it.
    let exclusive = listeners(false)?;
    if threads == 1 {
        return Ok(vec![exclusive]);
    }
    drop(exclusive);
    (0..threads).map(|_| listeners(true)).collect()
}

/// Whether it took effect.
pub fn set_gro(listener: &Socket, on: bool) -> bool {
    sys::set_option(listener, SOL_UDP, libc::UDP_GRO, on.into()).is_ok()
}

/// Has a listener say by which interface each datagram came, at a small cost for each.
pub fn report_interfaces(listener: &Socket, on: bool) -> io::Result<()> {
    let (level, name) = match listener.domain()? {
        Domain::IPV4 => (IPPROTO_IP, libc::IP_PKTINFO),
        _ => (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
    };
    sys::set_option(listener, level, name, on.into())
}

/// `None` for a datagram that arrived before [`report_interfaces`] asked.
pub fn interface_of(datagram: &Datagram) -> Option<u32> {
    let index = datagram
        .ancillary
        .iter()
        .find_map(|(level, kind, data)| match (level, kind) {
            (IPPROTO_IP, libc::IP_PKTINFO) => data.first_chunk(),
            (IPPROTO_IPV6, libc::IPV6_PKTINFO) => data.last_chunk(),
            _ => None,
        });
    Some(u32::from_ne_bytes(*index?)).filter(|index| *index != 0)
}

/// The datagrams that the kernel has dropped at a listener. A merged burst may count as one.
pub fn dropped(listener: &Socket) -> u64 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let info = sys::option::<{ DROPS + 1 }>(listener, SOL_SOCKET, libc::SO_MEMINFO);
    info.map_or(0, |info| info[DROPS].into())
}

pub fn supports(udp_option: c_int) -> bool {
    open(ANY[0])
        .and_then(|socket| sys::set_option(&socket, SOL_UDP, udp_option, 0))
        .is_ok()
}

/// The outer header of a datagram, and the size of its parts if it is several merged.
pub fn outer_header(datagram: &Datagram) -> (Received, Option<usize>) {
    let mut outer = Received {
        from: datagram.from,
        ttl: u8::MAX,
        traffic_class: 0,
    };
    let mut segment_size = None;
    for (level, kind, data) in datagram.ancillary.iter() {
        let value = match *data {
            [byte] => byte.into(),
            [a, b, c, d] => u32::from_ne_bytes([a, b, c, d]),
            _ => continue,
        };
        match (level, kind) {
            (IPPROTO_IP, libc::IP_TTL) | (IPPROTO_IPV6, libc::IPV6_HOPLIMIT) => {
                outer.ttl = value as u8;
            }
            (IPPROTO_IP, libc::IP_TOS) | (IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                outer.traffic_class = value as u8;
            }
            (SOL_UDP, libc::UDP_GRO) if value > 0 => segment_size = Some(value as usize),
            _ => {}
        }
    }
    (outer, segment_size)
}

/// Asks for an outer header, and for the payload to be cut into datagrams of `segment_size`.
pub fn ancillary_for(outer: &Outer, uplink: &Uplink, segment_size: Option<u16>) -> Ancillary {
    let mut ancillary = Ancillary::EMPTY;
    let mut info = [0; 20];
    let (level, ttl, traffic_class) = match uplink.address {
        IpAddr::V4(source) => {
            info[4..8].copy_from_slice(&source.octets());
            ancillary.push(
                IPPROTO_IP,
                libc::IP_PKTINFO,
                &info[..size_of::<libc::in_pktinfo>()],
            );
            (IPPROTO_IP, libc::IP_TTL, libc::IP_TOS)
        }
        IpAddr::V6(source) => {
            info[..16].copy_from_slice(&source.octets());
            ancillary.push(IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            (IPPROTO_IPV6, libc::IPV6_HOPLIMIT, libc::IPV6_TCLASS)
        }
    };
    ancillary.push(level, ttl, &c_int::from(outer.ttl).to_ne_bytes());
    ancillary.push(
        level,
        traffic_class,
        &c_int::from(outer.traffic_class).to_ne_bytes(),
    );
    if let Some(size) = segment_size {
        ancillary.push(SOL_UDP, libc::UDP_SEGMENT, &size.to_ne_bytes());
    }
    ancillary
}

/// A socket's port is the source port of all it sends, so varying the port takes many sockets.
pub struct SourcePorts {
    /// IPv4, then IPv6 if the host has it. The last socket of each lets the kernel fragment.
    families: Vec<Vec<Socket>>,
    mark: u32,
    zero_checksum: bool,
}

impl SourcePorts {
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        let count = settings.source_ports;
        let pool = |any| {
            (0..=count)
                .map(|index| sender(any, settings, index == count))
                .collect()
        };
        let families = families().map(pool).collect::<io::Result<_>>();
        Ok(Self {
            families: families.map_err(Error::trying_to("open the sockets for encapsulation"))?,
            mark: settings.mark,
            zero_checksum: settings.zero_checksum,
        })
    }

    pub fn suits(&self, settings: &Settings) -> bool {
        (self.families[0].len() - 1, self.mark, self.zero_checksum)
            == (settings.source_ports, settings.mark, settings.zero_checksum)
    }

    pub fn socket(&self, outer: &Outer) -> Option<&Socket> {
        let pool = self
            .families
            .get(usize::from(outer.destination.is_ipv6()))?;
        if outer.may_fragment {
            pool.last()
        } else {
            pool.get(usize::from(outer.port))
        }
    }

    /// The MTU of the route that a datagram would take. Sends nothing.
    pub fn path_mtu(&self, from: &Uplink, to: IpAddr) -> io::Result<usize> {
        let socket = open(to)?;
        set_mark(&socket, self.mark)?;
        socket.bind(&SocketAddr::new(from.address, 0).into())?;
        socket.connect(&SocketAddr::new(to, DATA_PORT).into())?;
        let [mtu] = match to {
            IpAddr::V4(_) => sys::option(&socket, IPPROTO_IP, libc::IP_MTU)?,
            IpAddr::V6(_) => sys::option(&socket, IPPROTO_IPV6, libc::IPV6_MTU)?,
        };
        Ok(mtu as usize)
    }
}

/// The wildcard addresses of the families that this host has.
fn families() -> impl Iterator<Item = IpAddr> {
    let lacks =
        |any| open(any).is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT));
    ANY.into_iter()
        .filter(move |any| any.is_ipv4() || !lacks(*any))
}

fn open(family_of: IpAddr) -> io::Result<Socket> {
    let domain = if family_of.is_ipv4() {
        Domain::IPV4
    } else {
        Domain::IPV6
    };
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if family_of.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn listener(any: IpAddr, shared: bool) -> io::Result<Socket> {
    let socket = open(any)?;
    socket.set_reuse_port(shared)?;
    let options: &[_] = match any {
        IpAddr::V4(_) => &[
            (IPPROTO_IP, libc::IP_RECVTTL),
            (IPPROTO_IP, libc::IP_RECVTOS),
        ],
        IpAddr::V6(_) => &[
            (IPPROTO_IPV6, libc::IPV6_RECVHOPLIMIT),
            (IPPROTO_IPV6, libc::IPV6_RECVTCLASS),
            // A zero checksum MUST be accepted (RFC 9300 §5.3).
            (SOL_UDP, libc::UDP_NO_CHECK6_RX),
        ],
    };
    for (level, name) in options {
        sys::set_option(&socket, *level, *name, 1)?;
    }
    enlarge(&socket, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF)?;
    socket.bind(&SocketAddr::new(any, DATA_PORT).into())?;
    Ok(socket)
}

fn sender(any: IpAddr, settings: &Settings, may_fragment: bool) -> io::Result<Socket> {
    let socket = open(any)?;
    let (level, discovery, no_checksum) = match any {
        IpAddr::V4(_) => (
            IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            (SOL_SOCKET, libc::SO_NO_CHECK),
        ),
        IpAddr::V6(_) => (
            IPPROTO_IPV6,
            libc::IPV6_MTU_DISCOVER,
            (SOL_UDP, libc::UDP_NO_CHECK6_TX),
        ),
    };
    // Both families give these modes the same numbers.
    let mode = if may_fragment {
        libc::IP_PMTUDISC_WANT
    } else {
        libc::IP_PMTUDISC_DO
    };
    sys::set_option(&socket, level, discovery, mode)?;
    sys::set_option(
        &socket,
        no_checksum.0,
        no_checksum.1,
        settings.zero_checksum.into(),
    )?;
    // Without this, a send that the uplink's full queue drops is reported as a success.
    let report_errors = if any.is_ipv4() {
        libc::IP_RECVERR
    } else {
        libc::IPV6_RECVERR
    };
    sys::set_option(&socket, level, report_errors, 1)?;
    set_mark(&socket, settings.mark)?;
    enlarge(&socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)?;
    // Nothing reads this socket, so datagrams and ICMP errors for it should take no memory.
    socket.set_recv_buffer_size(0)?;
    socket.bind(&SocketAddr::new(any, 0).into())?;
    Ok(socket)
}

fn set_mark(socket: &Socket, mark: u32) -> io::Result<()> {
    if mark == 0 {
        Ok(())
    } else {
        socket.set_mark(mark)
    }
}

/// Going past the system's limit takes a privilege that a user namespace does not give.
fn enlarge(socket: &Socket, forced: c_int, limited: c_int) -> io::Result<()> {
    let set = |name| sys::set_option(socket, SOL_SOCKET, name, BUFFER_BYTES);
    set(forced).or_else(|_| set(limited))
}
