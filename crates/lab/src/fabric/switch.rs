//! The thread that carries packets between the uplinks.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Mutex;
use std::time::Duration;

use etherparse::IpSlice;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use nix::libc;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tun_rs::SyncDevice;
use waypost_testbed::{Datagram, Packet, Result, lock, now};

use super::access::Access;
use super::faults::ActiveFaults;
use super::impairment::Randomness;
use super::trace::{Class, Port, Stage, Trace};
use crate::scenario::Link;

pub const STOP: Token = Token(usize::MAX);
const TIMER: Token = Token(usize::MAX - 1);
/// Tokens below this are ports, and from here on the ends of the access network.
const FIRST_ACCESS: usize = 1 << 16;

/// Further packets are lost, as in a full buffer.
const MAX_IN_FLIGHT: usize = 100_000;
/// Later packets are not captured.
const MAX_CAPTURED: usize = 2_000_000;

struct Uplink {
    device: SyncDevice,
    link: Link,
    address: Option<IpAddr>,
    muted: bool,
    /// By [`Class`].
    randomness: [Randomness; 3],
    /// When the latest packet to each port is due. Jitter does not reorder a path.
    latest: HashMap<Port, Duration>,
}

pub struct Switch {
    pub access: Access,
    pub faults: ActiveFaults,
    pub trace: Option<Trace>,
    pub capture: Option<Vec<Packet>>,
    seed: u64,
    registry: Registry,
    timer: TimerFd,
    armed_for: Option<Duration>,
    uplinks: Vec<Uplink>,
    ports: HashMap<IpAddr, Port>,
    /// By the time they are due, then in the order they came.
    in_flight: BTreeMap<(Duration, u64), (IpAddr, Vec<u8>)>,
    serial: u64,
}

pub fn run(switch: &Mutex<Switch>, mut poll: Poll) {
    prefer_this_thread();
    let (mut events, mut buffer) = (Events::with_capacity(512), vec![0; 1 << 16]);
    loop {
        // An interrupted wait leaves no events.
        let _ = poll.poll(&mut events, None);
        let mut switch = lock(switch);
        for event in &events {
            match event.token() {
                STOP => return,
                TIMER => {}
                Token(port @ ..FIRST_ACCESS) => switch.read(port, &mut buffer),
                Token(end) => switch.access.carry(end - FIRST_ACCESS, &mut buffer),
            }
        }
        switch.deliver_due();
    }
}

/// A wire does not wait for a processor. Without the right to ask, the links are just less exact.
#[expect(unsafe_code, reason = "nix does not wrap this call")]
fn prefer_this_thread() {
    // SAFETY: `sched_param` holds only integers, so zero is valid; the call only reads it.
    unsafe {
        let mut lowest: libc::sched_param = std::mem::zeroed();
        lowest.sched_priority = 1;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &lowest);
    }
}

impl Drop for Switch {
    /// The kernel takes tens of milliseconds over each device, but does many at once.
    fn drop(&mut self) {
        std::thread::scope(|scope| {
            for uplink in self.uplinks.drain(..) {
                scope.spawn(move || drop(uplink));
            }
        });
    }
}

impl Switch {
    pub fn new(registry: &Registry, seed: u64) -> Result<Self> {
        let switch = Self {
            access: Access::default(),
            faults: ActiveFaults::default(),
            trace: None,
            capture: None,
            seed,
            registry: registry.try_clone()?,
            timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?,
            armed_for: None,
            uplinks: Vec::new(),
            ports: HashMap::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
        };
        switch.watch(&switch.timer.as_fd(), TIMER)?;
        Ok(switch)
    }

    pub fn add_uplink(&mut self, device: SyncDevice, link: Link) -> Result<Port> {
        let port = self.uplinks.len();
        self.watch(&device, Token(port))?;
        self.uplinks.push(Uplink {
            device,
            link,
            address: None,
            muted: false,
            randomness: std::array::from_fn(|class| Randomness::new(self.seed, 3 * port + class)),
            latest: HashMap::new(),
        });
        Ok(port)
    }

    pub fn add_access(&mut self, device: SyncDevice) -> Result {
        self.watch(&device, Token(FIRST_ACCESS + self.access.devices.len()))?;
        self.access.devices.push(device);
        Ok(())
    }

    pub fn set_address(&mut self, port: Port, address: Option<IpAddr>) {
        if let Some(old) = std::mem::replace(&mut self.uplinks[port].address, address) {
            self.ports.remove(&old);
        }
        self.ports.extend(address.map(|address| (address, port)));
    }

    pub fn mute(&mut self, port: Port) {
        self.uplinks[port].muted = true;
    }

    fn watch(&self, descriptor: &impl AsRawFd, token: Token) -> Result {
        let source = &mut SourceFd(&descriptor.as_raw_fd());
        Ok(self.registry.register(source, token, Interest::READABLE)?)
    }

    fn read(&mut self, port: Port, buffer: &mut [u8]) {
        while let Ok(length) = self.uplinks[port].device.recv(buffer) {
            self.accept(port, &buffer[..length]);
        }
    }

    fn accept(&mut self, from: Port, packet: &[u8]) {
        let at = now();
        let destination = IpSlice::from_slice(packet).map(|ip| ip.destination_addr());
        let Some(destination) = destination.ok().filter(|address| !address.is_multicast()) else {
            return;
        };
        let udp = Datagram::parse(packet);
        let due = self.due_time(from, destination, udp.as_ref(), at);
        if let Some(due) = due {
            self.serial += 1;
            let flight = (destination, packet.to_vec());
            self.in_flight.insert((due, self.serial), flight);
        }
        if let (Some(trace), Some(udp)) = (&mut self.trace, &udp) {
            trace.note(from, udp, at, due.map_or(Stage::Lost, |_| Stage::Sent));
        }
        if let Some(capture) = self.capture.as_mut().filter(|all| all.len() < MAX_CAPTURED) {
            let bytes = packet.to_vec();
            capture.push(Packet { at, bytes });
        }
    }

    /// When the packet is due, or `None` if it is lost.
    fn due_time(
        &mut self,
        from: Port,
        to: IpAddr,
        udp: Option<&Datagram>,
        at: Duration,
    ) -> Option<Duration> {
        let to = *self.ports.get(&to)?;
        let links = [from, to].map(|port| self.uplinks[port].link);
        let uplink = &mut self.uplinks[from];
        let (class, payload) = (Class::of(udp), udp.map_or(&[][..], |udp| udp.payload));
        let further_loss = match class {
            _ if uplink.address.is_none() || self.in_flight.len() >= MAX_IN_FLIGHT => return None,
            Class::Data if uplink.muted => return None,
            Class::Control => self.faults.loss([from, to], payload, at),
            _ => 0.0,
        };
        let due = at + uplink.randomness[class as usize].cross(links, further_loss)?;
        let latest = uplink.latest.entry(to).or_default();
        *latest = due.max(*latest);
        Some(*latest)
    }

    fn deliver_due(&mut self) {
        while let Some(first) = self.in_flight.first_entry() {
            let due = first.key().0;
            if due > now() {
                if self.armed_for.replace(due) != Some(due) {
                    let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME;
                    (self.timer.set(Expiration::OneShot(due.into()), absolute))
                        .expect("a timer takes any time that is not negative");
                }
                return;
            }
            let (destination, packet) = first.remove();
            if let Some(&port) = self.ports.get(&destination) {
                if let Some(trace) = &mut self.trace
                    && let Some(udp) = Datagram::parse(&packet)
                {
                    trace.note(port, &udp, now(), Stage::Delivered);
                }
                // An interface that is down refuses the packet, as a real one would.
                let _ = self.uplinks[port].device.send(&packet);
            }
        }
    }
}
