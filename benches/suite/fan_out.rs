//! One change published to 10,000 subscribers, each with its own RLOC and xTR-ID.
//!
//! One socket stands for them all. Nobody reads it while the clock runs, and the kernel stamps
//! each arrival, so the time is the sender's alone.

use std::collections::HashSet;
use std::io::{IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, SystemTime};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrStorage, recvmsg, sendmsg,
    setsockopt, sockopt,
};
use waypost_testbed::{Error, Family, Options, PUBSUB_SECRET, Result, TwoSites};
use waypost_wire::{
    CONTROL_PORT, Ecm, Identity, Key, MacLength, MapNotify, MapRequest, Message, Nonce,
    RequestRecord, SiteId, XtrId,
};

use crate::arguments::Arguments;
use crate::registrar::{self, Registrar};
use crate::report::{Line, Target};

const SUBSCRIBERS: u32 = 10_000;
const RLOCS: &str = "198.18.0.0/16";
/// Longer than a burst takes, and shorter than the wait for a retransmission.
const SETTLE: Duration = Duration::from_millis(700);

pub fn run(arguments: &Arguments, row: &str) -> Result {
    let sites = arguments.two_sites(Options {
        map_server: registrar::SERVER_CONFIG,
        ..Options::default()
    })?;
    let mut registrar = Registrar::new(&sites)?;
    registrar.fill(1)?;
    let subscribers = Subscribers::new(&sites)?;
    let mut size = 0;
    for number in 0..SUBSCRIBERS {
        size = subscribers.subscribe(number)?;
    }
    let (bare, payload) = (
        sites.map_server.node.udp(sites.map_server.address, 0)?,
        vec![0; size],
    );

    let mut version = 0;
    let samples = arguments.take_turns(&mut [true, false], |&mut published| {
        thread::sleep(SETTLE);
        let start = SystemTime::UNIX_EPOCH.elapsed()?;
        if published {
            version += 1;
            registrar.change(0, version)?;
        } else {
            for number in 0..SUBSCRIBERS {
                bare.send_to(&payload, (rloc(number), CONTROL_PORT))?;
            }
        }
        thread::sleep(SETTLE);
        let (mut reached, mut end) = (HashSet::new(), start);
        while reached.len() < SUBSCRIBERS as usize {
            let missing =
                |_| Error::new(format!("only {} subscribers were reached", reached.len()));
            let arrival = subscribers.receive().map_err(missing)?;
            let wanted = match published {
                true => subscribers.acknowledge(&arrival)? == Some(registrar::rloc(0, version)),
                false => arrival.bytes == payload,
            };
            if wanted && reached.insert(arrival.to) {
                end = arrival.at;
            }
        }
        Ok([(end - start).as_secs_f64() * 1e3])
    })?;
    let ([published], [bare]) = (&samples[0], &samples[1]);
    Line::new(
        "One change to 10,000 subscribers",
        published,
        "ms",
        Target::AtMost(2.0, 1.3),
    )
    .against("Bare datagrams", bare)
    .print(row);
    Ok(())
}

fn rloc(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xc612_0001 + number)
}

struct Subscribers {
    socket: UdpSocket,
    server: SocketAddr,
    key: Key,
}

struct Arrival {
    bytes: Vec<u8>,
    to: Ipv4Addr,
    /// Since the Unix epoch.
    at: Duration,
}

impl Subscribers {
    /// They live in host b, which is plugged into the switch for the purpose.
    fn new(sites: &TwoSites) -> Result<Self> {
        let (node, gateway) = (&sites.b.host, Family::V4.rloc(200));
        sites.core.plug(node, "wan")?;
        node.links().add_address("wan", gateway)?;
        node.exec(&format!("ip route add local {RLOCS} dev lo"))?;
        sites
            .map_server
            .node
            .links()
            .add_route(RLOCS, gateway.addr())?;
        let socket = node.udp(Ipv4Addr::UNSPECIFIED, CONTROL_PORT)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20))?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let server = SocketAddr::new(sites.map_server.address, CONTROL_PORT);
        Ok(Self {
            socket,
            server,
            key: registrar::key(PUBSUB_SECRET),
        })
    }

    /// Returns the size of the confirmation.
    fn subscribe(&self, number: u32) -> Result<usize> {
        let (rloc, prefix) = (rloc(number), registrar::prefix(0));
        let xtr_id = XtrId(u128::from(number + 1).to_be_bytes());
        let request = MapRequest {
            nonce: Nonce(u64::from(number + 1) << 40),
            itr_rlocs: vec![IpAddr::from(rloc).into()],
            records: vec![RequestRecord {
                prefix: prefix.into(),
                notify: true,
            }],
            identity: Some(Identity {
                xtr_id,
                site_id: SiteId(0),
            }),
            ..MapRequest::default()
        };
        let ecm = Ecm {
            to_etr: false,
            security: None,
            source: (rloc, CONTROL_PORT).into(),
            destination: (prefix.first().address, CONTROL_PORT).into(),
            payload: request.encode(),
        };
        self.send(rloc, &ecm.encode())?;
        let unanswered = |_| Error::new(format!("subscription {number} was not answered"));
        let confirmation = self.receive().map_err(unanswered)?;
        match self.acknowledge(&confirmation)? {
            Some(_) => Ok(confirmation.bytes.len()),
            None => Err(Error::new(format!("subscription {number} was refused"))),
        }
    }

    /// If it is an authentic Map-Notify, acknowledges it and returns its locator.
    fn acknowledge(&self, arrival: &Arrival) -> Result<Option<IpAddr>> {
        let notify: MapNotify = match Message::decode(&arrival.bytes)? {
            Message::Notify(notify, auth) if auth.verify(&arrival.bytes, &self.key) => notify,
            _ => return Ok(None),
        };
        self.send(arrival.to, &notify.encode_ack(&self.key, MacLength::Full))?;
        let mut locators = notify.records.iter().flat_map(|record| &record.locators);
        Ok(locators.next().and_then(|locator| locator.address.ip()))
    }

    fn send(&self, from: Ipv4Addr, bytes: &[u8]) -> Result {
        let address = |address: Ipv4Addr| libc::in_addr {
            s_addr: address.to_bits().to_be(),
        };
        let source = libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: address(from),
            ipi_addr: address(from),
        };
        let control = [ControlMessage::Ipv4PacketInfo(&source)];
        let server = SockaddrStorage::from(self.server);
        sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(bytes)],
            &control,
            MsgFlags::empty(),
            Some(&server),
        )?;
        Ok(())
    }

    fn receive(&self) -> Result<Arrival> {
        let (mut buffer, mut control) = ([0; 1500], [0; 128]);
        let mut slices = [IoSliceMut::new(&mut buffer)];
        let message = recvmsg::<SockaddrIn>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let (mut to, mut at, length) = (Ipv4Addr::UNSPECIFIED, Duration::ZERO, message.bytes);
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    to = u32::from_be(info.ipi_addr.s_addr).into()
                }
                ControlMessageOwned::ScmTimestampns(time) => at = time.into(),
                _ => {}
            }
        }
        Ok(Arrival {
            bytes: buffer[..length].to_vec(),
            to,
            at,
        })
    }
}
