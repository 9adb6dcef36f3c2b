//! The kernel path while it works: the device, the filter and the routes, and their timers.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::sleep_until;
use waypost_map_cache::{Change, Observation};

use super::admissions::Admissions;
use super::device;
use super::filter::{self, Admission, Filter, USAGE_INTERVAL, Usage};
use super::names::{DEVICE, PORT};
use super::probe::ProbeSocket;
use super::sender::{Inputs, Sender};
use crate::netlink::Netlink;

/// The bounds on the time between rounds, whatever the interval of RLOC-probes.
const SHORTEST_ROUND: Duration = Duration::from_millis(100);
const LONGEST_ROUND: Duration = Duration::from_secs(1);

/// After any error the kernel's state is unknown, and the owner must remove all of it.
pub struct Running {
    pub sender: Sender,
    pub admissions: Admissions,
    probes: ProbeSocket,
    device: u32,
    /// The watcher has reported the device up, so a report without it is news.
    device_seen: bool,
    next_round: Instant,
    next_usage: Instant,
    usage: Option<JoinHandle<io::Result<Usage>>>,
}

impl Running {
    pub fn start(inputs: &Inputs) -> io::Result<Self> {
        let step = |what: &'static str| {
            move |error: io::Error| io::Error::new(error.kind(), format!("cannot {what}: {error}"))
        };
        // The filter must not take the packets of another program that has the port.
        drop(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT)).map_err(step("take UDP port 4790"))?);
        let probes = ProbeSocket::open()?;
        probes.set_mark(inputs.host.settings.table)?;
        device::create().map_err(step("create the VXLAN-GPE device"))?;
        // The device stays down until the filter is there, so that it is never open to everyone.
        let filter = Filter::install(&inputs.host.refused_interfaces(), probes.port()?);
        let filter = filter
            .map_err(explain_refusal)
            .map_err(step("install the nftables tables"))?;
        let device = device::bring_up().map_err(step("bring up the VXLAN-GPE device"))?;
        Ok(Self {
            sender: Sender::new(device)?,
            admissions: Admissions::new(filter),
            probes,
            device,
            device_seen: false,
            next_round: Instant::now(),
            next_usage: Instant::now() + USAGE_INTERVAL,
            usage: None,
        })
    }

    /// The routes go first, because the device drops what is routed into it while it closes.
    pub fn stop_sending(mut self) -> Filter {
        if let Err(error) = self.sender.remove_routes() {
            tracing::debug!(%error, "cannot remove the kernel's routes");
        }
        self.admissions.into_filter()
    }

    pub fn follow_settings(&mut self, inputs: &Inputs) -> io::Result<()> {
        self.probes.set_mark(inputs.host.settings.table)?;
        // A reading under way is of the table that is replaced here, and may fail for that.
        self.usage = None;
        self.admissions.reset(&inputs.host.refused_interfaces())?;
        self.sender.follow_host(inputs, Instant::now())
    }

    pub fn follow_host(&mut self, inputs: &Inputs) -> io::Result<()> {
        let device = inputs.host.interfaces.by_index(self.device);
        match device.filter(|device| device.enabled && device.name == DEVICE) {
            Some(device) => {
                self.device_seen = true;
                crate::device::prepare(&mut Netlink::open()?, device)?;
            }
            None if self.device_seen => {
                return Err(io::Error::other("its device was removed or set down"));
            }
            None => {}
        }
        self.sender.follow_host(inputs, Instant::now())
    }

    pub fn apply(&mut self, changes: &[Change], inputs: &Inputs) -> io::Result<()> {
        let now = Instant::now();
        if (changes.iter()).any(|change| matches!(change, Change::Path(_) | Change::StatusBits(_)))
        {
            self.sender.follow_locators(inputs)?;
        }
        let mut local = Vec::new();
        for change in changes {
            if let Change::Mapping { prefix, .. } | Change::Local { prefix, .. } = *change {
                self.sender.follow(prefix, inputs, now)?;
            }
            if let Change::Local { prefix, .. } = *change {
                local.push(prefix);
            }
        }
        self.admissions
            .follow(&local, &inputs.destinations.snapshot)
    }

    pub fn observe(&mut self, observations: &[Observation], inputs: &Inputs) -> io::Result<()> {
        let (now, mut admitted) = (Instant::now(), Vec::new());
        for observation in observations {
            match *observation {
                Observation::Encapsulated { destination } => {
                    self.sender.add_route(destination, inputs, now)?
                }
                Observation::VxlanGpe {
                    source,
                    destination,
                    from,
                } => {
                    admitted.push((Admission { destination, from }, source));
                }
                _ => {}
            }
        }
        self.admissions
            .add(&admitted, &inputs.destinations.snapshot, now)
    }

    /// Does one piece of timed work, or reads the probes. Cancel-safe.
    pub async fn step(&mut self, inputs: &mut Inputs) -> io::Result<Vec<Observation>> {
        tokio::select! {
            () = self.probes.readable() => {
                let nonces = self.probes.receive(inputs.settings.answers_probes);
                nonces.into_iter().for_each(|nonce| self.sender.probe_answered(nonce));
            }
            () = async {}, if self.sender.has_probes_due() => self.sender.probe(inputs, Instant::now())?,
            () = sleep_until(self.next_round.into()), if !self.sender.has_probes_due() => self.round(inputs)?,
            Some(usage) = async { Some(self.usage.as_mut()?.await) } => {
                self.usage = None;
                let (usage, now) = (usage??, Instant::now());
                self.sender.note_usage(&usage.sent_to, now)?;
                return self.admissions.note_usage(&usage.admitted, now);
            }
        }
        Ok(Vec::new())
    }

    fn round(&mut self, inputs: &mut Inputs) -> io::Result<()> {
        let now = Instant::now();
        self.next_round = now
            + inputs
                .settings
                .probe_interval
                .clamp(SHORTEST_ROUND, LONGEST_ROUND);
        if now >= self.next_usage && self.usage.is_none() {
            self.next_usage = now + USAGE_INTERVAL;
            self.usage = Some(spawn_blocking(filter::read_usage));
        }
        inputs.host.read_sysctls();
        self.sender.round(inputs, now)
    }
}

/// The device has just been created, so no capability is missing.
fn explain_refusal(error: io::Error) -> io::Error {
    if error.raw_os_error() != Some(libc::EPERM) {
        return error;
    }
    let hint = "recent kernels let no nftables rule change a packet in a user namespace";
    io::Error::new(error.kind(), format!("{error}; {hint}"))
}
